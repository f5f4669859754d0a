"""One pass over a chunk's scores gives every figure of the report."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.totals import ChunkStats
from lightning_econformal.calibration._sets import strata_of_rows
from lightning_econformal.calibration._state import CalibrationState, rule_for_rows
from lightning_econformal.functional._averages import class_sums, item_sums
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._limited import limit_size
from lightning_econformal.functional.fixed_size import LEVEL_BINS, level_bins, miss_ratios
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scored import ClassScores, top_labels
from lightning_econformal.functional.summary import for_rows
from lightning_econformal.functional.tensors import from_host, sum_by, summing_device, tally

# Sets are also made at the threshold moved this many standard errors down and up. Their
# difference shows how much a result owes to the draw of the calibration examples.
SHIFT = 2.0
COUNT_NAMES = ("size_counts", "covered_by_size", "level_counts")
CLASS_FIGURES = ("covered", "covered_low", "covered_high", "fit", "score")
_FIXED_FIGURES = ("fixed_covered", "fixed_size", "alpha_tilde", "ratio", "no_guarantee")


def stat_names(settings: EvaluationSettings) -> list[str]:
    """The rows of `ChunkStats.item_sums`. "fit" is top-1 accuracy, or the absolute error."""
    by_method = [f"{kind}_{method}" for kind in ("covered", "size") for method in settings.methods]
    fixed = () if settings.sets.max_size is None else _FIXED_FIGURES
    return ["mass", "fit", "score", "e_value", *by_method, *fixed]


class ScoredChunk:
    """A chunk of examples, scored once under a calibration.

    Attributes:
        own: (rows, m) the scores of the true labels.
    """

    def __init__(
        self, examples: Examples, rules: CalibrationState, settings: EvaluationSettings
    ) -> None:
        self.examples, self.rules, self.settings = examples, rules, settings
        self.device = examples.outputs.device
        self.summary = rules.on(self.device)
        self.scored = rules.score(examples.outputs)
        self.truth = examples.truth(settings.scoring)
        self.own = self.scored.at(self.truth.points)
        self.index = None
        if self.summary.strata is not None:
            strata = None if examples.strata is None else examples.for_rows(examples.strata)
            self.index = strata_of_rows(
                self.summary.strata, strata, examples.outputs, validate=False
            )
        self._cells = None
        if len(self.summary.counts) > 1:
            columns = self.summary.columns
            within = (
                self.truth.classes()
                if columns > 1
                else torch.zeros_like(self.own, dtype=torch.int64)
            )
            self._cells = (
                within if self.index is None else self.index.unsqueeze(1) * columns + within
            )
        self._is_top = None
        if settings.sets.keep_top and not settings.scoring.regression:
            self._is_top = self.truth.points == top_labels(examples.outputs, settings.scoring)

    def at_truth(self, per_cell: Tensor) -> Tensor:
        """(..., G) values at each true label's cell, (..., rows or 1, m or 1)."""
        if self._cells is None:
            return per_cell.unsqueeze(-1)
        values: Tensor = per_cell.index_select(-1, self._cells.flatten()).unflatten(
            -1, self._cells.shape
        )
        return values

    def bounds(self, thresholds: Tensor) -> Tensor:
        return self.scored.bound(for_rows(thresholds, self.summary.columns, self.index))

    def outcomes(self, thresholds: Tensor) -> tuple[Tensor, Tensor]:
        """At (L, G) thresholds: which points are held, (L, rows, m), and the sizes, (L, rows)."""
        sizes = torch.stack(
            [self.scored.sizes(bound) for bound in self.bounds(thresholds).unbind()]
        )
        return self.with_top(self.own <= self.at_truth(thresholds), sizes)

    def with_top(self, held: Tensor, sizes: Tensor) -> tuple[Tensor, Tensor]:
        if self._is_top is None:
            return held, sizes
        return held | ((sizes == 0).unsqueeze(-1) & self._is_top), sizes.clamp(min=1)

    def fit(self) -> Tensor:
        """Whether each point is the model's one top label, or its absolute error."""
        if isinstance(self.scored, ClassScores):
            return self.scored.unlikelihood(self.truth.points) < self.scored.likeliest(2).narrow(
                1, 1, 1
            )
        return self.scored.needed(self.truth.points) / 2


class Measured(NamedTuple):
    """`missed` and `sizes` are each row's under the chosen method."""

    figures: ChunkStats
    missed: Tensor
    sizes: Tensor


def headline_thresholds(
    rules: CalibrationState, settings: EvaluationSettings, device: torch.device
) -> Tensor:
    """(M + 2, G): each method's at α, then the chosen one's moved down and up."""
    alpha = settings.sets.alpha
    first, *others = settings.methods
    chosen = rules.thresholds(((alpha, 0), (alpha, -SHIFT), (alpha, SHIFT)), first, device)
    rest = [rules.thresholds(((alpha, 0),), method, device) for method in others]
    return torch.cat([chosen.narrow(0, 0, 1), *rest, chosen.narrow(0, 1, 2)])


def measure(chunk: ScoredChunk, thresholds: Tensor) -> Measured:
    truth, examples, summary = chunk.truth, chunk.examples, chunk.summary
    at_alpha, shifted = thresholds.split([len(thresholds) - 2, 2])
    counts: dict[str, Tensor] = {}
    fixed = _fixed_size(chunk, counts)  # first, as it asks for the most of the top labels
    held, sizes = chunk.outcomes(at_alpha)
    covered, fit = truth.average(held), chunk.fit()
    e_value = e_values(chunk.own, chunk.at_truth(summary.totals), chunk.at_truth(summary.counts))
    at_points = torch.stack([fit.to(chunk.own.dtype), chunk.own, e_value])
    rows = torch.cat([truth.average(at_points), covered, sizes, *fixed])
    first_held, first_covered, first_sizes = (v.select(0, 0) for v in (held, covered, sizes))

    place = summing_device(chunk.device)
    classes = chunk.scored.num_classes or truth.points.shape[1]
    if chunk.scored.num_classes:
        bins = sizes.long()
        counts["size_counts"] = torch.stack(
            [tally(b, classes + 1, truth.keep) for b in bins.unbind()]
        )
        shares = item_sums(first_covered.unsqueeze(0), truth.keep, 1).select(0, 1)
        counts["covered_by_size"] = sum_by(shares, bins.select(0, 0), classes + 1)
    by_class: tuple[Tensor | None, Tensor | None] = None, None
    if classes > 1:
        moved = chunk.own <= chunk.at_truth(shifted)
        figures = torch.cat([first_held.unsqueeze(0), moved, at_points.narrow(0, 0, 2)])
        by_class = class_sums(figures, truth, examples.positions, classes, examples.worth)
    ids, groups, strata = (
        None if values is None else from_host(values, place)
        for values in (examples.ids, examples.groups, examples.strata)
    )
    assert ids is not None
    sums = item_sums(rows, truth.keep, examples.positions, examples.worth)
    missed = truth.average(torch.where(first_held, 0, chunk.own.clamp(min=1e-30)))
    return Measured(
        ChunkStats(sums, ids, groups, strata, *by_class, classes, counts), missed, first_sizes
    )


def _fixed_size(chunk: ScoredChunk, counts: dict[str, Tensor]) -> list[Tensor]:
    sets, truth = chunk.settings.sets, chunk.truth
    if sets.max_size is None:
        return []
    rule = chunk.rules.size_rule(sets.max_size, sets.fixed_size_method, sets.grid, chunk.device)
    limited = limit_size(chunk.scored, rule_for_rows(rule, chunk.summary.columns, chunk.index))
    held, sizes = chunk.with_top(limited.holds(truth.points), limited.sizes)
    levels = limited.alpha_tilde
    keep = None if truth.keep is None else truth.keep.repeat_interleave(levels.shape[1])
    counts["level_counts"] = tally(level_bins(levels).flatten(), LEVEL_BINS + 1, keep)
    covered, ratio = truth.average(torch.stack([held.to(levels.dtype), miss_ratios(held, levels)]))
    spread = torch.stack([levels, (levels >= 1).to(levels.dtype)]).mean(dim=2)
    return [
        torch.stack(
            [covered, sizes.to(covered.dtype), spread.select(0, 0), ratio, spread.select(0, 1)]
        )
    ]
