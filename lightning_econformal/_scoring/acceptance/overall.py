"""A limit on the share of all the accepted rows that are wrong."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._scoring.acceptance import base, fixed_sequence
from lightning_econformal._scoring.acceptance.base import Acceptance, AcceptanceRule
from lightning_econformal._scoring.scored_batch import ScoredBatch
from lightning_econformal._scoring.tasks.base import BatchScores

_RESAMPLES = 40


@dataclass(frozen=True)
class ErrorLimit(AcceptanceRule):
    """A row is accepted if the log odds of its top label pass one threshold."""

    error_by = "all"

    def keep(self, batch: ScoredBatch, seed: int) -> Tensor:
        return torch.stack(base.top_label_outcomes(batch, seed), dim=1)

    def fit_rows(self, rows: NDArray[Any], num_classes: int) -> Acceptance:
        own, *_ = thresholds = fixed_sequence.thresholds(rows, self.limits, self.confidence)
        shares = []
        for resampled in base.resamples(rows, _RESAMPLES):
            (threshold,) = fixed_sequence.thresholds(resampled, self.limits[:1], self.confidence)
            shares.append((rows[:, 0] > threshold).sum() / max(len(rows), 1))
        needed = None
        if own == math.inf:
            needed = fixed_sequence.rows_needed(rows, self.max_error, self.confidence)
        table = tuple((threshold,) for threshold in thresholds)
        return Acceptance(self, self.limits, table, float(np.std(shares, ddof=1)), (), needed)

    def accepts(self, scores: BatchScores, thresholds: Tensor) -> Tensor:
        return scores.top_log_odds() > thresholds

    def shortfall(self, fitted: Acceptance, n: int) -> str | None:
        if fitted.thresholds[0][0] < math.inf:
            return None
        opening = f"{base.NOTHING_ACCEPTED} at max_error={self.max_error:g}"
        if fitted.rows_needed is None:
            return (
                f"{opening}: even the most confident calibration rows were wrong more often than "
                "that. Raise `max_error`, or improve the model."
            )
        return (
            f"{opening}: showing that limit with confidence={self.confidence:g} would take about "
            f"{fitted.rows_needed:,} calibration rows or more, but n = {n:,}."
        )
