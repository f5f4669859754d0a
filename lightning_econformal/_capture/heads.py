"""Tell the heads that a step scores apart, and choose one or refuse."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_econformal._capture import conventions, recipes
from lightning_econformal._capture.errors import cannot_tell
from lightning_econformal._capture.layout import TRUTH_EFFECTS
from lightning_econformal._capture.losses import Reading, Weight
from lightning_econformal._capture.operations import Effect
from lightning_econformal._capture.provenance import Traced
from lightning_econformal._capture.recipes import Finding
from lightning_econformal._capture.step import FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.types import Question
from lightning_econformal._errors import InputError


def truth_of(reading: Reading) -> frozenset[object]:
    sources = reading.target.history.sources
    return frozenset(sources - reading.outputs.history.origins or sources)


def only_head(readings: list[Reading], step: Step, question: Question) -> Reading:
    strongest = max(reading.weight for reading in readings)
    heads: dict[object, Reading] = {}
    for reading in sorted(readings, key=lambda reading: (-reading.weight, _chooses_rows(reading))):
        layer, truth = reading.outputs.history.layer, truth_of(reading)
        apart = all(
            h.outputs.history.layer != layer and truth_of(h) != truth for h in heads.values()
        )
        if reading.weight == strongest or (reading.weight == Weight.METRIC and apart):
            heads.setdefault((layer, truth, columns_cut(reading, readings)), reading)
    rivals = list(heads.values())
    # Side heads on the same truth give way to the one that is returned, measured or forward's own.
    favoured = (
        {
            step.provenance.of(t).history.layer
            for a, t in step.tensors
            if a.root == RETURNED and t.ndim > 1
        },
        {r.outputs.history.layer for r in readings if r.weight == Weight.METRIC},
        {step.provenance.of(t).history.layer for a, t in step.tensors if a[:2] == (FORWARD, ())},
    )
    returned_truth = conventions.named_target(step, conventions.LABEL_KEYS)
    settled = returned_truth is not None and returned_truth.root == RETURNED
    if len({truth_of(rival) for rival in rivals}) == 1 or settled:
        for layers in favoured:
            rivals = [rival for rival in rivals if rival.outputs.history.layer in layers] or rivals
    if len(rivals) > 1:
        raise _ambiguous(rivals, step, question)
    return rivals[0]


def _chooses_rows(reading: Reading) -> bool:
    return any(stage.effect is Effect.SELECT_ROWS for stage in reading.target.chain(TRUTH_EFFECTS))


def with_other_rows(
    finding: Finding, head: Reading, readings: list[Reading], step: Step, question: Question
) -> Finding:
    """A step may score its rows a part at a time, as for each class or each site."""
    whole = finding.captured
    for reading in readings:
        alike = reading.outputs.root is head.outputs.root and truth_of(reading) == truth_of(head)
        if whole.counted is None or reading is head or reading.weight != head.weight or not alike:
            continue
        part = recipes.from_reading(reading, step, question).captured
        same_form = part.preds.shape == whole.preds.shape and part.inputs == whole.inputs
        if part.counted is not None and same_form:
            whole = replace(
                whole,
                preds=_with_rows(whole.preds, part.preds, part.counted),
                target=_with_rows(whole.target, part.target, part.counted),
                counted=whole.counted | part.counted,
            )
    return Finding(whole, finding.recipe)


def _with_rows(old: Tensor, new: Tensor, rows: Tensor) -> Tensor:
    return torch.where(rows.unsqueeze(1) if new.ndim > rows.ndim else rows, new, old)


def columns_cut(reading: Reading, readings: list[Reading]) -> int | None:
    """One layer's outputs may be split into heads, or into the members of an ensemble."""
    cut = recipes.activation_chain(reading.outputs, reading.family)[-1]
    repeated = sum(other.name == reading.name for other in readings) > 1
    is_head = cut.effect is Effect.SELECT_COLUMNS and repeated and reading.family != "values"
    return id(cut.tensor) if is_head else None


def address_of(traced: Traced, step: Step, *, whole: bool = True) -> Address | None:
    """With `whole`, only that of a tensor with the same values in the same order."""
    effects = (Effect.CAST, Effect.RESHAPE) if whole else tuple(Effect)
    found = (
        address for stage in traced.chain(effects)[::-1] for address in step.addresses(stage.tensor)
    )
    return next(found, None)


def _ambiguous(rivals: list[Reading], step: Step, question: Question) -> InputError:
    lines, pairs = [], []
    for rival in rivals:
        made, truth = (
            address_of(side, step, whole=False) for side in (rival.outputs, rival.target)
        )
        lines.append(
            f"  {made or 'a tensor'}, shaped {tuple(rival.outputs.tensor.shape)}, against "
            f"{truth or 'a target'} in {rival.name}"
        )
        stages = recipes.activation_chain(rival.outputs, rival.family)
        outputs_at = next((a for stage in stages[::-1] for a in step.addresses(stage.tensor)), None)
        if outputs_at and (truth_at := address_of(rival.target, step)):
            pairs.append((outputs_at, truth_at))
    listed = "\n".join(lines)
    problem = f"The step scores {len(rivals)} outputs, and any of them could be meant:\n{listed}"
    return cannot_tell(problem, step, question, pairs or None)
