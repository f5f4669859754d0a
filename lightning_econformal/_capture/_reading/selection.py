"""Choose the outputs and the target, from the step's comparisons and what it returned.

A reading is silent only if it is confirmed. An ambiguous step is refused with a list of the
candidates, and anything that cannot be accounted for becomes a doubt.
"""

from dataclasses import replace

from torch import Tensor

from lightning_econformal._capture._reading import conventions, doubts, fallback, heads, recipes
from lightning_econformal._capture._reading.errors import cannot_tell
from lightning_econformal._capture._reading.recipes import Located
from lightning_econformal._capture._tracing.layout import TRUTH_EFFECTS, has_cells, has_labels
from lightning_econformal._capture._tracing.losses import LossComparison, Priority
from lightning_econformal._capture._tracing.masks import UNKNOWN_DATA
from lightning_econformal._capture._tracing.operations import Effect
from lightning_econformal._capture._tracing.step import BATCH, RETURNED, Address, Step
from lightning_econformal._capture.structure import last_name
from lightning_econformal._capture.types import OutputSpec
from lightning_econformal._core.errors import InputError

_FAMILIES = {
    "labels": ("classes", "binary"),
    "multi_hot": ("binary",),
    "values": ("values",),
    None: ("classes", "binary"),
}
_LABEL_FREE = (
    "What the step passed to {} depends on the label, as with a margin head, so the report is on "
    "{}, which does not."
)


def select_outputs(step: Step, spec: OutputSpec) -> Located:
    comparisons = [_with_plain_labels(comparison, spec) for comparison in step.comparisons]
    comparisons = [comparison for comparison in comparisons if _is_paired(comparison, spec)]
    comparisons = [
        comparison
        for comparison in comparisons
        if not _is_one_against_the_rest(comparison, comparisons)
    ]
    step.readable = comparisons
    label_free = [comparison for comparison in comparisons if not _has_seen_truth(comparison)]
    suited = [
        comparison for comparison in label_free if comparison.family in _FAMILIES[spec.target_kind]
    ]
    if spec.target_kind is None and not suited:
        suited = label_free
        spec = spec._replace(target_kind="values" if label_free else None)
    if named := _returned_by_name(step, spec, suited):
        return named
    strong = [
        r
        for r in comparisons
        if r.priority > Priority.ARITHMETIC and r.family in _FAMILIES[spec.target_kind]
    ]
    if strong and all(map(_has_seen_truth, strong)):
        return _label_free(strong[-1], step, spec)
    if suited:
        head = heads.only_head(suited, step, spec)
        located = heads.with_other_rows(_from_head(head, step, spec), head, suited, step, spec)
        found = doubts.about_comparison(head, suited, located.captured, step, spec)
        return Located(located.captured.with_doubts(*found), located.recipe)
    truth_at = conventions.guess_target(step, spec)
    _refuse_other_task(label_free, truth_at, step, spec)
    return fallback.guess(step, spec, truth_at)


def _with_plain_labels(comparison: LossComparison, spec: OutputSpec) -> LossComparison:
    """Return a comparison with the labels, if the step made them one-hot or smoothed them."""
    labels, outputs = comparison.target.history.labels, comparison.outputs
    if labels is None or spec.target_kind in ("multi_hot", "values"):
        return comparison
    # Such losses often flatten or slice both sides, so look for a form that the labels fit.
    for stage in outputs.chain(set(Effect) - {Effect.SELECT_ROWS}):
        shape = stage.tensor.shape
        axes = [a for a in (1, -1) if len(shape) > 1 and shape[a] > 1]
        for axis in sorted(axes, key=lambda a: stage is not outputs or a != comparison.axis):
            rows = [n for i, n in enumerate(shape) if i != axis % len(shape) and n != 1]
            if rows == [n for n in labels.tensor.shape if n != 1]:
                before = stage.chain([Effect.SIGMOID, Effect.LOG_SIGMOID])[-1]
                inputs = comparison.inputs if before is outputs else None
                return replace(
                    _with_mask_by_row(comparison, stage.tensor, axis),
                    family="classes",
                    outputs=before,
                    target=labels,
                    axis=axis,
                    inputs=inputs,
                )
    return comparison


def _with_mask_by_row(comparison: LossComparison, outputs: Tensor, axis: int) -> LossComparison:
    """Return the comparison with its mask of one-hot cells turned into a mask of rows."""
    mask = comparison.mask
    if mask is None:
        return replace(comparison, zeroed=None)
    is_moved = any(s.effect is Effect.PERMUTE for s in comparison.outputs.chain(Effect))
    is_in_order = outputs is comparison.outputs.tensor or not is_moved
    if is_in_order and mask.numel() == outputs.numel():
        return replace(
            comparison, mask=mask.view(outputs.shape).any(dim=axis).flatten(), zeroed=None
        )
    return replace(
        comparison, mask=None, zeroed=None, unplaced=comparison.unplaced | {UNKNOWN_DATA}
    )


def _is_paired(comparison: LossComparison, spec: OutputSpec) -> bool:
    if comparison.family == "values" and spec.paired_columns:
        return comparison.outputs.tensor.shape[:1] == comparison.target.tensor.shape[:1]
    return has_labels(comparison) or has_cells(comparison)


def _is_one_against_the_rest(comparison: LossComparison, comparisons: list[LossComparison]) -> bool:
    """Return whether this is one of a loop of losses, one for each class. Those show no labels."""
    cut = comparison.family == "binary" and heads.columns_cut(comparison, comparisons) is not None
    return cut and not comparison.target.history.origins


def _has_seen_truth(comparison: LossComparison) -> bool:
    rows = comparison.target.chain(TRUTH_EFFECTS)[-1].tensor
    in_sequence = (
        rows.ndim > 1
        and rows.numel() > len(rows)
        and not (comparison.axis and has_cells(comparison))
    )
    return comparison.outputs.history.has_seen(comparison.target.history, in_sequence=in_sequence)


def _returned_by_name(
    step: Step, spec: OutputSpec, comparisons: list[LossComparison]
) -> Located | None:
    """Return the outputs that the step named, unless a comparison shows more about them."""
    truth_at = conventions.named_target(step, conventions.LABEL_KEYS)
    paired = truth_at is not None and truth_at.root == RETURNED
    truth_at = conventions.named_votes(step, spec) or truth_at
    if (
        not paired
        and spec.target_type == "labels"
        and len({heads.truth_of(r) for r in comparisons}) == 1
    ):
        truth_at = heads.address_of(comparisons[0].target, step) or truth_at
    truth_at = truth_at or conventions.guess_target(step, spec)
    target = None if truth_at is None else fallback.as_target(step.at(truth_at))
    outputs_at = None if target is None else fallback.returned_outputs(step, spec, target)
    name = None if outputs_at is None else last_name(outputs_at.path)
    if outputs_at is None or name is None or target is None:
        return None
    outputs = step.provenance.of(step.at(outputs_at))
    truth = step.provenance.of(target).history
    same_truth = [r for r in comparisons if r.target.history.sources & truth.sources]
    if any(r.outputs.root is outputs.root for r in (same_truth if paired else comparisons)):
        return None
    same_layer = any(r.outputs.history.layer == outputs.history.layer for r in comparisons)
    if same_layer and not paired and name not in conventions.OWN_KEYS[spec.inputs]:
        return None
    captured, recipe = fallback.take(outputs_at, truth_at, step, spec)
    if not paired and not same_truth and truth_at is not None:
        captured = captured.with_doubts(
            *doubts.about_guess(outputs.history, truth_at, captured, step, spec)
        )
    ignored = next((r.ignore_index for r in same_truth if r.ignore_index is not None), None)
    captured = replace(captured, skip_label=ignored)
    found = doubts.about_named_outputs(captured, outputs, comparisons, step, spec)
    return Located(captured.with_doubts(*found), recipe and replace(recipe, skip_label=ignored))


def _from_head(comparison: LossComparison, step: Step, spec: OutputSpec) -> Located:
    truth_at = heads.address_of(comparison.target, step)
    if (
        comparison.family == "values"
        and spec.paired_columns
        and comparison.outputs.tensor.shape[1:] != (2,)
    ):
        # The score takes two columns, such as a mean and a spread, and the loss saw only one.
        return fallback.guess(step, spec, truth_at or conventions.guess_target(step, spec))
    if comparison.family == "values" and not has_cells(comparison):
        outputs_at = heads.address_of(comparison.outputs, step)
        if outputs_at is None or truth_at is None:
            return fallback.guess(step, spec, truth_at or conventions.guess_target(step, spec))
        return fallback.take(outputs_at, truth_at, step, spec)
    located = recipes.from_comparison(comparison, step, spec)
    votes_at = conventions.named_votes(step, spec)
    if votes_at is None and spec.target_type != "labels" and has_labels(comparison):
        votes_at = conventions.guess_target(step, spec)
    if votes_at is None:
        return located
    source = f"{located.captured.source} The votes are those of {votes_at}."
    votes = fallback.target_at(votes_at, step, spec)
    captured = replace(located.captured, target=votes, skip_label=None, source=source)
    recipe = None
    if located.recipe is not None and not located.recipe.target_moves:
        layout = replace(located.recipe.layout, pairing="given")
        recipe = replace(
            located.recipe, target=votes_at, layout=layout, skip_label=None, source=source
        )
    return Located(captured, recipe)


def _label_free(comparison: LossComparison, step: Step, spec: OutputSpec) -> Located:
    """Return the only outputs of the same layer and shape that do not depend on the label."""
    truth_at = heads.address_of(comparison.target, step)
    shape = comparison.outputs.tensor.shape
    usable = fallback.usable_with(comparison.target.tensor, step)
    found = {
        id(tensor): address
        for address, tensor in reversed(step.tensors)
        if address.root != BATCH and tensor.shape == shape and usable(tensor)
        if step.provenance.of(tensor).history.layer == comparison.outputs.history.layer
    }
    if truth_at is None or len(found) != 1:
        raise cannot_tell(fallback.SAW_THE_LABEL, step, spec, [])
    outputs_at = next(iter(found.values()))
    captured, recipe = fallback.take(outputs_at, truth_at, step, spec)
    return Located(captured.with_warnings(_LABEL_FREE.format(comparison.name, outputs_at)), recipe)


def _refuse_other_task(
    comparisons: list[LossComparison], truth_at: Address | None, step: Step, spec: OutputSpec
) -> None:
    guessed = None if truth_at is None else fallback.as_target(step.at(truth_at))
    sources = None if guessed is None else step.provenance.of(guessed).history.sources
    for comparison in sorted(comparisons, key=lambda one: -one.priority):
        # The part of the batch that was taken for the target may be an input, such as an item's id.
        made = comparison.outputs.history
        is_unusable = sources is None or bool(sources & (made.origins | made.loose_origins))
        is_scored = sources is not None and bool(comparison.target.history.sources & sources)
        # A model's one output for each row is what its loss says, whatever else the batch holds.
        is_only_output = comparison.priority == Priority.LOSS and _is_only_output(comparison, step)
        if (
            is_unusable
            or is_only_output
            or (is_scored and comparison.priority > Priority.ARITHMETIC)
        ):
            task = "regression" if comparison.family == "values" else "classification"
            raise InputError(
                f"The step scores its outputs with {comparison.name}, which is for {task}, but the "
                f"callback has task={spec.task!r}. Pass task={task!r}, or an `extract` that "
                "returns other outputs."
            )


def _is_only_output(comparison: LossComparison, step: Step) -> bool:
    """Return whether a comparison took all that the last layer gave, one value for each row."""
    whole = comparison.outputs.root
    is_last = comparison.outputs.history.layer == step.provenance.layers
    is_named = conventions.named_target(step, conventions.LABEL_KEYS) is not None
    return is_last and not is_named and whole.ndim > 0 and whole.numel() == len(whole)
