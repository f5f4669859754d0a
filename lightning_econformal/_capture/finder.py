"""Find each batch's outputs, watching only the batches that need it. Callbacks share a finder."""

import inspect
from collections import Counter, defaultdict
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor, nn

from lightning_econformal._capture._reading import conventions, doubts, fallback, recipes, shifts
from lightning_econformal._capture._reading.errors import cannot_tell
from lightning_econformal._capture._reading.matching import (
    match_prediction,
    match_test,
    refuse_placeholders,
)
from lightning_econformal._capture._reading.one_hot import OneHotReader
from lightning_econformal._capture._reading.recipes import Located, Recipe
from lightning_econformal._capture._tracing.module_calls import ModuleCallRecorder
from lightning_econformal._capture._tracing.step import BATCH, Step
from lightning_econformal._capture.structure import spell
from lightning_econformal._capture.types import Captured, Extract, OutputSpec
from lightning_econformal._core.errors import InputError

_CHANGED = (
    "The step scores other outputs or targets in some batches than in others, and a few batches "
    "may have been read wrongly before that was seen. Every batch is watched from here on. To be "
    "sure, return {'logits': ..., 'target': ...} from the step."
)
_DISTURBED = (
    "{} asks whether torch's operations are overridden, as they are while the callback watches a "
    "step. It may then compute other outputs than it does when served, and the guarantee would "
    "not hold. Pass an `extract` that returns the outputs and the target, so that no step is "
    "watched."
)


def check_extract(extract: Extract | None) -> None:
    try:
        if extract is not None:
            inspect.signature(extract).bind(None, None, None)
    except TypeError as error:
        raise InputError(
            "Expected `extract` to be a function of (pl_module, outputs, batch) that returns "
            "preds, (preds, target) or (preds, target, groups)."
        ) from error


@dataclass
class _LoaderHistory:
    """What one loader's steps have done in this epoch.

    Attributes:
        recipe: finds the outputs without tracing. It is None if every batch must be traced.
        calls: how often the first step called each module.
        unwatched: whether any batch has been read without tracing.
        time_first: whether the outputs have their positions before their examples.
        has_doubted: whether a warning has said that the reading is not confirmed.
    """

    recipe: Recipe | None
    calls: Counter[str]
    unwatched: bool = False
    time_first: bool = False
    has_doubted: bool = False


class OutputFinder:
    """Finds each batch's outputs and target, and traces as few batches as it can.

    The first batch of each epoch is traced. The middle and last ones are too, until one whole pass
    over the loader has agreed with its first batch.

    Attributes:
        id_fields: where the callbacks look for groups and strata, which are then no targets.
    """

    def __init__(self) -> None:
        self.recorder = ModuleCallRecorder()
        self._step: Step | None = None
        self._answers: dict[OutputSpec, Captured] = {}
        self._extracted: dict[Extract, Any] = {}
        self._histories: dict[tuple[OutputSpec, int], _LoaderHistory] = {}
        self._one_hot: defaultdict[tuple[OutputSpec, int], OneHotReader] = defaultdict(OneHotReader)
        self._settled: set[tuple[str, int]] = set()
        self._changeable: set[tuple[str, int]] = set()
        self._place = ("", 0)
        self.id_fields: set[object] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        """A copy of a callback starts with a new finder."""
        return OutputFinder, ()

    def begin(
        self,
        module: nn.Module,
        step_name: str,
        spec: OutputSpec,
        loader: int,
        batch: int,
        batches: float,
    ) -> None:
        """Start a batch. Each callback calls this with its own spec."""
        self._drop_batch()
        self._place = place = step_name, loader
        self.recorder.begin(module, step_name)
        if spec.extract is not None:
            return
        history = self._histories.get((spec, loader))
        checkpoints = (1, 16) if batches == float("inf") else (batches // 2, batches - 1)
        due = place not in self._settled and batch in checkpoints
        if due and batch == checkpoints[-1]:
            self._settled.add(place)
        if history is None or history.recipe is None or due or place in self._changeable:
            self.recorder.trace = True
        else:
            self.recorder.usual = history.calls

    def end(
        self,
        module: nn.Module,
        batch: Any,
        returned: Any,
        context: Callable[[], AbstractContextManager[Any]],
        items: int | None,
    ) -> None:
        if self._step is None or self._step.batch is not batch:
            self._drop_batch()
            self._step = self.recorder.end(module, batch, returned)
            self._step.context = context
            self._step.items = items
            self._step.id_fields = frozenset(self.id_fields - {None})

    def find(self, spec: OutputSpec) -> Captured:
        assert self._step is not None
        if self._step.error is not None:
            raise self._step.error
        if spec not in self._answers:
            find = self._read if spec.extract is None else self._extract
            captured = find(self._step, spec)
            self._answers[spec] = self._one_hot[spec, self._place[1]].read(captured, spec)
        return self._answers[spec]

    def check_epoch(self, spec: OutputSpec) -> None:
        """Raise for what was left unchecked in each batch, so as not to wait for the device."""
        for (own_spec, _), reader in self._one_hot.items():
            if own_spec == spec:
                reader.check()

    def explain(self, problem: str, spec: OutputSpec) -> InputError:
        """Return the error for tensors that do not fit. It says first how they were chosen."""
        assert self._step is not None
        taken = f"The callback took {self._answers[spec].source}"
        if not self._step.comparisons and self._answers[spec].family is None:
            taken += " The step was not seen to compare them, so they may be the wrong ones."
        return cannot_tell(f"{taken}\n{problem}", self._step, spec)

    def forget(self) -> None:
        """End an epoch."""
        self.recorder.forget()
        self._drop_batch()
        self._histories.clear()
        self._one_hot.clear()

    def _drop_batch(self) -> None:
        if self._step is not None:
            self._step.provenance.forget()
            self._step = None
            self._answers.clear()
            self._extracted.clear()

    def _read(self, step: Step, spec: OutputSpec) -> Captured:
        key = spec, self._place[1]
        history = self._histories.get(key)
        step.is_first = history is None
        recipe = None if history is None or step.traced else history.recipe
        if history and recipe and (captured := _follow(recipe, step, spec)):
            history.unwatched = True
            return _examples_first(captured, step, history)
        located = match_test(step, spec) if spec.labelled else match_prediction(step, spec)
        calls = Counter(call.name for call in step.calls)
        captured = located.captured
        if self._place[0] == "test_step" and step.is_first and not step.comparisons:
            refuse_placeholders(captured, spec)
        found = located.recipe
        if found and found.target and found.target.root == BATCH and not found.target_moves:
            signature = replace(captured.signature, target_place=spell(found.target.path))
            captured = replace(captured, signature=signature)
        if step.disturbed is not None:
            captured = captured.with_warnings(_DISTURBED.format(step.disturbed))
        if history is None:
            history = self._histories[key] = _LoaderHistory(located.recipe, calls)
        elif history.recipe is not None and not _agree(history.recipe, located):
            # A new call gives the change away at once. Any other could have passed unseen.
            unseen = not step.traced or (history.unwatched and not calls - history.calls)
            if unseen:
                captured = captured.with_warnings(_CHANGED)
            history.recipe = None
            self._changeable.add(self._place)
        if captured.doubts and not history.has_doubted:
            history.has_doubted = True
            captured = captured.with_warnings(doubts.as_warning(captured))
        return _examples_first(captured, step, history)

    def _extract(self, step: Step, spec: OutputSpec) -> Captured:
        extract = spec.extract
        assert extract is not None
        if extract not in self._extracted:
            with step.context():
                self._extracted[extract] = extract(step.module, step.returned, step.batch)
        result = self._extracted[extract]
        given = list(result) if isinstance(result, (list, tuple)) else [result]
        if not 1 <= len(given) <= 3 or given[0] is None:
            raise cannot_tell("`extract` did not return (preds, target).", step, spec)
        preds = given[0]
        (target, groups) = [*given, None, None][1:3]
        source = "the outputs and the target that `extract` returned."
        if target is None and spec.labelled:
            truth_at = conventions.guess_target(step, spec)
            target = fallback.target_at(truth_at, step, spec)
            source = f"the outputs that `extract` returned, and the target from {truth_at}."
        # A sequence's padding is marked as torch's own losses expect.
        has_positions = getattr(preds, "ndim", 0) > 2 and spec.target_kind == "labels"
        skipped = -100 if has_positions and spec.ignore_index is None else None
        return Captured(preds, target, spec.inputs, source, groups, skip_label=skipped)


def _follow(recipe: Recipe, step: Step, spec: OutputSpec) -> Captured | None:
    if recipe.outputs is None:
        return None if step.calls else fallback.run_again(step, spec, recipe.target).captured
    outputs = step.at(recipe.outputs)
    target = None if recipe.target is None else fallback.as_target(step.at(recipe.target))
    if not isinstance(outputs, Tensor) or (target is None) != (recipe.target is None):
        return None
    if target is not None:
        outputs = shifts.redo(outputs, recipe.output_moves)
        target = shifts.redo(target, recipe.target_moves)
        if not recipe.layout.fits(outputs, target):
            return None
    return recipes.apply_recipe(recipe, step, outputs, target)


def _agree(recipe: Recipe, located: Located) -> bool:
    """Return whether two batches were read from the same places.

    Their layouts are not compared, since a batch of one row may have been squeezed.
    """
    other = located.recipe
    return (
        other is not None and replace(other, layout=recipe.layout, source=recipe.source) == recipe
    )


def _examples_first(captured: Captured, step: Step, history: _LoaderHistory) -> Captured:
    """Return the outputs with their examples first, if the model put time on the first axis."""
    preds, target = captured.preds, captured.target
    if preds.ndim != 3 or target is None or target.ndim != 2:
        return captured
    history.time_first |= len(preds) != step.items == preds.shape[2]
    if not history.time_first:
        return captured
    counted = None if captured.counted is None else captured.counted.view(target.shape).T
    return replace(captured, preds=preds.transpose(0, 2), target=target.T, counted=counted)
