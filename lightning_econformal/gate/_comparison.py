"""The checks of a model against its baseline, whether they are compared by rows or by blocks."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial

from lightning_econformal.gate import _parts, _verdicts
from lightning_econformal.gate._damage import (
    MOST_PAIRED_LOSS,
    WORTH_NAMING,
    Damage,
    damaged_classes,
)
from lightning_econformal.gate._result import PASS, UNSURE
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import Figures, Finding, at_most
from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Estimate
from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.task_words import words_of
from lightning_econformal.report._text.wording import number

# The level at which the model's own figure is taken to have got worse, with no tolerance.
_SIGN_LEVEL = 0.05
_FAR_IN_ACCURACY = 0.1
# The new mean, the old one, the standard error of new − scale × old, and the name of the test.
Difference = tuple[float, float, float, str]


class Comparison(ABC):
    """Two models' own figures. Full sets cannot hide what these show.

    A figure is the "fit", which is the accuracy or the error, or else the "interval score".
    """

    def __init__(self, report: Results) -> None:
        self.report = report
        self.has_classes = words_of(report).has_classes
        self.by_interval_score = report.score_facts.is_of_ends

    @abstractmethod
    def why_unknown(self, figure: str) -> str | None:
        """Return why a figure cannot be compared, or None if it can."""

    @abstractmethod
    def difference(self, figure: str, level: float, scale: float) -> Difference:
        """Return both means of a figure, with an error that suits a normal test at `level`."""

    @property
    @abstractmethod
    def classes(self) -> list[_parts.Part] | None:
        """The classes, columns, steps or series that have enough rows in both reports."""

    @property
    def method(self) -> str:
        """How the models are compared, in words."""
        return "" if self.why_unknown("fit") else self.difference("fit", _SIGN_LEVEL, 1)[3]

    @cached_property
    def loss_in_errors(self) -> float:
        """By how many standard errors the figure that a better model cannot worsen is worse."""
        figure = "interval score" if self.by_interval_score else "fit"
        if self.why_unknown(figure):
            return math.inf
        now, then, error, _ = self.difference(figure, _SIGN_LEVEL, 1)
        loss = then - now if self.has_classes else now - then
        return loss / (error or math.ulp(0)) if loss else 0.0

    @property
    def seems_worse(self) -> bool:
        """Whether the model has got worse, or that is not known."""
        return not self.loss_in_errors <= _statistics.normal_margin(_SIGN_LEVEL)

    @property
    def seems_better(self) -> bool:
        return self.loss_in_errors < -_statistics.normal_margin(_SIGN_LEVEL)

    def part_seems_worse(self, parts: list[_parts.Part] | None, index: int | None) -> bool:
        """Return whether the model's own figure has fallen in one part, and not risen overall."""
        if self.seems_better:
            return False
        part = next((part for part in parts or () if part.index == index), None)
        margin = _statistics.normal_margin(_SIGN_LEVEL)
        return part is None or part.loss_in_errors(self.has_classes) > margin

    @cached_property
    def damaged_classes(self) -> list[Damage]:
        return damaged_classes(self.classes or [], self.report) if self.has_classes else []

    @property
    def most_damaged_class(self) -> Figures | None:
        """The figures of the class that lost most, if a reviewer should see that loss."""
        large = (one for one in self.damaged_classes if one.loss > WORTH_NAMING)
        return next((one.figures for one in large), None)

    def accuracy(self, tolerance: float, level: float) -> Finding:
        if cause := self.why_unknown("fit"):
            return Finding(UNSURE, cause)
        now, then, error, test = self.difference("fit", level, 1)
        floor = then - tolerance
        comparison = (
            f"{now:.2%} against a floor of {floor:.2%} (the baseline's {then:.2%} - "
            f"{tolerance:g}; {test})"
        )
        resolution = _verdicts.COVERAGE_RESOLUTION
        finding = _verdicts.by_normal_test(comparison, floor - now, error, resolution, level)
        subject = f"the {words_of(self.report).model_figure}"
        figures = Figures(subject, now, floor, then, is_share=True, is_floor=True)
        return _verdicts.with_figures(finding, figures._replace(far=floor - _FAR_IN_ACCURACY))

    def error(self, tolerance: float, level: float) -> Finding:
        return self.growth_of("fit", "the mean absolute error", tolerance, level)

    def interval_score(self, tolerance: float, level: float) -> Finding:
        return self.growth_of("interval score", "the interval score", tolerance, level)

    def growth_of(self, figure: str, subject: str, tolerance: float, level: float) -> Finding:
        """Test whether a figure has grown by more than a share of the baseline's."""
        if cause := self.why_unknown(figure):
            return Finding(UNSURE, cause)
        return grown(subject, partial(self.difference, figure, level), tolerance, level)

    def worst_class(self, rules: Rules, level: float) -> Finding | None:
        """Return the finding on the class or column whose own figure fell most."""
        parts, tolerance = self.classes or [], rules.class_accuracy_tolerance
        tests = self.part_tests(parts, tolerance, rules, level)
        if self.has_classes and tolerance is not None:
            tests += _parts.log_loss_tests(parts, self.report)
        finding = _parts.worst_of(tests, level)
        is_default = type(tolerance) is type(Rules.class_accuracy_tolerance)
        worst = next((one for one in self.damaged_classes if one.is_paired), None)
        if (
            is_default
            and finding
            and finding[0] == PASS
            and worst
            and worst.loss > MOST_PAIRED_LOSS
        ):
            return _parts.worst_of([worst.tested()], level / len(parts))
        return finding

    def part_tests(
        self, parts: list[_parts.Part], accuracy_tolerance: float | None, rules: Rules, level: float
    ) -> list[_parts.Tested]:
        if self.has_classes and accuracy_tolerance is not None:
            tests = _parts.accuracy_tests(
                parts, self.report, accuracy_tolerance, level, is_better=self.seems_better
            )
            return list(tests)
        if not self.has_classes and rules.part_error_tolerance is not None:
            return list(_parts.error_tests(parts, rules.part_error_tolerance))
        return []


def growth(subject: str, now: float, then: float, tolerance: float) -> Figures:
    limit = then + tolerance * abs(then)
    return Figures(subject, now, limit, then, far=limit + _verdicts.SIZE_RESOLUTION * abs(limit))


def grown(
    subject: str, compare: Callable[[float], Difference], tolerance: float, level: float
) -> Finding:
    """Test whether a mean has grown by more than a share of the baseline's."""
    scale = 1 + math.copysign(tolerance, compare(1)[1])
    now, then, error, test = compare(scale)
    origin = f" (the baseline's {number(then)} + {100 * tolerance:g}%; {test})"
    figures = growth(subject, now, then, tolerance)
    resolution = _verdicts.SIZE_RESOLUTION * abs(figures.limit)
    finding = at_most(Estimate(now, error), Estimate(figures.limit), origin, resolution, level)
    return _verdicts.with_figures(finding, figures)
