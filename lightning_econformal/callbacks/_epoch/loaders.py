"""The loaders of the running stage, and each batch's place in them."""

import inspect
import weakref
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

from lightning.pytorch import Trainer
from torch import Tensor
from torch.utils.data import DistributedSampler, RandomSampler, SequentialSampler

from lightning_econformal._capture import Captured
from lightning_econformal._capture.structure import Field, Path, follow, read_field, tensors_in
from lightning_econformal._core.draws import Ids
from lightning_econformal._core.errors import InputError
from lightning_econformal._core.ids import read_ids
from lightning_econformal._scoring.examples import Examples, make_examples
from lightning_econformal._scoring.lazy_examples import (
    LazyExamples,
    is_worth_deferring,
    make_lazy_examples,
)
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal.callbacks._epoch.row_numbers import RowCounter

_Read = TypeVar("_Read")
_SHORTEST = (
    "The loaders of this CombinedLoader differ in length, and it cannot be told which of them the "
    "step scores. So that no row counts twice, only as many batches as the shortest has are used."
)
_SKIPPED_BATCHES = (
    "The step takes several batches from `dataloader_iter`, and a callback is shown only the last "
    "of them. Take one batch in each step, or use `calibrate` and the metrics inside the step."
)


class CapturedBatch(NamedTuple):
    """A batch's captured outputs, with its place in the data.

    Attributes:
        number: the batch's index in its loader.
        ids: the numbers of its real rows. Any further rows are a sampler's padding.
        shard: numbers this rank's share of the data, or is None if that is unknown.
        items: how many entries of the data set the batch holds at most, if the loader says.
    """

    captured: Captured
    batch: Any
    number: int
    loader: int
    ids: Ids
    shard: int | None
    items: int | None

    def field(self, field: Field | None, argument: str) -> Any:
        if field is None:
            return self.captured.groups if argument == "groups" else None
        return read_field(self.batch, field, argument)

    def id_field(
        self, field: Field | None, argument: str, names: dict[int, str] | None = None
    ) -> Tensor | Ids | None:
        given = self.field(field, argument)
        return None if given is None else read_ids(given, len(self.captured.preds), argument, names)

    def examples(
        self,
        settings: ScoreSettings,
        groups: Tensor | Ids | None,
        strata: Tensor | Ids | None = None,
    ) -> Examples:
        """Return the batch's real rows as examples."""
        return self._read(make_examples, settings, groups, strata)

    def lazy_examples(
        self, settings: ScoreSettings, groups: Tensor | Ids | None, strata: Tensor | Ids | None
    ) -> Examples | LazyExamples:
        """Return `examples`, but leave the outputs as they lie if they have many positions."""
        if is_worth_deferring(self.captured.preds, settings):
            return self._read(make_lazy_examples, settings, groups, strata)
        return self.examples(settings, groups, strata)

    def _read(
        self,
        make: Callable[..., _Read],
        settings: ScoreSettings,
        groups: Tensor | Ids | None,
        strata: Tensor | Ids | None,
    ) -> _Read:
        captured = self.captured.as_inputs(settings.inputs, settings.task_rules.target_kind)
        return make(
            captured.preds,
            captured.target,
            settings,
            self.ids,
            groups=groups,
            strata=strata,
            scored_mask=captured.counted,
            skip_label=captured.skip_label,
        )


class Loaders:
    """The loaders of one epoch.

    Attributes:
        all: the loaders, in a flat list.
        batches: how many batches a full epoch takes from each loader.
    """

    def __init__(self, trainer: Trainer | None = None) -> None:
        self.step_name, given, batches = ("", [], []) if trainer is None else _stage(trainer)
        flat = _flatten(given)
        flat = flat if len(flat) == len(batches) else [((), None)] * len(batches)
        self.batches: list[float] = list(batches)
        self.all = [loader for _, loader in flat]
        self._paths = [path for path, _ in flat]
        self._notes: list[str] = []
        self._scored_part: int | None = None
        self._steps: dict[int, int] | None = None
        self._counters: list[RowCounter] = []
        if trainer is not None:
            self._counters = [
                RowCounter(one, trainer.global_rank, trainer.world_size) for one in self.all
            ]
            step = getattr(trainer.lightning_module, self.step_name)
            self._steps = {} if "dataloader_iter" in inspect.signature(step).parameters else None

    @property
    def notes(self) -> list[str]:
        return [*self._notes, *(counter.note for counter in self._counters if counter.note)]

    def items(self, loader: int | None, batch_idx: int) -> int | None:
        return None if self._combined(loader) else self._counters[loader or 0].items(batch_idx)

    def repeats(self, batch_idx: int) -> bool:
        """Return whether a `CombinedLoader` has run out of the rows that the step scores."""
        return self._scored_part is not None and batch_idx >= self.batches[self._scored_part]

    def check_none_skipped(self, loader: int, batch_idx: int) -> None:
        if self._steps is not None:
            if batch_idx > self._steps.get(loader, 0):
                raise InputError(_SKIPPED_BATCHES)
            self._steps[loader] = batch_idx + 1

    def read(
        self, captured: Captured, batch: Any, batch_idx: int, loader: int | None, items: int | None
    ) -> CapturedBatch:
        if self._combined(loader) and self._scored_part is None:
            self._scored_part = self._part_with(captured.target, batch)
        counter = self._counters[self._scored_part or loader or 0]
        shape = getattr(captured.preds, "shape", None)
        ids = counter.take(
            (len(captured.preds) if shape is None else shape[0] if shape else 0), batch_idx
        )
        return CapturedBatch(captured, batch, batch_idx, loader or 0, ids, counter.shard, items)

    def refer_to_dataset(self, loader: int) -> Callable[[], Any] | None:
        """Return a weak reference to a loader's data set, or None if it may sample only a part."""
        whole = (type(None), SequentialSampler, RandomSampler, DistributedSampler)
        if type(getattr(self.all[loader], "sampler", None)) not in whole:
            return None
        try:
            return weakref.ref(getattr(self.all[loader], "dataset", self.all[loader]))
        except TypeError:
            return None

    def has_dataset(self, reference: Callable[[], Any] | None) -> bool:
        dataset = reference() if reference else None
        return dataset is not None and any(
            getattr(one, "dataset", one) is dataset for one in self.all
        )

    def _combined(self, loader: int | None) -> bool:
        """Return whether one batch holds a part from each loader. Lightning then names none."""
        return loader is None and len(self.all) > 1 and self._steps is None

    def _part_with(self, target: Any, batch: Any) -> int:
        for number, path in enumerate(self._paths):
            if any(tensor is target for _, tensor in tensors_in(follow(batch, path))):
                return number
        if len(set(self.batches)) > 1:
            self._notes.append(_SHORTEST)
        return self.batches.index(min(self.batches))


def training_loaders(trainer: Trainer) -> list[Any]:
    """Return the loaders of the Trainer's running or last fit, in a flat list."""
    given = trainer.train_dataloader
    return [] if given is None else [loader for _, loader in _flatten(given)]


def _stage(trainer: Trainer) -> tuple[str, Any, Any]:
    if trainer.testing:
        return "test_step", trainer.test_dataloaders, trainer.num_test_batches
    if trainer.predicting:
        return "predict_step", trainer.predict_dataloaders, trainer.num_predict_batches
    return "validation_step", trainer.val_dataloaders, trainer.num_val_batches


def _flatten(loaders: Any, path: Path = ()) -> list[tuple[Path, Any]]:
    if not (isinstance(loaders, (list, tuple, Mapping)) and _holds_batches(loaders)):
        return [(path, loaders)]
    parts = loaders.items() if isinstance(loaders, Mapping) else enumerate(loaders)
    return [leaf for key, part in parts for leaf in _flatten(part, (*path, key))]


def _holds_batches(item: Any) -> bool:
    if isinstance(item, (list, tuple, Mapping)):
        return all(map(_holds_batches, item.values() if isinstance(item, Mapping) else item))
    return hasattr(item, "__iter__") and not hasattr(item, "shape")
