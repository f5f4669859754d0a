"""One-sided p-values. They use `scipy.special`, since `scipy.stats` takes a second to load."""

import math

import numpy as np
from scipy import special

# The chance of each kind of false warning. It is low, as a fit makes a report in every epoch.
FALSE_WARNING_RATE = 0.01


def normal_margin(level: float) -> float:
    """The standard errors by which a result must pass its limit to be significant."""
    return float(-special.ndtri(level))


def normal_p_value(excess: float, error: float) -> float:
    if error == 0:
        return float(excess <= 0)
    return float(special.ndtr(-excess / error))


def student_p_value(excess: float, error: float, degrees: float) -> float:
    if error == 0:
        return float(excess <= 0)
    return float(special.stdtr(degrees, -excess / error))


def as_normal_error(error: float, degrees: float, level: float) -> float:
    """Widen an error that rests on few values, so that a normal test at `level` is a t-test."""
    return error * float(special.stdtrit(degrees, level) / special.ndtri(level))


def coverage_p_value(covered: float, rows: int, n: int, target: float) -> float:
    """P(at most `covered` of `rows`), if classical sets were calibrated to `target` on n rows.

    That count is beta-binomial, which allows for both samples. E-sets hold the classical sets,
    and ties only add labels, so for both the p-value errs on the side of passing.
    """
    rank, count = min(math.ceil(target * (n + 1) - 1e-9), n), min(math.ceil(covered - 1e-6), rows)
    if rank <= 0:
        return 1.0
    spread = coverage_error(rows, n, rank / (n + 1)) * rows
    # Terms further out than this are far below any false-alarm rate.
    reach = math.ceil(60 * spread) + 60
    if count - rows * rank / (n + 1) > reach:
        return 1.0
    hits = np.arange(max(count - 2 * reach, 0), count + 1)
    log_ways = -math.log(rows + 1) - special.betaln(hits + 1, rows - hits + 1)
    log_mass = special.betaln(hits + rank, rows - hits + n + 1 - rank) - special.betaln(
        rank, n + 1 - rank
    )
    return min(float(np.exp(log_ways + log_mass).sum()), 1.0)


def coverage_error(rows: int, n: int, target: float) -> float:
    return math.sqrt(target * (1 - target) * (1 / rows + 1 / (n + 2)))


def class_share(covered: float, rows: float, calibration_error: float) -> tuple[float, float]:
    """A class's coverage and its standard error, with a hit and a miss added (Agresti-Caffo)."""
    share = (covered + 1) / (rows + 2)
    return share, math.hypot(math.sqrt(share * (1 - share) / (rows + 2)), calibration_error)


def class_floor_p_value(
    covered: float, rows: float, calibration_error: float, floor: float
) -> float:
    """A binomial test, on as few rows as would give the variance of both samples together."""
    if covered >= rows or floor <= 0:
        return 1.0
    shrink = 1 + rows * calibration_error**2 / (floor * (1 - floor))
    return float(special.betainc((rows - covered) / shrink, covered / shrink + 1, 1 - floor))
