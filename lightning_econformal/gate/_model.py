"""The checks of the model itself against a baseline. Full sets cannot hide what these find."""

import math
from collections.abc import Callable
from functools import cached_property, partial

from lightning_econformal.gate import _damage, _parts, statistics, verdicts
from lightning_econformal.gate.differences import Differences
from lightning_econformal.gate.evidence import Evidence, Measure
from lightning_econformal.gate.result import FAIL, NOT_MADE, PASS, UNSURE
from lightning_econformal.gate.rules import Rules
from lightning_econformal.gate.verdicts import Check, Figures, Finding, always, at_most
from lightning_econformal.report._score_kinds import is_judged_by_interval_score, score_name
from lightning_econformal.report._task_words import words_of
from lightning_econformal.report.fields import Results
from lightning_econformal.report.wording import number

OLD_FORMAT = "a version 1 report does not hold this figure; evaluate that model again"
# A better model need not have a lower mean of these scores.
_UNORDERED_SCORES = ("aps", "raps", "normalized_residual")
# The level at which the model's own figure is taken to have got worse, with no tolerance.
SIGN_LEVEL = 0.05
_FAR_IN_ACCURACY = 0.1
# Label smoothing of 0.2 adds less than this to the log loss of a model that is always right.
_FAR_IN_LOG_LOSS = 0.25
Compare = Callable[[float], tuple[float, float, float, str]]


class ModelComparison:
    """The model's own figures in two reports: overall, and in each class, column and stratum."""

    def __init__(self, new: Evidence, old: Evidence) -> None:
        self.new = new
        self.old = old
        self.differences = Differences(new, old)
        self.has_classes = words_of(new.report).has_classes
        self.has_figures = new.report.quality is not None and old.report.quality is not None
        has_samples = new.report.paired is not None and old.report.paired is not None
        self.by_interval_score = has_samples and is_judged_by_interval_score(new.report.setup)

    @cached_property
    def classes(self) -> list[_parts.Part] | None:
        return _parts.classes_of(self.new, self.old)

    @cached_property
    def strata(self) -> list[_parts.Part] | None:
        return _parts.strata_of(self.new, self.old)

    @cached_property
    def damaged_classes(self) -> list[_damage.Damage]:
        parts = self.classes if self.has_classes else None
        return _damage.damaged_classes(parts, self.new, self.differences) if parts else []

    @property
    def most_damaged_class(self) -> Figures | None:
        """The figures of the class that lost most, if a reviewer should see that loss."""
        large = (one for one in self.damaged_classes if one.loss > _damage.WORTH_NAMING)
        return next((one.figures for one in large), None)

    @cached_property
    def loss_in_errors(self) -> float:
        """By how many standard errors the accuracy, error or interval score is worse."""
        if not self.has_figures:
            return math.inf
        differences = self.differences
        now, then, error, _ = (
            differences.of_interval_scores(1)
            if self.by_interval_score
            else differences.of("fit", 1)
        )
        loss = then - now if self.has_classes else now - then
        return loss / (error or math.ulp(0)) if loss else 0.0

    @property
    def method(self) -> str:
        """How the models are compared, in words."""
        return self.differences.of("fit", 1)[3] if self.has_figures else ""

    @property
    def seems_worse(self) -> bool:
        """Whether the figure that a better model cannot worsen has got worse, or is not known."""
        return not self.loss_in_errors <= statistics.normal_margin(SIGN_LEVEL)

    @property
    def seems_better(self) -> bool:
        return self.loss_in_errors < -statistics.normal_margin(SIGN_LEVEL)

    def part_seems_worse(self, parts: list[_parts.Part] | None, index: int | None) -> bool:
        """Return whether the model's own figure has fallen in one part, and not risen overall."""
        if self.seems_better:
            return False
        part = next((part for part in parts or () if part.index == index), None)
        margin = statistics.normal_margin(SIGN_LEVEL)
        return part is None or part.loss_in_errors(self.has_classes) > margin

    def checks(self, rules: Rules) -> dict[str, Check]:
        checks: dict[str, Check] = {}
        if self.has_classes and rules.accuracy_tolerance is not None:
            checks["accuracy"] = partial(self._accuracy, rules.accuracy_tolerance)
        if not self.has_classes and rules.error_tolerance is not None:
            checks["error"] = partial(self._error, rules.error_tolerance)
        if rules.score_tolerance is not None:
            checks |= self._score_checks(rules.score_tolerance)
        if not self.has_figures:
            return dict.fromkeys(checks, always(NOT_MADE, OLD_FORMAT))
        return verdicts.unless(verdicts.too_few_evaluated(self.new.report, self.old.report), checks)

    def worst_class(self, rules: Rules, level: float) -> Finding | None:
        """Return the finding on the class or column whose own figure fell most."""
        parts, tolerance = self.classes or [], rules.class_accuracy_tolerance
        tests = self._part_tests(parts, tolerance, rules, level)
        if self.has_classes and tolerance is not None:
            tests += _parts.log_loss_tests(parts, self.new, self.old)
        finding = _parts.worst_of(tests, level)
        paired = [one.tested() for one in self.damaged_classes if one.is_paired]
        is_default = type(tolerance) is type(Rules.class_accuracy_tolerance)
        if is_default and paired and paired[0].is_far and finding and finding[0] == PASS:
            return _parts.worst_of(paired[:1], level / len(parts))
        return finding

    def worst_stratum(self, rules: Rules, level: float) -> Finding | None:
        tests = self._part_tests(self.strata or [], rules.stratum_accuracy_tolerance, rules, level)
        return _parts.worst_of(tests, level)

    def _part_tests(
        self, parts: list[_parts.Part], accuracy_tolerance: float | None, rules: Rules, level: float
    ) -> list[_parts.Tested]:
        if self.has_classes and accuracy_tolerance is not None:
            tests = _parts.accuracy_tests(
                parts, self.new, accuracy_tolerance, level, is_better=self.seems_better
            )
            return list(tests)
        if not self.has_classes and rules.part_error_tolerance is not None:
            return list(_parts.error_tests(parts, rules.part_error_tolerance))
        return []

    def _score_checks(self, tolerance: float) -> dict[str, Check]:
        setup = self.new.report.setup
        if setup.score == "absolute_residual":  # that score is the error
            return {}
        reason = f"a better model need not have a lower mean of {setup.score}"
        left_out = {"mean score": always(NOT_MADE, reason)}
        if self.by_interval_score:
            compare = self.differences.of_interval_scores
            check = partial(grown, "the interval score", compare, tolerance)
            return {"interval score": check, **left_out}
        if score_name(setup) in _UNORDERED_SCORES:
            return left_out
        return {"mean score": partial(self._mean_score, tolerance)}

    def _accuracy(self, tolerance: float, level: float) -> Finding:
        now, then, error, test = self.differences.of("fit", 1)
        floor = then - tolerance
        comparison = (
            f"{now:.2%} against a floor of {floor:.2%} (the baseline's {then:.2%} - "
            f"{tolerance:g}; {test})"
        )
        resolution = verdicts.COVERAGE_RESOLUTION
        finding = verdicts.by_normal_test(comparison, floor - now, error, resolution, level)
        subject = f"the {words_of(self.new.report).model_figure}"
        figures = Figures(subject, now, floor, then, is_share=True, is_floor=True)
        return verdicts.with_figures(finding, figures._replace(far=floor - _FAR_IN_ACCURACY))

    def _error(self, tolerance: float, level: float) -> Finding:
        subject = "the mean absolute error"
        finding = grown(subject, partial(self.differences.of, "fit"), tolerance, level)
        # Of very many rows only a sample is compared, and it may miss a few huge errors.
        now, then = (_error_of_all_rows(side.report) for side in (self.new, self.old))
        figures = _growth(subject, now, then, tolerance)
        if finding[0] != PASS or not figures.is_far or not self.new.has_partial_sample:
            return finding
        reason = (
            f"{number(now)} on all rows against a ceiling of {number(figures.limit)}, though the "
            "rows that cause it are not in the report's sample"
        )
        return Finding(UNSURE, reason, verdicts.FAR_PAST, figures=figures)

    def _mean_score(self, tolerance: float, level: float) -> Finding:
        is_log_loss = score_name(self.new.report.setup) == "cross_entropy"
        subject = "the mean log loss" if is_log_loss else "the mean score of the truth"
        finding = grown(subject, partial(self.differences.of, "score"), tolerance, level)
        if (figures := finding.figures) is None or finding[0] not in (FAIL, UNSURE):
            return finding
        far = None
        if is_log_loss and not self.seems_better:
            far = max(figures.far or 0, figures.limit + _FAR_IN_LOG_LOSS)
        figures = figures._replace(far=far)
        if finding[0] == UNSURE and not figures.is_far:  # it is noisy by its nature
            return Finding(NOT_MADE, finding[1], figures=figures)
        return finding.changed(figures=figures)


def _error_of_all_rows(report: Results) -> float:
    assert report.quality is not None
    rows, total = report.evaluation_rows, report.quality.fit.value * report.evaluation_rows
    if (more := report.calibrating_errors) is not None:
        columns = len(more.rows)
        return (total + sum(more.sums) / columns) / (rows + sum(more.rows) / columns)
    return total / rows


def _growth(subject: str, now: float, then: float, tolerance: float) -> Figures:
    limit = then + tolerance * abs(then)
    return Figures(subject, now, limit, then, far=limit + verdicts.SIZE_RESOLUTION * abs(limit))


def grown(subject: str, compare: Compare, tolerance: float, level: float) -> Finding:
    """Test whether a mean has grown by more than a share of the baseline's.

    `compare(scale)` gives both means, the error of new − scale × old, and the name of the test.
    """
    scale = 1 + math.copysign(tolerance, compare(1)[1])
    now, then, error, test = compare(scale)
    origin = f" (the baseline's {number(then)} + {100 * tolerance:g}%; {test})"
    figures = _growth(subject, now, then, tolerance)
    resolution = verdicts.SIZE_RESOLUTION * abs(figures.limit)
    finding = at_most(Measure(now, error), Measure(figures.limit), origin, resolution, level)
    return verdicts.with_figures(finding, figures)
