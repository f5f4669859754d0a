"""Bring outputs and targets, in any accepted shape and dtype, to one row for each prediction."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional._value_checks import InputFaults, flagged
from lightning_econformal.functional.scores import AbsoluteResidual
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import (
    as_tensor,
    on_host,
    to_device,
    value_dtype,
    widest_float,
)

# Rounding may cost this share of the targets' spread before it counts as lost digits.
_ROUNDING_ALLOWED = 1e-5


class ShapeError(InputError):
    """The outputs and the target do not belong together."""


def flatten_outputs(outputs: Tensor, name: str = "preds") -> Tensor:
    """(N,), (N, K) or (N, K, ...) to (rows, K), where a lone output has K = 1."""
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


def flatten_rows(
    preds: Any, target: Any, settings: ScoreSettings, name: str = "preds"
) -> tuple[Tensor, Tensor]:
    """Check the shapes, and give outputs (rows, K) and a target (rows, columns) beside them."""
    preds, target = as_tensor(preds, name), as_tensor(target, "target")
    outputs = flatten_outputs(preds, name)
    if preds.ndim <= 2 and target.shape == preds.shape[:1]:
        columns = target.unsqueeze(1)
    else:
        columns = _flatten_target(preds, target, name)
    if problem := _column_problem(outputs.shape[1], columns.shape[1], settings):
        raise ShapeError(problem.format(shapes=_shapes(preds, target, name)))
    if columns.dtype in (torch.uint16, torch.uint32, torch.uint64):  # torch can do little with them
        columns = columns.long()
    if columns.device == outputs.device:
        return outputs, columns
    if settings.regression and widest_float(outputs.device) != torch.float64:
        # A whole number keeps its digits on the device, where `read_truth` looks at them.
        columns = columns.long() if _loses_digits(columns).any() else columns
    return outputs, to_device(columns, outputs.device)


def check_shapes(preds: Any, target: Any, settings: ScoreSettings) -> None:
    """Raise what `flatten_rows` would, without touching the values."""
    shaped = (torch.empty(values.shape, device="meta") for values in (preds, target))
    flatten_rows(next(shaped), next(shaped), settings)


def _shapes(preds: Tensor, target: Tensor, name: str) -> str:
    return f"`{name}` is shaped {tuple(preds.shape)} and `target` {tuple(target.shape)}"


def _flatten_target(preds: Tensor, target: Tensor, name: str) -> Tensor:
    if target.ndim == 0 or len(target) != len(preds):
        shapes = _shapes(preds, target, name)
        raise ShapeError(f"Expected one target for each row, but the lengths differ: {shapes}.")
    rows = (len(preds), *preds.shape[2:])
    columns = target.unsqueeze(1) if target.shape == rows else target
    if (len(columns), *columns.shape[2:]) != rows or columns.shape[1] == 0:
        raise ShapeError(
            f"Expected outputs (N, K, ...) with a target (N, ...), but "
            f"{_shapes(preds, target, name)}. If the classes come last, move them with "
            ".movedim(-1, 1)."
        )
    return flatten_outputs(columns, "target")


def _column_problem(outputs: int, columns: int, settings: ScoreSettings) -> str | None:
    if settings.regression:
        if isinstance(settings.score, AbsoluteResidual) and outputs != columns:
            return (
                f"The score {settings.score} is for regression with a target for each output, and "
                f"does not fit outputs with {outputs} column(s): {{shapes}}. For a low and a high "
                "quantile, pass score='quantile'."
            )
        if not isinstance(settings.score, AbsoluteResidual) and columns > 1:
            return f"The score {settings.score} takes one real target for each row, but {{shapes}}."
    elif settings.multilabel:
        if columns != outputs or outputs < 2:
            return "task='multilabel' needs outputs and a multi-hot target (N, K), but {shapes}."
    elif settings.target_type == "labels" and columns > 1:
        return (
            "Expected one label for each row, but {shapes}. Say what the columns mean: "
            "task='multilabel' if a row can have several labels, "
            "target_type='votes' if each is one annotator's label, "
            "target_type='distribution' if they are counts, probabilities or one-hot, or "
            "task='regression' if they are real values."
        )
    elif settings.target_type == "distribution" and columns != max(outputs, 2):
        return "target_type='distribution' needs a column for each class, but {shapes}."
    return None


@dataclass(frozen=True)
class WeightedTruth:
    """A checked target: the labels or values that a row's set should hold, and what each counts.

    Attributes:
        points: (rows, m) labels, made safe to index with; or real values, for regression.
        weights: (rows, m) shares that sum to 1, or None where all points count alike.
        keep: (rows,) which rows count, or None for all. Dropping rows would sync the device.
    """

    points: Tensor
    weights: Tensor | None = None
    keep: Tensor | None = None
    faults: InputFaults = field(default_factory=dict)

    def average(self, at_points: Tensor) -> Tensor:
        """Each row's mean of (..., rows, m) values. A lone column keeps its dtype."""
        if self.weights is not None:
            return torch.where(self.weights > 0, at_points * self.weights, 0).sum(dim=-1)
        if at_points.shape[-1] == 1:
            return at_points.squeeze(-1)
        return at_points.mean(dim=-1, dtype=widest_float(at_points.device))

    def held_by(self, sets: Tensor) -> Tensor:
        """Which points lie in their row's set (rows, K) or intervals (rows, D, 2)."""
        if self.points.is_floating_point():
            return (sets[..., 0] <= self.points) & (self.points <= sets[..., 1])
        return sets.gather(1, self.points)

    def classes(self) -> Tensor:
        """Each point's class, or for regression its column."""
        if self.points.is_floating_point():
            return torch.arange(self.points.shape[1], device=self.points.device).expand_as(
                self.points
            )
        return self.points

    def rows(self, index: Tensor) -> "WeightedTruth":
        weights, keep = (
            v if v is None else v.index_select(0, index) for v in (self.weights, self.keep)
        )
        return WeightedTruth(self.points.index_select(0, index), weights, keep, self.faults)

    def drawn(self, uniforms: Tensor) -> "WeightedTruth":
        """Draw one label for each column of `uniforms`, which lie in [0, 1)."""
        weights = self.weights
        if weights is None:
            weights = torch.ones_like(self.points, dtype=torch.float32)
        edges = weights.cumsum(dim=1)
        columns = torch.searchsorted(edges, uniforms * edges[:, -1:], right=True)
        points = self.points.gather(1, columns.clamp_(max=edges.shape[1] - 1))
        return replace(self, points=points, weights=None)


def read_truth(
    target: Tensor, num_classes: int, settings: ScoreSettings, counted: Tensor | None = None
) -> WeightedTruth:
    """Check a target that `flatten_rows` gave. Rows outside `counted` may hold anything."""
    if counted is not None and on_host(counted) and counted.all():
        counted = None
    if counted is not None:
        filler = settings.target_type == "distribution"
        target = torch.where(counted.unsqueeze(1), target, target.new_full((), filler))
    if settings.regression:
        truth = _read_values(target)
    elif settings.multilabel:
        truth = _read_multi_hot(target, settings.ignore_index)
    elif settings.target_type == "distribution":
        truth = _read_distribution(target)
    else:
        truth = _read_labels(target, num_classes, settings.ignore_index)
    if counted is None:
        return truth
    return replace(truth, keep=counted if truth.keep is None else truth.keep & counted)


def _read_values(target: Tensor) -> WeightedTruth:
    values = target.to(value_dtype(target))
    faults = flagged("non_finite_target", ~values.isfinite())
    if values.dtype != torch.float64 and target.dtype in (torch.int64, torch.int32):
        faults |= flagged("lost_digits", _loses_digits(target))
    return WeightedTruth(values, faults=faults)


def _loses_digits(values: Tensor) -> Tensor:
    errors = (values.float().to(values.dtype) - values).abs()
    spread = values.max() - values.min() if values.numel() else 0
    return errors > _ROUNDING_ALLOWED * spread


def _read_labels(target: Tensor, num_classes: int, ignore_index: int | None) -> WeightedTruth:
    labels, faults = target.long(), InputFaults()
    if target.is_floating_point():
        faults |= flagged("fractional_label", labels != target)
    weights = keep = None
    if ignore_index is not None:
        present = labels != ignore_index
        labels = labels * present
        weights, keep = _shares(present) if labels.shape[1] > 1 else (None, present.squeeze(1))
    if labels.numel():
        lowest, highest = labels.aminmax()
        if not (on_host(labels) and int(lowest) >= 0 and int(highest) < num_classes):
            faults |= {"highest_label": highest, "negated_lowest_label": -lowest}
            labels = labels.clamp(0, num_classes - 1)
    return WeightedTruth(labels, weights, keep, faults)


def _read_multi_hot(target: Tensor, ignore_index: int | None) -> WeightedTruth:
    positive, negative = target == 1, target == 0
    if ignore_index is not None:
        negative = negative | (target.float() == ignore_index)
    faults = flagged("not_multi_hot", ~(positive | negative))
    return WeightedTruth(_every_label(target), *_shares(positive), faults)


def _read_distribution(target: Tensor) -> WeightedTruth:
    weights, keep = _shares(target)
    faults = (
        flagged("non_finite_target", ~target.isfinite())
        | flagged("negative_count", target < 0)
        | flagged("no_votes", ~keep)
    )
    return WeightedTruth(_every_label(target), weights, faults=faults)


def _every_label(target: Tensor) -> Tensor:
    return torch.arange(target.shape[1], device=target.device).expand_as(target)


def _shares(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's counts as shares, and which rows have any."""
    counts = counts.to(widest_float(counts.device))
    totals = counts.sum(dim=1, keepdim=True)
    return counts / torch.where(totals == 0, 1, totals), totals.squeeze(1) != 0


Truth = WeightedTruth  # a released name
