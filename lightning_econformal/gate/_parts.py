"""Compare the model's own figures in each class, column and stratum with the baseline's there."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.gate._result import FAIL, PASS, UNSURE
from lightning_econformal.gate._verdicts import BEYOND_CHANCE, FAR_PAST, Figures, Finding, part_name
from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._fields import Results
from lightning_econformal.report._packing import unpack_sample
from lightning_econformal.report._text.task_words import words_of
from lightning_econformal.report._text.wording import number, percent

_FEWEST_ROWS = 10
# A class is lost if the probability that the model gives it falls by a factor of e^3, or 20.
_MOST_LOG_LOSS_GROWTH = 3.0
# The mean error of n rows is far past its limit at 1 + this / √n times that limit.
_FAR_IN_ERRORS = 10


class Mean(NamedTuple):
    """A figure's mean over some examples, with their number and its variance among them."""

    value: float
    rows: float
    variance: float

    @property
    def error(self) -> float:
        return math.sqrt(self.variance / max(self.rows - 1, 1))

    def as_share(self) -> "Mean":
        """Add a hit and a miss, which keeps a test of few rows honest (Agresti and Caffo)."""
        share = (self.value * self.rows + 1) / (self.rows + 2)
        return Mean(share, self.rows + 3, share * (1 - share))


class Part(NamedTuple):
    """A class, column, step, series or stratum of both reports.

    Attributes:
        index: its place in the candidate's report.
        fit: the candidate's and the baseline's accuracy there, or their error.
        score: the same for the mean score of the truth, if it is known.
        changes: on paired rows, how many became wrong and how many became right.
        blocks: for rows in time order, both models' fit in each block, (2, blocks). The `rows` of
            `fit` then count blocks.
    """

    index: int  # type: ignore[assignment]
    name: str
    fit: tuple[Mean, Mean]
    score: tuple[Mean, Mean] | None = None
    changes: tuple[int, int] | None = None
    blocks: NDArray[np.float64] | None = None

    @classmethod
    def of_blocks(cls, index: int, name: str, blocks: NDArray[np.float64]) -> "Part":
        new, old = (Mean(float(side.mean()), len(side), float(side.var())) for side in blocks)
        return cls(index, name, (new, old), blocks=blocks)

    @property
    def rows(self) -> float | None:
        return self.fit[0].rows if self.blocks is None else None

    def loss(self, is_accuracy: bool, scale: float = 1) -> tuple[float, float, float]:
        """Return how much worse the candidate is than `scale` times the baseline.

        The loss comes with its standard error, and with that error's degrees of freedom.
        """
        new, old = self.fit
        degrees = min(new.rows, old.rows) - 1
        if self.blocks is not None:
            error = float((self.blocks[0] - scale * self.blocks[1]).std()) / math.sqrt(degrees)
        else:
            if is_accuracy:
                new, old, degrees = new.as_share(), old.as_share(), math.inf
            error = math.hypot(new.error, scale * old.error)
        growth = new.value - scale * old.value
        return -growth if is_accuracy else growth, error, degrees

    def loss_in_errors(self, is_accuracy: bool) -> float:
        """Return by how many standard errors the candidate is worse here."""
        loss, error, _ = self.loss(is_accuracy)
        return loss / (error or math.ulp(0)) if loss else 0.0


def _means(rows: Any, sums: Any, squares: Any, positions: float) -> list[Mean]:
    counts = np.maximum(rows, 1e-12)
    means = np.divide(sums, counts)
    variances = np.maximum(np.divide(squares, counts) - means**2, 0)
    columns = means.tolist(), np.divide(rows, positions).tolist(), variances.tolist()
    return [Mean(*entries) for entries in zip(*columns, strict=True)]


def _in_sample(side: Evidence, places: NDArray[Any], count: int) -> list[list[Mean]]:
    """Return the mean fit and the mean score of each part, among the report's sampled examples."""
    assert side.report.paired is not None
    known = places >= 0
    by_part = []
    for column in unpack_sample(side.report.paired)[1:]:
        values = column[known].astype(np.float64)
        sums = [np.bincount(places[known], values**power, count) for power in (0, 1, 2)]
        by_part.append(_means(sums[0], sums[1], sums[2], side.positions))
    return by_part


def _by_class(side: Evidence) -> list[list[Mean]] | None:
    """Return the mean fit and score of each class or column, on as many examples as are known."""
    report, labels = side.report, side.sample_labels
    if report.classes is None or report.quality is None:
        return None
    if labels is not None and len(labels) >= report.evaluation_rows:
        return _in_sample(side, labels, len(report.classes.rows))
    fit, score = (
        np.array([report.classes.rows, one.class_sums, one.class_squares])
        for one in (report.quality.fit, report.quality.score)
    )
    if (more := report.calibrating_errors) is not None:
        fit += [more.rows, more.sums, more.squares]
    return [_means(sums[0], sums[1], sums[2], side.positions) for sums in (fit, score)]


def classes_of(new: Evidence, old: Evidence, changes: NDArray[Any] | None) -> list[Part] | None:
    """Return the classes or columns with enough rows in both reports, or None if one has none."""
    now, then = _by_class(new), _by_class(old)
    if now is None or then is None or new.report.classes is None:
        return None
    noun, names = words_of(new.report).column, new.report.classes.names
    fits, scores = (list(zip(now[kind], then[kind], strict=True)) for kind in (0, 1))
    return [
        Part(
            index,
            part_name(noun, names, index),
            fit,
            scores[index],
            None if changes is None else tuple(changes[index]),
        )
        for index, fit in enumerate(fits)
        if min(side.rows for side in fit) >= _FEWEST_ROWS
    ]


def strata_of(new: Evidence, old: Evidence) -> list[Part] | None:
    """Return the strata with enough rows in both reports, or None if one lacks their figures."""
    by_name = []
    for side in (new, old):
        if side.sample_strata is None or side.report.strata is None:
            return None
        names = side.report.strata.names
        fits = _in_sample(side, side.sample_strata, len(names))[0]
        by_name.append(dict(zip(names, fits, strict=True)))
    now, then = by_name
    return [
        Part(index, part_name("stratum", [name], 0), (now[name], then[name]))
        for index, name in enumerate(now)
        if name in then and min(now[name].rows, then[name].rows) >= _FEWEST_ROWS
    ]


class Tested(NamedTuple):
    """One part's test. `is_far` marks a large loss, for which the evidence may be short."""

    figures: Figures
    p_value: float
    is_far: bool


def accuracy_tests(
    parts: list[Part], report: Results, tolerance: float, level: float, *, is_better: bool
) -> Iterator[Tested]:
    """Test each part's accuracy. `is_better` says that the model is more accurate overall."""
    quality = words_of(report).model_figure
    for part in parts:
        new, old = part.fit
        loss, error, degrees = part.loss(is_accuracy=True)
        p_value = _statistics.student_p_value(loss - tolerance, error, degrees)
        is_real = _statistics.student_p_value(loss, error, degrees) * len(parts) <= level
        sentence = None
        if not new.value and part.score is not None:
            change = f"{quality} {old.value:.0%} to 0%, on {new.rows:,.0f} rows"
            sentence = f"{part.name} is no longer predicted ({change})"
        figures = Figures(
            f"the {quality} of {part.name}",
            new.value,
            max(old.value - tolerance, 0),
            old.value,
            is_share=True,
            is_floor=True,
            rows=part.rows,
            part=part.index,
            sentence=sentence,
        )
        # No retrain loses a class outright that it got right a fifth of the time.
        is_lost = sentence is not None and old.value > tolerance / 2 and not is_better
        yield Tested(figures, p_value, is_real and (is_lost or old.value - new.value > tolerance))


def log_loss_tests(parts: list[Part], report: Results) -> Iterator[Tested]:
    """Test for a class that is lost though it was seldom the top label, as a second tag is."""
    for part in parts if report.score_facts.name == "cross_entropy" else ():
        if part.score is None:
            continue
        now, then = part.score
        # A more confident model has a higher loss on the classes that it finds hard.
        limit = 2 * then.value + _MOST_LOG_LOSS_GROWTH
        error = math.hypot(now.error, 2 * then.error)
        degrees = min(now.rows, then.rows) - 1
        p_value = _statistics.student_p_value(now.value - limit, error, degrees)
        change = f"mean log loss {number(then.value)} to {number(now.value)}"
        sentence = f"{part.name} now gets almost no probability ({change}, on {now.rows:,.0f} rows)"
        figures = Figures(f"the log loss of {part.name}", now.value, limit, then.value)
        figures = figures._replace(rows=now.rows, part=part.index, sentence=sentence)
        yield Tested(figures, p_value, is_far=False)


def error_tests(parts: list[Part], tolerance: float) -> Iterator[Tested]:
    for part in parts:
        new, old = part.fit
        limit, rows = old.value * (1 + tolerance), min(new.rows, old.rows)
        p_value = _statistics.student_p_value(*part.loss(is_accuracy=False, scale=1 + tolerance))
        figures = Figures(f"the error of {part.name}", new.value, limit, old.value)
        figures = figures._replace(rows=part.rows, part=part.index)
        yield Tested(figures, p_value, new.value > limit * (1 + _FAR_IN_ERRORS / math.sqrt(rows)))


def worst_of(tests: list[Tested], level: float) -> Finding | None:
    """Return the finding on the part that did worst, or None if there was none to test."""
    if not tests:
        return None
    worst = min(
        tests, key=lambda one: (one.p_value * len(tests) > level, not one.is_far, one.p_value)
    )
    figures, p_value = worst.figures, min(worst.p_value * len(tests), 1)
    show = percent if figures.is_share else number
    comparison = (
        f"{figures.subject} is {show(figures.candidate)} against a "
        f"{'floor' if figures.is_floor else 'ceiling'} of {show(figures.limit)} (the baseline's is "
        f"{show(figures.baseline or 0)})"
    )
    if p_value <= level:
        reason = f"{comparison}, worse beyond chance (p = {p_value:.1g})"
        return Finding(FAIL, reason, BEYOND_CHANCE, figures=figures)
    if worst.is_far:
        reason = f"{comparison}, too far to be excused, though few rows show it"
        return Finding(UNSURE, reason, FAR_PAST, figures=figures)
    return Finding(PASS, comparison, figures=figures)
