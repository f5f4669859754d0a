"""Signs that rows are in time order: targets that overlap, and scores that come in runs."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

OVERLAP_ROWS = 64
_LONGEST_STRIDE = 256
# Runs count if neighbours' ranks correlate this much, and this many standard errors from 0.
_LEAST_CORRELATION, _STANDARD_ERRORS = 0.15, 5


def targets_overlap(targets: NDArray[Any]) -> bool:
    """Return whether each of these (N, steps) targets is the one before it, moved some steps on."""
    if len(targets) < 8:
        return False
    earlier, later = targets[:-1], targets[1:]
    # Rows far apart show how often values agree anyway, as they do in a series of mostly zeros.
    distant = np.roll(later, len(later) // 2, axis=0)
    for stride in range(1, min(targets.shape[1], _LONGEST_STRIDE)):
        own, by_chance = (
            (earlier[:, stride:] == rows[:, :-stride]).mean() for rows in (later, distant)
        )
        if own > by_chance + 0.5:
            return True
    return False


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
