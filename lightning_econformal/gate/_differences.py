"""How far a model's accuracy or score has moved from the baseline's, by the sharpest valid test."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from lightning_econformal.report._evidence import Estimate, Evidence
from lightning_econformal.report._fields import Results
from lightning_econformal.report._packing import rows_of, unpack_sample

_SHARED_IDS = 0.9
_FEWEST_PAIRS = 30
_SHIFT_LEVEL = 0.05
_FEWEST_EXPECTED = 5


class Differences:
    def __init__(self, new: Evidence, old: Evidence) -> None:
        self._new = new
        self._old = old

    @cached_property
    def pairs(self) -> dict[str, NDArray[Any]] | None:
        """The figures of the examples in both reports, if they show that the rows are the same."""
        samples = self._new.report.paired, self._old.report.paired
        if samples[0] is None or samples[1] is None:
            return None
        (new_ids, *new), (old_ids, *old) = unpack_sample(samples[0]), unpack_sample(samples[1])
        ids, here, there = np.intersect1d(new_ids, old_ids, return_indices=True)
        if len(ids) < max(_SHARED_IDS * max(len(new_ids), len(old_ids)), _FEWEST_PAIRS):
            return None
        fit, score = (
            np.stack([a[here], b[there]]).astype(np.float64) for a, b in zip(new, old, strict=True)
        )
        # Row numbers alone prove nothing, but two models find the same rows hard.
        ranks = np.stack([np.searchsorted(np.sort(side), side) for side in score]).astype(
            np.float64
        )
        ranks -= ranks.mean(axis=1, keepdims=True)
        related = ranks[0] @ ranks[1] > 4 * ranks.std(axis=1).prod() * math.sqrt(len(ids))
        same = related or np.array_equal(score[0], score[1]) or self._labels_agree(here, there)
        return {"ids": ids, "fit": fit, "score": score, "places": here} if same else None

    def changes_by_class(self) -> NDArray[np.intp] | None:
        """Return each class's paired rows that became wrong and that became right, (K, 2)."""
        labels = self._new.sample_labels
        if self.pairs is None or labels is None or self._new.positions > 1:
            return None
        labels, (now, then) = labels[self.pairs["places"]], self.pairs["fit"]
        classes = self._new.report.setup.num_classes
        return np.stack(
            [np.bincount(labels[rows], minlength=classes) for rows in (now < then, now > then)], 1
        )

    def _labels_agree(self, here: NDArray[Any], there: NDArray[Any]) -> bool:
        """Return whether both samples have the same labels, in an order that chance cannot give."""
        labels = self._new.sample_labels, self._old.sample_labels
        if labels[0] is None or labels[1] is None:
            return False
        changes = np.count_nonzero(np.diff(labels[0][here]))
        is_sorted = changes <= self._new.report.setup.num_classes
        return not is_sorted and np.array_equal(labels[0][here], labels[1][there])

    @cached_property
    def classes_shifted(self) -> bool:
        """Whether the classes' shares differ beyond chance, by a chi-squared test."""
        new, old = self._new.classes, self._old.classes
        if (
            self.pairs is not None
            or new is None
            or old is None
            or not self._new.report.setup.num_classes
        ):
            return False
        table = np.array([new.rows, old.rows])
        common = table.sum(axis=0) * table.sum(axis=1).min() >= _FEWEST_EXPECTED * table.sum()
        table = np.column_stack([table[:, common], table[:, ~common].sum(axis=1)])
        table = table[:, table.sum(axis=0) > 0]
        if table.shape[1] < 2:
            return False
        expected = np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()
        statistic = ((table - expected) ** 2 / expected).sum()
        return bool(special.chdtrc(table.shape[1] - 1, statistic) < _SHIFT_LEVEL)

    def of(self, name: str, scale: float) -> tuple[float, float, float, str]:
        """The new and old "fit" or "score", the error of new − scale × old, and the test's name."""
        if self.pairs is not None:
            new, old = self.pairs[name]
            return self._paired(new, old, scale)
        sides = self._new, self._old
        now, then = (side.measure(*_overall(side, name)) for side in sides)
        error = math.hypot(now.error, scale * then.error)
        if self.classes_shifted and (weighed := _at_equal_shares(sides, name)) is not None:
            return weighed[0], weighed[1], max(weighed[2], error), "at equal shares of the classes"
        return now.value, then.value, error, "unpaired"

    def of_interval_scores(self, scale: float) -> tuple[float, float, float, str]:
        """As `of`, for the interval scores. Both reports must have a sample of examples."""
        report = self._new.report
        if self.pairs is not None:
            sides = zip(self.pairs["fit"], self.pairs["score"], strict=True)
            new, old = (_interval_scores(fit, score, report) for fit, score in sides)
            return self._paired(new, old, scale)
        means = []
        for side in (self._new, self._old):
            assert side.report.paired is not None
            _, fit, score = unpack_sample(side.report.paired)
            scores = _interval_scores(fit, score, report)
            means.append(side.measure(scores.mean(), scores.std() / math.sqrt(len(scores))))
        now, then = means
        return now.value, then.value, math.hypot(now.error, scale * then.error), "unpaired"

    def _paired(
        self, new: NDArray[Any], old: NDArray[Any], scale: float
    ) -> tuple[float, float, float, str]:
        assert self.pairs is not None
        moved = new - scale * old
        ids = self.pairs["ids"]
        owners = rows_of(ids) if self._new.report.unit == "position" else ids
        totals = np.bincount(np.unique(owners, return_inverse=True)[1], moved - moved.mean())
        error = math.sqrt(totals @ totals * len(totals) / max(len(totals) - 1, 1)) / len(moved)
        return float(new.mean()), float(old.mean()), error, f"paired on {len(moved):,} examples"


def _interval_scores(errors: NDArray[Any], scores: NDArray[Any], report: Results) -> NDArray[Any]:
    """Return each example's interval score, with the intervals widened to miss a share α.

    The score is the width plus 2/α times the distance of a miss (Gneiting and Raftery, 2007). For
    one bound it is the room under the bound plus 1/α times that distance.
    """
    errors, scores = errors.astype(np.float64), scores.astype(np.float64)
    alpha, is_one_sided = report.setup.alpha, report.score_facts.is_one_sided
    margin = np.quantile(scores, 1 - alpha)
    reach = margin + np.maximum(scores - margin, 0) / alpha
    # For two quantiles, the midpoint's error less the score is half the gap between them.
    found: NDArray[Any] = reach - scores if is_one_sided else 2 * (errors - scores + reach)
    return found


def _overall(side: Evidence, name: str) -> Estimate:
    figure = getattr(side.report.quality, name)
    return Estimate(figure.value, figure.error)


def _at_equal_shares(
    sides: tuple[Evidence, Evidence], name: str
) -> tuple[float, float, float] | None:
    """Each class is weighed by the harmonic mean of its two counts, as by Mantel and Haenszel."""
    rows = np.array([side.report.classes.rows for side in sides if side.report.classes])
    figures = [getattr(side.report.quality, name) for side in sides]
    both = (rows > 0).all(axis=0)
    if not both.any():
        return None
    rows = rows[:, both]
    sums = np.array([figure.class_sums for figure in figures])[:, both]
    squares = np.array([figure.class_squares for figure in figures])[:, both]
    weights = 1 / (1 / rows).sum(axis=0)
    weights /= weights.sum()
    variances = (squares.sum(axis=0) - sums.sum(axis=0) ** 2 / rows.sum(axis=0)).clip(min=0)
    variances /= (rows.sum(axis=0) - 1).clip(min=1)
    now, then = (sums / rows) @ weights
    return float(now), float(then), math.sqrt(weights**2 @ (variances * (1 / rows).sum(axis=0)))
