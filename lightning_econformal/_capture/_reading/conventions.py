"""Where outputs and targets usually lie, for a step that compares them with nothing."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from lightning_econformal._capture._tracing.layout import Layout
from lightning_econformal._capture._tracing.module_calls import has_forward, trained_children
from lightning_econformal._capture._tracing.step import BATCH, FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.structure import Path, last_name, spell, tensors_in, walk
from lightning_econformal._capture.types import OutputSpec

_INPUT_KEYS = ("x", "image", "images", "img", "input", "inputs", "pixel_values", "features", "data")
LABEL_KEYS = ("target", "targets", "label", "labels", "y")
_VOTE_KEYS = {
    "labels": (),
    "votes": ("votes",),
    "distribution": ("distribution", "votes_per_class", "counts", "votes"),
}
PLAIN_KEYS = ("preds", "pred", "y_hat", "y_pred", "predictions", "outputs", "output", "out")
OWN_KEYS = {"logits": ("logits", "log_probs"), "probs": ("probs", "probabilities")}
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def _named(value: Any, keys: tuple[str, ...], deepest: int = 1) -> Path | None:
    found = {
        last_name(p): p
        for p, part in reversed(list(walk(value)))
        if part is not None and len(p) <= deepest
    }
    return next((found[key] for key in keys if key in found), None)


def named_target(step: Step, keys: tuple[str, ...]) -> Address | None:
    """Return where a target with one of these names lies, preferring one that was returned."""
    for root, value in ((RETURNED, step.returned), (BATCH, step.batch)):
        if (path := _named(value, keys)) is not None:
            return Address(root, path)
    return None


def named_votes(step: Step, spec: OutputSpec) -> Address | None:
    return named_target(step, _VOTE_KEYS[spec.target_type])


def target_of_validation(step: Step, spec: OutputSpec) -> Address | None:
    """Return the place in a test batch at which the validation batches held their target."""
    place = spec.calibrated_signature and spec.calibrated_signature.target_place
    found = (path for path, _ in tensors_in(step.batch) if place and spell(path) == place)
    path = next(found, None)
    return None if path is None else Address(BATCH, path)


def guess_target(step: Step, spec: OutputSpec) -> Address | None:
    named = named_votes(step, spec) or named_target(step, LABEL_KEYS)
    if named is not None and named.root == RETURNED:
        return named
    if found := target_of_validation(step, spec) or named:
        return found
    if not (isinstance(step.batch, (list, tuple)) and len(step.batch) > 1):
        return None
    if isinstance(step.batch[1], Mapping):
        path = _named(step.batch[1], (*_VOTE_KEYS[spec.target_type], *LABEL_KEYS))
        return None if path is None else Address(BATCH, (1, *path))
    return Address(BATCH, (1,))


def outputs_in(value: Any, spec: OutputSpec, usable: Callable[[Tensor], bool]) -> Path | None:
    """Return the path of the outputs in `value`: itself, a usual name, or a tuple's only matrix."""
    found = {
        path: tensor
        for path, tensor in tensors_in(value)
        if len(path) <= 1 and tensor.is_floating_point() and tensor.ndim and usable(tensor)
    }
    if () in found:
        return ()
    names = {last_name(path): path for path in found}
    for key in (*OWN_KEYS[spec.inputs], *PLAIN_KEYS):
        if key in names:
            return names[key]
    matrices = [path for path, tensor in found.items() if tensor.ndim > 1]
    return matrices[0] if isinstance(value, (list, tuple)) and len(matrices) == 1 else None


def called_outputs(
    step: Step, spec: OutputSpec, usable: Callable[[Tensor], bool]
) -> Address | None:
    """Return where the result of forward lies, or else that of the last child to be called.

    Among several calls, the one that took a tensor of the batch is chosen.
    """
    if not step.calls:
        return None
    name = FORWARD if step.calls_of(FORWARD) else step.calls[-1].name
    calls = list(enumerate(step.calls_of(name)))
    if len(calls) > 1:
        own = {id(tensor) for _, tensor in tensors_in(step.batch)}
        calls = [
            (n, call) for n, call in calls if any(id(t) in own for _, t in tensors_in(call[1:3]))
        ]
    path = outputs_in(calls[0][1].result, spec, usable) if len(calls) == 1 else None
    return None if path is None else Address(name, path, calls[0][0])


def guess_layout(outputs: Tensor, target: Tensor, spec: OutputSpec) -> Layout:
    """Return a layout with the classes second, unless the labels fit only if they come last."""
    has_one_truth = spec.paired_columns or spec.target_kind != "values"
    if outputs.ndim > 2 and has_one_truth and spec.target_type == "labels":
        second = (len(outputs), *outputs.shape[2:])
        if target.shape == outputs.shape[:-1] and target.shape != second:
            return Layout(axis=-1)
    return Layout()


def network_of(module: nn.Module) -> tuple[str, nn.Module] | None:
    """Return the module if it defines `forward`, or else its only child with parameters."""
    if has_forward(module):
        return FORWARD, module
    children = list(trained_children(module))
    return children[0] if len(children) == 1 else None


def guess_arguments(batch: Any, forward: Callable[..., Any]) -> Arguments | None:
    """Return the arguments with which `forward` can take this batch, or None."""
    if isinstance(batch, Tensor):
        return (batch,), {}
    if isinstance(batch, (list, tuple)) and batch:
        return (batch[0],), {}
    if not isinstance(batch, Mapping):
        inputs = next((getattr(batch, key) for key in _INPUT_KEYS if hasattr(batch, key)), None)
        return None if inputs is None else ((inputs,), {})
    parameters = inspect.signature(forward).parameters
    # The label is withheld: outputs that had seen it would give sets that serving cannot.
    withheld = (*LABEL_KEYS, *_VOTE_KEYS["distribution"])
    unlabelled = {key: value for key, value in batch.items() if key not in withheld}
    if named := {key: value for key, value in unlabelled.items() if key in parameters}:
        return (), named
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return (), unlabelled
    if "batch" in parameters:
        return (batch,), {}
    inputs = next((unlabelled[key] for key in _INPUT_KEYS if key in unlabelled), None)
    tensors = [value for value in unlabelled.values() if isinstance(value, Tensor)]
    if inputs is None and len(tensors) == 1:
        inputs = tensors[0]
    return None if inputs is None else ((inputs,), {})


def second_pass(step: Step) -> Any:
    """Return the model's result on the batch, or the error that it raised. It runs only once."""
    if not step.second_pass:
        _, network = network_of(step.module) or (None, None)
        arguments = network and guess_arguments(step.batch, network.forward)
        result = None
        try:
            if network is not None and arguments:
                with step.context():
                    result = network(*arguments[0], **arguments[1])
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            result = error
        step.second_pass.append(result)
    return step.second_pass[0]
