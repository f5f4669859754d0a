"""The score of every label of some outputs."""

from torch import Tensor

from lightning_econformal._core.shapes import flatten_outputs, unflatten
from lightning_econformal._core.tensors import score_dtype
from lightning_econformal._scoring.settings import make_settings
from lightning_econformal._scoring.tasks.classification import ClassScores
from lightning_econformal.functional._scores import ScoreLike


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
        >>> import torch
        >>> label_scores(torch.tensor([[0.75, 0.25]]), "lac", inputs="probs")
        tensor([[0.2500, 0.7500]])
    """
    settings = make_settings(score, task="classification", inputs=inputs)
    outputs = flatten_outputs(preds.detach())
    return unflatten(ClassScores(outputs.to(score_dtype(outputs)), settings).all(), preds)
