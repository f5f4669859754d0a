"""Which rows of the data set a batch holds, so that no result depends on batch size or ranks."""

import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from lightning.pytorch import Trainer
from torch.utils.data import BatchSampler, DistributedSampler, RandomSampler, SequentialSampler

from lightning_econformal.functional._draws import Ids

_AHEAD = 2**14
_PADDING = (
    "The distributed sampler repeats a few rows to fill the last batches, and they could not be "
    "told from the others, so they count twice. Use a plain batch_size with one output row for "
    "each example, or a data set whose length the number of ranks divides."
)


def _flatten(loaders: Any) -> list[Any]:
    if isinstance(loaders, Mapping):
        loaders = list(loaders.values())
    nested = isinstance(loaders, (list, tuple)) and all(map(_holds_batches, loaders))
    return [leaf for item in loaders for leaf in _flatten(item)] if nested else [loaders]


def _holds_batches(item: Any) -> bool:
    if isinstance(item, (list, tuple, Mapping)):
        return all(map(_holds_batches, item.values() if isinstance(item, Mapping) else item))
    return hasattr(item, "__iter__") and not hasattr(item, "shape")


def current_loaders(trainer: Trainer) -> tuple[list[Any], list[float]]:
    """The loaders of the running stage, and the batches that a full epoch takes from each."""
    loaders: Any
    if trainer.testing:
        loaders, batches = trainer.test_dataloaders, trainer.num_test_batches
    elif trainer.predicting:
        loaders, batches = trainer.predict_dataloaders, trainer.num_predict_batches
    else:
        loaders, batches = trainer.val_dataloaders, trainer.num_val_batches
    flat = _flatten(loaders)
    return (flat if len(flat) == len(batches) else [None] * len(batches)), list(batches)


def refer_to_dataset(loader: Any) -> Callable[[], Any] | None:
    """A weak reference, which keeps no data alive. None if a sampler may take only part of it."""
    whole = (type(None), SequentialSampler, RandomSampler, DistributedSampler)
    if type(getattr(loader, "sampler", None)) not in whole:
        return None
    try:
        return weakref.ref(getattr(loader, "dataset", loader))
    except TypeError:
        return None


def has_dataset(loaders: list[Any], reference: Callable[[], Any] | None) -> bool:
    dataset = reference() if reference else None
    return dataset is not None and any(getattr(one, "dataset", one) is dataset for one in loaders)


class RowCounter:
    """Number one loader's rows as a single process would, and leave out a sampler's padding.

    Attributes:
        may_repeat: nothing is known to keep the ranks' rows apart.
        note: a warning, if padding cannot be dropped.
    """

    def __init__(self, loader: Any, rank: int, world_size: int) -> None:
        self._batcher: Any = getattr(loader, "batch_sampler", None)
        sampler: Any = getattr(loader if self._batcher is None else self._batcher, "sampler", None)
        self._sampler = sampler
        self._distributed = isinstance(sampler, DistributedSampler)
        self.may_repeat = world_size > 1 and not self._distributed
        self.note: str | None = None
        self._rank, self._stride, self._seen = rank, world_size, 0
        self._ahead: Ids = np.zeros(0, dtype=np.int64)
        self._total: int | None = None
        self._shuffled: Ids | None = None
        plain = self._distributed and type(sampler).__iter__ is DistributedSampler.__iter__
        if plain or type(sampler).__name__ == "DistributedSamplerWrapper":
            self._rank, self._stride = sampler.rank, sampler.num_replicas
            self._total = len(sampler.dataset)
            if plain and sampler.shuffle:  # it has its own generator, so it can be replayed
                self._shuffled = np.fromiter(sampler, np.int64)

    def take(self, count: int, batch_idx: int) -> Ids:
        """The ids of the next `count` rows. Padding comes last, and is cut off."""
        start, self._seen = self._seen, self._seen + count
        if len(self._ahead) < count:  # slicing is cheaper than counting for each batch
            self._ahead = (
                start + np.arange(max(count, _AHEAD), dtype=np.int64)
            ) * self._stride + self._rank
        ids, self._ahead = self._ahead[:count], self._ahead[count:]
        if seen := getattr(self._batcher, "seen_batch_indices", None):  # kept while predicting
            own = np.asarray(seen[batch_idx])
            if not self.may_repeat and own.shape == (count,) and own.dtype.kind in "iu":
                return own.astype(np.int64)
        if self._total is None or (self._stride == 1 and self._shuffled is None):
            return ids
        if self._batcher is None:  # the data set's items are whole batches
            return ids if batch_idx * self._stride + self._rank < self._total else ids[:0]
        one_for_one = type(self._batcher) is BatchSampler and self._seen == min(
            (batch_idx + 1) * self._batcher.batch_size, len(self._sampler)
        )
        if not one_for_one:
            if self._sampler.total_size > self._total:
                self.note = _PADDING
            return ids
        real = ids < self._total
        return (ids if self._shuffled is None else self._shuffled[start : self._seen])[real]
