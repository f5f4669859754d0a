"""Each check's verdict at a significance level: it fails only on evidence beyond chance."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from lightning_econformal.gate._result import FAIL, PASS, UNSURE
from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Estimate, Evidence
from lightning_econformal.report._fields import ClassResults, Results
from lightning_econformal.report._text.accepting import class_errors, class_name
from lightning_econformal.report._text.wording import number, percent

# Why a check failed or could not decide, where that changes what the gate does with it.
BEYOND_CHANCE, TOO_NOISY, FAR_PAST = "beyond chance", "too noisy", "far past its limit"


class Figures(NamedTuple):
    """What a check compared, for its line in the result's table.

    Attributes:
        subject: the figure's name in a sentence, such as "the accuracy of the class 'Z'".
        baseline: None if the limit does not come from a baseline.
        is_floor: whether the figure must stay above the limit, and not below it.
        far: past this value, noise is no excuse. None if chance alone can take the figure far.
        part: the class, column or stratum that the figure is of, by its place in the report.
        sentence: says what went wrong, where the figures alone would not.
    """

    subject: str
    candidate: float
    limit: float
    baseline: float | None = None
    is_share: bool = False
    is_floor: bool = False
    far: float | None = None
    rows: float | None = None
    part: int | None = None
    sentence: str | None = None

    @property
    def is_far(self) -> bool:
        if self.far is None:
            return False
        return self.candidate < self.far if self.is_floor else self.candidate > self.far


class Finding(tuple[str, str]):
    """A check's status and its reason.

    Attributes:
        cause: BEYOND_CHANCE, TOO_NOISY, FAR_PAST or None.
        hidden: for a pass, how far the true figure could still lie past its limit.
        figures: what was compared, if the check got that far.
    """

    cause: str | None
    hidden: float | None
    figures: Figures | None

    def __new__(
        cls,
        status: str,
        reason: str,
        cause: str | None = None,
        hidden: float | None = None,
        figures: Figures | None = None,
    ) -> "Finding":
        finding = super().__new__(cls, (status, reason))
        finding.cause = cause
        finding.hidden = hidden
        finding.figures = figures
        return finding

    def changed(self, **changes: Any) -> "Finding":
        own = {"status": self[0], "reason": self[1], **vars(self)}
        return Finding(**own | changes)


Check = Callable[[float], Finding]

# A check passes only if the data could have shown a regression this far past its limit. That of
# a size is a share of its ceiling.
COVERAGE_RESOLUTION = 0.05
SIZE_RESOLUTION = 0.25
ALPHA_TILDE_RESOLUTION = 0.05
SHARE_RESOLUTION = 0.25
_ROWS_FOR_NORMAL_TESTS = 30
_ROWS_FOR_A_CLASS = 10
_NAN = Finding(FAIL, "a figure that this check needs is NaN")
_NOT_FINITE = Finding(FAIL, "a figure that this check needs is NaN or infinite")


def too_thin(report: Results, whose: str) -> Finding | None:
    """Too few rows for a standard error, or for any set to leave a label out."""
    short = report.calibration_rows < report.rows_needed(report.setup.method)
    if short or report.evaluation_rows < _ROWS_FOR_NORMAL_TESTS:
        rows = f"{report.calibration_rows:,} calibration and {report.evaluation_rows:,} evaluation"
        return Finding(UNSURE, f"{whose} has only {rows} rows")
    return None


def too_few_evaluated(*reports: Results) -> Finding | None:
    fewest = min(report.evaluation_rows for report in reports)
    if fewest < _ROWS_FOR_NORMAL_TESTS:
        return Finding(UNSURE, f"a report has only {fewest} evaluation rows")
    return None


def always(status: str, reason: str) -> Check:
    """Return a check whose finding does not depend on the level."""
    return lambda _: Finding(status, reason)


def unless(finding: Finding | None, checks: dict[str, Check]) -> dict[str, Check]:
    return checks if finding is None else dict.fromkeys(checks, lambda _: finding)


def with_figures(finding: Finding, figures: Figures) -> Finding:
    """Add the figures, and let noise excuse the check only while they are near its limit.

    A few huge errors raise a mean's standard error as much as the mean, so they are never beyond
    chance. The same goes for a baseline that had them, and a candidate that is rid of them.
    """
    finding = finding.changed(figures=figures)
    if finding.cause != TOO_NOISY:
        return finding
    comparison = finding[1].partition(", but chance alone")[0]
    if figures.is_far:
        reason = f"{comparison}, too far to be excused, though a few rows may cause it"
        return finding.changed(reason=reason, cause=FAR_PAST)
    if (
        figures.far is not None
        and not figures.is_floor
        and 0 <= 2 * figures.candidate < figures.limit
    ):
        return Finding(PASS, comparison, figures=figures)
    return finding


def described(check: Check, figures: Figures) -> Check:
    return lambda level: with_figures(check(level), figures)


def _decide(
    comparison: str, excess: float, error: float, p_value: float, level: float, resolution: float
) -> Finding:
    margin = _statistics.normal_margin(level) * error
    if p_value <= level:
        reason = f"{comparison}, worse beyond chance (p = {p_value:.1g})"
        return Finding(FAIL, reason, BEYOND_CHANCE)
    if margin > resolution and excess + margin > resolution:
        reason = f"{comparison}, but chance alone could hide {number(margin)}"
        return Finding(UNSURE, reason, TOO_NOISY)
    reason = comparison if excess <= 0 else f"{comparison}, within chance (p = {p_value:.2g})"
    if error and excess + margin > 0:
        reason += f"; could have missed {number(excess + margin)} past it"
    return Finding(PASS, reason, hidden=excess + margin)


def coverage(given: Evidence | Results, target: float, level: float) -> Finding:
    evidence = given if isinstance(given, Evidence) else Evidence(given)
    report, (rows, n) = evidence.report, evidence.coverage_rows
    if math.isnan(report.coverage):
        return _NAN
    target = max(target, 0)
    p_value = _statistics.coverage_p_value(report.coverage * rows, rows, n, target)
    if p_value > level and (thin := too_thin(report, "the report")):
        return thin
    comparison = f"{percent(report.coverage)} against a floor of {percent(target)}"
    error = _statistics.coverage_error(rows, n, target)
    excess = target - report.coverage
    finding = _decide(comparison, excess, error, p_value, level, COVERAGE_RESOLUTION)
    figures = Figures("the coverage", report.coverage, target, is_share=True, is_floor=True)
    return with_figures(finding, figures)


def accepted_error(report: Results, tolerance: float, level: float) -> Finding:
    """Test the share of accepted predictions that are wrong. Both samples are left to chance."""
    assert report.accepted is not None
    accepted, limit = report.accepted, min(report.accepted.max_error + tolerance, 1)
    rows = round(accepted.share * report.evaluation_rows)
    if not rows:
        return Finding(PASS, "no prediction is accepted, so none is wrong")
    if math.isnan(accepted.error):
        return _NAN
    observed, subject = accepted.error, "the error among accepted predictions"
    if accepted.error_by == "true_class":
        observed, rows = accepted.error * accepted.share, report.evaluation_rows
        subject = "the share of rows that are accepted as another class"

    def calibrating(rows: int) -> int:
        return round(rows * report.calibration_rows / report.evaluation_rows)

    def chance_of(observed: float, rows: int) -> float:
        covered = (1 - observed) * rows
        return _statistics.coverage_p_value(covered, rows, calibrating(rows), 1 - limit)

    # A limit for each class is tested overall and in each class, which share the level evenly.
    by_class = class_errors(accepted, accepted.error_by)
    p_value = chance_of(observed, rows) * (2 if by_class else 1)
    for one in (one for one in by_class if one.rate > limit):
        own = 2 * len(by_class) * chance_of(one.rate, one.rows)
        if own < min(p_value, level):
            observed, rows, p_value = one.rate, one.rows, own
            subject = f"the error of accepting in the class '{class_name(report, one.label)}'"
    error = _statistics.coverage_error(rows, calibrating(rows), 1 - limit)
    comparison = f"{percent(observed)} against a ceiling of {percent(limit)}"
    finding = _decide(comparison, observed - limit, error, p_value, level, COVERAGE_RESOLUTION)
    far = limit + 2 * COVERAGE_RESOLUTION + 3 * error
    figures = Figures(subject, observed, limit, is_share=True, far=far, rows=rows)
    return with_figures(finding, figures)


def at_most(
    observed: Estimate, ceiling: Estimate, origin: str, resolution: float, level: float
) -> Finding:
    excess = observed.value - ceiling.value
    error = math.hypot(observed.error, ceiling.error)
    comparison = f"{number(observed.value)} against a ceiling of {number(ceiling.value)}{origin}"
    return by_normal_test(comparison, excess, error, resolution, level)


def share_at_least(observed: Estimate, floor: Estimate, origin: str, level: float) -> Finding:
    comparison = (
        f"{percent(observed.value)} against a floor of {percent(max(floor.value, 0))}{origin}"
    )
    error = math.hypot(observed.error, floor.error)
    return by_normal_test(comparison, floor.value - observed.value, error, SHARE_RESOLUTION, level)


def by_normal_test(
    comparison: str, excess: float, error: float, resolution: float, level: float
) -> Finding:
    if math.isnan(error) or not math.isfinite(excess):
        return _NOT_FINITE
    return _decide(
        comparison, excess, error, _statistics.normal_p_value(excess, error), level, resolution
    )


def in_order_of(model: ClassResults, other: ClassResults) -> ClassResults:
    """`other`'s entries under `model`'s names, with no rows where it lacks one."""
    places = {name: place for place, name in enumerate(other.names or ())}
    columns = (other.rows, other.covered, other.calibration_error)
    chosen = [places.get(name) for name in model.names or ()]
    return ClassResults(
        model.names, *([0 if i is None else column[i] for i in chosen] for column in columns)
    )


def worst_part(
    noun: str, classes: ClassResults, baseline: ClassResults, tolerance: float, level: float
) -> Finding:
    """A class fails if it is below both its own baseline and the baseline's worst class."""
    tested = [i for i in _testable(classes) if baseline.rows[i] >= _ROWS_FOR_A_CLASS]
    if not tested:
        return Finding(UNSURE, f"no {noun} has {_ROWS_FOR_A_CLASS} rows in both reports")
    worst = min(map(baseline.coverage, tested))

    def p_value(index: int) -> float:
        (now, error), (then, then_error) = (
            _statistics.class_share(c.covered[index], c.rows[index], c.calibration_error[index])
            for c in (classes, baseline)
        )
        own = _statistics.normal_p_value(then - tolerance - now, math.hypot(error, then_error))
        # Only the first test guards against false alarms, so only it pays for the many classes.
        return max(own * len(tested), _statistics.normal_p_value(worst - tolerance - now, error))

    origin = f" (the baseline's worst, {percent(worst)}, - {tolerance:g})"
    finding = _by_class(
        noun, classes, {i: p_value(i) for i in tested}, worst - tolerance, origin, level
    )
    assert finding.figures is not None and finding.figures.part is not None
    then = baseline.coverage(finding.figures.part)
    return finding.changed(figures=finding.figures._replace(baseline=then))


def each_part(noun: str, classes: ClassResults, floor: float, level: float) -> Finding:
    """Test every class or stratum that has rows against a floor. The test is exact for few rows."""
    if not (tested := classes.worst_first()):
        return Finding(UNSURE, f"no {noun} has any rows")
    p_values = {
        i: len(tested)
        * _statistics.class_floor_p_value(
            classes.covered[i], classes.rows[i], classes.calibration_error[i], floor
        )
        for i in tested
    }
    return _by_class(noun, classes, p_values, floor, "", level)


def part_floor(noun: str, classes: ClassResults, floor: float, level: float) -> Finding:
    """As `each_part`, but undecided if a part with few rows is under the floor, or has none."""
    finding = each_part(noun, classes, floor, level)
    doubtful = [
        i
        for i in range(len(classes.rows))
        if classes.rows[i] < _ROWS_FOR_A_CLASS and not classes.coverage(i) >= floor
    ]
    if finding[0] != PASS or not doubtful:
        return finding
    index = doubtful[0]
    counts = f"{classes.covered[index]:.3g} of its {classes.rows[index]:.3g} rows covered"
    others = f", like {len(doubtful) - 1} more" if len(doubtful) > 1 else ""
    return Finding(
        UNSURE,
        f"{noun} {classes.name(index)} has {counts}: too few to hold it to "
        f"{percent(floor)}{others}",
    )


def _testable(classes: ClassResults) -> list[int]:
    return [index for index, rows in enumerate(classes.rows) if rows >= _ROWS_FOR_A_CLASS]


def _by_class(
    noun: str,
    classes: ClassResults,
    p_values: dict[int, float],
    floor: float,
    origin: str,
    level: float,
) -> Finding:
    failing = [index for index, p_value in p_values.items() if p_value <= level]
    index = min(failing or p_values, key=classes.coverage)
    comparison = (
        f"{noun} {classes.name(index)} has {percent(classes.coverage(index))} "
        f"against a floor of {percent(max(floor, 0))}{origin}"
    )
    excess = floor - classes.coverage(index)
    p_value = min(p_values[index], 1)
    finding = _decide(comparison, excess, 0, p_value, level, math.inf)
    status, reason = finding
    if untested := len(classes.rows) - len(p_values):
        reason += f"; {untested} more have too few rows to test"
    figures = Figures(
        f"the coverage of {part_name(noun, classes.names, index)}",
        classes.coverage(index),
        max(floor, 0),
        is_share=True,
        is_floor=True,
        rows=classes.rows[index],
        part=index,
    )
    return Finding(status, reason, finding.cause, figures=figures)


def part_name(noun: str, names: list[str] | None, index: int) -> str:
    """Return a class, column or stratum as a sentence names it, such as "the class 'Z'"."""
    return f"the {noun} '{names[index]}'" if names else f"{noun} {index}"
