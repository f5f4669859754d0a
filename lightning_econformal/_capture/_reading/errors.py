"""Say why a step cannot be read, with an `extract` that gives what the step's loss scored."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from lightning_econformal._capture._reading import agreement, candidates, conventions
from lightning_econformal._capture._reading.one_hot import OneHotReader
from lightning_econformal._capture._tracing.step import FORWARD, Address, ModuleCall, Step
from lightning_econformal._capture.structure import describe, spell, walk
from lightning_econformal._capture.types import Captured, OutputSpec
from lightning_econformal._core.errors import InputError

_MOST_SHOWN, _MOST_TRIED = 4, 12


class NoTargetError(InputError):
    """The batch seems to hold no target."""


def cannot_tell(
    problem: str,
    step: Step,
    spec: OutputSpec,
    pairs: Sequence[tuple[Address, Address]] | None = None,
) -> InputError:
    """Return an error that states `problem`, and suggests each `extract` that works.

    `pairs` lists the outputs and targets to suggest. By default, any two tensors that fit are.
    """
    tried = itertools.islice(_extracts(step, spec, pairs), _MOST_TRIED)
    # An extract leaves padding out even if the step's loss does not.
    checked = (
        text + masking
        for text, masking in tried
        if any(_works(form, step, spec) for form in {text + masking, text})
    )
    working = list(itertools.islice(checked, _MOST_SHOWN))
    seen = f"The batch is {describe(step.batch)}, and the step returned {describe(step.returned)}."
    if working:
        lead = "This runs" if len(working) == 1 else "Each of these runs"
        shown = "\n\n".join("    " + text.replace("\n", "\n    ") for text in working)
        result = (
            "and gives what the step scored"
            if step.readable
            else "but the step has no loss to check it against"
        )
        advice = (
            f"{lead} on the batch, {result}. If it is what you mean, pass it as "
            f"extract=extract:\n\n{shown}"
        )
    elif spec.extract is not None:
        advice = "It must return the outputs (N, K, ...), or those and the target."
    elif _has_returned_by_name(step):
        advice = (
            "The outputs must be floats shaped (N, K, ...), with a target (N, ...) that they do "
            "not depend on. To take other tensors, pass `extract`: a function of (pl_module, "
            "outputs, batch) that returns both."
        )
    else:
        advice = (
            "Return {'logits': ..., 'target': ...} from the step, or pass `extract`: a function "
            "of (pl_module, outputs, batch) that returns the outputs (N, K, ...) and the target."
        )
    return InputError(f"{problem}\n{seen} {advice}")


def _has_returned_by_name(step: Step) -> bool:
    return isinstance(step.returned, Mapping) and {"logits", "target"} <= set(step.returned)


def _extracts(
    step: Step, spec: OutputSpec, pairs: Sequence[tuple[Address, Address]] | None
) -> Iterator[tuple[str, str]]:
    """Yield the source of each possible `extract`, and what to add to it to mask the padding."""
    if not spec.labelled:
        return
    for outputs, target in _any_pairs(step, spec) if pairs is None else pairs:
        made, truth = step.at(outputs), step.at(target)
        sides = [_expression(address, step) for address in (outputs, target)]
        masking = _masking(truth, step, spec)
        if None not in sides and masking is not None:
            classes_last = conventions.guess_layout(made, truth, spec).axis == -1
            moved = ".movedim(-1, 1)" if classes_last else ""
            body = f"    return {sides[0]}{moved}, {sides[1]}"
            yield f"def extract(pl_module, outputs, batch):\n{body}", masking


def _masking(truth: Tensor, step: Step, spec: OutputSpec) -> str | None:
    """Return code that gives padding the label -100, "" if none is needed, or None if unsure."""
    if truth.ndim < 2 or spec.target_kind != "labels" or spec.target_type != "labels":
        return ""
    masks = [(address, step.at(address)) for address in candidates.masks_for(truth, step)]
    masks = [(address, mask) for address, mask in masks if mask.shape == truth.shape]
    if not masks:
        return None if candidates.lengths_for(truth, step) else ""
    address, mask = masks[0]
    if len(masks) > 1 or truth.ndim > 2 or not (mask[:, 0] == mask[0, 0]).all():
        return None
    padding = int(not mask[0, 0])  # no sequence starts with padding
    label = -100 if spec.ignore_index is None else spec.ignore_index
    return f".long().masked_fill({address} == {padding}, {label})"


def _any_pairs(step: Step, spec: OutputSpec) -> Iterator[tuple[Address, Address]]:
    distinct = list({id(tensor): (a, tensor) for a, tensor in reversed(step.tensors)}.values())[
        ::-1
    ]
    for (outputs, made), (target, truth) in itertools.permutations(distinct, 2):
        made_by, truth_from = (step.provenance.of(tensor).history for tensor in (made, truth))
        if (
            not made_by.learned
            or truth_from.learned
            or made_by.has_seen(truth_from, in_sequence=False)
        ):
            continue
        made = conventions.guess_layout(made, truth, spec).arrange_outputs(made)
        if candidates.fits(made, truth, spec) and not candidates.is_mask(target, truth, made, spec):
            yield outputs, target


def _expression(address: Address, step: Step) -> str | None:
    if not address.is_call:
        return f"{address.root}{spell(address.path)}"
    arguments = _arguments(step.calls_of(address.root)[address.call], step)
    name = "pl_module" + address.root.removeprefix(FORWARD)
    return None if arguments is None else f"{name}({arguments}){spell(address.path)}"


def _arguments(call: ModuleCall, step: Step) -> str | None:
    known = {id(part): f"batch{spell(path)}" for path, part in reversed(list(walk(step.batch)))}
    for earlier, tensor in step.tensors:
        before = earlier.is_call and _place(step, earlier) < _place(step, call)
        if before and any(tensor is value for value in (*call.args, *call.kwargs.values())):
            known.setdefault(id(tensor), _expression(earlier, step) or "")

    def text(value: Any) -> str:
        if value is None or type(value) is bool:
            return repr(value)
        if id(value) in known or type(value) not in (dict, list, tuple):
            return known.get(id(value), "")
        # The step made this container itself, from parts of the batch.
        if isinstance(value, dict):
            entries = {key: text(part) for key, part in value.items()}
            is_plain = all(entries.values()) and all(type(key) in (str, int) for key in entries)
            listed = ", ".join(f"{key!r}: {part}" for key, part in entries.items())
            return f"{{{listed}}}" if is_plain else ""
        items = [text(part) for part in value]
        return f"{type(value).__name__}([{', '.join(items)}])" if all(items) else ""

    parts = [("", text(value)) for value in call.args]
    parts += [(f"{name}=", text(value)) for name, value in call.kwargs.items()]
    return ", ".join(map("".join, parts)) if all(value for _, value in parts) else None


def _place(step: Step, which: Address | ModuleCall) -> int:
    call = step.calls_of(which.root)[which.call] if isinstance(which, Address) else which
    return next(place for place, other in enumerate(step.calls) if other is call)


def _works(text: str, step: Step, spec: OutputSpec) -> bool:
    """Return whether the source of an `extract` gives what the step scored on this batch.

    The source is safe to run: it holds only attribute names, and the `repr` of str and int keys.
    """
    names: dict[str, Any] = {}
    try:
        exec(text, names)
        with step.context():
            outputs, target = names["extract"](step.module, step.returned, step.batch)
        reading = Captured(outputs, target, spec.inputs, "")
        reading = OneHotReader().read(reading, spec)
        if not candidates.fits(outputs, reading.target, spec):
            return False
        return not step.readable or any(
            agreement.is_among_the_scored(reading, comparison, step, spec, whole=True)
            for comparison in step.readable
        )
    except Exception:  # whatever the user's model raises
        return False
