"""Take in the batches of one pass over some loaders, for the conformal and anytime evaluators."""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._evaluation.buffer import Chunker
from lightning_econformal._scoring.examples import Examples

_COPIES = (
    "Every rank saw the same rows, so only those of rank 0 are used. "
    "Give each rank its own share of the data."
)
# The cost of a batch with fewer values than this is all overhead, so it waits for others.
_SMALL_BATCH = 2**17


class Intake(ABC):
    """Joins small batches, and drops the rows of a rank that only repeats another's.

    Attributes:
        notes: what the user should know of the results.
        batch_bytes: the size of the largest batch of outputs so far.
    """

    def __init__(self, ranks: Ranks, buffer_bytes: float = float("inf")) -> None:
        self.ranks = ranks
        self.notes: list[str] = []
        self.batch_bytes = 0
        self._waiting: defaultdict[int, Chunker] = defaultdict(lambda: Chunker(buffer_bytes))
        self._checksums: dict[int, Tensor] = {}
        self._shards: dict[int, int] = {}

    def add(self, loader: int, examples: Examples, *, shard: int | None = 0) -> None:
        """Add a batch. `shard` numbers this rank's share of the data, or is None if unknown."""
        outputs = examples.outputs
        if not outputs.shape[0]:
            return
        self._note_shard(loader, shard, outputs, examples.target)
        if outputs.numel() < _SMALL_BATCH:
            for chunk in self._waiting[loader].add(examples):
                self._take(loader, chunk)
        else:
            self.batch_bytes = max(self.batch_bytes, outputs.nbytes)
            self._take(loader, examples)

    def _note_shard(self, loader: int, shard: int | None, outputs: Tensor, target: Tensor) -> None:
        """Note which share of the data this rank has, or else a checksum that can tell."""
        if shard is None:
            firsts = torch.cat([outputs[..., 0].flatten().float(), target[:, 0].float()])
            checksum = firsts.view(torch.int32).sum() + len(firsts)
            self._checksums[loader] = checksum + self._checksums.get(loader, 0)
        else:
            self._shards[loader] = shard

    def _close(self, loaders: Iterable[int]) -> None:
        """Take in the last rows of these loaders. Every rank must call this."""
        loaders = list(loaders)
        with self.ranks.guard():
            for loader in loaders:
                for chunk in self._waiting[loader].flush():
                    self._take(loader, chunk)
                self._flush(loader)
        own = [[int(self._checksums.get(i, 0)), self._shards.get(i)] for i in loaders]
        for loader, *marks in zip(loaders, *self.ranks.share(own), strict=True):
            # A copy of a calibration row among the evaluation rows would flatter the coverage.
            (first, *others), shards = zip(*marks, strict=True)
            shard = shards[self.ranks.rank]
            if first and others and set(others) == {first}:
                self.notes.append(_COPIES)
                if self.ranks.rank:
                    self._discard(loader)
            elif shard is not None and shards.index(shard) < self.ranks.rank:
                self._discard(loader)  # as under tensor parallelism, where ranks share their rows

    @abstractmethod
    def _take(self, loader: int, examples: Examples) -> None:
        """Use the examples. Their memory may be overwritten once this returns."""

    @abstractmethod
    def _flush(self, loader: int) -> None:
        """Use any examples of this loader that are still waiting for a chunk to fill."""

    @abstractmethod
    def _discard(self, loader: int) -> None:
        """Forget every example that this rank has taken from this loader."""
