"""Weigh what the losses read with what the step returned, what forward gave and the batch holds.

Where the evidence agrees, report. Where it is ambiguous, refuse and list the candidates. Where
nothing confirms a guess and something speaks against it, warn.
"""

from dataclasses import replace

from lightning_econformal._capture import conventions, fallback, heads, recipes
from lightning_econformal._capture.errors import cannot_tell
from lightning_econformal._capture.layout import TRUTH_EFFECTS, has_cells, has_labels
from lightning_econformal._capture.losses import Reading, Weight
from lightning_econformal._capture.operations import Effect
from lightning_econformal._capture.recipes import Finding
from lightning_econformal._capture.step import BATCH, RETURNED, Address, Step
from lightning_econformal._capture.structure import last_name
from lightning_econformal._capture.types import Question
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
        head = heads.only_head(suited, step, question)
        return heads.with_other_rows(_from_head(head, step, question), head, suited, step, question)
    truth_at = conventions.guess_target(step, question)
    _refuse_other_task(
        [r for r in honest if r.weight > Weight.ARITHMETIC], truth_at, step, question
    )
    return fallback.guess(step, question, truth_at)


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
    cut = reading.family == "binary" and heads.columns_cut(reading, readings) is not None
    return cut and not reading.target.history.origins


def _has_seen_truth(reading: Reading) -> bool:
    rows = reading.target.chain(TRUTH_EFFECTS)[-1].tensor
    in_sequence = (
        rows.ndim > 1 and rows.numel() > len(rows) and not (reading.axis and has_cells(reading))
    )
    return reading.outputs.history.has_seen(reading.target.history, in_sequence=in_sequence)


def _returned_by_name(step: Step, question: Question, readings: list[Reading]) -> Finding | None:
    """Outputs that the step returns by name, unless a reading knows more of the very same ones."""
    truth_at = conventions.named_target(step, conventions.LABEL_KEYS)
    paired = truth_at is not None and truth_at.root == RETURNED
    truth_at = conventions.named_votes(step, question) or truth_at
    if (
        not paired
        and question.target_type == "labels"
        and len({heads.truth_of(r) for r in readings}) == 1
    ):
        truth_at = heads.address_of(readings[0].target, step) or truth_at
    truth_at = truth_at or conventions.guess_target(step, question)
    target = None if truth_at is None else fallback.as_target(step.at(truth_at))
    outputs_at = None if target is None else fallback.returned_outputs(step, question, target)
    name = None if outputs_at is None else last_name(outputs_at.path)
    if outputs_at is None or name is None or target is None:
        return None
    outputs, truth = step.provenance.of(step.at(outputs_at)), step.provenance.of(target).history
    same_truth = [r for r in readings if r.target.history.sources & truth.sources]
    if any(r.outputs.root is outputs.root for r in (same_truth if paired else readings)):
        return None
    same_layer = any(r.outputs.history.layer == outputs.history.layer for r in readings)
    if same_layer and not paired and name not in conventions.OWN_KEYS[question.inputs]:
        return None
    captured, recipe = fallback.take(outputs_at, truth_at, step, question)
    ignored = next((r.ignore_index for r in same_truth if r.ignore_index is not None), None)
    return Finding(
        replace(captured, skip_label=ignored), recipe and replace(recipe, skip_label=ignored)
    )


def _from_head(reading: Reading, step: Step, question: Question) -> Finding:
    truth_at = heads.address_of(reading.target, step)
    if (
        reading.family == "values"
        and question.paired_columns
        and reading.outputs.tensor.shape[1:] != (2,)
    ):
        # The score takes two columns, such as a mean and a spread, and the loss saw only one.
        return fallback.guess(step, question, truth_at or conventions.guess_target(step, question))
    if reading.family == "values" and not has_cells(reading):
        outputs_at = heads.address_of(reading.outputs, step)
        if outputs_at is None or truth_at is None:
            return fallback.guess(
                step, question, truth_at or conventions.guess_target(step, question)
            )
        return fallback.take(outputs_at, truth_at, step, question)
    finding = recipes.from_reading(reading, step, question)
    votes_at = conventions.named_votes(step, question)
    if votes_at is None and question.target_type != "labels" and has_labels(reading):
        votes_at = conventions.guess_target(step, question)
    if votes_at is None:
        return finding
    source = f"{finding.captured.source} The votes are those of {votes_at}."
    votes = fallback.target_at(votes_at, step, question)
    captured, recipe = replace(finding.captured, target=votes, skip_label=None, source=source), None
    if finding.recipe is not None:
        layout = replace(finding.recipe.layout, pairing="given")
        recipe = replace(
            finding.recipe, target=votes_at, layout=layout, skip_label=None, source=source
        )
    return Finding(captured, recipe)


def _label_free(reading: Reading, step: Step, question: Question) -> Finding:
    """In place of outputs that have seen the label, the only ones of that shape that have not."""
    truth_at, shape = heads.address_of(reading.target, step), reading.outputs.tensor.shape
    usable = fallback.usable_with(reading.target.tensor, step)
    found = {
        id(tensor): address
        for address, tensor in reversed(step.tensors)
        if address.root != BATCH and tensor.shape == shape and usable(tensor)
        if step.provenance.of(tensor).history.layer == reading.outputs.history.layer
    }
    if truth_at is None or len(found) != 1:
        raise cannot_tell(fallback.SAW_THE_LABEL, step, question, [])
    outputs_at = next(iter(found.values()))
    captured, recipe = fallback.take(outputs_at, truth_at, step, question)
    return Finding(captured.doubted(_LABEL_FREE.format(reading.name, outputs_at)), recipe)


def _refuse_other_task(
    readings: list[Reading], truth_at: Address | None, step: Step, question: Question
) -> None:
    guessed = None if truth_at is None else fallback.as_target(step.at(truth_at))
    sources = None if guessed is None else step.provenance.of(guessed).history.sources
    for reading in readings:
        if sources is None or reading.target.history.sources & sources:
            task = "regression" if reading.family == "values" else "classification"
            raise InputError(
                f"The step scores its outputs with {reading.name}, which is for {task}, but the "
                f"callback has task={question.task!r}. Pass task={task!r}, or an `extract` that "
                "returns other outputs."
            )
