"""Find the confidence above which at most a given share of the top labels are wrong.

This is "Learn then Test" (Angelopoulos et al., arXiv:2110.01052) with a fixed sequence of binomial
tests. docs/theory.md has the proof. The rows are those of `top_label_outcomes`, from the most
confident to the least.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._scoring.acceptance.base import PILOT_SHARE

_LATEST_START = 0.4
# The model is blamed only if this share of its most confident rows is clearly over the limit.
_MOST_CONFIDENT, _CLEARLY = 0.1, 0.05


class _Limit(NamedTuple):
    max_error: float
    confidence: float

    @property
    def fewest_rows(self) -> int:
        """The accepted rows that it takes to show the limit, even if none of them is wrong."""
        return math.ceil(math.log1p(-self.confidence) / math.log1p(-self.max_error))


class _Rows(NamedTuple):
    """`errors` counts the wrong rows so far."""

    log_odds: NDArray[Any]
    errors: NDArray[np.int64]

    @classmethod
    def of(cls, rows: NDArray[Any]) -> "_Rows":
        return cls(rows[:, 0], rows[:, 1].astype(np.int64).cumsum())


def thresholds(rows: NDArray[Any], limits: Sequence[float], confidence: float) -> list[float]:
    """Return the log odds that a row must pass under each limit, or infinity if none can."""
    pilot, tested = _Rows.of(rows[rows[:, 2] == 1]), _Rows.of(rows[rows[:, 2] == 0])
    return [_threshold(pilot, tested, _Limit(limit, confidence)) for limit in limits]


def rows_needed(rows: NDArray[Any], max_error: float, confidence: float) -> int | None:
    """Return about how many rows like these would pass the first test, or None if no number would.

    With more rows the tests start among the more confident ones, where fewer are wrong.
    """
    from scipy.special import bdtr, bdtrc  # slow to load

    limit, seen = _Limit(max_error, confidence), _Rows.of(rows)
    fewest = max(math.ceil(limit.fewest_rows / (1 - PILOT_SHARE)), math.ceil(1.25 * len(rows)))
    if not len(rows):
        return fewest
    for step in range(24):
        total = math.ceil(fewest * 1.25**step)
        tested = total * (1 - PILOT_SHARE)
        start = min(max(_first_place(seen, tested, limit), 1), len(rows))
        count = round(tested * start / len(rows))
        errors = round(count * int(seen.errors[start - 1]) / start)
        if bdtr(errors, count, max_error) <= 1 - confidence:
            return total
    surest = math.ceil(_MOST_CONFIDENT * len(rows))
    errors = int(seen.errors[surest - 1])
    is_clearly_over = errors and bdtrc(errors - 1, surest, max_error) < _CLEARLY
    return None if is_clearly_over else 4 * fewest


def _first_place(pilot: _Rows, tested_rows: float, limit: _Limit) -> int:
    """Return where the tests start: at half the share that the pilot suggests can be accepted.

    An earlier test would have too few rows to pass, and a later one might have too many errors.
    """
    count = len(pilot.log_odds)
    within_limit = pilot.errors <= limit.max_error * np.arange(1, count + 1) + 1
    suggested = np.flatnonzero(within_limit).max(initial=-1) + 1
    fewest = 2 * limit.fewest_rows * count / max(tested_rows, 1)
    return int(max(fewest, min(suggested / 2, _LATEST_START * count)))


def _first_threshold(pilot: _Rows, tested_rows: int, limit: _Limit) -> float:
    place = _first_place(pilot, tested_rows, limit)
    if place >= len(pilot.log_odds):
        return -math.inf
    lower = pilot.log_odds[pilot.log_odds < pilot.log_odds[place]]
    return _between(lower[0], pilot.log_odds[place]) if len(lower) else -math.inf


def _threshold(pilot: _Rows, tested: _Rows, limit: _Limit) -> float:
    """Lower the threshold from its start until a test fails, and return the last that passed."""
    from scipy.special import bdtr

    if len(tested.log_odds) < limit.fewest_rows - 1:
        return math.inf
    start = _first_threshold(pilot, len(tested.log_odds), limit)
    first = int((tested.log_odds > start).sum())
    if not first:
        return math.inf
    # The counts change only between rows that do not tie, so those are all the tests there are.
    counts = np.flatnonzero(np.append(np.less(tested.log_odds[1:], tested.log_odds[:-1]), True)) + 1
    counts = counts[counts >= first]
    errors = tested.errors[counts - 1]
    # Chernoff's bound shows that most of the tests pass, which spares their exact p-values.
    expected = limit.max_error * counts
    may_fail = expected - errors <= np.sqrt(-2 * expected * math.log1p(-limit.confidence))
    for place in np.flatnonzero(may_fail):
        if bdtr(errors[place], counts[place], limit.max_error) > 1 - limit.confidence:
            if not place:
                return math.inf
            passed = counts[place - 1]
            return min(start, _between(tested.log_odds[passed], tested.log_odds[passed - 1]))
    return -math.inf


def _between(low: Any, high: Any) -> float:
    """Return a threshold that only `high` passes, far enough from both to survive rounding."""
    middle = type(low)(low / 2 + high / 2)
    return float(middle if low <= middle < high else low)
