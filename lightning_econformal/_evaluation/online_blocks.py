"""What the release check needs of rows in time order: the model's figures in blocks of rows.

Neighbouring rows are correlated, so the check tests the means of long blocks and not single rows.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal.functional.scores import Quantile, side_of
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.report import fields
from lightning_econformal.report.packing import FULL_SET, MOST_SAMPLED, pack_integers, pack_sample

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_BLOCKS = 20
_DELAYS_IN_A_BLOCK = 3
_MOST_PARTS = 2048


def block_numbers(times: Integers, longest_delay: int) -> Integers:
    """Return each row's block. A short period has fewer blocks, so that each spans a few delays."""
    length = int(times.max()) + 1
    count = min(max(length // (_DELAYS_IN_A_BLOCK * longest_delay), 1), _BLOCKS)
    return times * count // length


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


def in_blocks(
    fits: Floats,
    scores: Floats,
    target: Tensor,
    numbers: Integers,
    blocks: Integers,
    series: list[Integers],
    has_classes: bool,
) -> fields.BlockResults:
    """Return the figures by block, from those of each row and entry. `numbers` names the rows."""
    count = int(blocks.max()) + 1
    truth = np.where(np.isnan(fits), np.nan, target.double().reshape(fits.shape).numpy())
    row_fits, row_scores = _row_means(fits), _row_means(scores)
    parts = {
        name: _block_means(values, part_blocks, count)
        for name, values, part_blocks in _parts(fits, target, blocks, has_classes)
    }
    for rows in series if 1 < len(series) <= _MOST_PARTS else ():
        name = f"the series that holds row {numbers[rows[0]]}"
        parts[name] = _block_means(row_fits[rows], blocks[rows], count)
    known = np.flatnonzero(np.isfinite(row_fits))
    sampled = known[:: max(-(-len(known) // MOST_SAMPLED), 1)]
    largest = np.finfo(np.float32).max
    is_finite = np.abs(row_scores[sampled]) < largest
    return fields.BlockResults(
        truth=_block_means(_row_means(truth), blocks, count),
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


def _parts(
    fits: Floats, target: Tensor, blocks: Integers, has_classes: bool
) -> Iterator[tuple[str, Floats, Integers]]:
    """Yield each class, or each step and variable, with its figures and their blocks."""
    if has_classes:
        labels = target.double().reshape(fits.shape).numpy()
        for label in np.unique(labels[~np.isnan(fits)])[:_MOST_PARTS]:
            rows, entries = np.nonzero(labels == label)
            yield f"the class {label:.0f}", fits[rows, entries], blocks[rows]
    elif 1 < fits.shape[1] <= _MOST_PARTS:
        for column, (step, *variable) in enumerate(np.ndindex(*target.shape[1:])):
            of_variable = f" of variable {', '.join(map(str, variable))}" if variable else ""
            yield f"step {step + 1}{of_variable}", fits[:, column], blocks


def _row_means(values: Floats) -> Floats:
    known = ~np.isnan(values)
    with np.errstate(invalid="ignore"):
        means: Floats = np.where(known, values, 0).sum(axis=1) / known.sum(axis=1)
    return means


def _block_means(values: NDArray[Any], blocks: Integers, count: int) -> list[float]:
    known = ~np.isnan(values)
    sums = np.bincount(blocks[known], values[known], count)
    with np.errstate(invalid="ignore"):
        means: list[float] = (sums / np.bincount(blocks[known], minlength=count)).tolist()
    return means
