"""The metrics of one loader under one calibration."""

from typing import Any

import torch
from torch import Tensor

from lightning_econformal._evaluation.plan import Plan
from lightning_econformal._evaluation.rows import Rows
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scored import BatchScores, input_kind_findings, with_top_label
from lightning_econformal.functional.targets import WeightedTruth, read_truth
from lightning_econformal.metrics import (
    AlphaTilde,
    ClassCoverage,
    Coverage,
    SetSize,
    SizeStratifiedCoverage,
)
from lightning_econformal.metrics._base import ConformalMetric
from lightning_econformal.metrics._moments import Moments
from lightning_econformal.metrics._sets import SetMetric
from lightning_econformal.serving import fixed_size_method

_CURVE_LEVELS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)
# Sets are also made at the threshold moved this many standard errors down and up. Their
# difference shows how much a result owes to the draw of the calibration rows.
SHIFT = 2.0


class Inclusions(SetMetric):
    """How many sets hold each label."""

    counts: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_totals("counts")

    def update(self, sets: Tensor, truth: WeightedTruth) -> None:
        sets = sets if truth.keep is None else sets & truth.keep.unsqueeze(1)
        self._grow("counts", sets.view(torch.uint8).sum(dim=0, dtype=torch.int32).long())


class Tally:
    def __init__(self, calibration: Calibration, plan: Plan) -> None:
        self.calibration, self.plan = calibration, plan
        settings = plan.settings
        options: dict[str, Any] = {
            "task": settings.score.task,
            "target_type": settings.target_type,
            "ignore_index": settings.ignore_index,
        }
        alphas = sorted({plan.alpha, *(_CURVE_LEVELS if plan.curve else ())})
        self.levels = {
            (method, alpha): (Coverage(**options), SetSize(**options))
            for method in plan.methods
            for alpha in alphas
        }
        self.strata: tuple[SetMetric, ...] = ()
        self.shifted: dict[float, tuple[SetMetric, ...]] = {}
        if not settings.regression:
            self.strata = (ClassCoverage(**options), SizeStratifiedCoverage(**options))
        for shift in (-SHIFT, SHIFT):
            size = Inclusions if settings.class_conditional else SetSize
            kinds = (size,) if settings.regression else (size, ClassCoverage)
            self.shifted[shift] = tuple(kind(**options) for kind in kinds)
        self.fixed = (Coverage(**options), SetSize(**options))
        self.alpha_tilde = AlphaTilde(**options)
        # This one also carries the findings of the input checks.
        self.true_e_values = Moments()

    @property
    def metrics(self) -> list[ConformalMetric]:
        groups = (*self.levels.values(), self.strata, *self.shifted.values(), self.fixed)
        return [self.true_e_values, self.alpha_tilde, *(m for group in groups for m in group)]

    def update(self, rows: Rows) -> None:
        plan, device = self.plan, rows.outputs.device
        scored = self.calibration._score(rows.outputs)
        truth = read_truth(rows.target, scored.num_classes, plan.settings)
        findings = truth.findings | scored.findings(truth.keep)
        if not self.true_e_values.update_called:
            findings |= input_kind_findings(rows.outputs, plan.settings)
        self.true_e_values._note(findings, scored.num_classes, device)

        def count(sets: Tensor, metrics: tuple[SetMetric, ...]) -> Tensor:
            if plan.keep_top:
                sets = with_top_label(sets, rows.outputs, plan.settings)
            for metric in metrics:
                metric.update(sets, truth)
            return sets

        if plan.max_size is not None:
            sets, alpha_tilde = self.calibration._fixed_size(
                scored, plan.max_size, fixed_size_method(plan.method), plan.grid, device
            )
            self.alpha_tilde.update(alpha_tilde, count(sets, self.fixed), truth)
        for (method, alpha), pair in self.levels.items():
            strata = self.strata if (method, alpha) == (plan.method, plan.alpha) else ()
            count(scored.sets(self.calibration._threshold(alpha, method, device)), pair + strata)
        for shift, metrics in self.shifted.items():
            threshold = self.calibration._threshold(plan.alpha, plan.method, device, shift)
            count(scored.sets(threshold), metrics)
        self.true_e_values.update(self._true_e_values(scored, truth), truth)

    def _true_e_values(self, scored: BatchScores, truth: WeightedTruth) -> Tensor:
        summary = self.calibration._on(truth.points.device)
        totals, counts = summary.totals, summary.counts
        if summary.by_class:
            totals, counts = totals[:, truth.points], counts[truth.points]
        return truth.average(e_values(scored.at(truth.points), totals, counts))
