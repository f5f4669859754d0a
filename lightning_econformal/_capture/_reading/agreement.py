"""Tell from their values whether two readings of a batch score the same rows.

This waits for the device, so it is only for a first batch or an error message.
"""

import torch
from torch import Tensor

from lightning_econformal._capture._reading import recipes
from lightning_econformal._capture._reading.one_hot import as_labels
from lightning_econformal._capture._tracing.losses import LossComparison
from lightning_econformal._capture._tracing.step import Step
from lightning_econformal._capture.types import Captured, OutputSpec

# A second pass of the model, or a softmax in half precision, moves the last digits.
_TOLERANCE = {torch.float16: 4e-3, torch.bfloat16: 3e-2}
_FULL_PRECISION_TOLERANCE = 1e-4
_FAR_IN_ACCURACY = 0.15


def is_among_the_scored(
    reading: Captured,
    comparison: LossComparison,
    step: Step,
    spec: OutputSpec,
    *,
    whole: bool = False,
) -> bool | None:
    """Return whether the comparison scored each row of the reading, or None if that is unknown.

    With `whole`, it must have scored no other rows.
    """
    try:
        scored = recipes.from_comparison(comparison, step, spec).captured
        own, theirs = (_row_losses(one, spec) for one in (reading, scored))
    except (RuntimeError, IndexError, ValueError):  # shapes that the later checks explain
        return None
    if not len(theirs) or (whole and len(own) != len(theirs)):
        return len(own) == len(theirs)
    dtypes = (reading.preds.dtype, scored.preds.dtype)
    tolerance = max(_TOLERANCE.get(dtype, _FULL_PRECISION_TOLERANCE) for dtype in dtypes)
    if whole:
        return torch.allclose(own, theirs, tolerance, tolerance)
    above = torch.searchsorted(theirs, own).clamp(max=len(theirs) - 1)
    gaps = torch.minimum((theirs[above] - own).abs(), (theirs[(above - 1).clamp(0)] - own).abs())
    return bool((gaps <= tolerance * (1 + own.abs())).all())


def is_far_less_accurate(
    reading: Captured, comparison: LossComparison, step: Step, spec: OutputSpec
) -> bool:
    """Return whether the reading's top labels are wrong far more often than the comparison's.

    Unlike the losses, that is not moved by a temperature that only the comparison applies.
    """
    if spec.target_kind != "labels" or reading.preds.ndim < 2 or reading.preds.shape[1] < 2:
        return False
    try:
        scored = recipes.from_comparison(comparison, step, spec).captured
        own, theirs = (_row_losses(one, spec, of_top_label=True) for one in (reading, scored))
    except (RuntimeError, IndexError, ValueError):
        return False
    rows = min(len(own), len(theirs))
    return rows > 0 and float(own.mean() - theirs.mean()) > _FAR_IN_ACCURACY + rows**-0.5


def _row_losses(captured: Captured, spec: OutputSpec, *, of_top_label: bool = False) -> Tensor:
    """Return a loss for each row that counts, sorted, so that the rows' layout does not matter.

    With `of_top_label`, the loss is 1 where the top label is wrong, and 0 where it is right.
    """
    if spec.target_kind != "values":
        captured = captured.as_inputs("logits", spec.target_kind)
    preds, target = captured.preds.detach().cpu().double(), captured.target.cpu().double()
    if spec.target_kind == "labels" and preds.ndim > 1 and preds.shape[1] > 1:
        labels = as_labels(target)[0] if target.shape == preds.shape else target.long()
        labels = labels.reshape(len(preds), 1, *preds.shape[2:])
        counts = (labels >= 0) & (labels < preds.shape[1])
        losses = -preds.log_softmax(dim=1).gather(1, labels.clamp(0, preds.shape[1] - 1))
        if of_top_label:
            losses = (preds.argmax(dim=1, keepdim=True) != labels).double()
        target = labels.double()
    else:
        target = target.reshape(preds.shape)
        losses, counts = preds - target, ~target.isnan()
    for label in {captured.skip_label, spec.ignore_index} - {None}:
        counts &= target != label
    if (counted := captured.counted) is not None:
        is_by_cell = counted.numel() == counts.numel()
        shape = counts.shape if is_by_cell else (len(counts), 1, *counts.shape[2:])
        counts &= counted.cpu().reshape(shape)
    return losses[counts].sort().values
