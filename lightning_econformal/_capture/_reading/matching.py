"""In a test or a prediction, find outputs that were made as the calibrated ones were."""

from torch import Tensor

from lightning_econformal._capture._reading import conventions, fallback, recipes
from lightning_econformal._capture._reading.errors import NoTargetError, cannot_tell
from lightning_econformal._capture._reading.recipes import Located
from lightning_econformal._capture._reading.selection import select_outputs
from lightning_econformal._capture._tracing.layout import Layout
from lightning_econformal._capture._tracing.step import BATCH, RETURNED, Address, Step
from lightning_econformal._capture.structure import describe, tensors_in
from lightning_econformal._capture.types import Captured, OutputSpec

_OTHER_UNITS = (
    "predict_step changes the model's outputs before it returns them, perhaps to other units. "
    "The intervals are for {}, on the scale that validation scored. Convert their ends as the "
    "step does, or pass an `extract` that gives outputs and targets in the units that you want."
)
_OTHER_OUTPUTS = (
    "{} makes its outputs by other weights or operations than the validation that calibrated. "
    "Unless they come to the same values, the guarantee does not hold. Pass an `extract` that "
    "gives the same outputs in both."
)
_SAMPLES = (
    "predict_step returns random samples, or runs the model several times, and the calibration "
    "is for the outputs of one pass."
)


def match_test(step: Step, spec: OutputSpec) -> Located:
    located = select_outputs(step, spec)
    calibrated = spec.calibrated_signature
    lineage = located.captured.signature.lineage
    if calibrated is None or None in (calibrated.lineage, lineage) or lineage == calibrated.lineage:
        return located
    same = _same_outputs(step, spec)
    recipe = located.recipe
    if (
        len(same) == 1
        and recipe is not None
        and recipe.skip_label is None
        and not recipe.target_moves
        and spec.target_kind != "values"
    ):
        return fallback.take(same[0][0], recipe.target, step, spec, same[0][1])
    return Located(located.captured.with_warnings(_OTHER_OUTPUTS.format("test_step")), recipe)


def refuse_placeholders(captured: Captured, spec: OutputSpec) -> None:
    """Raise if the target is mostly no class. A test set without labels has ids or -1 there."""
    preds, target = captured.preds, captured.target
    is_labels = spec.target_kind in ("labels", None) and spec.target_type == "labels"
    if not is_labels or preds.ndim != 2 or target.ndim != 1 or preds.shape[1] < 2:
        return
    if spec.target_kind is None and target.is_floating_point():
        return
    labels = target.long()
    is_no_class = (labels < 0) | (labels >= preds.shape[1])
    if spec.ignore_index is not None:
        is_no_class &= labels != spec.ignore_index
    if 2 * int(is_no_class.sum()) > len(labels):
        raise NoTargetError(
            f"The callback took {captured.source} Most of that target is outside the "
            f"classes 0..{preds.shape[1] - 1}."
        )


def match_prediction(step: Step, spec: OutputSpec) -> Located:
    if (
        spec.calibrated_signature is None
        or spec.calibrated_signature.lineage is None
        or not step.provenance.layers
    ):
        return fallback.guess(step, spec, None)
    same = _same_outputs(step, spec)
    returned = [pair for pair in same if pair[0].root == RETURNED]
    own = [
        step.provenance.of(t).history for _, t in tensors_in(step.returned) if t.is_floating_point()
    ]
    if returned or len(same) == 1:
        address, layout = (returned or same)[0]
        located = fallback.take(address, None, step, spec, layout)
        changed = not returned and spec.target_kind == "values" and bool(own)
        warnings = [_OTHER_UNITS.format(address)] if changed else []
        return Located(located.captured.with_warnings(*warnings), located.recipe)
    if same or any(history.sampled for history in own):
        raise cannot_tell(_SAMPLES, step, spec)
    guessed = fallback.returned_outputs(step, spec, None)
    guessed = guessed or conventions.called_outputs(step, spec, lambda _: True)
    fitting = None if guessed is None else _layout(step.at(guessed), step, spec)
    if guessed is None or fitting is None:
        problem = (
            f"predict_step returns {describe(step.returned)}, and nothing that it made is like the "
            f"outputs that calibrated, which had {spec.columns} column(s)."
        )
        raise cannot_tell(problem, step, spec)
    located = fallback.take(guessed, None, step, spec, fitting)
    return Located(
        located.captured.with_warnings(_OTHER_OUTPUTS.format("predict_step")), located.recipe
    )


def _same_outputs(step: Step, spec: OutputSpec) -> list[tuple[Address, Layout]]:
    """Return the outputs that were made as the calibrated ones were, one for each pass.

    Within a pass, a tensor that the step returned is preferred.
    """
    assert spec.calibrated_signature is not None
    found: dict[object, tuple[Address, Layout]] = {}
    for address, tensor in step.tensors:
        layout = _layout(tensor, step, spec)
        if address.root == BATCH or layout is None:
            continue
        traced = step.provenance.of(tensor)
        family = fallback.family_of(layout.arrange_outputs(tensor), spec)
        if recipes.lineage_of(traced, family) != spec.calibrated_signature.lineage:
            continue
        kind = recipes.kind_of(recipes.activation_chain(traced, family), 0, family, spec.inputs)
        layer = traced.history.layer
        if kind and (layer not in found or (address.root == RETURNED and kind == spec.inputs)):
            found[layer] = address, layout
    return list(found.values())


def _layout(outputs: Tensor, step: Step, spec: OutputSpec) -> Layout | None:
    """Return the layout that gives `outputs` the calibrated number of columns, or None."""
    if not outputs.is_floating_point() or not outputs.ndim:
        return None
    wanted = {spec.columns} | ({1} if spec.columns == 2 and spec.target_kind == "labels" else set())
    if outputs.ndim == 1:
        if step.items == 1 and len(outputs) == spec.columns:
            return Layout(width=spec.columns)
        return Layout() if 1 in wanted else None
    if spec.target_kind == "values" and outputs.shape[1:].numel() == spec.columns:
        return Layout() if spec.keeps_axes else Layout(flat=True, width=spec.columns)
    axes = (
        (-1, 1)
        if spec.calibrated_signature is not None and spec.calibrated_signature.classes_last
        else (1, -1)
    )
    return next(
        (
            Layout(axis=axis, width=outputs.shape[axis])
            for axis in axes
            if outputs.shape[axis] in wanted
        ),
        None,
    )
