"""Bring outputs and targets, in any accepted shape and dtype, to one row for each prediction."""

from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional.input_faults import InputFaults
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import as_tensor, to_device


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
    """Undo `flatten_outputs(like)` for a result shaped (rows,) or (rows, K)."""
    if like.ndim <= 2:
        return values
    shaped: Tensor = values.unflatten(0, (like.shape[0], *like.shape[2:]))
    return shaped if values.ndim == 1 else shaped.movedim(-1, 1)


def flatten_rows(
    preds: Any, target: Any, settings: ScoreSettings, name: str = "preds"
) -> tuple[Tensor, Tensor]:
    """Check the shapes, and give outputs (rows, K) and a target (rows, columns) beside them."""
    preds, target = as_tensor(preds, name), as_tensor(target, "target")
    outputs = flatten_outputs(preds, name)
    one_each = preds.ndim <= 2 and target.shape == preds.shape[:1]
    if one_each and settings.target_type != "distribution":
        return outputs, to_device(_widen_unsigned(target), outputs.device).unsqueeze(1)
    shapes = f"`{name}` is shaped {tuple(preds.shape)} and `target` {tuple(target.shape)}"
    if target.ndim == 0 or len(target) != len(preds):
        raise ShapeError(f"Expected one target for each row, but the lengths differ: {shapes}.")
    rows = (len(preds), *preds.shape[2:])
    if target.shape == rows and preds.ndim > 2:
        target = target.unsqueeze(1)
    if (len(target), *target.shape[2:]) != rows or target.shape[1:2] == (0,):
        raise ShapeError(
            f"Expected outputs (N, K, ...) with a target (N, ...), but {shapes}. "
            "If the classes come last, move them with .movedim(-1, 1)."
        )
    target = flatten_outputs(target, "target")
    _check_columns(outputs.shape[1], target.shape[1], settings, shapes)
    return outputs, to_device(_widen_unsigned(target), outputs.device)


def _widen_unsigned(target: Tensor) -> Tensor:
    # Torch has few operations for these.
    return target.long() if target.dtype in (torch.uint16, torch.uint32, torch.uint64) else target


def _check_columns(outputs: int, columns: int, settings: ScoreSettings, shapes: str) -> None:
    if settings.regression and columns > 1:
        raise ShapeError(f"Regression takes one real target for each row, but {shapes}.")
    if settings.target_type == "labels" and columns > 1:
        raise ShapeError(
            f"Expected one label for each row, but {shapes}. Say what the columns mean: "
            "target_type='votes' if each is one annotator's label, or "
            "target_type='distribution' if they are counts, probabilities or one-hot."
        )
    if settings.target_type == "distribution" and columns != max(outputs, 2):
        raise ShapeError(f"target_type='distribution' needs a column for each class, but {shapes}.")


@dataclass(frozen=True)
class WeightedTruth:
    """A checked target.

    Attributes:
        points: (rows, m) labels, made safe to index with; or real values, for regression.
            For a distribution, every label.
        weights: (rows, m) shares that sum to 1, or None where all points count alike.
        keep: (rows,) which rows count, or None for all. Dropping rows would sync the device.
    """

    points: Tensor
    weights: Tensor | None = None
    keep: Tensor | None = None
    findings: InputFaults = field(default_factory=dict)

    def average(self, at_points: Tensor) -> Tensor:
        """Each row's mean of values shaped like `points`. A lone column keeps its dtype."""
        if self.weights is not None:
            return (at_points * self.weights).sum(dim=1)
        return at_points.squeeze(1) if at_points.shape[1] == 1 else at_points.float().mean(dim=1)

    def covered(self, sets: Tensor) -> Tensor:
        """The share of each row's truth that its set or interval holds."""
        if self.points.is_floating_point():
            values = self.points.squeeze(1).to(sets.dtype)
            return (sets[:, 0] <= values) & (values <= sets[:, 1])
        return self.average(sets.gather(1, self.points))

    def drawn(self, uniforms: Tensor) -> "WeightedTruth":
        """Draw one label for each column of `uniforms`, which lie in [0, 1)."""
        weights = self.weights
        if weights is None:
            weights = torch.ones_like(self.points, dtype=torch.float32)
        edges = weights.cumsum(dim=1)
        columns = torch.searchsorted(edges, uniforms * edges[:, -1:], right=True)
        points = self.points.gather(1, columns.clamp_(max=edges.shape[1] - 1))
        return replace(self, points=points, weights=None)


def read_truth(target: Tensor, num_classes: int, settings: ScoreSettings) -> WeightedTruth:
    """Check a target that `flatten_rows` gave."""
    if settings.regression:
        values = target if target.dtype == torch.float64 else target.float()
        return WeightedTruth(values, findings={"non_finite_target": ~values.isfinite().all()})
    if settings.target_type == "distribution":
        return _read_distribution(target.float())
    findings: InputFaults = {}
    labels = target.long()
    if target.is_floating_point():
        findings["fractional_label"] = (labels != target).any()
    weights = keep = None
    if settings.ignore_index is not None:
        present = labels != settings.ignore_index
        if settings.target_type == "votes":
            findings["no_votes"] = ~present.any(dim=1).all()
            labels, weights = _repeat_present_votes(labels, present)
        else:
            keep = present.squeeze(1)
            labels = labels * present
    if labels.numel():
        lowest, findings["highest_label"] = labels.aminmax()
        findings["negated_lowest_label"] = -lowest
    return WeightedTruth(labels.clamp(0, num_classes - 1), weights, keep, findings)


def _read_distribution(counts: Tensor) -> WeightedTruth:
    totals = counts.sum(dim=1, keepdim=True)
    findings = {
        "non_finite_target": ~totals.isfinite().all(),
        "negative_count": (counts < 0).any(),
        "no_votes": (totals == 0).any(),
    }
    labels = torch.arange(counts.shape[1], device=counts.device).expand_as(counts)
    return WeightedTruth(labels, counts / totals, findings=findings)


def _repeat_present_votes(votes: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Fill a row's missing votes with its other votes, in turn. The repeats carry no weight."""
    given = present.sum(dim=1, keepdim=True).clamp(min=1)
    columns = torch.arange(votes.shape[1], device=votes.device)
    present_first = (~present).to(torch.uint8).argsort(dim=1, stable=True)
    filled = (votes * present).gather(1, present_first.gather(1, columns % given))
    return filled, (columns < given).float() / given


Truth = WeightedTruth  # a released name
