"""Make a rule for accepting from a user's arguments, or from a file."""

from collections.abc import Mapping
from typing import Any

from lightning_econformal._core.errors import InputError, StateError, check_choice, check_number
from lightning_econformal._scoring.acceptance.base import Acceptance, AcceptanceRule, ThresholdRows
from lightning_econformal._scoring.acceptance.by_class import PredictedClassLimit, TrueClassLimit
from lightning_econformal._scoring.acceptance.overall import ErrorLimit
from lightning_econformal._scoring.settings import ScoreSettings

_RULES: dict[str, type[AcceptanceRule]] = {
    ErrorLimit.error_by: ErrorLimit,
    TrueClassLimit.error_by: TrueClassLimit,
    PredictedClassLimit.error_by: PredictedClassLimit,
}
ERROR_BY = tuple(_RULES)


def make_acceptance_rule(
    settings: ScoreSettings, max_error: float | None, confidence: float, error_by: str
) -> AcceptanceRule | None:
    """Check the user's limit, and refuse the kinds of data that the proofs do not cover."""
    confidence = check_number("confidence", confidence, 0, 1)
    check_choice("error_by", error_by, ERROR_BY)
    if max_error is None:
        if error_by != "all":
            raise InputError(f"error_by={error_by!r} needs a limit, such as max_error=0.05.")
        return None
    rule = _RULES[error_by](check_number("max_error", max_error, 0, 1), confidence)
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
    return rule


def restore_acceptance(described: Mapping[str, Any]) -> Acceptance:
    """Undo `Acceptance.describe`. Files of version 3 have no `error_by`, and nothing resampled."""

    def from_text(rows: list[Any]) -> ThresholdRows:
        return tuple((float(r),) if isinstance(r, str) else tuple(map(float, r)) for r in rows)

    limit = described["limit"]
    return Acceptance(
        _RULES[limit.get("error_by", "all")](limit["max_error"], limit["confidence"]),
        tuple(described["limits"]),
        from_text(described["thresholds"]),
        described["share_error"],
        from_text(described.get("resampled", [])),
        described["rows_needed"],
    )


def check_has_limit(acceptance: Acceptance | None, wanted: AcceptanceRule | None) -> None:
    """Raise unless an earlier calibration was made with the limit that is now asked for."""
    if wanted is None or (acceptance is not None and acceptance.rule == wanted):
        return
    made = "without `max_error`"
    if acceptance is not None:
        made = f"with {_as_arguments(acceptance.rule)}"
    raise StateError(
        f"The calibration was made {made}, so it cannot accept at {_as_arguments(wanted)}. "
        "Calibrate again with those arguments."
    )


def _as_arguments(rule: AcceptanceRule) -> str:
    return ", ".join(f"{name}={value!r}" for name, value in rule.arguments().items())
