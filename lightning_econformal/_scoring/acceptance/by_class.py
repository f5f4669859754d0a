"""Limits for each class. Each class's limit holds by itself, with the stated confidence."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core import binomial
from lightning_econformal._scoring.acceptance import base, fixed_sequence
from lightning_econformal._scoring.acceptance.base import Acceptance, AcceptanceRule
from lightning_econformal._scoring.scored_batch import ScoredBatch
from lightning_econformal._scoring.tasks.base import BatchScores

_RESAMPLES = 16
_CLASSES_NAMED = 5


@dataclass(frozen=True)
class _ClassRule(AcceptanceRule):
    """Fits a threshold for each class. The last column that it keeps of a row is that class."""

    @abstractmethod
    def class_thresholds(
        self, by_class: list[NDArray[Any]], limits: Sequence[float]
    ) -> base.ThresholdRows:
        """Return a row of thresholds for each limit, given each class's rows."""

    def fit_rows(self, rows: NDArray[Any], num_classes: int) -> Acceptance:
        rows = rows[rows[:, -1].argsort(kind="stable")]

        def split(rows: NDArray[Any]) -> list[NDArray[Any]]:
            return np.split(rows, np.searchsorted(rows[:, -1], np.arange(1, num_classes)))

        resampled = tuple(
            self.class_thresholds(split(sample), self.limits[:1])[0]
            for sample in base.resamples(rows, _RESAMPLES)
        )
        thresholds = self.class_thresholds(split(rows), self.limits)
        return Acceptance(self, self.limits, thresholds, resampled=resampled)

    @property
    def fewest_rows(self) -> int:
        return binomial.fewest_rows(self.max_error, binomial.failure_chance(self.confidence))


@dataclass(frozen=True)
class TrueClassLimit(_ClassRule):
    """At most `max_error` of each class's rows are accepted as another class.

    A class is ruled out where its log odds are under its threshold, which is that of method "pac".
    A row is accepted if every class but its top label is ruled out.
    """

    error_by = "true_class"

    def keep(self, batch: ScoredBatch, seed: int) -> Tensor:
        labels = batch.truth.points
        log_odds = batch.scores.log_odds().gather(1, labels).squeeze(1)
        columns = [base.with_ignored_as_nan(batch, log_odds), labels.squeeze(1).to(log_odds.dtype)]
        return torch.stack(columns, dim=1)

    def class_thresholds(
        self, by_class: list[NDArray[Any]], limits: Sequence[float]
    ) -> base.ThresholdRows:
        delta = binomial.failure_chance(self.confidence)
        counts = [len(rows) for rows in by_class]
        return tuple(
            tuple(
                -math.inf if misses < 0 else float(rows[-1 - misses, 0])
                for rows, misses in zip(
                    by_class, binomial.most_misses(counts, limit, delta), strict=True
                )
            )
            for limit in limits
        )

    def accepts(self, scores: BatchScores, thresholds: Tensor) -> Tensor:
        log_odds = scores.log_odds()
        classes = torch.arange(log_odds.shape[1], device=log_odds.device)
        is_top = classes == base.top_labels(scores).unsqueeze(1)
        return torch.stack([((log_odds < row) | is_top).all(dim=1) for row in thresholds.unbind()])

    def shortfall(self, fitted: Acceptance, n: int) -> str | None:
        never_out = [k for k, value in enumerate(fitted.thresholds[0]) if value == -math.inf]
        if not never_out:
            return None
        exception = f", except as class {never_out[0]}" if len(never_out) == 1 else ""
        return (
            f"{base.NOTHING_ACCEPTED} at max_error={self.max_error:g}{exception}: "
            f"{_listed(never_out)} can never be ruled out. For that, a class needs at least "
            f"{self.fewest_rows:,} calibration rows, and a probability over 0 on nearly all."
        )


@dataclass(frozen=True)
class PredictedClassLimit(_ClassRule):
    """At most `max_error` of the rows that are accepted as a class are wrong.

    A row is accepted if the log odds of its top label pass the threshold of that label.
    """

    error_by = "predicted_class"

    def keep(self, batch: ScoredBatch, seed: int) -> Tensor:
        columns = base.top_label_outcomes(batch, seed)
        return torch.stack([*columns, base.top_labels(batch.scores).to(columns[0].dtype)], dim=1)

    def class_thresholds(
        self, by_class: list[NDArray[Any]], limits: Sequence[float]
    ) -> base.ThresholdRows:
        columns = (fixed_sequence.thresholds(rows, limits, self.confidence) for rows in by_class)
        return tuple(zip(*columns, strict=True))

    def accepts(self, scores: BatchScores, thresholds: Tensor) -> Tensor:
        return scores.top_log_odds() > thresholds.index_select(1, base.top_labels(scores))

    def shortfall(self, fitted: Acceptance, n: int) -> str | None:
        never_in = [k for k, value in enumerate(fitted.thresholds[0]) if value == math.inf]
        if not never_in:
            return None
        needed = math.ceil(self.fewest_rows / (1 - base.PILOT_SHARE))
        return (
            f"{base.NOTHING_ACCEPTED} as {_listed(never_in)} at max_error={self.max_error:g}. To "
            f"show that limit, about {needed:,} calibration rows must be predicted as a class if "
            "none of them is wrong, and several times as many if some are."
        )


def _listed(classes: list[int]) -> str:
    if len(classes) == 1:
        return f"class {classes[0]}"
    more = len(classes) - _CLASSES_NAMED
    listed = ", ".join(map(str, classes[:_CLASSES_NAMED]))
    return f"the classes {listed}{f' and {more:,} more' if more > 0 else ''}"
