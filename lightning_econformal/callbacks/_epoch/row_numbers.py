"""Number the rows of each batch, so that no result depends on the batch size or the ranks."""

from typing import Any

import numpy as np
from torch.utils.data import BatchSampler, DistributedSampler, SequentialSampler

from lightning_econformal._core.draws import Ids

_AHEAD = 2**14
_PADDING = (
    "The distributed sampler repeats a few rows to fill the last batches, and they could not be "
    "told from the others, so they count twice. Use a plain batch_size with one output row for "
    "each example, or a data set whose length the number of ranks divides."
)


class RowCounter:
    """Number one loader's rows as a single process would, and leave out a sampler's padding.

    Attributes:
        shard: numbers this rank's share of the data, or is None if nothing keeps the shares apart.
        note: a warning, if padding cannot be dropped.
    """

    def __init__(self, loader: Any, rank: int, world_size: int) -> None:
        self._batcher: Any = getattr(loader, "batch_sampler", None)
        sampler: Any = getattr(loader if self._batcher is None else self._batcher, "sampler", None)
        self._sampler = sampler
        self._distributed = isinstance(sampler, DistributedSampler)
        self.shard: int | None = (
            sampler.rank if self._distributed else None if world_size > 1 else 0
        )
        self._batch_size = getattr(self._batcher, "batch_size", None)
        self._length = (
            len(sampler) if isinstance(sampler, (SequentialSampler, DistributedSampler)) else None
        )
        self.note: str | None = None
        self._rank = rank
        self._stride = world_size
        self._seen = 0
        self._ahead: Ids = np.zeros(0, dtype=np.int64)
        self._total: int | None = None
        self._shuffled: Ids | None = None
        plain = self._distributed and type(sampler).__iter__ is DistributedSampler.__iter__
        self._wraps = type(sampler).__name__.endswith("DistributedSamplerWrapper")
        if plain or self._wraps or type(sampler).__name__ == "UnrepeatedDistributedSampler":
            self._rank = sampler.rank
            self._stride = sampler.num_replicas
            self._total = len(sampler.dataset)
            if plain and sampler.shuffle:  # it has its own generator, so it can be replayed
                self._shuffled = np.fromiter(sampler, np.int64)

    def items(self, batch_idx: int) -> int | None:
        """Return how many entries of the data set this batch holds, at most."""
        if not isinstance(self._batch_size, int):
            return None
        if self._length is None:
            return self._batch_size
        return min(self._batch_size, self._length - batch_idx * self._batch_size)

    def _whole_batch(self, number: int, ids: Ids) -> Ids:
        if self._total is None or number >= self._total:
            return ids[:0]
        if self._wraps and not self._sampler.shuffle:
            rows = np.asarray(self._sampler.dataset[number])  # what the user's own sampler gave
            if rows.shape == ids.shape and rows.dtype.kind in "iu":
                return rows.astype(np.int64)
        return ids

    def take(self, count: int, batch_idx: int) -> Ids:
        """Return the ids of the next `count` rows. Padding comes last, and is cut off."""
        start = self._seen
        self._seen = self._seen + count
        if len(self._ahead) < count:  # slicing is cheaper than counting for each batch
            self._ahead = (
                start + np.arange(max(count, _AHEAD), dtype=np.int64)
            ) * self._stride + self._rank
        ids, self._ahead = self._ahead[:count], self._ahead[count:]
        if seen := getattr(self._batcher, "seen_batch_indices", None):  # stored while predicting
            own = np.asarray(seen[batch_idx])
            if self.shard is not None and own.shape == (count,) and own.dtype.kind in "iu":
                return own.astype(np.int64)
        if self._total is None or (self._stride == 1 and self._shuffled is None):
            return ids
        if self._batcher is None:  # the data set's items are whole batches
            return self._whole_batch(batch_idx * self._stride + self._rank, ids)
        one_for_one = type(self._batcher) is BatchSampler and self._seen == min(
            (batch_idx + 1) * self._batcher.batch_size, len(self._sampler)
        )
        if not one_for_one:
            if self._sampler.total_size > self._total:
                self.note = _PADDING
            return ids
        real = ids < self._total
        return (ids if self._shuffled is None else self._shuffled[start : self._seen])[real]
