"""Decide whether a reading is confirmed. If it is not, say what could not be accounted for.

A doubt is one sentence. Its words must not change from batch to batch, so that it warns only once.
Values are read in the first batch alone, since that waits for the device.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_econformal._capture._reading import agreement, candidates, conventions, recipes
from lightning_econformal._capture._reading.heads import truth_of
from lightning_econformal._capture._tracing import meaning
from lightning_econformal._capture._tracing.layout import has_cells
from lightning_econformal._capture._tracing.losses import LossComparison, Priority
from lightning_econformal._capture._tracing.masks import UNKNOWN_DATA
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect
from lightning_econformal._capture._tracing.provenance import History, Origin, Traced
from lightning_econformal._capture._tracing.step import BATCH, Address, Step
from lightning_econformal._capture.types import Captured, OutputSpec

AXIS_UNKNOWN = (
    "The classes could be on the second axis or on the last, and the second was taken. If they "
    "come last, return .movedim(-1, 1) of the outputs."
)
# Outputs this wide, of which the labels use only the first half, may be an embedding.
_EMBEDDING_WIDTH = 16


def about_comparison(
    head: LossComparison,
    others: list[LossComparison],
    captured: Captured,
    step: Step,
    spec: OutputSpec,
) -> Iterator[str]:
    """Yield the doubts about a reading that follows a comparison of the step."""
    names = _in_batch(head.unplaced - head.target.history.sources, step)
    if names or UNKNOWN_DATA in head.unplaced:
        cause = f"{names} in a way" if names else "a selection"
        yield (
            f"The losses then meet {cause} that could not be followed. If that masks padding, the "
            "padding is counted here."
        )
    if head.is_reused:
        yield "The step only picks outputs by that target, and scores them against something else."
    if not spec.paired_columns and _has_scored_siblings(head, others):
        yield (
            "Those outputs are one column of several that the step scores against that target, as "
            "a loss does for several quantiles. For a low and a high one, use score='quantile'."
        )
    if spec.target_kind == "multi_hot" and captured.preds.ndim > 2 and has_cells(head):
        features = head.outputs.history.features
        if features is None or meaning.feature_axis(features, captured.preds.shape) is None:
            yield AXIS_UNKNOWN
    if not step.is_first or head.leaves_rows_out:
        return
    if head.zeroed is not None and _any_count(~head.zeroed, head.target.tensor, captured, spec):
        yield (
            "A mask zeroes some outputs before the loss, but not their targets. If those are "
            "padding, the padding is counted here."
        )
    elif _others_leave_out_more(head, others, captured, step, spec):
        yield (
            "That comparison takes every position, but another masks some. If those are padding, "
            "the padding is counted here."
        )


def _has_scored_siblings(head: LossComparison, others: list[LossComparison]) -> bool:
    """Return whether other columns of the same tensor met the same real target."""
    links = [
        one.outputs.chain(LAYOUT)[-1].history.link
        for one in (head, *others)
        if one.family == "values" and truth_of(one) == truth_of(head)
    ]
    own = links[0] if links else None
    if own is None or own.effect is not Effect.SELECT_COLUMNS:
        return False
    return any(
        link is not None and link.parent.root is own.parent.root and link.cut not in ("", own.cut)
        for link in links
    )


def about_named_outputs(
    captured: Captured,
    outputs: Traced,
    comparisons: list[LossComparison],
    step: Step,
    spec: OutputSpec,
) -> Iterator[str]:
    """Yield a doubt if the step's losses score other rows of these outputs, or another target."""
    if not (step.is_first and spec.target_type == "labels"):
        return
    losses = [
        one
        for one in comparisons
        if one.priority == Priority.LOSS and one.outputs.root is outputs.root
    ]
    if losses:
        found = (agreement.is_among_the_scored(captured, one, step, spec) for one in losses)
        disagrees = all(is_among is False for is_among in found)
    else:  # the loss may be written by hand, or scale the outputs first
        layer = outputs.history.layer
        losses = [one for one in comparisons if 0 < layer == one.outputs.history.layer]
        disagrees = all(agreement.is_far_less_accurate(captured, one, step, spec) for one in losses)
    if losses and disagrees:
        yield (
            f"The step's loss, {losses[0].name}, pairs those outputs with the target in another "
            "way, as after a shift by one position. Return the outputs as the loss takes them."
        )


def _others_leave_out_more(
    head: LossComparison,
    others: list[LossComparison],
    captured: Captured,
    step: Step,
    spec: OutputSpec,
) -> bool:
    """A step may log a subgroup of rows or of pixels too. In a sequence, a mask means padding."""
    target = captured.target
    if target.ndim < 2 or (target.ndim > 2 and head.family != "values"):
        return False
    unused = None
    for other in others:
        is_alike = other.outputs.root is head.outputs.root and truth_of(other) & truth_of(head)
        if not (is_alike and other.leaves_rows_out):
            continue
        counted = recipes.from_comparison(other, step, spec).captured.counted
        if counted is not None and counted.numel() == target.numel():
            left_out = ~counted.view(target.shape).to(target.device)
            unused = left_out if unused is None else unused & left_out
    return unused is not None and _any_count(unused, target, captured, spec)


def _any_count(marked: Tensor, target: Tensor, captured: Captured, spec: OutputSpec) -> bool:
    """Return whether any of the marked targets has a label that is not ignored."""
    marked = marked.to(target.device).reshape(target.shape)
    for label in {captured.skip_label, spec.ignore_index} - {None}:
        marked = marked & (target.long() != label)
    return bool(marked.any())


def about_guess(
    made: History, truth_at: Address, captured: Captured, step: Step, spec: OutputSpec
) -> Iterator[str]:
    """Yield the doubts about outputs and a target that the step was not seen to compare."""
    outputs, target = captured.preds, captured.target
    if not step.is_first or not outputs.ndim or outputs.shape[:1] != target.shape[:1]:
        return
    truth = step.provenance.of(target).history
    yield from _about_other_losses(made, truth, captured, step, spec)
    if not candidates.fits(outputs, target, spec):
        return  # the checks of shapes and values say more
    is_by_place = truth_at.root == BATCH and isinstance(truth_at.path[-1], int)
    if is_by_place and truth_at != conventions.target_of_validation(step, spec):
        rivals = [
            str(address)
            for address, rival in unused_candidates(made, captured, step, spec)
            if not candidates.clearly_prefers(outputs, target, rival, spec)
        ]
        if rivals:
            yield f"That target was chosen by its place, and {' or '.join(rivals)} would fit too."
    if cause := _sign_of_a_mask(made, truth, captured, step, spec):
        yield f"{cause} Any padding or masked rows are counted here."
    if _may_be_an_embedding(captured, spec):
        yield "The outputs do not predict those labels, and may be an embedding."


def unused_candidates(
    made: History, captured: Captured, step: Step, spec: OutputSpec
) -> list[tuple[Address, Tensor]]:
    """Return the batch's other tensors that fit as the target, and did not go into the model."""
    inputs = made.origins | made.loose_origins
    return [
        (address, tensor)
        for address, tensor in candidates.others_in_batch(step, captured.target)
        if tensor.shape == captured.target.shape and address.path != (0,)
        if not step.provenance.of(tensor).history.sources & inputs
        if candidates.fits(captured.preds, tensor, spec)
    ]


def _about_other_losses(
    made: History, truth: History, captured: Captured, step: Step, spec: OutputSpec
) -> Iterator[str]:
    for other in (*step.comparisons, *step.passed_over):
        if other.priority < Priority.LOSS or not 0 < made.layer <= other.outputs.history.layer:
            continue
        if other.target.history.sources & truth.sources:
            continue
        is_a_teacher = other.target.history.learned and other.family != "values"
        # A contrastive loss may stand beside outputs that do predict the labels.
        if is_a_teacher or (other.family == "classes" and _predicts_labels(captured, spec)):
            continue
        yield f"The step's loss, {other.name}, was not seen to score them against that target."
        return


def _predicts_labels(captured: Captured, spec: OutputSpec) -> bool:
    outputs, target = captured.preds, captured.target
    if outputs.ndim < 2 or spec.target_kind != "labels" or spec.target_type != "labels":
        return False
    return candidates.fits(outputs, target, spec) and candidates.beats_chance(outputs, target)


def _sign_of_a_mask(
    made: History, truth: History, captured: Captured, step: Step, spec: OutputSpec
) -> str | None:
    target, provenance = captured.target, step.provenance
    if truth.sources & provenance.selected:
        return "The step selects some of the targets."
    known = made.origins | made.loose_origins | truth.sources
    for total in provenance.totals:
        if total & truth.sources and (names := _in_batch(total - known, step)):
            return f"The step's own figure also depends on {names}, which may be a mask."
    has_positions = captured.preds.ndim > 2 or spec.target_kind == "values"
    if target.ndim < 2 or not has_positions or target.shape[1:].numel() == 1:
        return None
    if spec.ignore_index is not None and bool((target.long() == spec.ignore_index).any()):
        return None
    if found := candidates.masks_for(target, step):
        return f"The batch holds {found[0]}, which looks like a mask."
    if found := candidates.lengths_for(target, step):
        return f"The batch holds {found[0]}, which looks like lengths."
    if truth.sources & provenance.read_in_python and spec.target_kind != "values":
        return "The step scores its positions outside torch, where a mask cannot be seen."
    for _, other in [(None, target), *candidates.others_in_batch(step, target)]:
        is_input = provenance.of(other).history.sources & made.loose_origins
        if is_input and other.shape == target.shape and torch.equal(other.to(target), target):
            return "The target is also the model's input, so the step may shift or mask it."
    return "The targets look padded." if candidates.looks_padded(target, spec) else None


def _may_be_an_embedding(captured: Captured, spec: OutputSpec) -> bool:
    outputs, labels = captured.preds, captured.target
    if spec.target_kind != "labels" or spec.target_type != "labels" or outputs.ndim != 2:
        return False
    if outputs.shape[1] < _EMBEDDING_WIDTH or len(labels) < 8:
        return False
    uses_few_columns = int(labels.long().max()) < outputs.shape[1] // 2
    return uses_few_columns and not candidates.beats_chance(outputs, labels)


def _in_batch(origins: frozenset[Origin], step: Step) -> str:
    """Return the names of the batch's tensors that these origins stand for."""
    numbers = {origin[:1] for origin in origins}
    names = [
        str(address)
        for address, tensor in step.tensors
        if address.root == BATCH and step.provenance.of(tensor).history.origins & numbers
    ]
    return " and ".join(names)


def as_warning(captured: Captured) -> str:
    """Return the one warning on a reading: what was taken, its doubts, and what settles them."""
    return (
        f"What the step scored could not be confirmed. The report uses {captured.source} "
        f"{' '.join(captured.doubts)} To settle this, pass an `extract` that returns the outputs "
        "and the target, with the label -100 at any position that should not count."
    )
