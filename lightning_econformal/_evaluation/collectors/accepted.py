"""The share of top labels that a limit on the error accepts, and how many of those are wrong."""

import math
from typing import Any

import torch

from lightning_econformal._distributed import Ranks
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import Totals
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._acceptance import top_label_outcomes
from lightning_econformal.report.fields import AcceptedResults


class AcceptedCollector(Collector):
    """Does nothing unless the calibration was made with `max_error`."""

    def __init__(self) -> None:
        self._totals = Totals()

    def add(self, batch: EvaluatedBatch) -> None:
        if batch.state.acceptance is None:
            return
        log_odds, is_wrong = top_label_outcomes(batch.calibrated.scored)
        accepted = log_odds > batch.state.accept_thresholds(batch.device).unsqueeze(1)
        self._totals.add("rows", (~log_odds.isnan()).sum())
        self._totals.add("counts", torch.stack([accepted, accepted & is_wrong]).sum(dim=2))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        acceptance = state.acceptance
        if acceptance is None:
            return {}
        totals = self._totals.finish(ranks)
        rows = int(totals["rows"])
        accepted, wrong = totals["counts"].tolist()
        share = accepted[0] / rows
        result = AcceptedResults(
            max_error=acceptance.limit.max_error,
            confidence=acceptance.limit.confidence,
            share=share,
            share_error=math.hypot(acceptance.share_error, math.sqrt(share * (1 - share) / rows)),
            error=wrong[0] / accepted[0] if accepted[0] else math.nan,
            limits=sorted(acceptance.limits),
            shares=[
                count / rows for _, count in sorted(zip(acceptance.limits, accepted, strict=True))
            ],
        )
        return {"accepted": result}
