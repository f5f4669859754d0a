"""Find the outputs where no loss shows them: in what the step returned, or what the model gave."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._capture._reading import conventions, doubts, recipes
from lightning_econformal._capture._reading.errors import NoTargetError, cannot_tell
from lightning_econformal._capture._reading.recipes import INPUT_WORDS, Located, Recipe
from lightning_econformal._capture._tracing import meaning
from lightning_econformal._capture._tracing.layout import Layout
from lightning_econformal._capture._tracing.provenance import History
from lightning_econformal._capture._tracing.step import FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.structure import follow
from lightning_econformal._capture.types import Captured, OutputSpec, Signature

SECOND_PASS = (
    "The step neither returned the model's outputs nor called the model, so the model runs a "
    "second time on each batch, which about doubles the cost of evaluation. To avoid that, "
    "return {'logits': logits} from the step."
)
SAW_THE_LABEL = (
    "The outputs that the step scored depend on the target, as those of a margin head do. Sets "
    "made from them would be invalid, since new rows have no target."
)
_MORE_LAYERS = (
    "The step called no loss that shows what it scored, and other weights ran after that."
)
_UNREAD_WEIGHTS = (
    "The step ran weights in a way that could not be read, so it may have scored other outputs."
)


def family_of(outputs: Tensor, spec: OutputSpec) -> str:
    if spec.target_kind == "values":
        return "values"
    lone = outputs.ndim < 2 or outputs.shape[1] == 1
    return "binary" if lone or spec.target_kind == "multi_hot" else "classes"


def as_target(value: Any) -> Tensor | None:
    """Return labels as a tensor, whether they came as one, as a list or as an array."""
    if isinstance(value, Tensor) or value is None:
        return value
    try:
        return torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError):
        return None


def target_at(address: Address | None, step: Step, spec: OutputSpec) -> Tensor:
    value = None if address is None else step.at(address)
    if (target := as_target(value)) is not None:
        return target
    if isinstance(value, (list, tuple)) and value and isinstance(value[0], str):
        raise NoTargetError(
            f"The target {address} holds strings such as {value[0]!r}. Map each class name to its "
            "column, 0..K-1, in the data set or in an `extract`."
        )
    problem = "Cannot tell which part of the batch is the target."
    raise NoTargetError(str(cannot_tell(problem, step, spec)))


def usable_with(target: Tensor | None, step: Step) -> Callable[[Tensor], bool]:
    """Return a test that a tensor has a row for each target, and does not depend on the target."""

    def usable(outputs: Tensor) -> bool:
        if target is None:
            return True
        made, truth = (step.provenance.of(tensor).history for tensor in (outputs, target))
        fits = outputs is not target and target.shape[:1] in (outputs.shape[:1], (1,))
        return fits and not made.has_seen(truth, in_sequence=target.ndim > 1 and outputs.ndim > 2)

    return usable


def returned_outputs(step: Step, spec: OutputSpec, target: Tensor | None) -> Address | None:
    path = conventions.outputs_in(step.returned, spec, usable_with(target, step))
    return None if path is None else Address(RETURNED, path)


def take(
    outputs_at: Address,
    truth_at: Address | None,
    step: Step,
    spec: OutputSpec,
    layout: Layout | None = None,
) -> Located:
    """Return the tensors at these addresses. The operations behind them show their form."""
    outputs = step.at(outputs_at)
    target = None if truth_at is None else target_at(truth_at, step, spec)
    if layout is None:
        layout = Layout() if target is None else conventions.guess_layout(outputs, target, spec)
    traced = step.provenance.of(outputs)
    family = family_of(layout.arrange_outputs(outputs), spec)
    stages = recipes.activation_chain(traced, family)
    inputs = recipes.kind_of(stages, 0, family, spec.inputs) or spec.inputs
    lineage = recipes.lineage_of(traced, family) if step.traced else None
    from_forward = any(address.root == FORWARD for address in step.addresses(outputs))
    signature = Signature(lineage, from_forward, layout.axis == -1)
    source = _source(str(outputs_at), truth_at, inputs, spec)
    recipe = Recipe(outputs_at, truth_at, layout, inputs, source, signature=signature)
    captured = recipes.apply_recipe(recipe, step, outputs, target)
    return Located(captured, recipe if recipes.is_unmistakable(outputs_at, step) else None)


def _source(outputs: str, truth: Address | None, inputs: str, spec: OutputSpec) -> str:
    kind = "predictions" if spec.target_kind == "values" else INPUT_WORDS[inputs]
    return f"the {kind} of {outputs}" + (f" and the target from {truth}." if truth else ".")


def guess(step: Step, spec: OutputSpec, truth_at: Address | None) -> Located:
    target = target_at(truth_at, step, spec) if spec.labelled else None
    returned = returned_outputs(step, spec, target)
    called = conventions.called_outputs(step, spec, usable_with(target, step))
    chosen = returned or called
    if returned and called:
        own, model = step.at(returned), step.at(called)
        # One unnamed value for each row is more likely a confidence than the model's outputs.
        summary = not returned.path and own.numel() == len(own) != model.numel()
        if summary or (
            spec.calibrated_signature is not None and spec.calibrated_signature.from_forward
        ):
            chosen = called
    if chosen is None and not step.calls:  # the step may name its outputs as the other kind
        other_kind = spec._replace(inputs="logits" if spec.inputs == "probs" else "probs")
        chosen = returned_outputs(step, other_kind, target)
    if chosen is None:
        if target is not None and conventions.called_outputs(step, spec, _has_rows_of(target)):
            raise cannot_tell(SAW_THE_LABEL, step, spec)
        return run_again(step, spec, truth_at)
    located = take(chosen, truth_at, step, spec)
    outputs = step.at(chosen)
    made = step.provenance.of(outputs).history
    found: list[str] = []
    is_not_last = chosen is called and step.calls[-1].name != chosen.root
    if is_not_last and 0 < made.layer < step.provenance.layers:
        found.append(_MORE_LAYERS)
    is_square = outputs.ndim > 2 and outputs.shape[1:] == (outputs.shape[1],) * (outputs.ndim - 1)
    if is_square and outputs.shape[1] > 1 and target is not None and spec.target_kind != "values":
        axis = meaning.feature_axis(made.features, outputs.shape)
        if axis == -1 or (chosen is called and axis is None):
            found.append(doubts.AXIS_UNKNOWN)
    if truth_at is not None and not (truth_at.root == chosen.root == RETURNED):
        found += doubts.about_guess(made, truth_at, located.captured, step, spec)
        found += _about_multi_hot_axis(made, located.captured, spec)
    return Located(located.captured.with_doubts(*dict.fromkeys(found)), located.recipe)


def _about_multi_hot_axis(made: History, captured: Captured, spec: OutputSpec) -> list[str]:
    shape = captured.preds.shape
    if spec.target_kind != "multi_hot" or len(shape) < 3:
        return []
    return [] if meaning.feature_axis(made.features, shape) == 1 else [doubts.AXIS_UNKNOWN]


def _has_rows_of(target: Tensor) -> Callable[[Tensor], bool]:
    return lambda outputs: outputs.shape[:1] == target.shape[:1]


def run_again(step: Step, spec: OutputSpec, truth_at: Address | None) -> Located:
    target = target_at(truth_at, step, spec) if spec.labelled else None
    result = conventions.second_pass(step)
    if isinstance(result, Exception):
        raise cannot_tell(
            f"Running the model on the batch failed: {result}", step, spec
        ) from result
    path = conventions.outputs_in(result, spec, usable_with(target, step))
    if path is None:
        raise cannot_tell("Cannot tell what the model's outputs are.", step, spec)
    outputs = follow(result, path)
    layout = Layout() if target is None else conventions.guess_layout(outputs, target, spec)
    source = _source("a second pass of the model", truth_at, spec.inputs, spec)
    recipe = Recipe(None, truth_at, layout, spec.inputs, source, None, Signature(None, True))
    captured: Captured = recipes.apply_recipe(recipe, step, outputs, target)
    if step.provenance.layers:
        captured = captured.with_doubts(_UNREAD_WEIGHTS)
    if truth_at is not None:
        captured = captured.with_doubts(
            *doubts.about_guess(History(), truth_at, captured, step, spec)
        )
    return Located(captured.with_warnings(SECOND_PASS), recipe)
