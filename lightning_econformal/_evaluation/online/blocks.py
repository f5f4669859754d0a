"""What the release check needs of rows in time order: the model's figures in blocks of rows.

Neighbouring rows are correlated, so the check tests the means of long blocks and not single rows.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._evaluation.online.totals import OnlineTotals
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal.functional._scores import Quantile, side_of
from lightning_econformal.report import _fields
from lightning_econformal.report._packing import FULL_SET, MOST_SAMPLED, pack_integers, pack_sample

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_BLOCKS = 20
_DELAYS_IN_A_BLOCK = 3
_MOST_PARTS = 2048


def fits_of(preds: Tensor, target: Tensor, settings: ScoreSettings) -> Floats:
    """Return (N, entries): whether the top label is right, or the error. NaN marks no truth."""
    truth = target.double().reshape(len(target), -1).numpy()
    outputs = preds.double().numpy()
    if settings.task_rules.has_classes:
        is_lone = outputs.size == truth.size
        top = outputs > (settings.inputs == "probs") / 2 if is_lone else outputs.argmax(axis=1)
        is_missing = np.isnan(truth) | (truth == settings.ignore_index)
        return np.where(is_missing, np.nan, top.reshape(truth.shape) == truth)
    if settings.score.paired_columns:
        outputs = outputs.mean(axis=1) if isinstance(settings.score, Quantile) else outputs[:, 0]
    errors: Floats = np.abs(outputs.reshape(truth.shape) - truth)
    return errors


def interval_scores(ends: list[Floats], alpha: float, settings: ScoreSettings) -> Floats:
    """Return each interval's score, from the truth and the two ends. A full interval has inf."""
    truth, lower, upper = ends
    side = side_of(settings.score)
    if side == "both":
        distance = np.maximum(np.maximum(lower - truth, truth - upper), 0)
        scores: Floats = upper - lower + 2 / alpha * distance
        return scores
    room = upper - truth if side == "upper" else truth - lower
    return room + np.maximum(-room, 0) / alpha


class Blocks:
    """Sums the model's figures in each block of rows, for each class, or each step and variable.

    Args:
        times: each row's place in its series.
        longest_delay: a short period has fewer blocks, so that each spans a few delays.
    """

    def __init__(self, times: Integers, longest_delay: int, settings: ScoreSettings) -> None:
        length = int(times.max()) + 1
        self._count = min(max(length // (_DELAYS_IN_A_BLOCK * longest_delay), 1), _BLOCKS)
        self._blocks = times * self._count // length
        self._settings = settings
        self._shape: tuple[int, ...] = ()
        # For each part and block: the sum of its figures, and their number.
        self._sums = np.zeros((2, _MOST_PARTS * self._count))

    def add(self, totals: OnlineTotals, rows: slice, preds: Tensor, target: Tensor) -> None:
        fits = fits_of(preds, target, self._settings)
        truth = np.where(np.isnan(fits), np.nan, target.double().reshape(fits.shape).numpy())
        totals.add("fit", rows, fits)
        totals.add("truth", rows, truth)
        self._shape = tuple(target.shape[1:])
        parts = truth if self._settings.task_rules.has_classes else np.arange(fits.shape[1])
        counted = ~np.isnan(fits) & (parts < _MOST_PARTS)
        cells = (parts * self._count + self._blocks[rows, None])[counted].astype(np.int64)
        for sums, weights in zip(self._sums, (fits[counted], None), strict=True):
            sums += np.bincount(cells, weights, len(sums))

    def results(
        self, totals: OnlineTotals, numbers: Integers, series: list[Integers]
    ) -> _fields.BlockResults:
        """Return the figures by block. `numbers` names the rows."""
        blocks, count = self._blocks, self._count
        row_fits, row_scores = totals.row_means("fit"), totals.row_means("score")
        parts = self._parts()
        for rows in series if 1 < len(series) <= _MOST_PARTS else ():
            name = f"the series that holds row {numbers[rows[0]]}"
            parts[name] = _block_means(row_fits[rows], blocks[rows], count)
        known = np.flatnonzero(np.isfinite(row_fits))
        sampled = known[:: max(-(-len(known) // MOST_SAMPLED), 1)]
        largest = np.finfo(np.float32).max
        is_finite = np.abs(row_scores[sampled]) < largest
        return _fields.BlockResults(
            truth=_block_means(totals.row_means("truth"), blocks, count),
            fit=_block_means(row_fits, blocks, count),
            part_names=list(parts),
            part_fits=list(parts.values()),
            sample=pack_sample(
                numbers[sampled],
                row_fits[sampled].clip(max=largest),
                np.where(is_finite, row_scores[sampled].clip(min=0), FULL_SET),
            ),
            sample_blocks=pack_integers(blocks[sampled]),
        )

    def _parts(self) -> dict[str, list[float]]:
        sums, counts = self._sums.reshape(2, _MOST_PARTS, self._count)
        with np.errstate(invalid="ignore"):
            means = sums / counts
        if self._settings.task_rules.has_classes:
            return {f"the class {k}": means[k].tolist() for k in np.flatnonzero(counts.any(axis=1))}
        parts = {}
        for column, (step, *variable) in enumerate(
            np.ndindex(*self._shape) if 1 < math.prod(self._shape) <= _MOST_PARTS else ()
        ):
            of_variable = f" of variable {', '.join(map(str, variable))}" if variable else ""
            parts[f"step {step + 1}{of_variable}"] = means[column].tolist()
        return parts


def _block_means(values: NDArray[Any], blocks: Integers, count: int) -> list[float]:
    known = ~np.isnan(values)
    sums = np.bincount(blocks[known], values[known], count)
    with np.errstate(invalid="ignore"):
        means: list[float] = (sums / np.bincount(blocks[known], minlength=count)).tolist()
    return means
