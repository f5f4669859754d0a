"""The statistics of fixed-size sets: their coverage, and the distribution of their level α̃."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.sums import SHARE_UNITS, in_share_units
from lightning_econformal._core.tensors import HOST, sum_by
from lightning_econformal._evaluation import standard_errors
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import ExampleMeans
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._fixed_size import (
    LEVEL_BINS,
    level_bins,
    level_quantile,
    miss_ratios,
)
from lightning_econformal.report._fields import FixedSizeResult, LevelRange

_RANGE_EDGES = (0.0, 0.01, 0.05, 0.1, 0.3, 1.0)


class FixedSizeCollector(Collector):
    """Does nothing if `max_size` is None."""

    needs_whole_rows = False

    def __init__(self, settings: EvaluationSettings) -> None:
        self._sets = settings.sets
        self._means = ExampleMeans(["covered", "ratio", "alpha_tilde", "no_guarantee", "size"])

    def add(self, batch: EvaluatedBatch) -> None:
        sets = self._sets
        truth = batch.truth
        if sets.max_size is None:
            return
        method = sets.fixed_size_method
        params = batch.state.fixed_size_params(sets.max_size, method, sets.grid, batch.device)
        fixed = batch.calibrated.fixed_size(params)
        held, sizes = batch.calibrated.outcomes_with_top(fixed.holds(truth.points), fixed.sizes)
        levels = fixed.alpha_tilde
        by_point = torch.stack([held.to(levels.dtype), miss_ratios(held, levels)])
        by_set = torch.stack([levels, (levels >= 1).to(levels.dtype)])
        by_row = by_set.squeeze(2) if levels.shape[1] == 1 else by_set.mean(dim=2)
        row_means = truth.average(by_point)
        self._means.add(batch, torch.cat([row_means, by_row, sizes.unsqueeze(0)]))
        covered = row_means[0] if levels.shape[1] == 1 else by_point[0]
        self._count_by_level(levels, covered.view_as(levels).to(levels), batch.tallied)

    def _count_by_level(self, levels: Tensor, covered: Tensor, keep: Tensor | None) -> None:
        """Add up each bin's sets, their α̃ and their misses."""
        shares = torch.stack(
            [torch.ones_like(levels), levels.nan_to_num(1).clamp(max=1), 1 - covered]
        )
        units = in_share_units(shares if keep is None else shares * keep.unsqueeze(1))
        by_bin = sum_by(units.flatten(1), level_bins(levels).flatten(), LEVEL_BINS + 1)
        self._means.totals.add("by_bin", by_bin)

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        sets = self._sets
        if sets.max_size is None:
            return {}
        means, totals = self._means.finish(ranks)
        assert means is not None
        mean = means.moments.mean
        counts = totals["by_bin"][0] // SHARE_UNITS
        q05, median, q95 = (round(float(level_quantile(counts, q)), 3) for q in (0.05, 0.5, 0.95))
        result = FixedSizeResult(
            method=sets.fixed_size_method,
            max_size=float(sets.max_size),
            grid=None if sets.grid is None else list(sets.grid),
            coverage=min(mean["covered"], 1.0),
            set_size=mean["size"],
            alpha_tilde=mean["alpha_tilde"],
            alpha_tilde_error=standard_errors.alpha_tilde_error(
                sets, state.on(HOST), means.moments
            ),
            q05=q05,
            median=median,
            q95=q95,
            post_hoc_ratio=mean["ratio"],
            no_guarantee=mean["no_guarantee"],
            counts=counts[: int(counts.nonzero().max()) + 1].tolist(),
            ranges=_ranges(counts, totals["by_bin"][1:]),
        )
        return {"fixed_size": result}


def _ranges(counts: Tensor, sums: Tensor) -> list[LevelRange]:
    """Join the bins of α̃ into ranges. `sums` holds each bin's sum of α̃, and its misses."""
    ranges = []
    for low, high in pairwise(_RANGE_EDGES):
        bins = slice(round(low * LEVEL_BINS), round(high * LEVEL_BINS) if high < 1 else None)
        if rows := int(counts[bins].sum()):
            means = (total / SHARE_UNITS / rows for total in sums[:, bins].sum(dim=1).tolist())
            ranges.append(LevelRange(low, high, rows, *means))
    return ranges
