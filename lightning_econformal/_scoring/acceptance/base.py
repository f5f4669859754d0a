"""The interface of a rule for accepting, and the thresholds that it fits."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.tensors import from_host
from lightning_econformal._scoring.scored_batch import ScoredBatch
from lightning_econformal._scoring.tasks.base import BatchScores

NOTHING_ACCEPTED = "Nothing is accepted"
# This share of the rows chooses where a sequence of tests starts, and the others are tested.
PILOT_SHARE = 0.1
# The report plots the share that each of these limits would accept.
_PLOTTED_LIMITS = (0.001, 0.002, 0.005, 0.01, 0.02, 0.03, 0.05, 0.07, 0.1, 0.15, 0.2)

# A row of thresholds has one entry for all classes, or one for each.
ThresholdRows = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class AcceptanceRule(ABC):
    """A limit of `max_error` on some kind of error, which holds with probability `confidence`.

    Attributes:
        error_by: the rule's name, as users pass it.
    """

    max_error: float
    confidence: float
    error_by: ClassVar[str]

    @abstractmethod
    def keep(self, batch: ScoredBatch, seed: int) -> Tensor:
        """Return the numbers that `fit` needs of each row. An ignored row's first is NaN."""

    @abstractmethod
    def fit_rows(self, rows: NDArray[Any], num_classes: int) -> "Acceptance":
        """Return the thresholds for rows from `keep`, which are sorted by their first column."""

    @abstractmethod
    def accepts(self, scores: BatchScores, thresholds: Tensor) -> Tensor:
        """Return which rows pass each of L rows of thresholds, (L, rows), without any sync."""

    @abstractmethod
    def shortfall(self, fitted: "Acceptance", n: int) -> str | None:
        """Return a message if n calibration rows could not show the limit."""

    def fit(self, kept: Tensor, num_classes: int) -> "Acceptance":
        """Return the thresholds for what `keep` gave. This waits for the device."""
        rows = kept.cpu().numpy()
        rows = rows[~np.isnan(rows[:, 0])]
        falling = np.lexsort(rows.T[::-1])[::-1]  # ties too, so that the rows' order never shows
        return self.fit_rows(rows[falling], num_classes)

    @property
    def limits(self) -> tuple[float, ...]:
        """The user's `max_error`, and then the others that the report plots."""
        return (self.max_error, *(one for one in _PLOTTED_LIMITS if one != self.max_error))

    def arguments(self) -> dict[str, Any]:
        """Return the arguments that ask for this rule, without a default `error_by`."""
        named = {} if self.error_by == "all" else {"error_by": self.error_by}
        return {"max_error": self.max_error, "confidence": self.confidence} | named


@dataclass(frozen=True)
class Acceptance:
    """What a calibration knows of accepting.

    Attributes:
        limits: those that `thresholds` has a row for. The first is the user's own.
        share_error: the standard error that the calibration rows add to the share accepted.
        resampled: the thresholds of resampled calibration rows, if that error has to be found by
            applying them to new rows.
        rows_needed: if too little is accepted, about how many calibration rows it would take. It
            is None if more rows would not help.
    """

    rule: AcceptanceRule
    limits: tuple[float, ...]
    thresholds: ThresholdRows
    share_error: float = 0.0
    resampled: ThresholdRows = ()
    rows_needed: int | None = None

    def describe(self) -> dict[str, Any]:
        """Return JSON values for `restore_acceptance`. Thresholds may be infinite, so are text."""

        def as_text(rows: ThresholdRows) -> list[Any]:
            return [repr(row[0]) if len(row) == 1 else list(map(repr, row)) for row in rows]

        return {
            "limit": self.rule.arguments(),
            "limits": list(self.limits),
            "thresholds": as_text(self.thresholds),
            "share_error": self.share_error,
            "resampled": as_text(self.resampled),
            "rows_needed": self.rows_needed,
        }


def with_ignored_as_nan(batch: ScoredBatch, values: Tensor) -> Tensor:
    keep = batch.truth.keep
    return values if keep is None else torch.where(keep, values, torch.nan)


def top_label_outcomes(batch: ScoredBatch, seed: int) -> list[Tensor]:
    """Return each row's top log odds, whether its top label is wrong, and if it is a pilot row."""
    log_odds = with_ignored_as_nan(batch, batch.scores.top_log_odds())
    is_wrong = batch.truth.points.squeeze(1) != top_labels(batch.scores)
    keys = draws.keys(batch.examples.ids, seed, draws.Purpose.PILOT)
    is_pilot = from_host(keys < int(PILOT_SHARE * draws.NEVER_DRAWN), log_odds.device)
    return [log_odds, is_wrong.to(log_odds.dtype), is_pilot.to(log_odds.dtype)]


def top_labels(scores: BatchScores) -> Tensor:
    top = scores.top_points()
    assert top is not None
    return top.squeeze(1)


def resamples(rows: NDArray[Any], count: int) -> Iterator[NDArray[Any]]:
    """Yield bootstrap samples of the rows, each in the order of the rows."""
    generator = np.random.default_rng(0)
    for _ in range(count):
        yield rows.repeat(generator.poisson(size=len(rows)), axis=0)
