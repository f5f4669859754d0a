"""Each real column's error on the examples that calibrate, so that the gate sees every row."""

from typing import Any

import torch

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import sum_by, to_device
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import Totals, stable
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._scoring.averages import item_sums
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.pooling import ItemScores
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.report._fields import ColumnErrors


class ColumnErrorsCollector(Collector):
    """Collects nothing unless each example is one row of real values."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._scoring = settings.scoring
        self._applies = not self._scoring.task_rules.has_classes and self._scoring.unit != "group"
        self._totals = Totals()

    def add(self, batch: EvaluatedBatch) -> None:
        """`MeansCollector` has the evaluated examples' errors."""

    def add_calibrating(self, examples: Examples, kept: ItemScores) -> None:
        if not self._applies or examples.sequential:
            return
        errors = self._scoring.task_rules.quality_from_needed(kept["needed"]).flatten()
        sums = item_sums(errors.unsqueeze(0), errors >= 0, 1)
        sums = torch.cat([sums, sums[1:].square()])
        if "labels" in kept:
            columns = to_device(kept["labels"].flatten(), sums.device)
            self._totals.add("sums", sum_by(sums, columns, examples.num_columns(self._scoring)))
        else:
            self._totals.add("sums", sums.sum(dim=1, keepdim=True))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        totals = self._totals.finish(ranks) if self._applies else {}
        if "sums" not in totals:
            return {}
        return {"calibrating_errors": ColumnErrors(*stable(totals["sums"]).tolist())}
