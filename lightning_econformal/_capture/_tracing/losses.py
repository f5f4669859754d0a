"""What an operation says was scored. One entry in `READERS` teaches a new loss."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._capture._tracing.operations import LAYOUT, Effect
from lightning_econformal._capture._tracing.provenance import Origin, Provenance, Traced

_SQUASHED = (Effect.SOFTMAX, Effect.LOG_SOFTMAX, Effect.SIGMOID, Effect.LOG_SIGMOID)


class Priority(IntEnum):
    """How much a comparison counts. Weaker ones matter only where there is no stronger."""

    ARITHMETIC = 0
    METRIC = 1
    LOSS = 2


@dataclass(frozen=True)
class LossComparison:
    """One comparison of outputs with a truth.

    Attributes:
        family: "classes", "binary" or "values".
        axis: that of the classes in the outputs.
        inputs: "logits" or "probs", if the operation says which it takes.
        picked: the rows of the outputs that met the target, where an argmax came between.
        mask: for each target, whether its loss was kept, if the step masked the losses.
        zeroed: for each target, false if a mask zeroed its outputs but left the target alone.
        unplaced: data that met the losses, in a way that could not be traced back to rows.
        is_reused: whether the result is no loss, but went into one.
        in_network: whether a network's own `forward` made it, and not the step.
        overwritten: whether the step later wrote to these tensors, so that they are copies.
    """

    name: str
    priority: Priority
    family: str
    outputs: Traced
    target: Traced
    axis: int | None = None
    inputs: str | None = None
    ignore_index: int | None = None
    picked: Tensor | None = None
    mask: Tensor | None = None
    zeroed: Tensor | None = None
    unplaced: frozenset[Origin] = frozenset()
    is_reused: bool = False
    in_network: bool = False
    overwritten: bool = False

    @property
    def leaves_rows_out(self) -> bool:
        """Whether the step masked or selected the rows that it compared."""
        stages = self.target.chain([*LAYOUT, Effect.POINTWISE])
        return self.mask is not None or any(s.effect is Effect.SELECT_ROWS for s in stages)


@dataclass(frozen=True)
class Call:
    """An operation's arguments, however they were passed."""

    name: str
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    provenance: Provenance

    def value(self, place: int, *names: str) -> Any:
        if place < len(self.args):
            return self.args[place]
        return next((self.kwargs[name] for name in names if name in self.kwargs), None)

    def traced(self, place: int, *names: str) -> Traced | None:
        value = self.value(place, *names)
        if isinstance(value, (list, tuple)) and value:  # such as (target, weights)
            value = value[0]
        return self.provenance.of(value) if isinstance(value, Tensor) else None

    def pair(self) -> tuple[Traced, Traced] | None:
        """Return the first two arguments as outputs and truth, in whichever order they came."""
        first = self.traced(0, "input", "preds", "y_pred")
        second = self.traced(1, "target", "other", "y_true")
        if first is None or second is None:
            return None
        swapped = second.history.learned and not first.history.learned
        return (second, first) if swapped else (first, second)


Reader = Callable[[Call], LossComparison | None]


def _loss(family: str, inputs: str | None = None, axis: int = 1) -> Reader:
    def read(call: Call) -> LossComparison | None:
        if (pair := call.pair()) is None:
            return None
        class_axis = None if family != "classes" else axis if pair[0].tensor.ndim > 1 else 0
        ignored = call.kwargs.get("ignore_index")
        comparison = LossComparison(
            call.name, Priority.LOSS, family, *pair, class_axis, inputs, ignored
        )
        return _weighted(comparison, call.kwargs.get("weight"))

    return read


def _weighted(comparison: LossComparison, weight: Any) -> LossComparison:
    """Return the comparison without the targets to which its loss gives a weight of 0."""
    target = comparison.target.tensor
    if not isinstance(weight, Tensor):
        return comparison
    if comparison.family != "classes":
        return replace(comparison, mask=(weight != 0).expand(target.shape).flatten())
    if target.is_floating_point() or weight.all():
        return comparison
    labels = target.flatten().long().clamp(0, len(weight) - 1)
    return replace(comparison, mask=weight.index_select(0, labels) != 0)


def _divergence(call: Call) -> LossComparison | None:
    if call.kwargs.get("log_target") or (pair := call.pair()) is None:
        return None
    return LossComparison(
        call.name, Priority.LOSS, "classes", *pair, _softmax_axis(pair[0]), "logits"
    )


def _softmax_axis(outputs: Traced) -> int:
    link = outputs.chain([Effect.CAST, Effect.LOG, Effect.EXP])[-1].history.link
    return 1 if link is None or link.axis is None else link.axis


def _by_hand(
    call: Call, family: str, pair: tuple[Traced, Traced], axis: int | None
) -> LossComparison | None:
    if not pair[0].history.learned or pair[0].history.compared:
        return None
    return LossComparison(
        f"its own arithmetic ({call.name})", Priority.ARITHMETIC, family, *pair, axis
    )


def _gather(call: Call) -> LossComparison | None:
    places = (2, 1) if call.name == "gather" else (1, 2)
    outputs, index = call.traced(0, "input"), call.traced(places[0], "index", "indices")
    axis = call.value(places[1], "dim")
    if outputs is None or index is None or type(axis) is not int or outputs.tensor.ndim < 2:
        return None
    one_for_each = list(outputs.tensor.shape)
    one_for_each[axis] = 1
    fits = list(index.tensor.shape) == one_for_each
    return _by_hand(call, "classes", (outputs, index), axis) if fits else None


def _true_column(call: Call) -> LossComparison | None:
    """Read `outputs[arange(n), labels]`."""
    values, index = call.args
    if not (isinstance(index, tuple) and len(index) == values.ndim == 2):
        return None
    labels = index[1]
    if isinstance(index[0], slice) or not isinstance(labels, Tensor) or labels.dtype == torch.bool:
        return None
    return _by_hand(call, "classes", (call.provenance.of(values), call.provenance.of(labels)), 1)


def _difference(call: Call) -> LossComparison | None:
    pair = call.pair()
    return None if pair is None or not pair[1].tensor.ndim else _by_hand(call, "values", pair, None)


def _product(call: Call) -> LossComparison | None:
    """Read the truth times probabilities or their logarithms, as in a Dice loss."""
    if (pair := call.pair()) is None or pair[0].tensor.shape != pair[1].tensor.shape:
        return None
    effect = pair[0].chain([*LAYOUT, Effect.LOG, Effect.EXP])[-1].effect
    if effect not in _SQUASHED:
        return None
    if effect in (Effect.SIGMOID, Effect.LOG_SIGMOID):
        return _by_hand(call, "binary", pair, None)
    return _by_hand(call, "classes", pair, _softmax_axis(pair[0]))


def _agreement(call: Call) -> LossComparison | None:
    pair = call.pair()
    return _decided(None if pair is None else _by_hand(call, "classes", pair, None))


def _decided(comparison: LossComparison | None) -> LossComparison | None:
    """Return a comparison of predicted labels as one of the outputs that gave those labels."""
    if comparison is None:
        return None
    stages = comparison.outputs.chain(LAYOUT)
    link = stages[-1].history.link
    if link is None or link.effect not in (Effect.ARGMAX, Effect.THRESHOLD):
        return None
    picked = None
    if any(stage.effect in (Effect.PERMUTE, Effect.SELECT_ROWS) for stage in stages):
        picked = cell_numbers(stages)
    family = "classes" if link.effect is Effect.ARGMAX else "binary"
    return replace(comparison, family=family, outputs=link.parent, axis=link.axis, picked=picked)


def cell_numbers(stages: list[Traced]) -> Tensor:
    """Return, for each cell of a chain's first tensor, its place in the flattened last one."""
    base = stages[-1].tensor
    return redone(stages, torch.arange(base.numel(), device=base.device).view(base.shape)).flatten()


def redone(stages: list[Traced], values: Tensor) -> Tensor:
    """Move `values`, shaped as a chain's last tensor, to the layout of its first."""
    for stage in reversed(stages[:-1]):
        assert stage.history.link is not None
        values = stage.history.link.redo(values)
    return values


READERS: dict[str, Reader] = {
    "cross_entropy": _loss("classes", "logits"),
    "nll_loss": _loss("classes", "logits"),
    "multi_margin_loss": _loss("classes", "logits"),
    "kl_div": _divergence,
    "binary_cross_entropy": _loss("binary", "probs"),
    "binary_cross_entropy_with_logits": _loss("binary", "logits"),
    "multilabel_soft_margin_loss": _loss("binary", "logits"),
    "mse_loss": _loss("values"),
    "l1_loss": _loss("values"),
    "smooth_l1_loss": _loss("values"),
    "huber_loss": _loss("values"),
    "gaussian_nll_loss": _loss("values"),
    "gather": _gather,
    "take_along_dim": _gather,
    "getitem": _true_column,
    "sub": _difference,
    "mul": _product,
    "eq": _agreement,
    "ne": _agreement,
}


def read_metric(call: Call, home: str, ignored: int | None) -> LossComparison | None:
    """Read a call of a torchmetrics metric. The shapes show what kind of outputs it took.

    `home` names the modules and classes that define the metric.
    """
    if (pair := call.pair()) is None or pair[0].history.compared:
        return None
    outputs, target = pair[0].tensor, pair[1].tensor
    comparison = LossComparison(call.name, Priority.METRIC, "classes", *pair, ignore_index=ignored)
    if decided := _decided(comparison):
        return decided
    if not outputs.is_floating_point() or not target.numel():
        return None
    if outputs.ndim > 1 and outputs.numel() != target.numel() and not target.is_floating_point():
        last = outputs.shape[:-1] == target.shape and outputs[:, 0].shape != target.shape
        return replace(comparison, axis=-1 if last else 1)
    is_binary = any(word in home for word in ("classification", "Binary", "retrieval"))
    return replace(comparison, family="binary" if is_binary else "values")
