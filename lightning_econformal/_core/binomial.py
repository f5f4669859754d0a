"""How many calibration examples may miss, if the miss rate is to be shown to be at most α."""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

DEFAULT_CONFIDENCE = 0.9


def failure_chance(confidence: float, *, many_labels: bool = False) -> float:
    """Return δ, the chance that a binomial test may pass a miss rate over α.

    An example with many labels misses a share of them. By Bentkus's bound, the tail of a sum of
    such shares is at most e times the binomial one (Bates et al., arXiv:2101.02703).
    """
    delta = round(1 - confidence, 15)  # so that 0.9 gives 0.1
    return delta / math.e if many_labels else delta


def fewest_rows(alpha: float, delta: float) -> int:
    """Return the examples that it takes to show a miss rate of α, even if none of them misses."""
    count = max(math.ceil(math.log(delta) / math.log1p(-alpha)) - 1, 1)
    return count if most_misses(count, alpha, delta) >= 0 else count + 1


def most_misses(counts: ArrayLike, alpha: float, delta: float) -> NDArray[np.int64]:
    """Return for each n the largest m with P(Binomial(n, α) ≤ m) ≤ δ, or −1 if there is none."""
    from scipy.special import betainc  # slow to load

    counts = np.asarray(counts, np.int64)
    passing, failing = np.full_like(counts, -1), counts
    while (is_open := failing - passing > 1).any():
        middle = (passing + failing) // 2
        passes = betainc(counts - middle, middle + 1, 1 - alpha) <= delta
        passing = np.where(is_open & passes, middle, passing)
        failing = np.where(is_open & ~passes, middle, failing)
    return passing
