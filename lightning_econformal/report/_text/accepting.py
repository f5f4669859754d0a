"""What a report says of the predictions that may be used unchecked, overall and by class."""

from typing import NamedTuple

from scipy import special

from lightning_econformal.report._fields import AcceptedResults, Results
from lightning_econformal.report._statistics import FALSE_WARNING_RATE
from lightning_econformal.report._text.guarantees import UNCONFIRMED
from lightning_econformal.report._text.numbers import (
    coverage_interval,
    percent,
    printable,
    promised,
)

# A class is flagged if its error is beyond chance at this many times the limit.
_FAR_OVER = 2
_CLASSES_NAMED = 3
PROMISES = {
    "all": "at most {limit} of them wrong",
    "true_class": "at most {limit} of each class's rows accepted as another class",
    "predicted_class": "at most {limit} wrong among those accepted as each class",
}
_ERRORS = {
    "true_class": "have their rows accepted as another class",
    "predicted_class": "are wrong when they are accepted",
}


class ClassError(NamedTuple):
    """One class's wrong accepted rows, and the rows of which its limit is a share."""

    label: int
    wrong: int
    rows: int

    @property
    def rate(self) -> float:
        return self.wrong / self.rows


def class_errors(accepted: AcceptedResults, error_by: str) -> list[ClassError]:
    """Return the error that `error_by` would limit, for each class that has rows behind it."""
    true, predicted = accepted.by_true_class, accepted.by_predicted_class
    if true is None or predicted is None or error_by == "all":
        return []
    pairs = zip(true.wrong, true.rows, strict=True)
    if error_by == "predicted_class":
        pairs = zip(predicted.wrong, predicted.accepted, strict=True)
    return [ClassError(index, wrong, rows) for index, (wrong, rows) in enumerate(pairs) if rows]


def class_name(report: Results, index: int) -> str:
    return printable(report.classes.name(index)) if report.classes else str(index)


def accepted_sentence(report: Results) -> str | None:
    """Return what share of the top labels may be used unchecked, if the user asked."""
    accepted = report.accepted
    if accepted is None:
        return None
    limit = PROMISES[accepted.error_by].format(limit=promised(accepted.max_error))
    promise = f"{limit}, at {promised(accepted.confidence)} confidence"
    if accepted.error_by != "all":
        promise += " for each class"
    if not accepted.share:
        return f"No predictions can be accepted unchecked with {promise}."
    return (
        f"You can accept {percent(accepted.share)} of the predictions unchecked (observed), with "
        f"{promise} ({_standing(report)})."
    )


def _standing(report: Results) -> str:
    claim = report.claim.for_method("pac")
    if claim.is_void or {"time_order", "drift"} & set(claim.reasons):
        return f"not guaranteed, as {claim.cause}"
    if set(claim.reasons) - {"unconfirmed"}:
        return f"only approximate, as {claim.cause}"
    condition = "for independent rows from the same source as the calibration rows"
    return f"guaranteed {condition}{f', and {UNCONFIRMED}' if claim.reasons else ''}"


def details(report: Results) -> list[str]:
    accepted = report.accepted
    assert accepted is not None
    count = round(accepted.share * report.evaluation_rows)
    sentences = ["The guarantee is for a limit that you fix before you see the results."]
    if report.claim.is_void:
        sentences = []
    if accepted.share:
        sentences.insert(
            0,
            f"Of the {count:,} accepted evaluation rows, {percent(accepted.error)} were wrong "
            f"(observed; 95% confidence interval {coverage_interval(accepted.error, count)}).",
        )
    if accepted.by_true_class is not None:
        sentences.append(
            'In the table, "missed" is the share of a class\'s rows that were accepted as another '
            'class, and "wrong" is the share of wrong ones among the rows accepted as that class. '
            "All are observed."
        )
    return sentences


def class_rows(report: Results, most: int | None = None) -> list[list[str]]:
    """Return a header and a row for each class, starting with those that are missed most."""
    accepted = report.accepted
    assert accepted is not None
    true, predicted = accepted.by_true_class, accepted.by_predicted_class
    if true is None or predicted is None:
        return []

    def share(part: int, whole: int) -> str:
        return percent(part / whole) if whole else "-"

    present = [k for k, rows in enumerate(true.rows) if rows or predicted.accepted[k]]
    present.sort(key=lambda k: (-true.wrong[k] / max(true.rows[k], 1), -true.rows[k]))
    flagged = {one.label for errors in _far_over_by_kind(accepted).values() for one in errors}
    return [["class", "rows", "accepted", "missed", "accepted as it", "wrong", "warning"]] + [
        [
            class_name(report, k),
            f"{true.rows[k]:,}",
            share(true.accepted[k], true.rows[k]),
            share(true.wrong[k], true.rows[k]),
            f"{predicted.accepted[k]:,}",
            share(predicted.wrong[k], predicted.accepted[k]),
            "far over the limit" if k in flagged else "",
        ]
        for k in present[:most]
    ]


def warnings_of(report: Results) -> list[str]:
    """Return a warning for each kind of error in which some class is far over the limit."""
    accepted = report.accepted
    if accepted is None:
        return []
    warnings = []
    for error_by, far_over in _far_over_by_kind(accepted).items():
        if not far_over:
            continue
        listed = ", ".join(
            f"'{class_name(report, one.label)}' ({percent(one.rate)})"
            for one in far_over[:_CLASSES_NAMED]
        )
        more = len(far_over) - _CLASSES_NAMED
        remedy = f'For a limit in each class, pass error_by="{error_by}".'
        if accepted.error_by == error_by:
            remedy = "These rows probably differ from those that calibrated, so calibrate again."
        warnings.append(
            f"Some classes {_ERRORS[error_by]} far more often than {promised(accepted.max_error)}: "
            f"{listed}{f' and {more:,} more' if more > 0 else ''}. {remedy}"
        )
    return warnings


def _far_over_by_kind(accepted: AcceptedResults) -> dict[str, list[ClassError]]:
    """A limit on one kind of error in each class is a choice to leave the other kind free."""
    kinds = list(_ERRORS) if accepted.error_by == "all" else [accepted.error_by]
    return {kind: _far_over(class_errors(accepted, kind), accepted.max_error) for kind in kinds}


def _far_over(errors: list[ClassError], limit: float) -> list[ClassError]:
    far = min(_FAR_OVER * limit, (1 + limit) / 2)
    over = [one for one in errors if one.rate > far]
    level = FALSE_WARNING_RATE / max(len(errors), 1)
    beyond_chance = [one for one in over if special.bdtrc(one.wrong - 1, one.rows, far) < level]
    return sorted(beyond_chance, key=lambda one: -one.rate)
