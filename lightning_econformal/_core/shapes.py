"""Flatten outputs and targets to one row for each prediction, and shape results like the input."""

import torch
from torch import Tensor

from lightning_econformal._core.errors import InputError


class ShapeError(InputError):
    """The outputs and the target do not belong together."""


def flatten_outputs(outputs: Tensor, name: str = "preds") -> Tensor:
    """Return outputs (N,), (N, K) or (N, K, ...) as (rows, K). A lone output has K = 1."""
    if outputs.ndim == 0 or (outputs.ndim > 1 and outputs.shape[1] == 0):
        raise ShapeError(f"Expected `{name}` shaped (N, K), but got {tuple(outputs.shape)}.")
    if outputs.ndim == 2:
        return outputs
    if outputs.ndim == 1:
        return outputs.unsqueeze(1)
    return outputs.movedim(1, -1).flatten(0, -2)


def unflatten(values: Tensor, like: Tensor) -> Tensor:
    """Undo `flatten_outputs(like)` for a result shaped (rows,), (rows, K) or (rows, D, 2)."""
    if like.ndim <= 2:
        return values
    shaped: Tensor = values.unflatten(0, (like.shape[0], *like.shape[2:]))
    return shaped if values.ndim == 1 else shaped.movedim(like.ndim - 1, 1)


def flatten_target(preds: Tensor, target: Tensor, name: str) -> Tensor:
    """Return the target as (rows, columns), in the order of `flatten_outputs(preds)`."""
    if target.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch can do little with them
        target = target.long()
    if preds.ndim <= 2 and target.ndim == 1 and target.shape[0] == preds.shape[0]:
        return target.unsqueeze(1)
    if target.ndim == 0 or len(target) != len(preds):
        shapes = describe_shapes(preds, target, name)
        raise ShapeError(f"Expected one target for each row, but the lengths differ: {shapes}.")
    rows = (len(preds), *preds.shape[2:])
    columns = target.unsqueeze(1) if target.shape == rows else target
    if (len(columns), *columns.shape[2:]) != rows or columns.shape[1] == 0:
        raise ShapeError(
            f"Expected outputs (N, K, ...) with a target (N, ...), but "
            f"{describe_shapes(preds, target, name)}. If the classes come last, move them with "
            ".movedim(-1, 1)."
        )
    return flatten_outputs(columns, "target")


def describe_shapes(preds: Tensor, target: Tensor, name: str) -> str:
    return f"`{name}` is shaped {tuple(preds.shape)} and `target` {tuple(target.shape)}"
