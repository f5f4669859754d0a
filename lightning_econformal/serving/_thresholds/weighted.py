"""The thresholds of rows that bring a weight, in NumPy. See `functional._shift.thresholds`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core import inputs
from lightning_econformal._core.errors import InputError
from lightning_econformal._core.methods import METHODS
from lightning_econformal.serving._thresholds import rounding
from lightning_econformal.serving._thresholds.classes import Floats
from lightning_econformal.serving._thresholds.rule import RowWeightRule, Rule

# More than the rounding of α and of the sums, so that no threshold comes out too low.
_SLACK = 1e-14


class WeightedTables:
    """Looks up the thresholds of a rule that has `row_weights`."""

    def __init__(self, rule: Rule, stored: RowWeightRule) -> None:
        self._rule = rule
        self._scale = stored.scale
        self._class_weights = np.array(stored.class_weights)
        self._weight_sums = np.array(stored.weight_sums)
        self._score_sums = np.array(stored.score_sums)
        self._heaviest = [np.array(row) for row in stored.heaviest]
        self._steps = [np.array(row) for row in stored.steps]

    def thresholds(self, row_weights: Floats, strata: NDArray[np.intp] | slice) -> Floats:
        """Return (rows, columns) thresholds. A row whose weight is NaN gets infinite ones."""
        weights = (row_weights / self._scale)[:, None] * self._class_weights
        cells = np.arange(self._weight_sums.size).reshape(self._weight_sums.shape)[strata]
        weights, cells = np.broadcast_arrays(weights, cells)
        look_up = self._by_ranks if METHODS[self._rule.method].by_ranks else self._by_e_values
        found = look_up(weights, cells)
        return rounding.widened(found, self._rule) if self._rule.num_classes else found

    def _by_e_values(self, weights: Floats, cells: NDArray[np.intp]) -> Floats:
        bag = self._weight_sums.flat[cells] + weights
        excess = (self._rule.alpha - _SLACK) * bag - weights
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(excess > 0, self._score_sums.flat[cells] / excess, np.inf)

    def _by_ranks(self, weights: Floats, cells: NDArray[np.intp]) -> Floats:
        found = np.empty(weights.shape)
        for cell in np.unique(cells):
            own = cells == cell
            places = np.searchsorted(self._heaviest[cell], weights[own])
            found[own] = np.append(self._steps[cell], np.inf)[places]
        return found


def read_weights(given: NDArray[Any], rows: int, *, raises: bool) -> Floats:
    """Return each row's weight, with NaN for a bad one. With `raises`, that is an error."""
    inputs.check_weight_count(given.shape, rows, "weights")
    weights = given.astype(np.float64).reshape(-1)
    is_valid = (weights >= 0) & (weights < np.inf)
    if raises and not is_valid.all():
        raise InputError(inputs.bad_weights("weights"))
    return np.where(is_valid, weights, np.nan)
