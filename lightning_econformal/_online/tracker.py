"""Track a threshold for each column of one series, from the misses of earlier rows.

This integrates the errors, as Angelopoulos, Candès and Tibshirani do (arXiv:2307.16895), on the
logarithm of the threshold. Only the pole of `_gain` and the update of `excess` carry the proof.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
_SMOOTHING = 0.04
# Under 1, this calms the threshold's swings while truths are on their way. It leaves the pole.
_GAIN_POWER = 0.75
# The excess of misses may fall this many allowances under 0, so a calm period earns little credit.
MOST_CREDIT = 3
# With no positive score to go by, a threshold is this many times the recent mean score.
_UNFITTED_MULTIPLE = 3


def allowance(delays: NDArray[Any]) -> Floats:
    """Return U, the excess of misses at which a column's sets become full."""
    allowed: Floats = 20 * np.sqrt(delays)
    return allowed


def _gain(x: Floats) -> Floats:
    """Return a power of e^x up to 0, and of 1 / (1 − x) from there to the pole at 1."""
    gain: Floats = np.exp(np.minimum(x, 0)) / np.maximum(1 - np.maximum(x, 0), 1e-300)
    return gain**_GAIN_POWER


@dataclass
class Tracker:
    """The state of one series. Arrays end in an axis of C columns.

    Attributes:
        level: m, the recent mean score.
        multiple: c, by which the cube root of m becomes a threshold.
        excess: X, the misses so far less their allowed share.
        rows: how many rows have been predicted.
        open_rows: (P,) the rows that still have a truth to come, or to be used.
        open_thresholds: (P, C) the thresholds that those rows were given.
        open_scores: (P, C) their true scores, or NaN where the truth is not known yet.
        is_open: (P, C) false once a truth has been used, or given up on.
    """

    level: Floats
    multiple: Floats
    excess: Floats
    rows: int
    open_rows: NDArray[np.int64]
    open_thresholds: Floats
    open_scores: Floats
    is_open: NDArray[np.bool_]

    @classmethod
    def start(cls, scores: Floats, alpha: float, delays: NDArray[Any]) -> "Tracker":
        """Start from (n, C) reference scores in time order, with NaN where a truth is missing."""
        known = ~np.isnan(scores)
        columns = np.arange(scores.shape[1])
        levels = np.empty((len(scores) + 1, len(columns)))
        levels[0] = np.nansum(scores, axis=0) / np.maximum(known.sum(axis=0), 1)
        for row, values in enumerate(scores):
            levels[row + 1] = levels[row] + _SMOOTHING * np.where(
                known[row], values - levels[row], 0
            )
        # Each score is measured against the level that would have been known when it was predicted.
        then = levels[(np.arange(len(scores))[:, None] + 1 - delays).clip(min=0), columns]
        ratios = np.sort(scores / np.cbrt(np.where(then > 0, then, np.inf)), axis=0)
        counts = known.sum(axis=0)
        ranks = np.minimum(np.ceil((1 - alpha) * (counts + 1)).astype(int), counts)
        multiple = np.nan_to_num(ratios[(ranks - 1).clip(min=0), columns])
        none = np.zeros((0, len(columns)))
        no_rows = np.zeros(0, np.int64)
        return cls(levels[-1], multiple, 0 * multiple, 0, no_rows, none, none, none > 0)

    def advance(self, scores: Floats, alpha: float, delays: NDArray[Any], dtype: Any) -> Floats:
        """Return the thresholds of the next rows, each from the truths that are due by then.

        `scores` (n, C) are those rows' own, or NaN if unknown. Thresholds are rounded to `dtype`.
        """
        allowed = allowance(delays)
        self._learn_late_truths(alpha, delays, allowed)
        # A window holds the longest delay's worth of earlier rows, and then the new ones.
        past, columns = int(delays.max()), np.arange(len(delays))
        window = np.concatenate([np.full((past, len(delays)), np.nan), scores])
        thresholds = np.zeros(window.shape, dtype)
        recent = self.open_rows >= self.rows - past
        places = self.open_rows[recent] - self.rows + past
        window[places] = np.where(self.is_open[recent], self.open_scores[recent], np.nan)
        thresholds[places] = self.open_thresholds[recent]
        with np.errstate(over="ignore"):
            for row in range(past, len(window)):
                due = row - delays, columns
                self._learn(window[due], thresholds[due], alpha, allowed)
                thresholds[row] = self._threshold(allowed)
        self._keep_open(scores, thresholds[past:], delays)
        return thresholds[past:].astype(np.float64)

    def observe(self, row: int, scores: Floats) -> None:
        """Keep the scores of an open row until they are due. NaN leaves a column as it was."""
        place = np.searchsorted(self.open_rows, row)
        earlier = self.open_scores[place]
        self.open_scores[place] = np.where(np.isnan(earlier), scores, earlier)

    def give_up(self, rows: NDArray[Any]) -> None:
        """Stop waiting for the truths of these rows that have not come."""
        self.is_open &= ~(np.isin(self.open_rows, rows)[:, None] & np.isnan(self.open_scores))
        self._drop_closed_rows()

    def awaited_rows(self) -> NDArray[np.int64]:
        """Return the rows that still lack a truth."""
        return self.open_rows[(self.is_open & np.isnan(self.open_scores)).any(axis=1)]

    def _threshold(self, allowed: Floats) -> Floats:
        usual = np.where(
            self.multiple > 0, self.multiple * np.cbrt(self.level), _UNFITTED_MULTIPLE * self.level
        )
        return np.where(self.excess >= allowed, np.inf, usual * _gain(self.excess / allowed))

    def _learn(self, scores: Floats, thresholds: Floats, alpha: float, allowed: Floats) -> None:
        known = scores == scores
        self.level = np.where(known, self.level + _SMOOTHING * (scores - self.level), self.level)
        moved = self.excess + (scores > thresholds) - alpha * known
        self.excess = np.maximum(moved, -MOST_CREDIT * allowed)

    def _learn_late_truths(self, alpha: float, delays: NDArray[Any], allowed: Floats) -> None:
        is_late = self.is_open & (self.open_rows[:, None] < self.rows - delays)
        is_late &= ~np.isnan(self.open_scores)
        for place in np.flatnonzero(is_late.any(axis=1)):
            scores = np.where(is_late[place], self.open_scores[place], np.nan)
            self._learn(scores, self.open_thresholds[place], alpha, allowed)
        self.is_open = self.is_open & ~is_late

    def _keep_open(self, scores: Floats, thresholds: Floats, delays: NDArray[Any]) -> None:
        self.open_rows = np.concatenate([self.open_rows, self.rows + np.arange(len(scores))])
        self.open_thresholds = np.concatenate([self.open_thresholds, thresholds])
        self.open_scores = np.concatenate([self.open_scores, scores])
        self.is_open = np.concatenate([self.is_open, np.ones(scores.shape, bool)])
        self.rows += len(scores)
        was_due = self.open_rows[:, None] + delays < self.rows
        self.is_open &= ~was_due | np.isnan(self.open_scores)
        self._drop_closed_rows()

    def _drop_closed_rows(self) -> None:
        kept = self.is_open.any(axis=1)
        self.open_rows = self.open_rows[kept]
        self.open_thresholds = self.open_thresholds[kept]
        self.open_scores = self.open_scores[kept]
        self.is_open = self.is_open[kept]
