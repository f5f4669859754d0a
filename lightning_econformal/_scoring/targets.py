"""Bring outputs and targets, in any accepted shape and dtype, to one row for each prediction."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.shapes import (
    ShapeError,
    describe_shapes,
    flatten_outputs,
    flatten_target,
    unflatten,
)
from lightning_econformal._core.tensors import as_tensor, on_host
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.tasks.truth import WeightedTruth

__all__ = [
    "ShapeError",
    "WeightedTruth",
    "check_shapes",
    "flatten_outputs",
    "flatten_rows",
    "read_truth",
    "unflatten",
]


def flatten_rows(
    preds: Any, target: Any, settings: ScoreSettings, name: str = "preds"
) -> tuple[Tensor, Tensor]:
    """Check the shapes, and return outputs (rows, K) and a target (rows, columns) on one device."""
    preds = as_tensor(preds, name)
    target = as_tensor(target, "target")
    outputs = flatten_outputs(preds, name)
    columns = flatten_target(preds, target, name)
    task = settings.task_rules
    if problem := task.shape_problem(outputs.shape[1], columns.shape[1], settings):
        raise ShapeError(problem.format(shapes=describe_shapes(preds, target, name)))
    if columns.device != outputs.device:
        columns = task.move_target(columns, outputs.device)
    return outputs, columns


def check_shapes(preds: Any, target: Any, settings: ScoreSettings) -> None:
    """Raise what `flatten_rows` would, without touching the values."""
    shaped = (torch.empty(values.shape, device="meta") for values in (preds, target))
    flatten_rows(next(shaped), next(shaped), settings)


def read_truth(
    target: Tensor, num_classes: int, settings: ScoreSettings, counted: Tensor | None = None
) -> WeightedTruth:
    """Return a target from `flatten_rows` as points. Rows outside `counted` may hold anything."""
    if counted is None or (on_host(counted) and counted.all()):
        return settings.task_rules.read_truth(target, num_classes, settings)
    valid_filler = target.new_full((), settings.target_type == "distribution")
    target = torch.where(counted.unsqueeze(1), target, valid_filler)
    truth = settings.task_rules.read_truth(target, num_classes, settings)
    return replace(truth, keep=counted if truth.keep is None else truth.keep & counted)
