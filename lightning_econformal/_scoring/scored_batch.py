"""The one place where a batch is read, scored and checked. Every entry point comes through it."""

import torch
from torch import Tensor

from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.tasks.base import BatchScores
from lightning_econformal._scoring.tasks.truth import WeightedTruth
from lightning_econformal._scoring.value_checks import InputFaults, check_now


class ScoredBatch:
    """Examples with their scores, and with their truth if they have a target.

    Attributes:
        truth: the points that the sets should hold. Unlabelled examples do not have it.
    """

    truth: WeightedTruth

    def __init__(
        self,
        examples: Examples,
        settings: ScoreSettings,
        scores: BatchScores,
        truth: WeightedTruth | None,
    ) -> None:
        self.examples = examples
        self.settings = settings
        self.scores = scores
        self.is_labelled = truth is not None
        if truth is not None:
            self.truth = truth

    def true_scores(self) -> Tensor:
        """Return the scores of the true labels or values, (rows, m)."""
        return self.scores.at(self.truth.points)

    def coverage_scores(self, true_scores: Tensor) -> Tensor:
        """Return the lowest threshold at which a set holds each true point, (rows, m)."""
        return self.scores.lowest_thresholds(self.truth.points, true_scores)

    def value_checks(self, *, input_kind: bool = False) -> InputFaults:
        """Return what is wrong with the values, as tensors that can be read without a sync later.

        With `input_kind`, this also says whether logits look like probabilities. One look at the
        first batch is enough for that.
        """
        if self.is_labelled:
            found = self.truth.faults | self.scores.faults(self.truth.keep)
            found |= self.scores.truth_faults(self.truth)
        else:
            found = self.scores.faults()
        if input_kind:
            outputs = self.examples.outputs
            found |= self.settings.task_rules.input_kind_checks(outputs, self.settings)
        return found

    def check_now(self, *, input_kind: bool = False) -> None:
        """Raise for bad values at once. This waits for the device."""
        check_now(self.value_checks(input_kind=input_kind), self.scores.num_classes)


def score_batch(
    examples: Examples,
    settings: ScoreSettings,
    *,
    truth: WeightedTruth | None = None,
    dtype: torch.dtype | None = None,
    outwards: bool = True,
) -> ScoredBatch:
    """Score examples, and read their truth unless it is given. Nothing waits for the device.

    Pass the `dtype` of any earlier scores that these will be compared with. A score that ties in
    one dtype need not tie in another, and that would break exchangeability.
    """
    task = settings.task_rules
    if examples.model_columns is None:
        scores = task.score(examples.outputs, settings, dtype, outwards)
    else:
        scores = task.score_brief(examples.outputs, examples.model_columns, settings, dtype)
    if truth is None and "target" in examples.per_row:
        truth = examples.truth(settings)
    return ScoredBatch(examples, settings, scores, truth)
