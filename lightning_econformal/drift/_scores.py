"""The one score of each row that the drift alarm watches."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.tensors import as_tensor
from lightning_econformal._scoring.examples import item_slices, new_examples
from lightning_econformal._scoring.scored_batch import score_batch
from lightning_econformal._scoring.settings import ScoreSettings

# Fewer rows than this could be logits that look like probabilities by chance.
_ROWS_TO_WARN = 8


def row_scores(
    preds: Any, target: Any, settings: ScoreSettings, dtype: torch.dtype | None
) -> NDArray[np.float64]:
    """Return each row's score, or NaN for a row with no label that counts.

    A sequence or an image gets the mean over its positions. `dtype` is that of the reference
    scores: the same values in a wider dtype would tie less often, which would look like drift.
    """
    preds = as_tensor(preds, "preds")
    if target is not None and (target := as_tensor(target, "target")).shape[:1] != preds.shape[:1]:
        raise InputError(
            f"Expected one target for each of {len(preds)} rows, but got shape "
            f"{tuple(target.shape)}."
        )
    if not len(preds):
        return np.zeros(0)
    scores = [
        _mean_scores(preds[part], None if target is None else target[part], settings, dtype)
        for part in item_slices(preds.shape)
    ]
    return np.concatenate(scores)


def _mean_scores(
    preds: Tensor, target: Tensor | None, settings: ScoreSettings, dtype: torch.dtype | None
) -> NDArray[np.float64]:
    batch = score_batch(new_examples(preds, settings, target), settings, dtype=dtype)
    batch.check_now(input_kind=len(batch.examples.outputs) >= _ROWS_TO_WARN)
    if target is None:
        scores = batch.scores.unlabelled_scores()
    else:
        scores = batch.truth.average(batch.true_scores())
        if batch.truth.keep is not None:
            scores = torch.where(batch.truth.keep, scores, torch.nan)
    return scores.cpu().double().view(len(preds), -1).nanmean(dim=1).numpy()
