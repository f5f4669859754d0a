"""Turn a comparison into examples, and into a recipe that finds them again without tracing."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

from torch import Tensor

from lightning_econformal._capture._reading import shifts
from lightning_econformal._capture._tracing import layout as layouts
from lightning_econformal._capture._tracing.layout import TRUTH_EFFECTS, Layout
from lightning_econformal._capture._tracing.losses import LossComparison
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect, Move
from lightning_econformal._capture._tracing.provenance import Traced
from lightning_econformal._capture._tracing.step import BATCH, FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.structure import spell
from lightning_econformal._capture.types import Captured, OutputSpec, Signature

_ACTIVATIONS = {
    "classes": (Effect.SOFTMAX, Effect.LOG_SOFTMAX, Effect.LOG, Effect.EXP),
    "binary": (Effect.SIGMOID, Effect.LOG_SIGMOID, Effect.LOG, Effect.EXP),
    "values": (),
}
_GIVES_PROBS = (Effect.SOFTMAX, Effect.SIGMOID, Effect.EXP)
_KEEPS_ORDER = (Effect.CAST, Effect.RESHAPE)
INPUT_WORDS = {"logits": "logits", "probs": "probabilities"}


@dataclass(frozen=True)
class Recipe:
    """Where the outputs and the truth lie. Outputs of None take a second pass of the model.

    The moves are those by which the step's loss shifts the two against each other.
    """

    outputs: Address | None
    target: Address | None
    layout: Layout
    inputs: str
    source: str
    skip_label: int | None = None
    signature: Signature = field(default_factory=Signature)
    family: str | None = None
    output_moves: tuple[Move, ...] = ()
    target_moves: tuple[Move, ...] = ()


class Located(NamedTuple):
    """A batch's outputs, with the recipe that finds them again. None means: trace every batch."""

    captured: Captured
    recipe: Recipe | None


def apply_recipe(recipe: Recipe, step: Step, outputs: Tensor, target: Tensor | None) -> Captured:
    if target is None:
        preds = recipe.layout.arrange_outputs(outputs)
    else:
        preds, target = recipe.layout.arrange(outputs, target)
    names = [call.name for call in step.calls]
    root = recipe.outputs and recipe.outputs.root
    return Captured(
        preds,
        target,
        recipe.inputs,
        recipe.source,
        skip_label=recipe.skip_label,
        signature=recipe.signature,
        family=recipe.family,
        call=names.index(root) if root in names else None,
    )


def activation_chain(outputs: Traced, family: str) -> list[Traced]:
    """Return the forms that the same outputs took, such as logits and softmax, latest first."""
    stages = outputs.chain([*LAYOUT, *_ACTIVATIONS[family]])
    for place, stage in enumerate(stages[:-1]):
        undone = stages[place + 1].chain(LAYOUT)[-1].effect
        if stage.effect is Effect.EXP and undone not in (Effect.LOG_SOFTMAX, Effect.LOG_SIGMOID):
            return stages[: place + 1]
    return stages


def kind_of(stages: list[Traced], place: int, family: str, otherwise: str) -> str | None:
    """Return "logits" or "probs" for one form, by the activations around it, or else None."""
    before = [s.effect for s in stages[place:-1] if s.effect not in LAYOUT]
    after = [s.effect for s in stages[:place] if s.effect not in LAYOUT]
    if before:
        return "probs" if before[0] in _GIVES_PROBS else "logits" if family == "classes" else None
    if after:
        return "probs" if after[-1] is Effect.LOG else "logits"
    kinds = {"classes": (Effect.SOFTMAX,), "binary": (Effect.SOFTMAX, Effect.SIGMOID)}
    return "probs" if stages[place].history.activation in kinds.get(family, ()) else otherwise


def lineage_of(outputs: Traced, family: str) -> str:
    return activation_chain(outputs, family)[-1].history.lineage


def from_comparison(comparison: LossComparison, step: Step, spec: OutputSpec) -> Located:
    stages = activation_chain(comparison.outputs, comparison.family)
    otherwise = "logits" if comparison.family == "values" else comparison.inputs or spec.inputs
    kinds = [kind_of(stages, place, comparison.family, otherwise) for place in range(len(stages))]

    def preference(place: int) -> tuple[bool, ...]:
        """Serving takes forward's outputs, so those are best, in the form that the user named."""
        roots = {address.root for address in step.addresses(stages[place].tensor)}
        named = kinds[place] == spec.inputs
        public = bool(roots & {FORWARD, RETURNED})
        return kinds[place] is not None, public and named, FORWARD in roots, bool(roots), named

    place = max(range(len(stages)), key=preference)
    stages = stages[: place + 1]
    inputs = kinds[place] or otherwise
    truth = comparison.target.chain(TRUTH_EFFECTS)
    outputs_at = _best_address(step, stages[-1].tensor)
    target_at = _best_address(step, truth[-1].tensor)
    layout = layouts.layout_of(comparison, stages, spec.target_kind)
    classes_last = layout is not None and layout.axis == -1 and stages[-1].tensor.ndim > 2
    from_forward = outputs_at is not None and outputs_at.root == FORWARD
    is_as_given = all(stage.effect in LAYOUT for stage in truth[:-1])
    in_batch = target_at if target_at and target_at.root == BATCH and is_as_given else None
    signature = Signature(
        lineage_of(comparison.outputs, comparison.family),
        from_forward,
        classes_last,
        None if in_batch is None else spell(in_batch.path),
    )
    skip_label = comparison.ignore_index if comparison.family != "values" else None
    if skip_label == spec.ignore_index or (comparison.axis and not layouts.has_labels(comparison)):
        skip_label = None
    source = _source(comparison, outputs_at, target_at, inputs, skip_label)
    if (
        layout is not None
        and outputs_at
        and target_at
        and _is_direct(comparison, stages, truth, layout)
    ):
        recipe = Recipe(
            outputs_at, target_at, layout, inputs, source, skip_label, signature, comparison.family
        )
        captured = apply_recipe(recipe, step, stages[-1].tensor, truth[-1].tensor)
        return Located(captured, recipe if is_unmistakable(outputs_at, step) else None)
    preds, target, counted = layouts.restore_rows(comparison, stages, spec.target_kind)
    captured = Captured(preds, target, inputs, source, None, counted, skip_label, signature)
    captured = replace(
        captured, call=_call_behind(comparison.outputs, step), family=comparison.family
    )
    return Located(captured, _shifted_recipe(comparison, captured, step, spec))


def _shifted_recipe(
    comparison: LossComparison, captured: Captured, step: Step, spec: OutputSpec
) -> Recipe | None:
    """Return the recipe of a loss that scores each position against the next one's label."""
    stages = comparison.outputs.chain(LAYOUT)
    truth = comparison.target.chain(TRUTH_EFFECTS)
    layout = layouts.layout_of(comparison, stages, spec.target_kind)
    if layout != Layout("labels", -1) or not _is_direct(comparison, stages, truth, layout):
        return None
    is_a_sequence = truth[-1].tensor.ndim == 2 and stages[-1].tensor.ndim == 3
    if not is_a_sequence or len(activation_chain(comparison.outputs, "classes")) > len(stages):
        return None
    outputs, target = shifts.source_of(stages[-1], step), shifts.source_of(truth[-1], step)
    if outputs is None or target is None or not target.moves:
        return None
    outputs_at = _best_address(step, outputs.tensor)
    if outputs_at is None or not is_unmistakable(outputs_at, step):
        return None
    return Recipe(
        outputs_at,
        _best_address(step, target.tensor) or step.argument_address(target.tensor),
        layout,
        captured.inputs,
        captured.source,
        captured.skip_label,
        captured.signature,
        captured.family,
        outputs.moves,
        target.moves,
    )


def _best_address(step: Step, tensor: Tensor) -> Address | None:
    order = (BATCH, FORWARD, RETURNED)
    addresses = step.addresses(tensor)
    return min(addresses, key=lambda a: order.index(a.root) if a.root in order else 3, default=None)


def _is_direct(
    comparison: LossComparison, outputs: list[Traced], truth: list[Traced], layout: Layout
) -> bool:
    moves = {stage.effect for stage in outputs[:-1]}
    reordered = Effect.SELECT_ROWS in moves or (
        Effect.PERMUTE in moves and layout.pairing == "cells"
    )
    changed = any(stage.effect not in _KEEPS_ORDER for stage in truth[:-1])
    return (
        not (reordered or changed or comparison.overwritten)
        and comparison.picked is None
        and comparison.mask is None
    )


def is_unmistakable(address: Address, step: Step) -> bool:
    """Return whether no other call gives a tensor that a later batch could score instead."""
    if not address.is_call:
        return True
    own = step.at(address)
    alike = {
        id(t)
        for a, t in step.tensors
        if a.is_call and a[::2] != address[::2] and t.shape == own.shape
    }
    return len(step.calls_of(address.root)) == 1 and alike <= {id(own)}


def _call_behind(outputs: Traced, step: Step) -> int | None:
    for address, tensor in step.tensors:
        if address.is_call and step.provenance.of(tensor).history.layer == outputs.history.layer:
            return [i for i, call in enumerate(step.calls) if call.name == address.root][
                address.call
            ]
    return None


def _source(
    comparison: LossComparison,
    outputs: Address | None,
    target: Address | None,
    inputs: str,
    skip: int | None,
) -> str:
    kind = "predictions" if comparison.family == "values" else INPUT_WORDS[inputs]
    made = f"the {kind} of {outputs}" if outputs else f"the {kind}"
    truth = f"the target from {target}" if target else "the target"
    skipped = "" if skip in (None, -100) else f", leaving out the label {skip}"
    if comparison.leaves_rows_out:
        skipped += ", without what it masked"
    if comparison.family == "values" and comparison.target.history.computed:
        skipped += ". The step transformed that target, so widths are in the transformed units"
    return f"{made} and {truth}, as the step compared them in {comparison.name}{skipped}."
