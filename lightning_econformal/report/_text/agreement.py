"""What a report says of the examples on which annotators disagree."""

from lightning_econformal.report import _statistics
from lightning_econformal.report._fields import AgreementRange, Results
from lightning_econformal.report._statistics import FALSE_WARNING_RATE
from lightning_econformal.report._text.numbers import number, percent, promised

REMEDY = (
    "To cover such examples, calibrate on them alone. That makes every set larger, since nobody "
    "knows beforehand whether a new example will be disputed."
)


def _name(part: AgreementRange) -> str:
    if not part.low:
        return f"under {part.high:.0%}"
    return f"{part.low:.0%} or more" if part.high == 1 else f"{part.low:.0%} to {part.high:.0%}"


def agreement_rows(report: Results) -> list[list[str]]:
    return [["votes for the top choice", "examples", "observed coverage", "mean size"]] + [
        [_name(part), f"{part.rows:,.0f}", percent(part.coverage), number(part.set_size)]
        for part in report.agreement or ()
    ]


def disputed_warning(report: Results) -> str | None:
    """Return a warning if the most disputed examples are covered too little, beyond chance."""
    if not report.agreement:
        return None
    part, floor = report.agreement[0], report.nominal_coverage
    error = _statistics.coverage_error(report.evaluation_rows, report.calibration_rows, floor)
    chance = _statistics.class_floor_p_value(part.coverage * part.rows, part.rows, error, floor)
    if chance >= FALSE_WARNING_RATE:
        return None
    return (
        f"The {part.rows:,.0f} disputed examples, whose top choice got {_name(part)} of the votes, "
        f"are covered {percent(part.coverage)}. That is under {promised(floor)} beyond chance. "
        f"{REMEDY}"
    )
