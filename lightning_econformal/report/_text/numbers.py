"""Numbers and users' text, as a report writes them."""

import math


def percent(share: float) -> str:
    """One decimal, or as many as it takes not to round to 0% or 100%."""
    if math.isnan(share):
        return "n/a"
    edge = min(share, 1 - share)
    decimals = 1 if edge <= 0 else min(max(1, math.ceil(-math.log10(edge * 100))), 6)
    return f"{share:.{decimals}%}"


def promised(share: float) -> str:
    """A guarantee, which is never rounded up."""
    return f"{math.floor(share * 1e8 + 1e-4) / 1e6:.8g}%"


def round_down(share: float) -> float:
    """Return a bound to a tenth of a percent, without raising it."""
    return math.floor(share * 1000) / 1000


def number(value: float) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:.2f}" if 1 <= abs(value) < 1e6 else f"{value:.3g}"


def printable(text: str) -> str:
    """Keep control characters in users' text out of terminals and XML."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def coverage_interval(coverage: float, rows: float) -> str:
    """The 95% Clopper-Pearson interval, for the coverage of this one calibration."""
    low, high = coverage_bounds(coverage, rows)
    return "n/a" if math.isnan(low) else f"{percent(low)} to {percent(high)}"


def coverage_bounds(coverage: float, rows: float) -> tuple[float, float]:
    from scipy.special import betaincinv

    if not rows or math.isnan(coverage):
        return math.nan, math.nan
    hits = min(coverage, 1) * rows
    low = betaincinv(hits, rows - hits + 1, 0.025) if hits > 0 else 0.0
    high = betaincinv(hits + 1, rows - hits, 0.975) if hits < rows else 1.0
    return float(low), float(high)
