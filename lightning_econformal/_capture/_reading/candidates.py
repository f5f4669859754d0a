"""Judge, from shapes and values, what a tensor of the batch could be: a target, a mask, lengths."""

import math

import torch
from torch import Tensor

from lightning_econformal._capture._tracing.step import BATCH, Address, Step
from lightning_econformal._capture.structure import last_name
from lightning_econformal._capture.types import OutputSpec

_MASK_WORDS = ("attention", "attn", "padding", "pad_")
# One target must be e^3, or 20, times as likely as another under the outputs to be preferred.
_CLEAR_LOG_RATIO = 3.0


def fits(outputs: Tensor, target: Tensor, spec: OutputSpec) -> bool:
    """Return whether `target` could be the truth of outputs that have their classes second."""
    if not (outputs.is_floating_point() and outputs.ndim and outputs.shape[:1] == target.shape[:1]):
        return False
    columns = outputs.shape[1] if outputs.ndim > 1 else 1
    rows = (len(outputs), *outputs.shape[2:])
    one_each = target.shape in (rows, (rows[0], 1, *rows[1:]))
    if spec.target_kind == "values":
        if spec.paired_columns:
            return one_each and columns == 2
        return target.shape == outputs.shape or (one_each and columns == 1)
    if spec.target_type == "distribution":
        return target.shape == outputs.shape and bool((target.float() >= 0).all())
    if spec.target_kind == "multi_hot":
        shaped, classes = target.shape == outputs.shape and columns > 1, 2
    else:
        shaped, classes = one_each or spec.target_type == "votes", max(columns, 2)
    labels = target.long()
    valid = (labels >= 0) & (labels < classes)
    if target.is_floating_point():
        valid &= labels == target
    valid |= labels == (-100 if spec.ignore_index is None else spec.ignore_index)
    return shaped and bool(valid.all())


def is_binary(values: Tensor) -> bool:
    """Return whether a tensor holds only 0 and 1."""
    return values.dtype == torch.bool or bool(((values == 0) | (values == 1)).all())


def is_mask(address: Address, values: Tensor, outputs: Tensor, spec: OutputSpec) -> bool:
    """Return whether a tensor that would fit as the target is more likely a mask."""
    if any(word in (last_name(address.path) or "").lower() for word in _MASK_WORDS):
        return True
    if spec.target_kind == "multi_hot" or spec.target_type != "labels":
        return False
    has_many_classes = outputs.ndim > 2 and outputs.shape[1] > 2
    return (has_many_classes or spec.target_kind == "values") and is_binary(values)


def others_in_batch(step: Step, target: Tensor) -> list[tuple[Address, Tensor]]:
    """Return the tensors of the batch but for the target, and for the user's groups and strata."""
    return [
        (address, tensor)
        for address, tensor in step.tensors
        if address.root == BATCH and tensor is not target and tensor.numel()
        if not (address.path and {address.path[0], last_name(address.path)} & step.id_fields)
    ]


def masks_for(target: Tensor, step: Step) -> list[Address]:
    """Return the tensors of the batch that could mask the positions of the target."""
    shapes = (target.shape, target.shape[:-1] if target.ndim > 2 else None)
    others = others_in_batch(step, target)
    return [address for address, one in others if one.shape in shapes and is_binary(one)]


def lengths_for(target: Tensor, step: Step) -> list[Address]:
    """Return the tensors of the batch that could be the lengths of the target's sequences."""
    found = []
    for address, one in others_in_batch(step, target):
        if one.shape == target.shape[:1] and not one.is_floating_point():
            lowest, highest = torch.stack([one.long().min(), one.long().max()]).tolist()
            if lowest > 0 and target.shape[1] / 4 < highest <= target.shape[1]:
                found.append(address)
    return found


def looks_padded(target: Tensor, spec: OutputSpec) -> bool:
    """Return whether many (N, T) sequences end in a run of one value that none starts with."""
    if target.ndim != 2 or len(target) < 4 or target.shape[1] < 4:
        return False
    values = target.cpu().double()
    filler = values[:, -1].mode().values
    if filler == spec.ignore_index:
        return False
    ends = (values[:, -2:] == filler).all(dim=1).double().mean()
    return bool(ends >= (values[:, :2] == filler).double().mean() + 0.5)


def beats_chance(outputs: Tensor, labels: Tensor) -> bool:
    """Return whether the top labels of (N, K, ...) outputs are right far more often than chance."""
    expected = labels.numel() / outputs.shape[1]
    hits = (outputs.argmax(dim=1).flatten() == labels.flatten().to(outputs.device)).sum()
    return int(hits) > min(expected + 3 * math.sqrt(expected) + 1, labels.numel() / 2)


def clearly_prefers(outputs: Tensor, target: Tensor, rival: Tensor, spec: OutputSpec) -> bool:
    """Return whether the outputs predict `target` clearly better than a `rival` of its shape."""
    outputs = outputs.detach().float().cpu()
    pair = [one.cpu() for one in (target, rival)]
    if spec.target_kind == "values":
        middle = outputs.mean(dim=1) if spec.paired_columns else outputs
        own, other = ((middle.flatten() - one.flatten()).abs().nanmean() for one in pair)
        return bool(2 * own < other)
    if spec.target_kind == "multi_hot" or spec.target_type != "labels":
        return False
    if outputs.ndim == 1 or outputs.shape[1] == 1:
        lone = outputs.reshape(-1, 1) - (0.5 if spec.inputs == "probs" else 0)
        outputs = torch.cat([torch.zeros_like(lone), lone], dim=1)
    rows = outputs.movedim(1, -1).flatten(0, -2)
    labels = [one.reshape(-1, 1).long().clamp(0, rows.shape[1] - 1) for one in pair]
    own, other = (rows.gather(1, one).sum() for one in labels)
    hits = (rows.argmax(dim=1, keepdim=True) == labels[0]).double().mean()
    return bool(own - other > _CLEAR_LOG_RATIO and hits > 1.25 / rows.shape[1])
