"""The checks of a report on rows in time order. They test the means of long blocks of rows."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._errors import InputError
from lightning_econformal.gate import _parts, statistics, verdicts
from lightning_econformal.gate._model import SIGN_LEVEL, grown
from lightning_econformal.gate.evidence import Measure
from lightning_econformal.gate.result import FAIL, NOT_MADE, PASS, UNSURE
from lightning_econformal.gate.rules import Rules
from lightning_econformal.gate.verdicts import Check, Figures, Finding, always
from lightning_econformal.report._score_kinds import is_judged_by_interval_score
from lightning_econformal.report._task_words import words_of
from lightning_econformal.report.fields import BlockResults, Results
from lightning_econformal.report.packing import FULL_SET, unpack_integers, unpack_sample
from lightning_econformal.report.wording import percent

Floats = NDArray[np.float64]
_FEWEST_BLOCKS = 5
_OLD_FORMAT = "an online report of version 3 does not hold this figure; evaluate that model again"
_OTHER_ROWS = (
    "the reports are on different rows, and a series may be harder in one period than in another; "
    "evaluate both models on the same rows"
)
_TOO_SHORT = f"the period is too short for {_FEWEST_BLOCKS} blocks of three times the longest delay"
_SPLIT_RULES = ("max_alpha_tilde", "min_accepted", "min_class_coverage", "min_stratum_coverage")
_SLACK_IN_FULL_RATE = 0.05


def own_checks(report: Results, rules: Rules) -> dict[str, Check]:
    assert report.online is not None
    for rule in _SPLIT_RULES:
        if getattr(rules, rule) is not None:
            raise InputError(f"An online report does not hold the figure that `{rule}` limits.")
    checks: dict[str, Check] = {}
    if rules.coverage_tolerance is not None:
        floor = report.guarantee - rules.coverage_tolerance
        checks["coverage"] = lambda _: _promised_coverage(report, floor)
    if rules.min_coverage is not None:
        figures = Figures("the coverage", report.coverage, rules.min_coverage, None, True, True)
        checks["coverage limit"] = partial(_limit, figures, report.online.time_coverage)
    if rules.max_set_size is not None:
        figures = Figures(f"the mean {words_of(report).size}", report.set_size, rules.max_set_size)
        checks["set size limit"] = partial(_limit, figures, report.online.time_sizes)
    return checks


def _promised_coverage(report: Results, floor: float) -> Finding:
    """The tracker's floor holds for any data, so no allowance is made for chance."""
    status = PASS if report.coverage >= floor - 1e-9 else FAIL
    figures = Figures("the coverage", report.coverage, floor, is_share=True, is_floor=True)
    reason = f"{percent(report.coverage)} against a floor of {percent(max(floor, 0))}"
    return Finding(status, reason, figures=figures)


def _limit(figures: Figures, by_window: Sequence[float], level: float) -> Finding:
    means = np.array(by_window)
    means = means[~np.isnan(means)]
    if len(means) < _FEWEST_BLOCKS:
        return Finding(UNSURE, "the period is too short to tell", figures=figures)
    # A report's windows are shorter than blocks, so neighbours are joined.
    blocks = np.array([part.mean() for part in np.array_split(means, max(len(means) // 2, 5))])
    observed = Measure(figures.candidate, _error_of_mean(blocks, level))
    if figures.is_floor:
        finding = verdicts.share_at_least(observed, Measure(figures.limit), "", level)
    else:
        resolution = verdicts.SIZE_RESOLUTION * figures.limit
        finding = verdicts.at_most(observed, Measure(figures.limit), "", resolution, level)
    return verdicts.with_figures(finding, figures)


def _error_of_mean(blocks: Floats, level: float) -> float:
    error = float(blocks.std(ddof=1)) / math.sqrt(len(blocks))
    return statistics.as_normal_error(error, len(blocks) - 1, level)


def _in_both(new: Any, old: Any) -> Floats:
    """Return (2, blocks): the two models' means, in the blocks where both have one."""
    both = np.array([new, old], dtype=np.float64)
    kept: Floats = both[:, ~np.isnan(both).any(axis=0)]
    return kept


def _compare(both: Floats, level: float, scale: float) -> tuple[float, float, float, str]:
    new, old = both
    error = _error_of_mean(new - scale * old, level)
    return float(new.mean()), float(old.mean()), error, f"paired in {len(new)} blocks of rows"


def _grown(subject: str, both: Floats, tolerance: float, level: float) -> Finding:
    if both.shape[1] < _FEWEST_BLOCKS:
        return Finding(UNSURE, _TOO_SHORT)
    return grown(subject, partial(_compare, both, level), tolerance, level)


class OnlineComparison:
    """Two models' figures on the same rows in time order."""

    def __init__(self, new: Results, old: Results) -> None:
        assert new.online is not None and old.online is not None
        self.new, self.old = new, old
        self.has_classes = words_of(new).has_classes
        self._tracked = new.online, old.online
        now, then = new.online.blocks, old.online.blocks
        self.blocks: tuple[BlockResults, BlockResults] | None = (
            (now, then) if now and then else None
        )

    @cached_property
    def has_same_rows(self) -> bool:
        shapes = {(len(one.times), one.series) for one in self._tracked}
        if self.new.evaluation_rows != self.old.evaluation_rows or len(shapes) > 1:
            return False
        if self.blocks is None:
            truths = [one.stretch.truth if one.stretch else [] for one in self._tracked]
        elif self.blocks[0].part_names != self.blocks[1].part_names:
            return False
        else:
            truths = [one.truth for one in self.blocks]
        size = np.nanmax(np.abs([0, *truths[0]]))
        return len(truths[0]) == len(truths[1]) and np.allclose(
            truths[0], truths[1], rtol=0, atol=1e-5 * size, equal_nan=True
        )

    @cached_property
    def pairs(self) -> dict[str, NDArray[Any]]:
        """The sampled rows of both reports: their "ids", "blocks", "fit" and "score"."""
        assert self.blocks is not None
        (ids, *new), (old_ids, *old) = (unpack_sample(one.sample) for one in self.blocks)
        ids, here, there = np.intersect1d(ids, old_ids, return_indices=True)
        fit, score = (
            np.stack([a[here], b[there]]).astype(np.float64) for a, b in zip(new, old, strict=True)
        )
        blocks = unpack_integers(self.blocks[0].sample_blocks)[here]
        return {"ids": ids, "fit": fit, "score": score, "blocks": blocks}

    @cached_property
    def scores(self) -> Floats:
        """Both models' mean interval score or set size in each block, where neither is full."""
        return self._by_block(self.pairs["score"], (self.pairs["score"] != FULL_SET).all(axis=0))

    @cached_property
    def fits(self) -> Floats:
        assert self.blocks is not None
        return _in_both(*(one.fit for one in self.blocks))

    def parts(self) -> dict[str, Floats]:
        """Return both models' figures by block for each step, class or series with enough rows."""
        assert self.blocks is not None
        new, old = self.blocks
        both = zip(new.part_names, map(_in_both, new.part_fits, old.part_fits), strict=True)
        return {name: fits for name, fits in both if fits.shape[1] >= _FEWEST_BLOCKS}

    @property
    def method(self) -> str:
        """How the models are compared, in words."""
        is_paired = self.blocks is not None and self.has_same_rows
        return f"paired in {self.fits.shape[1]} blocks of rows" if is_paired else ""

    @property
    def seems_worse(self) -> bool:
        """Whether the figure that a better model cannot worsen has got worse, or is not known."""
        if self.blocks is None or not self.has_same_rows:
            return True
        both = self.scores if is_judged_by_interval_score(self.new.setup) else self.fits
        if both.shape[1] < _FEWEST_BLOCKS:
            return True
        now, then, error, _ = _compare(both, SIGN_LEVEL, 1)
        loss = then - now if self.has_classes else now - then
        return loss > statistics.normal_margin(SIGN_LEVEL) * error

    def checks(self, rules: Rules) -> dict[str, Check]:
        if self._tracked[0].delays != self._tracked[1].delays:
            raise InputError(
                "The reports differ in their steps or delay. Evaluate both in the same way."
            )
        if not self.has_same_rows:
            return {"baseline": always(UNSURE, _OTHER_ROWS)}
        wanted = self._of_classes(rules) if self.has_classes else self._of_values(rules)
        checks: dict[str, Check] = {
            name: partial(test, limit)
            for name, (test, limit) in wanted.items()
            if limit is not None
        }
        if self.blocks is not None:
            return checks
        checks = dict.fromkeys(checks, always(NOT_MADE, _OLD_FORMAT))
        if rules.set_size_tolerance is not None:
            sizes = _in_both(*(one.time_sizes for one in self._tracked))
            subject = f"the mean {words_of(self.new).size}"
            checks["set size"] = partial(_grown, subject, sizes, rules.set_size_tolerance)
        return checks

    def _of_classes(self, rules: Rules) -> dict[str, tuple[Any, float | None]]:
        return {
            "accuracy": (self._accuracy, rules.accuracy_tolerance),
            "set size": (partial(self._score, "the mean set size"), rules.set_size_tolerance),
            "worst class": (self._worst_part, rules.class_accuracy_tolerance),
        }

    def _of_values(self, rules: Rules) -> dict[str, tuple[Any, float | None]]:
        has_parts = len(self._tracked[0].delays) > 1 or self._tracked[0].series > 1
        has_parts = has_parts or bool(self.blocks and self.blocks[0].part_names)
        return {
            "error": (self._error, rules.error_tolerance),
            "interval score": (self._interval_score, rules.score_tolerance),
            "worst column": (self._worst_part, rules.part_error_tolerance if has_parts else None),
        }

    def _by_block(self, values: Floats, kept: NDArray[np.bool_]) -> Floats:
        blocks = self.pairs["blocks"][kept]
        counts = np.bincount(blocks)
        sums = np.array([np.bincount(blocks, side[kept]) for side in values])
        means: Floats = sums[:, counts > 0] / counts[counts > 0]
        return means

    def _error(self, tolerance: float, level: float) -> Finding:
        return _grown("the mean absolute error", self.fits, tolerance, level)

    def _score(self, subject: str, tolerance: float, level: float) -> Finding:
        return _grown(subject, self.scores, tolerance, level)

    def _interval_score(self, tolerance: float, level: float) -> Finding:
        """Infinite intervals have no score, so first see that there are not many more of them."""
        now, then = (one.full_rate for one in self._tracked)
        if now > then + 2 * _SLACK_IN_FULL_RATE:
            limit = then + _SLACK_IN_FULL_RATE
            subject = "the share of infinite intervals"
            figures = Figures(subject, now, limit, then, is_share=True)
            reason = f"{subject} is {percent(now)}, against the baseline's {percent(then)}"
            return Finding(FAIL, reason, verdicts.BEYOND_CHANCE, figures=figures)
        return self._score("the interval score", tolerance, level)

    def _accuracy(self, tolerance: float, level: float) -> Finding:
        if self.fits.shape[1] < _FEWEST_BLOCKS:
            return Finding(UNSURE, _TOO_SHORT)
        now, then, error, test = _compare(self.fits, level, 1)
        floor = then - tolerance
        comparison = f"{now:.2%} against a floor of {floor:.2%} (the baseline's {then:.2%}; {test})"
        resolution = verdicts.COVERAGE_RESOLUTION
        finding = verdicts.by_normal_test(comparison, floor - now, error, resolution, level)
        figures = Figures("the accuracy", now, floor, then, True, True, floor - 2 * resolution)
        return verdicts.with_figures(finding, figures)

    def _worst_part(self, tolerance: float, level: float) -> Finding:
        tests = []
        for name, (new, old) in self.parts().items():
            now, then = float(new.mean()), float(old.mean())
            if self.has_classes:
                excess = old - tolerance - new
                figures = Figures(
                    f"the accuracy of {name}", now, then - tolerance, then, True, True
                )
            else:
                excess = new - (1 + tolerance) * old
                limit = then * (1 + tolerance)
                figures = Figures(f"the error of {name}", now, limit, then, far=2 * limit)
            error = float(excess.std(ddof=1)) / math.sqrt(len(excess))
            p_value = statistics.student_p_value(float(excess.mean()), error, len(excess) - 1)
            tests.append(_parts.Tested(figures, p_value, figures.is_far))
        return _parts.worst_of(tests, level) or Finding(UNSURE, _TOO_SHORT)
