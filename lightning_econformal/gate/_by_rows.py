"""Compare two models by their rows, which are independent of each other."""

from functools import cached_property, partial

from lightning_econformal.gate import _parts, _verdicts
from lightning_econformal.gate._comparison import Comparison, Difference, growth
from lightning_econformal.gate._differences import Differences
from lightning_econformal.gate._result import FAIL, NOT_MADE, PASS, UNSURE
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import Check, Finding, always
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.wording import number

OLD_FORMAT = "a version 1 report does not hold this figure; evaluate that model again"
# Label smoothing of 0.2 adds less than this to the log loss of a model that is always right.
_FAR_IN_LOG_LOSS = 0.25


class ModelComparison(Comparison):
    """The model's own figures in two reports: overall, and in each class, column and stratum."""

    def __init__(self, new: Evidence, old: Evidence) -> None:
        super().__init__(new.report)
        self.new = new
        self.old = old
        self.differences = Differences(new, old)
        self.has_figures = new.report.quality is not None and old.report.quality is not None
        self.by_interval_score &= new.report.paired is not None and old.report.paired is not None

    def why_unknown(self, figure: str) -> str | None:
        return None if self.has_figures else OLD_FORMAT

    def difference(self, figure: str, level: float, scale: float) -> Difference:
        if figure == "interval score":
            return self.differences.of_interval_scores(scale)
        return self.differences.of(figure, scale)

    @cached_property
    def classes(self) -> list[_parts.Part] | None:
        return _parts.classes_of(self.new, self.old, self.differences.changes_by_class())

    @cached_property
    def strata(self) -> list[_parts.Part] | None:
        return _parts.strata_of(self.new, self.old)

    def checks(self, rules: Rules) -> dict[str, Check]:
        checks: dict[str, Check] = {}
        if self.has_classes and rules.accuracy_tolerance is not None:
            checks["accuracy"] = partial(self.accuracy, rules.accuracy_tolerance)
        if not self.has_classes and rules.error_tolerance is not None:
            checks["error"] = partial(self.error, rules.error_tolerance)
        if rules.score_tolerance is not None:
            checks |= self._score_checks(rules.score_tolerance)
        if not self.has_figures:
            return dict.fromkeys(checks, always(NOT_MADE, OLD_FORMAT))
        return _verdicts.unless(
            _verdicts.too_few_evaluated(self.new.report, self.old.report), checks
        )

    def worst_stratum(self, rules: Rules, level: float) -> Finding | None:
        tests = self.part_tests(self.strata or [], rules.stratum_accuracy_tolerance, rules, level)
        return _parts.worst_of(tests, level)

    def _score_checks(self, tolerance: float) -> dict[str, Check]:
        setup = self.new.report.setup
        if setup.score == "absolute_residual":  # that score is the error
            return {}
        reason = f"a better model need not have a lower mean of {setup.score}"
        left_out = {"mean score": always(NOT_MADE, reason)}
        if self.by_interval_score:
            return {"interval score": partial(self.interval_score, tolerance), **left_out}
        if not self.report.score_facts.is_ordered:
            return left_out
        return {"mean score": partial(self._mean_score, tolerance)}

    def error(self, tolerance: float, level: float) -> Finding:
        finding = super().error(tolerance, level)
        # Of very many rows only a sample is compared, and it may miss a few huge errors.
        now, then = (_error_of_all_rows(side.report) for side in (self.new, self.old))
        figures = growth("the mean absolute error", now, then, tolerance)
        if finding[0] != PASS or not figures.is_far or not self.new.has_partial_sample:
            return finding
        reason = (
            f"{number(now)} on all rows against a ceiling of {number(figures.limit)}, though the "
            "rows that cause it are not in the report's sample"
        )
        return Finding(UNSURE, reason, _verdicts.FAR_PAST, figures=figures)

    def _mean_score(self, tolerance: float, level: float) -> Finding:
        is_log_loss = self.report.score_facts.name == "cross_entropy"
        subject = "the mean log loss" if is_log_loss else "the mean score of the truth"
        finding = self.growth_of("score", subject, tolerance, level)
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
