"""The checks of a report on rows in time order. They test the means of long blocks of rows."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal.gate import _parts, _verdicts
from lightning_econformal.gate._comparison import Comparison, Difference, grown
from lightning_econformal.gate._result import FAIL, NOT_MADE, PASS, UNSURE
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import Check, Figures, Finding, always
from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Estimate
from lightning_econformal.report._fields import BlockResults, Results
from lightning_econformal.report._packing import FULL_SET, unpack_integers, unpack_sample
from lightning_econformal.report._text.task_words import words_of
from lightning_econformal.report._text.wording import percent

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
    observed = Estimate(figures.candidate, _error_of_mean(blocks, level))
    if figures.is_floor:
        finding = _verdicts.share_at_least(observed, Estimate(figures.limit), "", level)
    else:
        resolution = _verdicts.SIZE_RESOLUTION * figures.limit
        finding = _verdicts.at_most(observed, Estimate(figures.limit), "", resolution, level)
    return _verdicts.with_figures(finding, figures)


def _error_of_mean(blocks: Floats, level: float) -> float:
    error = float(blocks.std(ddof=1)) / math.sqrt(len(blocks))
    return _statistics.as_normal_error(error, len(blocks) - 1, level)


def _in_both(new: Any, old: Any) -> Floats:
    """Return (2, blocks): the two models' means, in the blocks where both have one."""
    both = np.array([new, old], dtype=np.float64)
    kept: Floats = both[:, ~np.isnan(both).any(axis=0)]
    return kept


def _compare(both: Floats, level: float, scale: float) -> Difference:
    new, old = both
    error = _error_of_mean(new - scale * old, level)
    return float(new.mean()), float(old.mean()), error, f"paired in {len(new)} blocks of rows"


class OnlineComparison(Comparison):
    """Two models' figures on the same rows in time order."""

    def __init__(self, new: Results, old: Results) -> None:
        assert new.online is not None and old.online is not None
        super().__init__(new)
        self.new, self.old = new, old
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

    @cached_property
    def classes(self) -> list[_parts.Part] | None:
        if self.blocks is None or not self.has_same_rows:
            return None
        named = enumerate(self.parts().items())
        return [_parts.Part.of_blocks(index, name, fits) for index, (name, fits) in named]

    def why_unknown(self, figure: str) -> str | None:
        if not self.has_same_rows:
            return _OTHER_ROWS
        if self.blocks is None:
            return _OLD_FORMAT
        return _TOO_SHORT if self._by_figure(figure).shape[1] < _FEWEST_BLOCKS else None

    def difference(self, figure: str, level: float, scale: float) -> Difference:
        return _compare(self._by_figure(figure), level, scale)

    def _by_figure(self, figure: str) -> Floats:
        return self.fits if figure == "fit" else self.scores

    def checks(self, rules: Rules) -> dict[str, Check]:
        if self._tracked[0].delays != self._tracked[1].delays:
            raise InputError(
                "The reports differ in their steps or delay. Evaluate both in the same way."
            )
        if not self.has_same_rows:
            return {"baseline": always(UNSURE, _OTHER_ROWS)}
        checks = self._wanted_checks(rules)
        if self.blocks is not None:
            return checks
        checks = dict.fromkeys(checks, always(NOT_MADE, _OLD_FORMAT))
        if rules.set_size_tolerance is not None:
            sizes = _in_both(*(one.time_sizes for one in self._tracked))
            checks["set size"] = partial(self._old_size, sizes, rules.set_size_tolerance)
        return checks

    def _wanted_checks(self, rules: Rules) -> dict[str, Check]:
        def worst_part(_: float, level: float) -> Finding:
            return self.worst_class(rules, level) or Finding(UNSURE, _TOO_SHORT)

        wanted: dict[str, tuple[Callable[[float, float], Finding], float | None]]
        if self.has_classes:
            size = partial(self.growth_of, "set size", "the mean set size")
            wanted = {
                "accuracy": (self.accuracy, rules.accuracy_tolerance),
                "set size": (size, rules.set_size_tolerance),
                "worst class": (worst_part, rules.class_accuracy_tolerance),
            }
        else:
            has_parts = len(self._tracked[0].delays) > 1 or self._tracked[0].series > 1
            has_parts = has_parts or bool(self.blocks and self.blocks[0].part_names)
            wanted = {
                "error": (self.error, rules.error_tolerance),
                "interval score": (self.interval_score, rules.score_tolerance),
                "worst column": (worst_part, rules.part_error_tolerance if has_parts else None),
            }
        return {name: partial(test, one) for name, (test, one) in wanted.items() if one is not None}

    def _old_size(self, sizes: Floats, tolerance: float, level: float) -> Finding:
        """Compare the sizes in the windows of a report that has no blocks."""
        if sizes.shape[1] < _FEWEST_BLOCKS:
            return Finding(UNSURE, _TOO_SHORT)
        subject = f"the mean {words_of(self.new).size}"
        return grown(subject, partial(_compare, sizes, level), tolerance, level)

    def _by_block(self, values: Floats, kept: NDArray[np.bool_]) -> Floats:
        blocks = self.pairs["blocks"][kept]
        counts = np.bincount(blocks)
        sums = np.array([np.bincount(blocks, side[kept]) for side in values])
        means: Floats = sums[:, counts > 0] / counts[counts > 0]
        return means

    def interval_score(self, tolerance: float, level: float) -> Finding:
        """Infinite intervals have no score, so first see that there are not many more of them."""
        now, then = (one.full_rate for one in self._tracked)
        if now > then + 2 * _SLACK_IN_FULL_RATE:
            limit = then + _SLACK_IN_FULL_RATE
            subject = "the share of infinite intervals"
            figures = Figures(subject, now, limit, then, is_share=True)
            reason = f"{subject} is {percent(now)}, against the baseline's {percent(then)}"
            return Finding(FAIL, reason, _verdicts.BEYOND_CHANCE, figures=figures)
        return super().interval_score(tolerance, level)
