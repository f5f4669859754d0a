"""Signs that rows are in time order: targets that overlap, and scores that come in runs."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

OVERLAP_ROWS = 64
_STRIDES_TRIED, _ROWS_IN_A_BAND = 16, 20
# Runs count if neighbours' ranks correlate this much, and this many standard errors from 0.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.15, 5


def targets_overlap(targets: NDArray[Any]) -> bool:
    """Return whether each of these (N, steps) targets is the one before it, moved some steps on."""
    return overlap_stride(targets) is not None


def overlap_stride(targets: NDArray[Any]) -> int | None:
    """Return by how many steps each of these (N, steps) targets has moved on from the last one."""
    if len(targets) < 8 or targets.shape[1] < 2:
        return None
    earlier, later = targets[:-1], targets[1:]
    # Rows far apart show how often values agree anyway, as they do in a series of mostly zeros.
    distant = np.roll(later, len(later) // 2, axis=0)
    # Only the strides at which the first values agree most often are worth a whole comparison.
    agreement = (earlier[:, 1:] == later[:, :1]).mean(axis=0)
    for stride in np.sort(np.argsort(-agreement, kind="stable")[:_STRIDES_TRIED]) + 1:
        own, by_chance = (
            (earlier[:, stride:] == rows[:, :-stride]).mean() for rows in (later, distant)
        )
        if own > by_chance + 0.5:
            return int(stride)
    return None


def bands_if_sorted(values: NDArray[Any]) -> NDArray[np.int64]:
    """Return each row's band of neighbours if the rows are sorted by a column, and else zeros.

    Errors depend on the target, so sorting by it makes runs that have nothing to do with time.
    """
    changes = np.diff(values, axis=0)
    is_sorted = ((changes >= 0).all(axis=0) ^ (changes <= 0).all(axis=0)).any()
    return np.arange(len(values)) // _ROWS_IN_A_BAND * is_sorted


def scores_come_in_runs(ids: NDArray[Any], scores: NDArray[Any], classes: NDArray[Any]) -> bool:
    """Return whether neighbouring rows have alike scores, beyond what their classes explain.

    `ids` must rise. A data set that is only sorted by class has no runs in this sense.
    """
    distinct, ranks = np.unique(scores, return_inverse=True)
    _, owners, counts = np.unique(classes, return_inverse=True, return_counts=True)
    centred = ranks - (np.bincount(owners, ranks) / counts)[owners]
    first = np.flatnonzero(np.diff(ids) == 1)
    products = centred[first] * centred[first + 1]
    if len(distinct) < 2 or not products.any():
        return False
    correlation = products.mean() / np.mean(centred**2)
    is_significant = products.sum() > _STANDARD_ERRORS * math.sqrt(products @ products)
    return bool(correlation > _LEAST_CORRELATION and is_significant)
