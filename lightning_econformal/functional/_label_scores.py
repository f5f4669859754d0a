"""Score a batch of outputs. Every task's scores answer the same questions, in `BatchScores`."""

import torch
from torch import Tensor

from lightning_econformal._core.shapes import flatten_outputs, unflatten
from lightning_econformal._core.tensors import score_dtype
from lightning_econformal._scoring.settings import ScoreSettings, make_settings
from lightning_econformal._scoring.tasks import classification
from lightning_econformal._scoring.tasks.base import BatchScores
from lightning_econformal._scoring.tasks.classification import ClassScores
from lightning_econformal._scoring.tasks.regression import Residuals
from lightning_econformal._scoring.value_checks import InputFaults
from lightning_econformal.functional._scores import ScoreLike

__all__ = [
    "BatchScores",
    "ClassScores",
    "Residuals",
    "Scored",
    "input_kind_findings",
    "label_scores",
    "score_outputs",
    "set_sizes",
    "top_labels",
    "with_top_label",
]


def score_outputs(
    outputs: Tensor,
    settings: ScoreSettings,
    dtype: torch.dtype | None = None,
    *,
    outwards: bool = True,
) -> BatchScores:
    """Return the scores of (rows, K) outputs.

    Args:
        outputs: logits, probabilities or predictions, as `settings` says.
        settings: from `make_settings`.
        dtype: of the scores. The default is that of the outputs, or float32 if that is wider.
            Real-valued predictions are never narrowed.
        outwards: round the ends of intervals outwards, and not to the nearest float.
    """
    return settings.task_rules.score(outputs, settings, dtype, outwards)


def label_scores(
    preds: Tensor, score: ScoreLike = "cross_entropy", inputs: str = "logits"
) -> Tensor:
    """Return the score of every label, (N, K). The values are not checked, so nothing syncs.

    Args:
        preds: outputs (N, K), or (N, K, ...) for sequences and images.
        score: a name, a `Score`, or a function from probabilities to scores.
        inputs: "logits" or "probs".

    Raises:
        InputError: if the score is unknown, or is one for regression.

    Examples:
        >>> label_scores(torch.tensor([[0.75, 0.25]]), "lac", inputs="probs")
        tensor([[0.2500, 0.7500]])
    """
    settings = make_settings(score, task="classification", inputs=inputs)
    outputs = flatten_outputs(preds.detach())
    return unflatten(ClassScores(outputs.to(score_dtype(outputs)), settings).all(), preds)


# The names below were released, and are kept for programs that use them.

Scored = BatchScores


def set_sizes(scored: BatchScores, thresholds: Tensor) -> Tensor:
    """Return the size or width of each row's set at its own float64 threshold, on the host."""
    return scored.sizes_on_host(thresholds)


def top_labels(outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Return each row's likeliest label, (rows, 1)."""
    return classification.top_labels(outputs, settings.inputs)


def with_top_label(sets: Tensor, outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Give each empty set the model's top label. Adding labels keeps every guarantee."""
    if not settings.task_rules.has_classes:
        return sets
    return classification.with_label(sets, top_labels(outputs, settings))


def input_kind_findings(outputs: Tensor, settings: ScoreSettings) -> InputFaults:
    """Return whether the first rows of outputs that are read as logits look like probabilities."""
    return settings.task_rules.input_kind_checks(outputs, settings)
