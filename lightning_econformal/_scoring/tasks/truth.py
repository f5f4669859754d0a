"""A checked target, in the one form that serves every task."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from lightning_econformal._core.tensors import widest_float
from lightning_econformal._scoring.value_checks import InputFaults


@dataclass(frozen=True)
class WeightedTruth:
    """The points that each row's set should hold, and how much each point counts.

    A point is a true label, an annotator's vote, or a real value.

    Attributes:
        points: (rows, m) labels that are safe to index with, or real values.
        weights: (rows, m) shares that sum to 1, or None if all points count alike.
        keep: (rows,) which rows count, or None for all. Dropping rows would sync the device.
        faults: the results of the target's value checks, to be raised later.
    """

    points: Tensor
    weights: Tensor | None = None
    keep: Tensor | None = None
    faults: InputFaults = field(default_factory=dict)

    def average(self, at_points: Tensor) -> Tensor:
        """Return each row's weighted mean of (..., rows, m) values. One column keeps its dtype."""
        if self.weights is not None:
            return torch.where(self.weights > 0, at_points * self.weights, 0).sum(dim=-1)
        if at_points.shape[-1] == 1:
            return at_points.squeeze(-1)
        return at_points.mean(dim=-1, dtype=widest_float(at_points.device))

    def held_by(self, sets: Tensor) -> Tensor:
        """Return which points lie in their row's set (rows, K) or intervals (rows, D, 2)."""
        if self.points.is_floating_point():
            return (sets[..., 0] <= self.points) & (self.points <= sets[..., 1])
        return sets.gather(1, self.points)

    def classes(self) -> Tensor:
        """Return each point's class, (rows, m). The class of a real value is its column."""
        return column_numbers(self.points) if self.points.is_floating_point() else self.points

    def rows(self, index: Tensor) -> "WeightedTruth":
        """Return a copy of the rows at `index`."""
        weights = None if self.weights is None else self.weights.index_select(0, index)
        keep = None if self.keep is None else self.keep.index_select(0, index)
        return replace(self, points=self.points.index_select(0, index), weights=weights, keep=keep)

    def between(self, start: int, stop: int) -> "WeightedTruth":
        """Return a view of a run of rows."""
        weights = None if self.weights is None else self.weights[start:stop]
        keep = None if self.keep is None else self.keep[start:stop]
        return replace(self, points=self.points[start:stop], weights=weights, keep=keep)

    def drawn(self, uniforms: Tensor) -> "WeightedTruth":
        """Draw one point by its weight for each column of `uniforms`, which lie in [0, 1)."""
        weights = self.weights
        if weights is None:
            weights = torch.ones_like(self.points, dtype=torch.float32)
        edges = weights.cumsum(dim=1)
        columns = torch.searchsorted(edges, uniforms * edges[:, -1:], right=True)
        points = self.points.gather(1, columns.clamp_(max=edges.shape[1] - 1))
        return replace(self, points=points, weights=None)


def column_numbers(matrix: Tensor) -> Tensor:
    """Return 0, 1, 2, ... in every row of a matrix of this shape."""
    return torch.arange(matrix.shape[1], device=matrix.device).expand_as(matrix)


def shares_of(counts: Tensor) -> tuple[Tensor, Tensor]:
    """Return each row's counts as shares that sum to 1, and which rows have any count."""
    counts = counts.to(widest_float(counts.device))
    totals = counts.sum(dim=1, keepdim=True)
    return counts / torch.where(totals == 0, 1, totals), totals.squeeze(1) != 0
