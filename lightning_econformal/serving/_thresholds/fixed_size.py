"""Sets of at most C labels and intervals of width C, with their α̃, in NumPy."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.methods import (
    BANDS,
    BANDS_PER_DECADE,
    LOWEST_EDGE_EXPONENT,
    SMALLEST_OUTSIDE,
    FixedSizeMethod,
)
from lightning_econformal.serving._thresholds import classes
from lightning_econformal.serving._thresholds.classes import Floats
from lightning_econformal.serving._thresholds.rule import Rule
from lightning_econformal.serving._thresholds.values import PredictedRange

_EDGE_ODDS = 10 ** (LOWEST_EDGE_EXPONENT + np.arange(BANDS - 1) / BANDS_PER_DECADE)
_BAND_EDGES = _EDGE_ODDS / (1 + _EDGE_ODDS)
# How far a float32 softmax may move the probability outside a set.
_ROUNDING = 2e-6


class Request(NamedTuple):
    """The choices of one call, with the sums and counts of each row's own stratum.

    Attributes:
        totals: (sums, rows or 1, columns). For "banded_e" these are the α̃ of each band.
        counts: (rows or 1, columns).
        has_one_cell: whether one threshold serves all classes and strata.
    """

    max_size: float
    method: FixedSizeMethod
    totals: Floats
    counts: Floats
    grid: Floats | None
    grid_thresholds: Floats
    has_one_cell: bool

    def e_values(self, scores: NDArray[Any]) -> Floats:
        """Return (n + 1) s / (T + s), where 0/0 is 1. With several sums T, this is their mean."""
        scores = np.maximum(scores, 0)
        bags = self.totals + scores
        found: Floats = np.where(bags == 0, 1, scores / bags * (self.counts + 1)).mean(axis=0)
        return found

    def rank_levels(self) -> Floats:
        levels: Floats = (self.totals[0] + 1) / (self.counts + 1)
        return levels


def _first_left_out(keys: Floats, size: int) -> Floats:
    return np.partition(keys, size, axis=1)[:, size : size + 1]


def label_sets(outputs: Floats, request: Request, rule: Rule) -> tuple[NDArray[np.bool_], Floats]:
    """Return sets (rows, K) and α̃ (rows, 1). Labels that tie at the edge all stay out."""
    size = int(request.max_size)
    if size >= rule.num_classes:
        return np.ones((len(outputs), rule.num_classes), bool), np.zeros((len(outputs), 1))
    if request.method.by_score:
        return _e_sets(outputs, request, rule)
    ranks = -classes.likelihoods(outputs, rule.inputs)
    sets = ranks < _first_left_out(ranks, size)
    if request.method.has_one_level:
        worst_class = request.rank_levels().max(axis=1, keepdims=True)
        return sets, np.broadcast_to(worst_class, (len(outputs), 1)).copy()
    probs = np.sort(classes.probabilities(outputs, rule), axis=1)
    total = probs.sum(axis=1, keepdims=True) if rule.has_independent_labels else 1
    outside = total - probs[:, -size:].sum(axis=1, keepdims=True)
    if request.method.by_band:
        return sets, _banded_levels(outside, request)
    confidence = 1 / (np.maximum(outside, 0) + SMALLEST_OUTSIDE)
    return sets, 1 / request.e_values(confidence).min(axis=1, keepdims=True)


def _banded_levels(outside: Floats, request: Request) -> Floats:
    """Return each row's α̃. One within rounding of a band's edge gets the higher of the two."""
    by_band = np.broadcast_to(request.totals.max(axis=2).T, (len(outside), BANDS))
    bands = np.searchsorted(_BAND_EDGES, outside + np.array([-_ROUNDING, _ROUNDING]))
    levels: Floats = np.take_along_axis(by_band, bands, axis=1).max(axis=1, keepdims=True)
    return levels


def _e_sets(outputs: Floats, request: Request, rule: Rule) -> tuple[NDArray[np.bool_], Floats]:
    scores = classes.scores(outputs, rule)
    if rule.inputs == "probs":  # then the calibration's own ties can be had exactly
        scores = scores.astype(rule.dtype).astype(np.float64)
    # Cells have their own n and T, so only their e-values can be compared.
    by_e_value = request.counts.shape[1] > 1 or (
        request.grid is not None and not request.has_one_cell
    )
    keys = request.e_values(scores) if by_e_value else scores
    cut = _first_left_out(keys, int(request.max_size))
    alpha_tilde = 1 / (cut if by_e_value else request.e_values(cut))
    sets = keys < cut
    if request.grid is None:
        return sets, alpha_tilde
    step = (request.grid_thresholds >= cut).sum(axis=1, keepdims=True)
    ceilings = np.append(request.grid_thresholds, np.inf)[step]
    levels = np.append(request.grid, np.nan)[step]
    return sets & (keys <= ceilings), np.where(np.isnan(levels), alpha_tilde, levels)


def intervals(outputs: NDArray[Any], request: Request, rule: Rule) -> tuple[NDArray[Any], Floats]:
    """Return intervals (rows, columns, 2) and α̃ (rows, columns)."""
    predictions = PredictedRange.of(outputs, rule)
    margin = request.max_size / 2 - (predictions.high - predictions.low) / 2
    if request.method.has_one_level:
        alpha_tilde = request.rank_levels()
    else:
        alpha_tilde = 1 / request.e_values(margin / predictions.scale)
    if request.grid is not None:
        step = np.searchsorted(request.grid, alpha_tilde)
        is_on_grid = step < len(request.grid)
        alpha_tilde = np.where(is_on_grid, np.append(request.grid, 0)[step], alpha_tilde)
        excess = (request.counts + 1) * alpha_tilde - 1
        # The slack keeps the rounding of the calibration's own dtype from making its ends wider.
        widest = request.totals[0] / excess * predictions.scale * (1 + 1e-5)
        is_narrower = (excess > 0) & is_on_grid & (len(request.totals) == 1)
        margin = np.where(is_narrower, np.minimum(margin, widest), margin).astype(outputs.dtype)
    return predictions.widened(margin, rule), np.broadcast_to(alpha_tilde, margin.shape).copy()
