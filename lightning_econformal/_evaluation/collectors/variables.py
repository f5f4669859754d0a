"""Notice real variables that share a threshold, although their errors differ widely in size."""

from typing import Any

import torch

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import widest_float
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import Totals
from lightning_econformal.calibration import _warnings
from lightning_econformal.calibration._state import CalibrationState


class VariablesCollector(Collector):
    """Sums the absolute error at each position of the evaluated examples."""

    def __init__(self) -> None:
        self._totals = Totals()

    def add(self, batch: EvaluatedBatch) -> None:
        examples = batch.examples
        positions = examples.positions
        is_whole = batch.finished_items is examples and "position_index" not in examples.per_row
        applies = _warnings.shares_thresholds_among_variables(batch.state.settings, positions)
        if not applies or not is_whole or batch.truth.keep is not None:
            return
        errors = batch.quality[0].to(widest_float(batch.device))
        by_row = torch.stack([errors.sum(dim=1), torch.full_like(errors[:, 0], errors.shape[1])])
        self._totals.add(str(positions), by_row.view(2, -1, positions).sum(dim=1))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        totals = {} if state.settings.task_rules.has_classes else self._totals.finish(ranks)
        if len(totals) != 1:  # sequences of several lengths are no variables
            return {}
        ((sums, counts),) = totals.values()
        message = _warnings.uneven_variables((sums / counts).tolist(), float(counts.min()))
        return {"notes": [message]} if message else {}
