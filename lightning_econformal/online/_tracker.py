"""Keep one series' rows until their truths are due, and hand those to each column in turn."""

import array
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.online._column import WINDOW, Column, from_reference

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]
# The reference scores before the window only settle the level, which forgets within this many.
_WARM_UP = 250
OPEN_FIELDS = ("open_rows", "open_thresholds", "open_scales", "open_scores", "is_open")


def allowance(delays: NDArray[Any]) -> Floats:
    """Return U, the excess of misses at which a column's sets become full."""
    allowed: Floats = 20 * np.sqrt(delays)
    return allowed


def scores_to_borrow(scores: NDArray[Any]) -> Floats:
    """Return an even sample of each column's known scores, rising, and padded with NaN."""
    sample = np.full((min(len(scores), WINDOW), scores.shape[1]), np.nan)
    for column, values in enumerate(scores.T):
        known = np.sort(values[~np.isnan(values)])
        count = min(len(known), WINDOW)
        sample[:count, column] = known[np.linspace(0, len(known) - 1, count).round().astype(int)]
    return sample


@dataclass
class Tracker:
    """The state of one series. Arrays end in an axis of C columns, and `Column` explains them.

    Attributes:
        recent: (W, C) each column's recent scores, the oldest first, and then NaN.
        rows: how many rows have been predicted.
        open_rows: (P,) the rows that may still have a truth to come, or to be used.
        open_thresholds: (P, C) the thresholds that those rows were given, and at `open_scales`.
        open_scores: (P, C) their true scores, or NaN where the truth is not known yet.
        is_open: (P, C) false once a truth has been used, or given up on.
    """

    level: Floats
    multiple: Floats
    excess: Floats
    recent: Floats
    rows: int
    open_rows: Integers
    open_thresholds: Floats
    open_scales: Floats
    open_scores: Floats
    is_open: NDArray[np.bool_]

    @classmethod
    def start(cls, scores: NDArray[Any], delays: NDArray[Any]) -> "Tracker":
        """Start from (n, C) reference scores in time order, with NaN where a truth is missing."""
        width = len(delays)
        level, recent = np.zeros(width), np.full((min(len(scores), WINDOW), width), np.nan)
        for column, values in enumerate(scores.T):
            known = values[~np.isnan(values)][-(WINDOW + _WARM_UP) :].astype(np.float64)
            level[column], scaled = from_reference(known, int(delays[column]))
            recent[: len(scaled), column] = scaled
        none, no_rows = np.zeros((0, width)), np.zeros(0, np.int64)
        unused = np.full(width, np.nan)
        return cls(level, unused, np.zeros(width), recent, 0, no_rows, none, none, none, none > 0)

    def advance(
        self, scores: Floats, alpha: float, delays: NDArray[Any], borrowed: Floats, is_wide: bool
    ) -> Floats:
        """Return the thresholds of the next rows, each from the truths that are due by then.

        `scores` (n, C) are those rows' own, or NaN if unknown. Unless `is_wide`, the thresholds are
        rounded to float32, as the sets will be.
        """
        thresholds, scales = np.empty(scores.shape), np.empty(scores.shape)
        self._make_room(len(scores) + len(self.open_rows))
        was_known = self.is_open & ~np.isnan(self.open_scores)
        for place, (delay, allowed) in enumerate(zip(delays, allowance(delays), strict=True)):
            column = self._column(place, alpha, float(allowed), borrowed[:, place])
            earlier = np.flatnonzero(was_known[:, place])
            kept = (self.open_scores, self.open_thresholds, self.open_scales)
            waiting = zip(
                (self.open_rows[earlier] + delay - self.rows).tolist(),
                *(values[earlier, place].tolist() for values in kept),
                strict=True,
            )
            thresholds[:, place], scales[:, place] = _run(
                column, list(waiting), scores[:, place].tolist(), int(delay), is_wide
            )
            self.level[place], self.excess[place] = column.level, column.excess
            self.recent[: len(column.recent), place] = column.recent
        self._keep_open(scores, thresholds, scales, delays)
        return thresholds

    def observe(self, rows: Integers, scores: Floats) -> NDArray[np.bool_]:
        """Keep open rows' scores until they are due, and return which rows still lack a truth.

        NaN leaves a column as it was.
        """
        places = np.searchsorted(self.open_rows, rows)
        earlier = self.open_scores[places]
        self.open_scores[places] = known = np.where(np.isnan(earlier), scores, earlier)
        return np.asarray((self.is_open[places] & np.isnan(known)).any(axis=1))

    def give_up(self, rows: Integers) -> None:
        """Stop waiting for the truths of these open rows that have not come."""
        places = np.searchsorted(self.open_rows, rows)
        self.is_open[places] &= ~np.isnan(self.open_scores[places])

    def give_up_on_last(self, count: int) -> None:
        self.give_up(self.open_rows[self.open_rows >= self.rows - count])
        self._drop_closed_rows()

    def _column(self, place: int, alpha: float, allowed: float, borrowed: Floats) -> Column:
        recent = self.recent[:, place]
        return Column(
            alpha,
            allowed,
            float(self.level[place]),
            float(self.excess[place]),
            recent[~np.isnan(recent)].tolist(),
            borrowed[~np.isnan(borrowed)].data,  # a view, since it is seldom read
            float(self.multiple[place]),
        )

    def _make_room(self, more_scores: int) -> None:
        if len(self.recent) < WINDOW:
            filled = int((~np.isnan(self.recent)).any(axis=1).sum())
            missing = min(filled + more_scores, WINDOW) - len(self.recent)
            if missing > 0:
                self.recent = np.pad(self.recent, ((0, missing), (0, 0)), constant_values=np.nan)

    def _keep_open(
        self, scores: Floats, thresholds: Floats, scales: Floats, delays: NDArray[Any]
    ) -> None:
        rows = self.rows + np.arange(len(scores))
        self.rows += len(scores)

        def stays_open(numbers: Integers, values: Floats) -> NDArray[np.bool_]:
            return np.asarray((numbers[:, None] + delays >= self.rows) | np.isnan(values))

        self.is_open &= stays_open(self.open_rows, self.open_scores)
        self._drop_closed_rows()
        is_open = stays_open(rows, scores)
        kept = is_open.any(axis=1)
        for name, new in zip(OPEN_FIELDS, (rows, thresholds, scales, scores, is_open), strict=True):
            setattr(self, name, np.concatenate([getattr(self, name), new[kept]]))

    def _drop_closed_rows(self) -> None:
        if not (kept := self.is_open.any(axis=1)).all():
            for name in OPEN_FIELDS:
                setattr(self, name, getattr(self, name)[kept])


def _run(
    column: Column, waiting: list[Any], scores: list[float], delay: int, is_wide: bool
) -> tuple["array.array[float]", list[float]]:
    """Return the thresholds and scales of new rows.

    Each of `waiting` is an earlier row's known truth: the new row at which it is due, and then its
    score, threshold and scale.
    """
    thresholds, scales = array.array("d" if is_wide else "f"), list[float]()
    waiting.reverse()
    for row in range(len(scores)):
        while waiting and waiting[-1][0] <= row:
            column.learn(*waiting.pop()[1:])
        if row >= delay and (score := scores[row - delay]) == score:  # which NaN is not
            column.learn(score, thresholds[row - delay], scales[row - delay])
        threshold, scale = column.threshold()
        thresholds.append(threshold)
        scales.append(scale)
    return thresholds, scales
