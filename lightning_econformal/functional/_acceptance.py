"""Find the confidence above which a top label may be used unchecked, with a limit on its error.

This is "Learn then Test" (Angelopoulos et al., arXiv:2110.01052) with a fixed sequence of binomial
tests. docs/theory.md has the proof.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._errors import InputError, StateError, check_number
from lightning_econformal._inputs import NO_POSITIONS
from lightning_econformal.functional import _draws
from lightning_econformal.functional._scored_batch import ScoredBatch
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import from_host

DEFAULT_CONFIDENCE = 0.9
# The report plots the share that each of these limits would accept.
_PLOTTED_LIMITS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2)
# This share of the rows chooses where the tests start, and the others are tested.
_PILOT_SHARE = 0.1
_LATEST_START = 0.4
_RESAMPLES = 40


@dataclass(frozen=True)
class ErrorLimit:
    """At most `max_error` of the accepted rows are wrong, with probability `confidence`."""

    max_error: float
    confidence: float

    @property
    def fewest_rows(self) -> int:
        """The accepted rows that it takes to show the limit, even if none of them is wrong."""
        return math.ceil(math.log1p(-self.confidence) / math.log1p(-self.max_error))


@dataclass(frozen=True)
class Acceptance:
    """What a calibration knows of accepting. A row is accepted if its log odds pass a threshold.

    Attributes:
        limits: the user's `max_error`, and then the others that the report plots.
        thresholds: one for each limit. It is infinite where nothing can be accepted.
        share_error: the standard error that the calibration rows add to the share accepted.
        rows_needed: if nothing is accepted, about how many calibration rows it would take. It is
            None if even the most confident rows are wrong too often.
    """

    limit: ErrorLimit
    limits: tuple[float, ...]
    thresholds: tuple[float, ...]
    share_error: float
    rows_needed: int | None

    @property
    def accepts_nothing(self) -> bool:
        return self.thresholds[0] == math.inf

    def describe(self) -> dict[str, Any]:
        """Return JSON values, for `restore`. Thresholds are text, since some are infinite."""
        thresholds = [repr(threshold) for threshold in self.thresholds]
        return asdict(self) | {"limits": list(self.limits), "thresholds": thresholds}

    @classmethod
    def restore(cls, described: Mapping[str, Any]) -> "Acceptance":
        return cls(
            ErrorLimit(**described["limit"]),
            tuple(described["limits"]),
            tuple(map(float, described["thresholds"])),
            described["share_error"],
            described["rows_needed"],
        )


def make_error_limit(
    settings: ScoreSettings, max_error: float | None, confidence: float
) -> ErrorLimit | None:
    """Check the user's limit, and refuse the kinds of data that the proof does not cover."""
    confidence = check_number("confidence", confidence, 0, 1)
    if max_error is None:
        return None
    limit = ErrorLimit(check_number("max_error", max_error, 0, 1), confidence)
    if settings.has_several_labels or not settings.task_rules.has_classes:
        is_votes = settings.target_type != "labels"
        choice = f"target_type={settings.target_type!r}" if is_votes else f"task={settings.task!r}"
        raise InputError(
            f"`max_error` limits how often a top label is wrong, so each row needs one true "
            f"label, which {choice} does not give."
        )
    if settings.unit != "example":
        raise InputError(
            f"`max_error` needs independent rows, and with unit={settings.unit!r} they are not."
        )
    return limit


def check_has_limit(acceptance: Acceptance | None, wanted: ErrorLimit | None) -> None:
    """Raise unless an earlier calibration was made with the limit that is now asked for."""
    if wanted is None or (acceptance is not None and acceptance.limit == wanted):
        return
    made = "without `max_error`"
    if acceptance is not None:
        made = f"with {_as_arguments(acceptance.limit)}"
    raise StateError(
        f"The calibration was made {made}, so it cannot accept at {_as_arguments(wanted)}. "
        "Calibrate again with those arguments."
    )


def _as_arguments(limit: ErrorLimit) -> str:
    return f"max_error={limit.max_error:g}, confidence={limit.confidence:g}"


def top_label_outcomes(batch: ScoredBatch) -> tuple[Tensor, Tensor]:
    """Return the log odds of each row's top label, and whether that label is wrong, both (rows,).

    The log odds of an ignored row are NaN.
    """
    if batch.examples.sequential:
        raise InputError(NO_POSITIONS)
    log_odds = batch.scores.top_log_odds()
    if batch.truth.keep is not None:
        log_odds = torch.where(batch.truth.keep, log_odds, torch.nan)
    top = batch.scores.top_points()
    assert top is not None
    return log_odds, (batch.truth.points != top).squeeze(1)


def kept_for_accepting(batch: ScoredBatch, seed: int) -> Tensor:
    """Return what `fit_acceptance` needs of a batch, (rows, 3)."""
    log_odds, is_wrong = top_label_outcomes(batch)
    keys = _draws.keys(batch.examples.ids, seed, _draws.Purpose.PILOT)
    is_pilot = from_host(keys < int(_PILOT_SHARE * _draws.NEVER_DRAWN), log_odds.device)
    return torch.stack([log_odds, is_wrong.to(log_odds.dtype), is_pilot.to(log_odds.dtype)], dim=1)


class _Rows(NamedTuple):
    """Rows from the most confident to the least. `errors` counts the wrong ones so far."""

    log_odds: NDArray[Any]
    errors: NDArray[np.int64]

    def count_above(self, threshold: float) -> int:
        return int((self.log_odds > threshold).sum())


def fit_acceptance(kept: Tensor, limit: ErrorLimit) -> Acceptance:
    """Return the thresholds for what `kept_for_accepting` gave. This waits for the device."""
    rows = kept.cpu().numpy()
    rows = rows[~np.isnan(rows[:, 0])]
    rows = rows[np.lexsort(rows.T[::-1])[::-1]]  # ties too, so that the rows' order never shows
    pilot, tested = _split(rows)
    limits = (limit.max_error, *(one for one in _PLOTTED_LIMITS if one != limit.max_error))
    thresholds = [_threshold(pilot, tested, ErrorLimit(one, limit.confidence)) for one in limits]
    generator = np.random.default_rng(0)
    shares = []
    for _ in range(_RESAMPLES):
        resampled = rows.repeat(generator.poisson(size=len(rows)), axis=0)
        accepted = rows[:, 0] > _threshold(*_split(resampled), limit)
        shares.append(accepted.sum() / max(len(rows), 1))
    needed = _rows_needed(pilot, tested, limit) if thresholds[0] == math.inf else None
    return Acceptance(limit, limits, tuple(thresholds), float(np.std(shares, ddof=1)), needed)


def _split(rows: NDArray[Any]) -> tuple[_Rows, _Rows]:
    pilot, tested = rows[rows[:, 2] == 1], rows[rows[:, 2] == 0]
    return (
        _Rows(pilot[:, 0], pilot[:, 1].astype(np.int64).cumsum()),
        _Rows(tested[:, 0], tested[:, 1].astype(np.int64).cumsum()),
    )


def _first_threshold(pilot: _Rows, tested_rows: int, limit: ErrorLimit) -> float:
    """Return where the tests start: at half the share that the pilot suggests can be accepted.

    An earlier test would have too few rows to pass, and a later one might have too many errors.
    """
    count = len(pilot.log_odds)
    within_limit = pilot.errors <= limit.max_error * np.arange(1, count + 1) + 1
    suggested = np.flatnonzero(within_limit).max(initial=-1) + 1
    fewest = 2 * limit.fewest_rows * count / max(tested_rows, 1)
    place = int(max(fewest, min(suggested / 2, _LATEST_START * count)))
    if place >= count:
        return -math.inf
    lower = pilot.log_odds[pilot.log_odds < pilot.log_odds[place]]
    return _between(lower[0], pilot.log_odds[place]) if len(lower) else -math.inf


def _threshold(pilot: _Rows, tested: _Rows, limit: ErrorLimit) -> float:
    """Lower the threshold from its start until a test fails, and return the last that passed."""
    from scipy.special import bdtr  # slow to load

    start = _first_threshold(pilot, len(tested.log_odds), limit)
    first = tested.count_above(start)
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


def _rows_needed(pilot: _Rows, tested: _Rows, limit: ErrorLimit) -> int | None:
    """Return about how many rows would pass the first test, if they were like these."""
    from scipy.special import bdtr

    total = len(pilot.log_odds) + len(tested.log_odds)
    count = tested.count_above(_first_threshold(pilot, len(tested.log_odds), limit))
    if count < limit.fewest_rows:
        return max(math.ceil(limit.fewest_rows / (1 - _PILOT_SHARE)), math.ceil(1.25 * total))
    errors = int(tested.errors[count - 1])
    for step in range(1, 25):
        growth = math.pow(1.25, step)
        p_value = bdtr(round(errors * growth), round(count * growth), limit.max_error)
        if p_value <= 1 - limit.confidence:
            return math.ceil(total * growth)
    return None
