"""The headline statistics: coverage, size and the model's own quality, by class and stratum too."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import HOST
from lightning_econformal._evaluation import standard_errors
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.collectors.sizes import count_sizes, with_sampled_sizes
from lightning_econformal._evaluation.evaluated_batch import SHIFT, EvaluatedBatch
from lightning_econformal._evaluation.example_means import ExampleMeans, Means, stable
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._levels import e_values
from lightning_econformal.functional._summary import stratum_index
from lightning_econformal.report import _fields

# "fit" is the report's name for top-1 accuracy, or for the absolute error.
_CLASS_STATS = ("rows", "covered", "covered_low", "covered_high", "fit", "score")
_EMPTY_SAMPLE = (
    "The evaluation rows exceed `max_held_mb`, and the sample that fits holds no row with a label. "
    "Raise `max_held_mb`, or put a calibration loader first and pass calibration_loader_idx=0."
)


class MeansCollector(Collector):
    """Collects exact means over all the evaluated examples.

    Attributes:
        means: what `finish` found, for other collectors. It is None if no example counted.
        stratum_ids: after `finish`, the ids of the report's strata, in their order there.
        sizes_are_sampled: whether the sizes come from `add_sample`. All ranks must agree on it.
    """

    def __init__(self, settings: EvaluationSettings, stratum_names: Mapping[int, str]) -> None:
        self.means: Means | None = None
        self.stratum_ids: list[int] = []
        self.sizes_are_sampled = False
        self._settings = settings
        self._stratum_names = stratum_names
        scoring = settings.scoring
        by_method = [f"{stat}_{m}" for stat in ("covered", "size") for m in settings.methods]
        self._example_means = ExampleMeans(
            ["fit", "score", "e_value", *by_method],
            by_stratum=True,
            classes_by_mass=scoring.target_type != "labels" and not scoring.class_conditional,
        )
        self._sampled_sizes = ExampleMeans(by_method[len(settings.methods) :], by_stratum=True)

    def add(self, batch: EvaluatedBatch) -> None:
        truth = batch.truth
        cells = batch.state.cells_on(batch.device)
        totals, counts = (batch.calibrated.for_truth(v) for v in (cells.totals, cells.counts))
        scores = batch.calibrated.as_calibrated(batch.true_scores)
        e_value = truth.average(e_values(scores, totals, counts)).unsqueeze(0)
        stats = torch.cat([truth.average(batch.quality), e_value, batch.covered, batch.sizes])
        self._example_means.add(batch, stats)
        columns = batch.examples.num_columns(batch.state.settings)
        if columns > 1:
            by_point = torch.cat([batch.held[:1], batch.held_if_shifted(), batch.quality])
            self._example_means.add_by_class(batch, by_point, columns)
        if batch.state.settings.task_rules.has_classes and not self.sizes_are_sampled:
            count_sizes(batch, self._example_means.totals)

    def add_sample(self, batch: EvaluatedBatch) -> None:
        """Take in whole rows for the sizes alone, where `add` gets brief rows."""
        self._sampled_sizes.add(batch, batch.sizes)
        count_sizes(batch, self._sampled_sizes.totals)

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        self.means, totals = self._example_means.finish(ranks)
        if self.sizes_are_sampled:
            sample, totals = self._sampled_sizes.finish(ranks)
            if self.means is not None:
                if sample is None:
                    raise InputError(_EMPTY_SAMPLE)
                self.means = with_sampled_sizes(self.means, sample, self._sampled_sizes.names)
        if (means := self.means) is None:
            return {}
        moments = means.moments
        names = self._settings.methods
        size_counts = totals.get("size_counts", torch.zeros(len(names), 0, device=HOST))
        by_size = (
            stable(totals.get("covered_by_size", torch.zeros(0, device=HOST))) / size_counts[0]
        )
        alpha = self._settings.sets.alpha
        methods = [
            _fields.MethodResult(
                method,
                state.guarantee(alpha, method),
                min(moments.mean[f"covered_{method}"], 1.0),
                moments.mean[f"size_{method}"],
                counts,
            )
            for method, counts in zip(names, size_counts.tolist(), strict=True)
        ]
        return {
            "evaluation_rows": moments.count,
            "methods": methods,
            "mean_e_value": moments.mean["e_value"],
            "mean_e_value_error": standard_errors.e_value_error(state, means),
            "coverage_by_size": by_size.float().tolist(),
            "classes": self._classes(means),
            "quality": _fields.Quality(_measure(means, "fit"), _measure(means, "score")),
            "strata": self._strata(means, state),
        }

    def _classes(self, means: Means) -> _fields.ClassResults | None:
        if means.by_class is None:
            return None
        table = dict(zip(_CLASS_STATS, means.by_class[0], strict=True))
        rows = table["rows"]
        spread = (table["covered_high"] - table["covered_low"]).abs()
        scale = standard_errors.rank_scale(self._settings.sets.method, means.moments)
        errors = (spread / rows).nan_to_num(0) * scale / (2 * SHIFT)
        covered = table["covered"].minimum(rows)
        names = self._settings.class_names
        return _fields.ClassResults(names, rows.tolist(), covered.tolist(), errors.tolist())

    def _strata(self, means: Means, state: CalibrationState) -> _fields.StratumResults | None:
        if means.strata is None or means.by_stratum is None:
            return None
        ids = means.strata.tolist()
        names = self._stratum_names
        order = sorted(range(len(ids)), key=lambda i: (names.get(ids[i], ""), ids[i]))
        self.stratum_ids = [ids[i] for i in order]
        rows, *sums = means.by_stratum[:, order]
        table = dict(zip(self._example_means.names, sums, strict=True))
        method = self._settings.sets.method
        return _fields.StratumResults(
            names=[names.get(ids[i], str(ids[i])) for i in order],
            rows=rows.tolist(),
            covered=table[f"covered_{method}"].minimum(rows).tolist(),
            set_sizes=(table[f"size_{method}"] / rows).tolist(),
            calibration_rows=_calibration_rows(state, means.strata[order]),
        )


def _calibration_rows(state: CalibrationState, strata: Tensor) -> list[int] | None:
    """Return the calibration examples of each stratum, if each has a threshold of its own."""
    summary = state.ranked_scores(HOST)
    if summary.strata is None:
        return None
    by_cell = summary.counts.view(-1, summary.columns)
    # Classes divide a stratum's examples, whereas each column of real values has them all.
    counts = by_cell.sum(dim=1) if state.settings.task_rules.has_classes else by_cell.amax(dim=1)
    return counts[stratum_index(summary.strata, strata)].tolist()


def _measure(means: Means, name: str) -> _fields.Measure:
    sums: list[float] = []
    squares: list[float] = []
    if means.by_class is not None:
        sums, squares = means.by_class[:, _CLASS_STATS.index(name)].tolist()
    return _fields.Measure(means.moments.mean[name], means.moments.error(name), sums, squares)
