"""The threshold of one column of one series, from the ranks of its recent scores.

This is close to adaptive conformal inference (Gibbs and Candès, arXiv:2106.00170) on a sliding
window. Only the update of `excess`, and full sets from `allowed` on, carry the proof.
"""

import itertools
import math
from bisect import bisect_left, insort
from collections import deque
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

WINDOW = 1000
# The excess of misses may fall this many allowances under 0, so a calm period earns little credit.
MOST_CREDIT = 3
_SMOOTHING = 0.04
# One score counts as at most this many times the level, so that an outlier is soon forgotten.
_LARGEST_JUMP = 20
_LARGEST_SCORE = 1e300
# A predictor from a version 1 file follows that version's rule until it has this many scores.
_SCORES_TO_LEAVE_VERSION_1 = 200


def scale_at(level: float) -> float:
    """Return v, by which scores are divided. The cube root follows the errors without swinging."""
    return math.pow(level, 1 / 3) if level > 0 else 1.0


def _next_level(level: float, size: float) -> float:
    most = _LARGEST_JUMP * level if level else _LARGEST_SCORE
    return level + _SMOOTHING * ((size if size < most else most) - level)


def from_reference(scores: NDArray[np.float64], delay: int) -> tuple[float, NDArray[np.float64]]:
    """Return the level after these known scores, and the last of them over their scales."""
    sizes, level = np.minimum(np.abs(scores), _LARGEST_SCORE), 0.0
    if sizes.any():
        level = float(min(sizes.mean(), _LARGEST_JUMP * np.median(sizes[sizes > 0])))
    after_each = list(itertools.accumulate(sizes.tolist(), _next_level, initial=level))
    # Each row was predicted before the last few truths were known.
    then = np.array(after_each)[(np.arange(len(scores)) + 1 - delay).clip(min=0)]
    with np.errstate(over="ignore"):
        return after_each[-1], (scores / np.cbrt(np.where(then > 0, then, 1)))[-WINDOW:]


class Column:
    """Learns from one truth at a time. It uses plain floats, which are quicker than small arrays.

    Args:
        allowed: U, the excess of misses at which the sets become full.
        borrowed: the rising scores of all the reference rows, for while it has too few of its own.
        multiple: the constant of a version 1 predictor, or else NaN.

    Attributes:
        level: m, the recent mean size of the scores.
        excess: X, the misses so far less their allowed share.
        recent: the last scores, each over the scale that was in force when its row was predicted.
    """

    def __init__(
        self,
        alpha: float,
        allowed: float,
        level: float,
        excess: float,
        recent: list[float],
        borrowed: Sequence[float],
        multiple: float,
    ) -> None:
        self.level = level
        self.excess = excess
        self.recent = deque(recent)
        self._rising = sorted(recent)
        self._alpha = alpha
        self._allowed = allowed
        self._lowest_excess = -MOST_CREDIT * allowed
        self._borrowed = borrowed
        self._multiple = multiple
        self._needed = math.ceil(1 / alpha - 1e-9)
        if not math.isnan(multiple):
            self._needed = max(self._needed, _SCORES_TO_LEAVE_VERSION_1)
        self._needed = min(self._needed, WINDOW)

    def learn(self, score: float, threshold: float, scale: float) -> None:
        """Take in a row's true score, given the threshold and the scale that the row had."""
        moved = self.excess + (not score <= threshold) - self._alpha
        self.excess = moved if moved > self._lowest_excess else self._lowest_excess
        if self.recent or self.level:
            self.level = _next_level(self.level, abs(score))
        else:  # the first score of a new series
            self.level = min(abs(score), _LARGEST_SCORE)
        scaled = score / (scale if scale > 0 else scale_at(self.level))
        self.recent.append(scaled)
        insort(self._rising, scaled)
        if len(self.recent) > WINDOW:
            del self._rising[bisect_left(self._rising, self.recent.popleft())]

    def threshold(self) -> tuple[float, float]:
        """Return the next row's threshold and its scale, which is NaN before the first score."""
        scale = scale_at(self.level) if self.recent else math.nan
        used = self.excess / self._allowed
        if used >= 1:
            return math.inf, scale
        aim = self._alpha * ((1 - used) ** 1.5 if used > 0 else 1 - 1.5 * used)
        if len(self._rising) >= self._needed:
            return scale * _quantile(self._rising, aim), scale
        if not math.isnan(self._multiple):
            return self._by_version_1(used), scale
        if len(self._borrowed) < self._needed:
            return math.inf, scale
        largest_own = scale * self._rising[-1] if self._rising else -math.inf
        return max(_quantile(self._borrowed, aim), largest_own), scale

    def _by_version_1(self, used: float) -> float:
        usual = self._multiple * self.level ** (1 / 3) if self._multiple > 0 else 3 * self.level
        gain = 1 / (1 - used) if used > 0 else math.exp(used)
        return float(usual * gain**0.75)


def _quantile(rising: Sequence[float], aim: float) -> float:
    """Return the score that a new one passes with chance `aim`, or the nearest that there is."""
    count = len(rising)
    rank = math.ceil((1 - aim) * (count + 1))
    return rising[-1 if rank > count else rank - 1 if rank > 0 else 0]
