"""One step of each martingale: the threshold that it sets, and the factor that it earns.

The steps are sequential and scalar, so they run on the host in float64. Thresholds are inclusive.
"""

import math

import numpy as np
from numpy.typing import NDArray

Scores = NDArray[np.float64]

# A factor of 0 would make log M infinite for good. The floor is far below rounding error.
SMALLEST_FACTOR = 1e-300
LARGEST_EXPONENT = 700.0


def log_factor(factor: float) -> float:
    return math.log(max(factor, SMALLEST_FACTOR))


def e_value(calibration: Scores, score: float) -> float:
    """The scalar form of `e_values`."""
    bag = float(calibration.sum()) + score
    return (len(calibration) + 1) * score / bag if bag else 1.0


def product_threshold(calibration: Scores, alpha: float, log_wealth: float, bet: float) -> float:
    """The largest score that keeps M (1 − λ + λE) below 1/α."""
    size = len(calibration) + 1
    total = float(calibration.sum())
    room = math.exp(min(-log_wealth, LARGEST_EXPONENT)) / alpha - (1 - bet)
    if size == 1 or room > bet * size:
        return math.inf
    if room <= 0:
        return -math.inf
    limit = room / bet
    if total == 0:
        return 0.0 if limit > 1 else -math.inf
    if limit >= size:
        return math.inf
    return max(math.nextafter(limit * total / (size - limit), -math.inf), 0.0)


def budget_threshold(calibration: Scores, tau: float, flags: int) -> float:
    """max(τ, the j-th largest calibration score), or infinity at j = 0."""
    return max(tau, _largest(calibration, flags)) if flags else math.inf


def budget_factor(
    calibration: Scores, score: float, budget: float, tau: float, flags: int
) -> float:
    """1/b if the test point is flagged, else (1 − q/b) / (1 − q). Needs j ≤ b (n + 1)."""
    bag = np.append(calibration, score)
    cut = max(tau, _largest(bag, flags + 1))
    if score > cut:
        return 1 / budget
    share = int(np.count_nonzero(bag > cut)) / len(bag)
    return max(1 - share / budget, 0) / (1 - share) if share else 1.0


def _largest(values: Scores, k: int) -> float:
    return float(np.partition(values, -k)[-k])
