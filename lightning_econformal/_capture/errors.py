"""Say why a step cannot be read, with an `extract` that has been run on the batch and worked."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

from lightning_econformal._capture import conventions
from lightning_econformal._capture.step import FORWARD, Address, ModuleCall, Step
from lightning_econformal._capture.structure import describe, spell, walk
from lightning_econformal._capture.types import OutputSpec
from lightning_econformal._errors import InputError

_MOST_SHOWN, _MOST_TRIED = 4, 12


def cannot_tell(
    problem: str,
    step: Step,
    spec: OutputSpec,
    pairs: Sequence[tuple[Address, Address]] | None = None,
) -> InputError:
    """Return an error that states `problem`, and suggests each `extract` that works.

    `pairs` lists the outputs and targets to suggest. By default, any two tensors that fit are.
    """
    texts = itertools.islice(_candidates(step, spec, pairs), _MOST_TRIED)
    working = list(itertools.islice((t for t in texts if _works(t, step, spec)), _MOST_SHOWN))
    seen = f"The batch is {describe(step.batch)}, and the step returned {describe(step.returned)}."
    if working:
        lead = "This runs" if len(working) == 1 else "Each of these runs"
        shown = "\n\n".join("    " + text.replace("\n", "\n    ") for text in working)
        advice = (
            f"{lead} on the batch. If it is what you mean, pass it as extract=extract:\n\n{shown}"
        )
    else:
        advice = (
            "Return {'logits': ..., 'target': ...} from the step, or pass `extract`: a function "
            "of (pl_module, outputs, batch) that returns the outputs (N, K, ...) and the target."
        )
    return InputError(f"{problem}\n{seen} {advice}")


def _candidates(
    step: Step, spec: OutputSpec, pairs: Sequence[tuple[Address, Address]] | None
) -> Iterator[str]:
    if not spec.labelled:
        return
    for outputs, target in _any_pairs(step, spec) if pairs is None else pairs:
        made, truth = step.at(outputs), step.at(target)
        sides = [_expression(address, step) for address in (outputs, target)]
        if None not in sides:
            classes_last = conventions.guess_layout(made, truth, spec).axis == -1
            moved = ".movedim(-1, 1)" if classes_last else ""
            yield (
                f"def extract(pl_module, outputs, batch):\n    return {sides[0]}{moved}, {sides[1]}"
            )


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
        if _fit(conventions.guess_layout(made, truth, spec).arrange_outputs(made), truth, spec):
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
        return repr(value) if value is None or type(value) is bool else known.get(id(value), "")

    parts = [("", text(value)) for value in call.args]
    parts += [(f"{name}=", text(value)) for name, value in call.kwargs.items()]
    return ", ".join(map("".join, parts)) if all(value for _, value in parts) else None


def _place(step: Step, which: Address | ModuleCall) -> int:
    call = step.calls_of(which.root)[which.call] if isinstance(which, Address) else which
    return next(place for place, other in enumerate(step.calls) if other is call)


def _works(text: str, step: Step, spec: OutputSpec) -> bool:
    """Return whether the source of an `extract` gives fitting tensors on this batch.

    The source is safe to run: it holds only attribute names, and the `repr` of str and int keys.
    """
    names: dict[str, Any] = {}
    try:
        exec(text, names)
        with step.context():
            outputs, target = names["extract"](step.module, step.returned, step.batch)
        return _fit(outputs, target, spec)
    except Exception:  # whatever the user's model raises
        return False


def _fit(outputs: Tensor, target: Tensor, spec: OutputSpec) -> bool:
    if not (outputs.is_floating_point() and outputs.ndim and outputs.shape[:1] == target.shape[:1]):
        return False
    columns = outputs.shape[1] if outputs.ndim > 1 else 1
    rows = (len(outputs), *outputs.shape[2:])
    one_each = target.shape in (rows, (rows[0], 1, *rows[1:]))
    if spec.target_kind == "values":
        if spec.paired_columns:
            return one_each and columns == 2
        return target.shape == outputs.shape or (one_each and columns == 1)
    if spec.target_type == "distribution":
        return target.shape == outputs.shape and bool((target >= 0).all())
    if spec.target_kind == "multi_hot":
        shaped = target.shape == outputs.shape and columns > 1
        classes = 2
    else:
        shaped = one_each or spec.target_type == "votes"
        classes = max(columns, 2)
    labels = target.long()
    valid = (labels == target) & (labels >= 0) & (labels < classes)
    if spec.ignore_index is not None:
        valid |= labels == spec.ignore_index
    return shaped and bool(valid.all())
