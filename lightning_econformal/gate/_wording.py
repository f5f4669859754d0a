"""Turn findings into the sentence and the table that a reviewer reads."""

import math

from lightning_econformal.gate._result import FAIL, PASS, Verdict
from lightning_econformal.gate._verdicts import BEYOND_CHANCE, FAR_PAST, Figures, Finding
from lightning_econformal.report._text.wording import number, percent

# The checks that name a cause best come first. A lost class also lowers the overall accuracy.
_PLAINEST = ("accuracy", "error", "interval score", "coverage", "acceptance error")
_OF_PARTS = ("worst class", "worst column", "worst stratum")


def _show(figures: Figures, value: float) -> str:
    if not figures.is_share:
        return number(value)
    # Two decimals, where one would hide the gap to the limit or to the baseline.
    others = [other for other in (figures.limit, figures.baseline) if other is not None]
    is_close = any(0 < abs(figures.candidate - other) < 0.005 for other in others)
    return f"{value:.2%}" if is_close else percent(value)


def _change(figures: Figures) -> str:
    now, then = figures.candidate, figures.baseline
    if then is None or not math.isfinite(now - then):
        return ""
    if figures.is_share:
        points = 100 * (now - then)
        return f"{points:+.{1 if abs(points) >= 1 else 2}f} points"
    if then <= 0:
        return f"{now - then:+.3g}"
    return f"{now / then:,.1f} times" if now >= 2 * then else f"{now / then - 1:+.1%}"


def as_verdict(check: str, finding: Finding) -> Verdict:
    status, reason = finding
    if (figures := finding.figures) is None:
        return Verdict(check, status, reason)
    bound = "at least" if figures.is_floor else "at most"
    return Verdict(
        check,
        status,
        reason,
        subject=figures.subject.removeprefix("the "),
        baseline="" if figures.baseline is None else _show(figures, figures.baseline),
        candidate=_show(figures, figures.candidate),
        change=_change(figures),
        limit=f"{bound} {_show(figures, max(figures.limit, 0))}",
    )


def _movement(figures: Figures) -> str:
    now = _show(figures, figures.candidate)
    rows = "" if figures.rows is None else f", on {figures.rows:,.0f} rows"
    if figures.baseline is None:
        side = "under its floor" if figures.is_floor else "over its ceiling"
        return f"{figures.subject} is {now}, {side} of {_show(figures, figures.limit)}{rows}"
    then = _show(figures, figures.baseline)
    if then == now:
        return f"{figures.subject} stayed at {now}{rows}"
    verb = "fell" if figures.candidate < figures.baseline else "rose"
    return f"{figures.subject} {verb} from {then} to {now}{rows}"


def _is_local(name: str, findings: dict[str, Finding]) -> bool:
    """Return whether one part lost far more than the whole did, so that it is the cause."""
    part = findings[name].figures
    whole = next((findings[one].figures for one in _PLAINEST[:2] if one in findings), None)
    if part is None or part.baseline is None or part.subject.startswith("the coverage"):
        return False
    if whole is None or whole.baseline is None or part.is_share != whole.is_share:
        return True
    if part.is_share:
        return part.baseline - part.candidate > 5 * (whole.baseline - whole.candidate)
    growth = (part.candidate - part.baseline) * whole.baseline
    return growth > 10 * (whole.candidate - whole.baseline) * part.baseline


def headline(
    findings: dict[str, Finding], deciding: dict[str, Finding], damage: Figures | None = None
) -> str:
    """Return the verdict and its cause in one sentence.

    `deciding` are the findings that did not pass. `damage` is a class's loss that a pass must name.
    """
    if not deciding and damage is not None:
        return f"Passes, but {_movement(damage)}, which is beyond chance."
    if not deciding:
        passed = (findings[name] for name in _PLAINEST if name in findings)
        figures = next((one.figures for one in passed if one[0] == PASS and one.figures), None)
        if figures is None:
            return "Passes: no check found a regression."
        if figures.baseline is None:
            shown = f"{figures.subject} is {_show(figures, figures.candidate)}"
            return f"Passes: {shown}, and there is no baseline to compare with."
        excused = (one.figures for one in findings.values() if one.cause == BEYOND_CHANCE)
        worse = next(filter(None, excused), None)
        though = "" if worse is None else f", though {_movement(worse)}"
        return f"Passes: the model is no worse beyond chance, and {_movement(figures)}{though}."

    def rank(name: str) -> tuple[bool, bool, bool, int]:
        finding = deciding[name]
        is_local = name in _OF_PARTS and _is_local(name, findings)
        place = _PLAINEST.index(name) if name in _PLAINEST else len(_PLAINEST)
        is_regression = finding[0] == FAIL or finding.cause == FAR_PAST
        return not is_regression, not is_local, finding[0] != FAIL, place

    name = min(deciding, key=rank)
    finding = deciding[name]
    is_regression = finding[0] == FAIL or finding.cause == FAR_PAST
    if not is_regression:
        return f"Too little data to tell ({name}): {finding[1]}."
    figures = finding.figures
    cause = finding[1] if figures is None else figures.sentence or _movement(figures)
    has_failed = any(one[0] == FAIL for one in deciding.values())
    return f"{'Fails' if has_failed else 'Cannot rule out a large regression'}: {cause}."
