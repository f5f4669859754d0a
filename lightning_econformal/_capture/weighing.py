"""Weigh what the losses read with what the step returned, what forward gave and the batch holds.

Where the evidence agrees, report. Where it is ambiguous, refuse and list the candidates. Where
nothing confirms a guess and something speaks against it, warn.
"""

from dataclasses import replace

import torch

from lightning_econformal._capture import guesses, recipes, unconfirmed
from lightning_econformal._capture.explaining import cannot_tell
from lightning_econformal._capture.layout import TRUTH_EFFECTS, has_cells, has_labels
from lightning_econformal._capture.operations import Effect
from lightning_econformal._capture.provenance import Traced
from lightning_econformal._capture.readers import Reading, Weight
from lightning_econformal._capture.recipes import Finding
from lightning_econformal._capture.results import Question
from lightning_econformal._capture.step import BATCH, FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.structure import last_name
from lightning_econformal._errors import InputError

_FAMILIES = {
    "classification": ("classes", "binary"),
    "multilabel": ("binary",),
    "regression": ("values",),
    None: ("classes", "binary"),
}
_LABEL_FREE = (
    "What the step passed to {} depends on the label, as with a margin head, so the report is on "
    "{}, which does not."
)


def weigh(step: Step, question: Question) -> Finding:
    readings = [_with_plain_labels(reading, question) for reading in step.readings]
    readings = [reading for reading in readings if _is_paired(reading, question)]
    readings = [reading for reading in readings if not _is_one_against_the_rest(reading, readings)]
    honest = [reading for reading in readings if not _has_seen_truth(reading)]
    suited = [reading for reading in honest if reading.family in _FAMILIES[question.task]]
    if question.task is None and not suited:
        suited, question = honest, question._replace(task="regression" if honest else None)
    if named := _returned_by_name(step, question, suited):
        return named
    firm = [
        r for r in readings if r.weight > Weight.ARITHMETIC and r.family in _FAMILIES[question.task]
    ]
    if firm and all(map(_has_seen_truth, firm)):
        return _label_free(firm[-1], step, question)
    if suited:
        head = _only_head(suited, step, question)
        return _with_other_rows(_from_head(head, step, question), head, suited, step, question)
    truth_at = guesses.guess_target(step, question)
    _refuse_other_task(
        [r for r in honest if r.weight > Weight.ARITHMETIC], truth_at, step, question
    )
    return unconfirmed.guess(step, question, truth_at)


def _with_plain_labels(reading: Reading, question: Question) -> Reading:
    """A truth that the step made one-hot or smoothed goes back to its labels."""
    labels, outputs = reading.target.history.labels, reading.outputs
    if labels is None or question.task in ("multilabel", "regression"):
        return reading
    # Such losses often flatten or slice both sides, so look for a form that the labels fit.
    for stage in outputs.chain(set(Effect) - {Effect.SELECT_ROWS}):
        shape = stage.tensor.shape
        axes = [a for a in (1, -1) if len(shape) > 1 and shape[a] > 1]
        for axis in sorted(axes, key=lambda a: stage is not outputs or a != reading.axis):
            rows = [n for i, n in enumerate(shape) if i != axis % len(shape) and n != 1]
            if rows == [n for n in labels.tensor.shape if n != 1]:
                before = stage.chain([Effect.SIGMOID, Effect.LOG_SIGMOID])[-1]
                inputs = reading.inputs if before is outputs else None
                return replace(
                    reading,
                    family="classes",
                    outputs=before,
                    target=labels,
                    axis=axis,
                    inputs=inputs,
                )
    return reading


def _is_paired(reading: Reading, question: Question) -> bool:
    if reading.family == "values" and question.paired_columns:
        return reading.outputs.tensor.shape[:1] == reading.target.tensor.shape[:1]
    return has_labels(reading) or has_cells(reading)


def _is_one_against_the_rest(reading: Reading, readings: list[Reading]) -> bool:
    """A loss for each class in turn shows neither all the outputs nor the labels."""
    cut = reading.family == "binary" and _columns_cut(reading, readings) is not None
    return cut and not reading.target.history.origins


def _has_seen_truth(reading: Reading) -> bool:
    rows = reading.target.chain(TRUTH_EFFECTS)[-1].tensor
    in_sequence = (
        rows.ndim > 1 and rows.numel() > len(rows) and not (reading.axis and has_cells(reading))
    )
    return reading.outputs.history.has_seen(reading.target.history, in_sequence=in_sequence)


def _returned_by_name(step: Step, question: Question, readings: list[Reading]) -> Finding | None:
    """Outputs that the step returns by name, unless a reading knows more of the very same ones."""
    truth_at = guesses.named_target(step, guesses.LABEL_KEYS)
    paired = truth_at is not None and truth_at.root == RETURNED
    truth_at = guesses.named_votes(step, question) or truth_at
    if (
        not paired
        and question.target_type == "labels"
        and len({_truth_of(r) for r in readings}) == 1
    ):
        truth_at = _address_of(readings[0].target, step) or truth_at
    truth_at = truth_at or guesses.guess_target(step, question)
    target = None if truth_at is None else unconfirmed.as_target(step.at(truth_at))
    outputs_at = None if target is None else unconfirmed.returned_outputs(step, question, target)
    name = None if outputs_at is None else last_name(outputs_at.path)
    if outputs_at is None or name is None or target is None:
        return None
    outputs, truth = step.provenance.of(step.at(outputs_at)), step.provenance.of(target).history
    same_truth = [r for r in readings if r.target.history.sources & truth.sources]
    if any(r.outputs.root is outputs.root for r in (same_truth if paired else readings)):
        return None
    same_layer = any(r.outputs.history.layer == outputs.history.layer for r in readings)
    if same_layer and not paired and name not in guesses.OWN_KEYS[question.inputs]:
        return None
    captured, recipe = unconfirmed.take(outputs_at, truth_at, step, question)
    ignored = next((r.ignore_index for r in same_truth if r.ignore_index is not None), None)
    return Finding(
        replace(captured, skip_label=ignored), recipe and replace(recipe, skip_label=ignored)
    )


def _truth_of(reading: Reading) -> frozenset[object]:
    sources = reading.target.history.sources
    return frozenset(sources - reading.outputs.history.origins or sources)


def _only_head(readings: list[Reading], step: Step, question: Question) -> Reading:
    strongest = max(reading.weight for reading in readings)
    heads: dict[object, Reading] = {}
    for reading in sorted(readings, key=lambda reading: (-reading.weight, _chooses_rows(reading))):
        layer, truth = reading.outputs.history.layer, _truth_of(reading)
        apart = all(
            h.outputs.history.layer != layer and _truth_of(h) != truth for h in heads.values()
        )
        if reading.weight == strongest or (reading.weight == Weight.METRIC and apart):
            heads.setdefault((layer, truth, _columns_cut(reading, readings)), reading)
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
    returned_truth = guesses.named_target(step, guesses.LABEL_KEYS)
    settled = returned_truth is not None and returned_truth.root == RETURNED
    if len({_truth_of(rival) for rival in rivals}) == 1 or settled:
        for layers in favoured:
            rivals = [rival for rival in rivals if rival.outputs.history.layer in layers] or rivals
    if len(rivals) > 1:
        raise _ambiguous(rivals, step, question)
    return rivals[0]


def _chooses_rows(reading: Reading) -> bool:
    return any(stage.effect is Effect.SELECT_ROWS for stage in reading.target.chain(TRUTH_EFFECTS))


def _with_other_rows(
    finding: Finding, head: Reading, readings: list[Reading], step: Step, question: Question
) -> Finding:
    """A step may score its rows a part at a time, as for each class or each site."""
    whole = finding.captured
    for reading in readings:
        alike = reading.outputs.root is head.outputs.root and _truth_of(reading) == _truth_of(head)
        if whole.counted is None or reading is head or reading.weight != head.weight or not alike:
            continue
        part = recipes.from_reading(reading, step, question).captured
        if part.counted is not None and (part.preds.shape, part.inputs) == (
            whole.preds.shape,
            whole.inputs,
        ):
            preds, target = (
                torch.where(
                    part.counted.unsqueeze(1) if new.ndim > part.counted.ndim else part.counted,
                    new,
                    old,
                )
                for new, old in ((part.preds, whole.preds), (part.target, whole.target))
            )
            whole = replace(whole, preds=preds, target=target, counted=whole.counted | part.counted)
    return Finding(whole, finding.recipe)


def _columns_cut(reading: Reading, readings: list[Reading]) -> int | None:
    """One layer's outputs may be split into heads, or into the members of an ensemble."""
    cut = recipes.activation_chain(reading.outputs, reading.family)[-1]
    repeated = sum(other.name == reading.name for other in readings) > 1
    is_head = cut.effect is Effect.SELECT_COLUMNS and repeated and reading.family != "values"
    return id(cut.tensor) if is_head else None


def _address_of(traced: Traced, step: Step, *, whole: bool = True) -> Address | None:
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
            _address_of(side, step, whole=False) for side in (rival.outputs, rival.target)
        )
        lines.append(
            f"  {made or 'a tensor'}, shaped {tuple(rival.outputs.tensor.shape)}, against "
            f"{truth or 'a target'} in {rival.name}"
        )
        stages = recipes.activation_chain(rival.outputs, rival.family)
        outputs_at = next((a for stage in stages[::-1] for a in step.addresses(stage.tensor)), None)
        if outputs_at and (truth_at := _address_of(rival.target, step)):
            pairs.append((outputs_at, truth_at))
    listed = "\n".join(lines)
    problem = f"The step scores {len(rivals)} outputs, and any of them could be meant:\n{listed}"
    return cannot_tell(problem, step, question, pairs or None)


def _from_head(reading: Reading, step: Step, question: Question) -> Finding:
    truth_at = _address_of(reading.target, step)
    if (
        reading.family == "values"
        and question.paired_columns
        and reading.outputs.tensor.shape[1:] != (2,)
    ):
        # The score takes two columns, such as a mean and a spread, and the loss saw only one.
        return unconfirmed.guess(step, question, truth_at or guesses.guess_target(step, question))
    if reading.family == "values" and not has_cells(reading):
        outputs_at = _address_of(reading.outputs, step)
        if outputs_at is None or truth_at is None:
            return unconfirmed.guess(
                step, question, truth_at or guesses.guess_target(step, question)
            )
        return unconfirmed.take(outputs_at, truth_at, step, question)
    finding = recipes.from_reading(reading, step, question)
    votes_at = guesses.named_votes(step, question)
    if votes_at is None and question.target_type != "labels" and has_labels(reading):
        votes_at = guesses.guess_target(step, question)
    if votes_at is None:
        return finding
    source = f"{finding.captured.source} The votes are those of {votes_at}."
    votes = unconfirmed.target_at(votes_at, step, question)
    captured, recipe = replace(finding.captured, target=votes, skip_label=None, source=source), None
    if finding.recipe is not None:
        layout = replace(finding.recipe.layout, pairing="given")
        recipe = replace(
            finding.recipe, target=votes_at, layout=layout, skip_label=None, source=source
        )
    return Finding(captured, recipe)


def _label_free(reading: Reading, step: Step, question: Question) -> Finding:
    """In place of outputs that have seen the label, the only ones of that shape that have not."""
    truth_at, shape = _address_of(reading.target, step), reading.outputs.tensor.shape
    usable = unconfirmed.usable_with(reading.target.tensor, step)
    found = {
        id(tensor): address
        for address, tensor in reversed(step.tensors)
        if address.root != BATCH and tensor.shape == shape and usable(tensor)
        if step.provenance.of(tensor).history.layer == reading.outputs.history.layer
    }
    if truth_at is None or len(found) != 1:
        raise cannot_tell(unconfirmed.SAW_THE_LABEL, step, question, [])
    outputs_at = next(iter(found.values()))
    captured, recipe = unconfirmed.take(outputs_at, truth_at, step, question)
    return Finding(captured.doubted(_LABEL_FREE.format(reading.name, outputs_at)), recipe)


def _refuse_other_task(
    readings: list[Reading], truth_at: Address | None, step: Step, question: Question
) -> None:
    guessed = None if truth_at is None else unconfirmed.as_target(step.at(truth_at))
    sources = None if guessed is None else step.provenance.of(guessed).history.sources
    for reading in readings:
        if sources is None or reading.target.history.sources & sources:
            task = "regression" if reading.family == "values" else "classification"
            raise InputError(
                f"The step scores its outputs with {reading.name}, which is for {task}, but the "
                f"callback has task={question.task!r}. Pass task={task!r}, or an `extract` that "
                "returns other outputs."
            )
