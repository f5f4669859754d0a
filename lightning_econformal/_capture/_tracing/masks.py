"""Which rows count, where a step masks the losses of its rows, or the outputs that enter a loss."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from lightning_econformal._capture._tracing import operations
from lightning_econformal._capture._tracing.layout import axis_before, has_cells, has_labels
from lightning_econformal._capture._tracing.losses import Call, LossComparison, Priority, redone
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect
from lightning_econformal._capture._tracing.provenance import Origin, Traced, tensor_arguments

_REDUCING = ("sum", "mean", "nansum", "nanmean", "amax", "all", "any", "prod", "logsumexp", "norm")
_REORDERING = ("sort", "flip", "roll")
_ONLY_LOOKING = ("isnan", "isinf", "isfinite", *operations.SHAPE_ONLY)
# Data that meets a loss in one of these leaves no row out.
_KEEPING_ROWS = (
    *("add", "radd", "sub", "rsub", "div", "truediv", "divide", "pow", "clamp", "or", "where"),
    *("max", "min", "maximum", "minimum", "stack", "cat", "copy", "setitem", "expand_as"),
    *("index_add", "scatter_add", "scatter_reduce", "bincount", *operations.COMPARISONS),
)
# Stands for a selection by Python's own numbers, which have no history.
UNKNOWN_DATA: Origin = ()


@dataclass(eq=False)
class _Losses:
    """How a tensor that was made from a comparison's losses lines up with its target.

    Attributes:
        whole: a shape that holds the target's entries in their order, or None if that is lost.
        reduced: `whole`, with 1 for each axis that has been summed over.
        kept: for each entry of the target, whether it still counts. None means that all do.
        has_successor: whether another tensor was made from this one.
    """

    whole: tuple[int, ...] | None
    reduced: tuple[int, ...]
    kept: Tensor | None
    has_successor: bool = False

    def keep_only(self, mask: Tensor, shape: torch.Size) -> None:
        """Apply a mask that broadcasts to `shape`, which is that of the tensor itself."""
        assert self.whole is not None
        kept = mask.expand(shape).reshape(self.reduced).expand(self.whole).flatten()
        self.kept = kept if self.kept is None else self.kept & kept.to(self.kept.device)


class RowLosses:
    """Follows the losses of each comparison through the step, to see which rows count.

    Masks that follow one another must all keep a row. A row counts if any use of the losses does.
    """

    def __init__(self) -> None:
        self._by_tensor = WeakIdKeyDictionary()
        self._all: dict[int, list[_Losses]] = {}
        self._unplaced: dict[int, set[Origin]] = {}
        self._comparisons: dict[int, LossComparison] = {}

    def add(self, number: int, comparison: LossComparison, losses: Tensor) -> None:
        """Start to follow the result of a comparison."""
        if not losses.ndim:
            return
        target = comparison.target.tensor
        start = _Losses(None, (), None)
        if losses.numel() == target.numel():
            start = _Losses(tuple(losses.shape), tuple(losses.shape), None)
        elif comparison.axis is not None and has_cells(comparison):
            start = _summed(_Losses(target.shape, target.shape, None), target, [comparison.axis])
        self._comparisons[number] = comparison
        self._all[number] = [start]
        self._unplaced[number] = set()
        self._by_tensor[losses] = self._by_tensor.get(losses, {}) | {number: start}

    def applied_to(self, number: int, comparison: LossComparison) -> list[LossComparison]:
        """Return the comparison with its mask. A weaker copy has any mask of a side statistic."""
        uses = [one.kept for one in self._all.get(number, ()) if not one.has_successor]
        comparison = replace(comparison, unplaced=frozenset(self._unplaced.get(number, ())))
        masks = [kept for kept in uses if kept is not None]
        if not masks:
            return [comparison]
        mask = torch.stack([kept.to(masks[0].device) for kept in masks]).any(dim=0)
        masked = with_mask(comparison, mask)
        if len(masks) == len(uses):
            return [masked]
        return [comparison, replace(masked, priority=Priority.ARITHMETIC)]

    def note_read_in_python(self, tensor: Tensor) -> None:
        """Note that the step took a loss for each position to Python, where it may mask them."""
        for number, losses in self._by_tensor.get(tensor, {}).items():
            target = self._comparisons[number].target.root
            is_flattened = target.ndim > 1 and tensor.numel() > len(target)
            if losses.kept is None and (tensor.ndim > 1 or is_flattened):
                self._unplaced[number].add(UNKNOWN_DATA)

    def follow(self, call: Call, results: list[Tensor]) -> None:
        """Note an operation, after its results have been given their history."""
        if not self._all or call.name in _ONLY_LOOKING:
            return
        given = tensor_arguments(call.args, call.kwargs)
        if call.name == "expand_as" or operations.effect_of(call.name, call.args) in LAYOUT:
            given = given[:1]
        followed = [
            (one, number, losses)
            for one in given
            for number, losses in self._by_tensor.get(one, {}).items()
        ]
        for result in results if followed else ():
            successors: dict[int, _Losses] = {}
            for tensor, number, losses in followed:
                if number not in call.provenance.of(result).history.compared:
                    continue
                losses.has_successor = True
                successor = self._successor(call, tensor, number, losses, result)
                if number in successors:
                    successor = _joined(successors[number], successor, call.name)
                successors[number] = successor
            for number, successor in successors.items():
                self._all[number].append(successor)
            self._by_tensor[result] = successors if result.ndim else {}

    def _successor(
        self, call: Call, tensor: Tensor, number: int, losses: _Losses, result: Tensor
    ) -> _Losses:
        after = _Losses(losses.whole, losses.reduced, losses.kept)
        effect = operations.effect_of(call.name, call.args)
        is_same_size = result.numel() == tensor.numel()
        if call.name in ("getitem", "masked_select") and effect is not Effect.RESHAPE:
            self._select(call, tensor, number, after)
            return _Losses(None, (), after.kept)
        if (found := operations.mask_of(call.name, call.args, tensor)) is not None:
            mask, inverted = found
            if self._is_mask(call, tensor, number, mask):
                if after.whole is not None and (is_same_size or call.name == "dot"):
                    after.keep_only(mask == 0 if inverted else mask != 0, tensor.shape)
                else:
                    self._unplaced[number] |= call.provenance.of(mask).history.sources
        elif call.name not in _KEEPING_ROWS and effect not in (Effect.CAST, Effect.RESHAPE):
            for other in _data_in(call):
                self._unplaced[number] |= other.history.sources
        if call.name in _REDUCING and result.ndim:
            axes = call.value(1, "dim", "axis")
            return _summed(after, tensor, [axes] if isinstance(axes, int) else axes)
        keeps_order = is_same_size and effect is not Effect.PERMUTE and call.name not in _REORDERING
        return after if keeps_order else _Losses(None, (), after.kept)

    def _is_mask(self, call: Call, tensor: Tensor, number: int, mask: Tensor) -> bool:
        history = call.provenance.of(mask).history
        if history.learned or not mask.ndim:
            return False
        comparison = self._comparisons[number]
        truth = comparison.target.history.origins
        if comparison.family == "binary" and history.origins and history.origins <= truth:
            return False  # the target weighs its own positives and negatives
        if comparison.family == "binary" and comparison.name.endswith("(mul)"):
            # In p × a × b, either of a and b could be the target.
            is_other_data = not history.sources <= comparison.target.history.sources
            if is_other_data and mask.shape == comparison.target.tensor.shape:
                self._unplaced[number] |= history.sources
        others = [one for one in tensor_arguments(call.args, {}) if one is not tensor]
        return not any(call.provenance.of(one).history.learned for one in others)

    def _select(self, call: Call, tensor: Tensor, number: int, after: _Losses) -> None:
        index = call.value(1, "mask")
        parts = index if isinstance(index, tuple) else (index,)
        tensors = [call.provenance.of(part) for part in parts if isinstance(part, Tensor)]
        if any(one.history.learned for one in tensors):  # such as the hardest rows
            return
        if after.whole is None:
            self._unplaced[number].update(*(one.history.sources for one in tensors))
            if any(isinstance(part, slice) and part.stop is not None for part in parts):
                self._unplaced[number].add(UNKNOWN_DATA)
        elif call.name == "masked_select":
            after.keep_only(index, tensor.shape)
        else:
            chosen = torch.zeros_like(tensor, dtype=torch.bool)
            chosen[index] = True
            after.keep_only(chosen, tensor.shape)


def _data_in(call: Call) -> list[Traced]:
    given = map(call.provenance.of, tensor_arguments(call.args, call.kwargs))
    return [one for one in given if one.tensor.ndim and not one.history.learned]


def _joined(first: _Losses, second: _Losses, name: str) -> _Losses:
    """Return the result of an operation on two tensors that come from the same losses."""
    masks = [one.kept for one in (first, second) if one.kept is not None]
    if len(masks) == 2:
        first.kept = masks[0] & masks[1] if name in operations.PRODUCTS else masks[0] | masks[1]
    else:
        first.kept = masks[0] if masks and name in operations.PRODUCTS else None
    return first


def _summed(losses: _Losses, tensor: Tensor, axes: object) -> _Losses:
    """Return how `tensor` lines up with the target once it is summed over `axes`."""
    whole, reduced = losses.whole, losses.reduced
    if whole is not None and tensor.numel() == math.prod(whole):
        whole = reduced = tuple(tensor.shape)
    own = [axis for axis, size in enumerate(tensor.shape) if size != 1]
    places = [axis for axis, size in enumerate(reduced) if size != 1]
    lines_up = [tensor.shape[axis] for axis in own] == [reduced[place] for place in places]
    if whole is None or not lines_up or not isinstance(axes, (list, tuple)):
        return _Losses(None, (), losses.kept)
    summed = {axis % tensor.ndim for axis in axes}
    gone = {place for axis, place in zip(own, places, strict=True) if axis in summed}
    left = tuple(1 if place in gone else size for place, size in enumerate(reduced))
    return _Losses(whole, left, losses.kept)


def with_mask(comparison: LossComparison, mask: Tensor) -> LossComparison:
    """Return the comparison with only those of its targets that the flat `mask` keeps."""
    earlier = comparison.mask
    return replace(comparison, mask=mask if earlier is None else earlier & mask.to(earlier.device))


def with_entering_mask(comparison: LossComparison) -> LossComparison:
    """Return the comparison without the rows that one mask zeroed on both of its sides."""
    stages = comparison.outputs.chain([Effect.CAST, Effect.RESHAPE, Effect.PERMUTE])
    factor, shape = stages[-1].history.factor, stages[-1].tensor.shape
    if factor is None or comparison.picked is not None:
        return comparison
    mask = factor.mask.tensor
    kept = (mask == 0 if factor.inverted else mask != 0).expand(shape)
    if comparison.axis is not None:
        axis = axis_before(stages, comparison.axis)
        if axis is None or kept.stride(axis):  # it masks classes, which is part of the model
            return comparison
    kept = redone(stages, kept)
    if comparison.axis is not None and has_labels(comparison):
        kept = kept.select(comparison.axis, 0)
    elif not has_cells(comparison):
        return comparison
    truth = comparison.target.history
    if not factor.mask.history.sources <= truth.origins | truth.loose_origins:
        return replace(comparison, zeroed=kept.flatten())
    if any(stage.tensor.dtype == torch.bool for stage in factor.mask.chain(LAYOUT)):
        comparison = replace(comparison, outputs=_made_from(stages, factor.unmasked))
    return with_mask(comparison, kept.flatten())


def _made_from(stages: list[Traced], start: Traced) -> Traced:
    """Return the first tensor of a chain, as if `start` had been its last."""
    for stage in reversed(stages[:-1]):
        assert stage.history.link is not None
        link = stage.history.link._replace(parent=start)
        start = Traced(stage.tensor, replace(start.history, link=link, factor=None))
    return start
