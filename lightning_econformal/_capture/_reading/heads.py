"""Tell the heads that a step scores apart, and choose one or refuse."""

from dataclasses import replace

import torch
from torch import Tensor

from lightning_econformal._capture._reading import conventions, recipes
from lightning_econformal._capture._reading.errors import cannot_tell
from lightning_econformal._capture._reading.recipes import Located
from lightning_econformal._capture._tracing.losses import LossComparison, Priority
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect
from lightning_econformal._capture._tracing.provenance import Traced
from lightning_econformal._capture._tracing.step import FORWARD, RETURNED, Address, Step
from lightning_econformal._capture.types import OutputSpec
from lightning_econformal._core.errors import InputError


def truth_of(comparison: LossComparison) -> frozenset[object]:
    sources = comparison.target.history.sources
    return frozenset(sources - comparison.outputs.history.origins or sources)


def only_head(comparisons: list[LossComparison], step: Step, spec: OutputSpec) -> LossComparison:
    strongest = max(comparison.priority for comparison in comparisons)
    heads: dict[object, LossComparison] = {}
    for comparison in sorted(
        comparisons, key=lambda comparison: (-comparison.priority, comparison.leaves_rows_out)
    ):
        layer = comparison.outputs.history.layer
        truth = truth_of(comparison)
        apart = all(
            h.outputs.history.layer != layer and truth_of(h) != truth for h in heads.values()
        )
        if comparison.priority == strongest or (comparison.priority == Priority.METRIC and apart):
            heads.setdefault((layer, truth, columns_cut(comparison, comparisons)), comparison)
    candidates = list(heads.values())
    # Side heads on the same truth give way to the one that is returned, measured or forward's own.
    favoured = (
        {
            step.provenance.of(t).history.layer
            for a, t in step.tensors
            if a.root == RETURNED and t.ndim > 1
        },
        {r.outputs.history.layer for r in comparisons if r.priority == Priority.METRIC},
        {step.provenance.of(t).history.layer for a, t in step.tensors if a[:2] == (FORWARD, ())},
    )
    returned_truth = conventions.named_target(step, conventions.LABEL_KEYS)
    settled = returned_truth is not None and returned_truth.root == RETURNED
    if len({truth_of(candidate) for candidate in candidates}) == 1 or settled:
        for layers in favoured:
            candidates = [
                candidate for candidate in candidates if candidate.outputs.history.layer in layers
            ] or candidates
    candidates = [one for one in candidates if _fits_the_task(one, spec)] or candidates
    if len({(one.outputs.history.layer, truth_of(one)) for one in candidates}) == 1:
        # A network may work out a loss of its own, which the step then does not use.
        candidates = [one for one in candidates if not one.in_network] or candidates
    measured = [one for one in candidates if _is_measured(one, comparisons, step)]
    if len(measured) == 1 and all(one.priority == strongest for one in candidates):
        return measured[0]
    if len(candidates) > 1:
        raise _ambiguous(candidates, step, spec)
    return candidates[0]


def _fits_the_task(head: LossComparison, spec: OutputSpec) -> bool:
    """Return False for several binary columns where one label is wanted, and the other way."""
    if head.family != "binary":
        return True
    shape = head.outputs.chain([*LAYOUT, Effect.SIGMOID, Effect.LOG_SIGMOID])[-1].tensor.shape
    is_multi_label = len(shape) > 1 and shape[1] > 1 and shape[-1] > 1
    return is_multi_label == (spec.target_kind == "multi_hot")


def _is_measured(head: LossComparison, comparisons: list[LossComparison], step: Step) -> bool:
    """Return whether a metric, or the step's own count of predicted labels, takes this head."""
    layer, truth = head.outputs.history.layer, head.target.history.sources
    by_metric = (
        one.outputs.history.layer == layer and truth_of(one) == truth_of(head)
        for one in comparisons
        if one.priority == Priority.METRIC
    )
    return any(by_metric) or any((layer, origin) in step.provenance.measured for origin in truth)


def with_other_rows(
    located: Located,
    head: LossComparison,
    comparisons: list[LossComparison],
    step: Step,
    spec: OutputSpec,
) -> Located:
    """Add the rows of the step's other comparisons of the same head.

    A step may score its rows a part at a time, such as one class or one site in each call.
    """
    whole = located.captured
    for comparison in comparisons:
        alike = comparison.outputs.root is head.outputs.root and truth_of(comparison) == truth_of(
            head
        )
        if (
            whole.counted is None
            or comparison is head
            or comparison.priority != head.priority
            or not alike
        ):
            continue
        part = recipes.from_comparison(comparison, step, spec).captured
        same_form = part.preds.shape == whole.preds.shape and part.inputs == whole.inputs
        if part.counted is not None and same_form:
            whole = replace(
                whole,
                preds=_with_rows(whole.preds, part.preds, part.counted),
                target=_with_rows(whole.target, part.target, part.counted),
                counted=whole.counted | part.counted,
            )
    return Located(whole, located.recipe)


def _with_rows(old: Tensor, new: Tensor, rows: Tensor) -> Tensor:
    """Return `old`, with the entries of `new` at the rows or positions that `rows` marks."""
    if rows.numel() == new.numel():
        return torch.where(rows.to(new.device).view(new.shape), new, old)
    return torch.where(rows.to(new.device).view(len(new), 1, *new.shape[2:]), new, old)


def columns_cut(comparison: LossComparison, comparisons: list[LossComparison]) -> int | None:
    """Return an id for the compared columns, if one layer was split into several heads."""
    cut = recipes.activation_chain(comparison.outputs, comparison.family)[-1]
    repeated = sum(other.name == comparison.name for other in comparisons) > 1
    is_head = cut.effect is Effect.SELECT_COLUMNS and repeated and comparison.family != "values"
    return id(cut.tensor) if is_head else None


def address_of(traced: Traced, step: Step, *, whole: bool = True) -> Address | None:
    """Return the address of this tensor, or of one that it came from.

    With `whole`, that tensor must hold the same values in the same order.
    """
    effects = (Effect.CAST, Effect.RESHAPE) if whole else tuple(Effect)
    found = (
        address for stage in traced.chain(effects)[::-1] for address in step.addresses(stage.tensor)
    )
    return next(found, None)


def _ambiguous(candidates: list[LossComparison], step: Step, spec: OutputSpec) -> InputError:
    lines, pairs = [], []
    for candidate in candidates:
        made, truth = (
            address_of(side, step, whole=False) for side in (candidate.outputs, candidate.target)
        )
        lines.append(
            f"  {made or 'a tensor'}, shaped {tuple(candidate.outputs.tensor.shape)}, against "
            f"{truth or 'a target'} in {candidate.name}"
        )
        stages = recipes.activation_chain(candidate.outputs, candidate.family)
        outputs_at = next((a for stage in stages[::-1] for a in step.addresses(stage.tensor)), None)
        if outputs_at and (truth_at := address_of(candidate.target, step)):
            pairs.append((outputs_at, truth_at))
    listed = "\n".join(lines)
    problem = (
        f"The step scores {len(candidates)} outputs, and any of them could be meant:\n{listed}"
    )
    return cannot_tell(problem, step, spec, pairs or None)
