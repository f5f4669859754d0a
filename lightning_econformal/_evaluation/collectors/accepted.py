"""The share of top labels that a limit on the error accepts, and how many of those are wrong."""

import math
import statistics
from typing import Any

import torch

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import sum_by
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import Totals
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.report._fields import AcceptedResults, ClassAcceptance


class AcceptedCollector(Collector):
    """Does nothing unless the calibration was made with `max_error`."""

    def __init__(self) -> None:
        self._totals = Totals()

    def add(self, batch: EvaluatedBatch) -> None:
        if (acceptance := batch.state.acceptance) is None:
            return
        thresholds = batch.state.accept_thresholds(batch.device)
        accepted = batch.calibrated.accepted(acceptance.rule, thresholds)
        labels, top = batch.truth.points.squeeze(1), batch.calibrated.scores.top_points()
        assert top is not None
        counts = batch.truth.keep
        if counts is None:
            counts = torch.ones_like(labels, dtype=torch.bool)
        accepted = accepted & counts
        self._totals.add("accepted", accepted.sum(dim=1))
        flags = torch.stack([counts, accepted[0], accepted[0] & (labels != top.squeeze(1))]).long()
        for name, classes in (("true", labels), ("predicted", top.squeeze(1))):
            self._totals.add(name, sum_by(flags, classes, batch.state.num_classes))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        acceptance = state.acceptance
        if acceptance is None:
            return {}
        totals = self._totals.finish(ranks)
        rows, accepted, wrong = totals["true"].sum(dim=1).tolist()
        shares = [count / rows for count in totals["accepted"].tolist()]
        by_limit, resampled = shares[: len(acceptance.limits)], shares[len(acceptance.limits) :]
        share = accepted / rows
        from_calibration = statistics.stdev(resampled) if resampled else acceptance.share_error
        result = AcceptedResults(
            max_error=acceptance.rule.max_error,
            confidence=acceptance.rule.confidence,
            share=share,
            share_error=math.hypot(from_calibration, math.sqrt(share * (1 - share) / rows)),
            error=wrong / accepted if accepted else math.nan,
            limits=sorted(acceptance.limits),
            shares=[one for _, one in sorted(zip(acceptance.limits, by_limit, strict=True))],
            error_by=acceptance.rule.error_by,
            by_true_class=ClassAcceptance(*totals["true"].tolist()),
            by_predicted_class=ClassAcceptance(*totals["predicted"].tolist()),
        )
        return {"accepted": result}
