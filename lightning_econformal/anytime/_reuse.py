"""Notice labelled rows that come a second time, which breaks a stream's promise."""

from dataclasses import dataclass, field

import numpy as np

from lightning_econformal.functional._martingale import Scores

_MARKS, _FEWEST_MARKS = 16, 8
_BATCHES_KEPT = 256
_MOST = 0.75


@dataclass
class SeenScores:
    """`marks` holds a few scores of each recent batch, which chance would not repeat."""

    marks: Scores = field(default_factory=lambda: np.zeros((0, _MARKS)))

    def has_seen(self, scores: Scores) -> bool:
        """Return whether these scores hold most of an earlier batch's marks."""
        if not len(scores):
            return False
        rising = np.sort(scores)
        nearest = rising[np.searchsorted(rising, self.marks).clip(max=len(rising) - 1)]
        return bool(((nearest == self.marks).sum(axis=1) > _MOST * _MARKS).any())

    def add(self, scores: Scores) -> None:
        values, counts = np.unique(scores, return_counts=True)
        single = values[counts == 1]
        # Scores that often tie within a batch, as counts of days do, recur in other batches too.
        if len(single) >= max(_FEWEST_MARKS, 0.9 * len(values)):
            marks = single[np.arange(_MARKS) * len(single) // _MARKS]
            self.marks = np.vstack([self.marks, marks])[-_BATCHES_KEPT:]
