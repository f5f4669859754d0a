"""Give outputs and truth one row for each example, however the step flattened or masked them.

A loss pairs each row of the outputs with a row of the truth. So the truth's way back to the batch
says which example every row belongs to.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_econformal._capture._tracing.losses import (
    LossComparison,
    Priority,
    cell_numbers,
    redone,
)
from lightning_econformal._capture._tracing.meaning import feature_axis
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect
from lightning_econformal._capture._tracing.provenance import Traced

TRUTH_EFFECTS = (*LAYOUT, Effect.POINTWISE)


@dataclass(frozen=True)
class Layout:
    """How to pair two tensors whose rows are in the same order.

    Attributes:
        pairing: "labels" for a label to each row of classes, "cells" for a truth to each output,
            or "given" to leave the shapes to the caller.
        axis: that of the classes, in the outputs for "labels" and else in the truth.
        lone: whether each cell is a position with one output, as in a binary mask.
        flat: whether every axis after the first makes up the columns, as in a forecast (N, D, 1).
        width: of the outputs, by which a squeezed batch of one row is known.
    """

    pairing: str = "given"
    axis: int = 1
    lone: bool = False
    flat: bool = False
    width: int | None = None

    def arrange_outputs(self, outputs: Tensor) -> Tensor:
        if outputs.ndim == 1 and len(outputs) == self.width:
            return outputs.unsqueeze(0)
        if self.flat:
            return outputs.flatten(1)
        return outputs if self.axis == 1 or outputs.ndim <= 2 else outputs.movedim(self.axis, 1)

    def fits(self, outputs: Tensor, target: Tensor) -> bool:
        if self.pairing == "labels":
            has_axis = -outputs.ndim <= self.axis < outputs.ndim
            return has_axis and outputs.numel() == target.numel() * outputs.shape[self.axis]
        return self.pairing == "given" or outputs.numel() == target.numel()

    def arrange(self, outputs: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        if self.pairing == "given":
            if target.shape[:1] == (1,) and outputs.shape[:1] != (1,):  # one row, squeezed
                outputs = outputs.unsqueeze(0)
            return self.arrange_outputs(outputs), target
        if self.pairing == "cells":
            return self._cells(outputs.reshape(target.shape)), self._cells(target)
        if outputs.ndim == 2 and self.axis in (1, -1) and target.shape == outputs.shape[:1]:
            return outputs, target
        rows = outputs.movedim(self.axis, -1)
        if rows.shape[:-1] != target.shape or not target.ndim:
            target = target.reshape(
                *target.shape[:1] or (1,), *(n for n in target.shape[1:] if n != 1)
            )
        return rows.reshape(*target.shape, rows.shape[-1]).movedim(-1, 1), target

    def _cells(self, values: Tensor) -> Tensor:
        values = self.arrange_outputs(torch.atleast_1d(values))
        while values.ndim > 2 and values.shape[-1] == 1 and values.shape[1] != 1:
            values = values.squeeze(-1)
        return values.unsqueeze(1) if self.lone and values.shape[1:2] not in ((), (1,)) else values


def axis_before(stages: list[Traced], axis: int) -> int | None:
    """Return where `axis` of a chain's first tensor lies in its last.

    Returns None if the other axes changed their order on the way.
    """
    for stage in stages[:-1]:
        link, shape = stage.history.link, stage.tensor.shape
        assert link is not None
        before = link.parent.tensor.shape
        axis = axis % len(shape)
        if link.effect is Effect.PERMUTE:
            marked = torch.empty(list(range(2, len(before) + 2)), device="meta")
            order = [size - 2 for size in link.redo(marked).shape]
            axis = order.pop(axis)
            if order != sorted(order):
                return None
        elif link.effect is Effect.SELECT_ROWS:
            axis += len(before) - len(shape)
        else:
            inner = (shape[axis], math.prod(shape[axis + 1 :]))
            places = [
                i for i in range(len(before)) if (before[i], math.prod(before[i + 1 :])) == inner
            ]
            if not places:
                return None
            axis = places[-1]
    return _from_the_end(axis, stages[-1].tensor.ndim)


def _from_the_end(axis: int, ndim: int) -> int:
    """Return -1 for the last axis, which stays right if a batch of one row is squeezed."""
    return -1 if axis % ndim == ndim - 1 else axis % ndim


def has_labels(comparison: LossComparison) -> bool:
    """Return whether the truth is one label for each row of classes."""
    if comparison.axis is None or not comparison.outputs.tensor.ndim:
        return False
    rows = comparison.outputs.tensor.numel() // max(
        comparison.outputs.tensor.shape[comparison.axis], 1
    )
    return comparison.target.tensor.numel() == (
        rows if comparison.picked is None else len(comparison.picked)
    )


def has_cells(comparison: LossComparison) -> bool:
    """Return whether the truth has a value for each output."""
    cells = comparison.outputs.tensor if comparison.picked is None else comparison.picked
    return comparison.target.tensor.numel() == cells.numel()


def layout_of(
    comparison: LossComparison, outputs: list[Traced], target_kind: str | None
) -> Layout | None:
    """Return how the last of `outputs` pairs with the truth as the batch held it, or None."""
    if has_labels(comparison):
        assert comparison.axis is not None
        axis = axis_before(outputs, comparison.axis)
        return None if axis is None else Layout("labels", axis)
    if comparison.axis is not None:
        axis = axis_before(comparison.target.chain(TRUTH_EFFECTS), comparison.axis)
        return None if axis is None else Layout("cells", axis)
    if target_kind == "multi_hot":
        shape = comparison.target.chain(TRUTH_EFFECTS)[-1].tensor.shape
        axis = feature_axis(outputs[-1].history.features, shape) if len(shape) > 2 else None
        return Layout("cells", axis or 1)
    return Layout("cells", lone=comparison.family == "binary" and _has_one_channel(comparison))


def _has_one_channel(comparison: LossComparison) -> bool:
    """Return whether the model gave one output at each position, as in (N, T, 1)."""
    shapes = [stage.tensor.shape for stage in comparison.outputs.chain([*LAYOUT, Effect.SIGMOID])]
    return any(len(shape) > 2 and 1 in (shape[1], shape[-1]) for shape in shapes)


def _has_columns_with_gaps(comparison: LossComparison, target: Tensor) -> bool:
    """Return whether masked real targets (N, D) are D targets, each with a threshold of its own.

    Otherwise they are positions of a sequence, whose length may change from batch to batch.
    """
    if comparison.family != "values" or target.ndim != 2:
        return False
    is_a_forecast = comparison.priority < Priority.LOSS and comparison.mask is not None
    return is_a_forecast or not _has_one_channel(comparison)


def restore_rows(
    comparison: LossComparison, outputs: list[Traced], target_kind: str | None
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the last of `outputs` and the truth by example, and a mask of what was scored."""
    preds, target, counted = _by_example(comparison, outputs, target_kind, comparison.target.tensor)
    if comparison.mask is None:
        return preds, target, counted
    kept = _by_example(
        comparison, outputs, target_kind, comparison.mask.view(comparison.target.tensor.shape)
    )[1]
    if has_labels(comparison) or kept.ndim == 1:
        return preds, target, kept
    if kept.shape[1] > 1 and _has_columns_with_gaps(comparison, target):
        return preds, target, kept
    if kept.shape[1] == 1 or target_kind == "multi_hot" or comparison.axis is not None:
        return preds, target * kept if target_kind == "multi_hot" else target, kept.any(dim=1)
    return preds.unsqueeze(1), target.unsqueeze(1), kept  # each cell is a position


def _by_example(
    comparison: LossComparison, outputs: list[Traced], target_kind: str | None, values: Tensor
) -> tuple[Tensor, Tensor, Tensor | None]:
    """Return the outputs and `values` by example. `values` are shaped like the loss's target."""
    truth = comparison.target.chain(TRUTH_EFFECTS)
    seen = redone(outputs, outputs[-1].tensor)
    labelled = has_labels(comparison)
    if comparison.axis is not None and labelled:
        rows = seen.movedim(comparison.axis, -1).reshape(-1, seen.shape[comparison.axis])
        layout: Layout | None = Layout("labels", -1)
    else:
        rows = seen.reshape(-1, 1)
        layout = layout_of(comparison, outputs, target_kind)
    rows = (
        rows
        if comparison.picked is None
        else rows.index_select(0, comparison.picked.to(rows.device))
    )
    shape = truth[-1].tensor.shape
    if layout is None or values.numel() > shape.numel():  # the loss's own rows are all there is
        axis = -1 if labelled else comparison.axis or 1
        return *Layout("labels" if labelled else "cells", axis).arrange(rows, values), None
    moved = {stage.effect for stage in truth[:-1]}
    if not moved & {Effect.PERMUTE, Effect.SELECT_ROWS}:
        return *layout.arrange(rows, values.reshape(shape)), None
    places = cell_numbers(truth)
    cells = shape.numel()
    rows = _put_back(rows, places, cells)
    target = _put_back(values.flatten(), places, cells).view(shape)
    if Effect.SELECT_ROWS not in moved:
        return *layout.arrange(rows, target), None
    counted = _put_back(torch.ones_like(places, dtype=torch.bool), places, cells)
    if labelled:
        return *layout.arrange(rows, target), counted
    whole_rows = any(s.effect is Effect.SELECT_ROWS and s.tensor.ndim > 1 for s in truth[:-1])
    if not whole_rows and _has_columns_with_gaps(comparison, target):
        return *layout.arrange(rows, target), counted.view(shape)
    if (
        not whole_rows and target_kind != "multi_hot"
    ):  # single cells were chosen: each is a position
        layout = Layout("cells", lone=True)
    elif not whole_rows and (unmasked := outputs[-1].tensor).shape == shape:
        rows = unmasked
    preds, target = layout.arrange(rows, target)
    scored = layout.arrange(counted, counted.view(shape))[0]
    return preds, target, scored if scored.ndim == 1 else scored.any(dim=1)


def _put_back(rows: Tensor, places: Tensor, count: int) -> Tensor:
    """Return `count` rows of zeros, with `rows` at their `places`."""
    return rows.new_zeros(count, *rows.shape[1:]).index_put_((places.to(rows.device),), rows)
