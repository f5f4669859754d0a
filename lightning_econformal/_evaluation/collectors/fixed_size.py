"""The statistics of fixed-size sets: their coverage, and the distribution of their level α̃."""

from typing import Any

import torch

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import HOST, tally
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
from lightning_econformal.report._fields import FixedSizeResult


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
        self._means.add(batch, torch.cat([truth.average(by_point), by_row, sizes.unsqueeze(0)]))
        tallied = batch.tallied
        keep = None if tallied is None else tallied.unsqueeze(1).expand_as(levels).flatten()
        self._means.totals.add("counts", tally(level_bins(levels).flatten(), LEVEL_BINS + 1, keep))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        sets = self._sets
        if sets.max_size is None:
            return {}
        means, totals = self._means.finish(ranks)
        assert means is not None
        mean = means.moments.mean
        counts = totals["counts"]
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
        )
        return {"fixed_size": result}
