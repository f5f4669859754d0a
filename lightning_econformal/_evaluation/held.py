"""Hold evaluation examples until their calibration is known, in bounded memory."""

from collections.abc import Iterator

import numpy as np

from lightning_econformal._evaluation.buffer import Chunker
from lightning_econformal.functional import _draws
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._sampling import sample_positions
from lightning_econformal.functional.settings import ScoreSettings

# The share of the limit that one chunk's buffer may take. A run has up to three in use.
BUFFER_SHARE = 1 / 16
_STEP = 0.8
_FEWEST_POSITIONS = 16
_ALL_POSITIONS = 2**40


class HeldExamples:
    """Keeps copies of examples. Past `limit` bytes it samples their positions, and then the items.

    The sample is a hash of the ids, so the order of the rows plays no part in it. The
    calibration is not touched, and keeps its guarantee.

    Attributes:
        share: the share of the items that are kept.
        most_positions: how many positions of each item are kept.
        had_positions: whether any item had more positions than that.
    """

    def __init__(self, limit: float, settings: ScoreSettings, seed: int) -> None:
        self._limit = limit * (1 - 3 * BUFFER_SHARE)
        self._settings = settings
        self._seed = seed
        self._chunker = Chunker(limit * BUFFER_SHARE, lasting=True)
        self._chunks: list[Examples] = []
        self._bytes = 0.0
        self.share = 1.0
        self.had_positions = False
        self.most_positions = _ALL_POSITIONS

    @property
    def sampled(self) -> bool:
        return self.share < 1 or self.most_positions < _ALL_POSITIONS

    def add(self, examples: Examples, chosen: _draws.Ids | None = None) -> None:
        if self.sampled:
            examples = self._sample(examples, chosen)
            chosen = None
        if len(examples.ids):
            self._bytes += examples.nbytes * (
                1 if chosen is None else len(chosen) / len(examples.ids)
            )
            self._chunks += self._chunker.add(examples, chosen)
        if self._bytes > self._limit or self._pinned() > self._limit:
            self._chunks += self._chunker.flush()
            self._shrink()

    def _pinned(self) -> float:
        """Return the bytes of the chunks' buffers, which may be only partly filled."""
        if self._bytes < self._limit / 2:
            return 0
        return sum(chunk.outputs.untyped_storage().nbytes() for chunk in self._chunks)

    def first(self) -> Examples | None:
        return self._chunks[0] if len(self.ids()) else None

    def ids(self) -> _draws.Ids:
        self._chunks += self._chunker.flush()
        return np.concatenate([np.zeros(0, np.int64), *(chunk.ids for chunk in self._chunks)])

    def release(self) -> Iterator[Examples]:
        """Yield each chunk in turn, and let go of its memory."""
        self._chunks += self._chunker.flush()
        while self._chunks:
            yield self._chunks.pop()

    def _shrink(self) -> None:
        while self._bytes > self._limit:
            widest = max(chunk.positions for chunk in self._chunks)
            if widest > _FEWEST_POSITIONS:
                while self.most_positions >= widest:
                    self.most_positions = max(int(self.most_positions * _STEP), _FEWEST_POSITIONS)
            else:
                self.most_positions = _FEWEST_POSITIONS
                self.share = self.share * _STEP
            self._resample()
        if self._pinned() > self._limit:  # part-filled buffers
            self._resample()

    def _resample(self) -> None:
        for index, chunk in enumerate(self._chunks):  # one at a time, so memory never doubles
            self._chunks[index] = self._sample(chunk, None)
        self._chunks = [chunk for chunk in self._chunks if len(chunk.ids)]
        self._bytes = sum(chunk.nbytes for chunk in self._chunks)

    def _sample(self, examples: Examples, chosen: _draws.Ids | None) -> Examples:
        chosen = np.arange(len(examples.ids)) if chosen is None else chosen
        groups = examples.per_item.get("groups")
        owners = groups if isinstance(groups, np.ndarray) else examples.ids
        keys = _draws.keys(owners[chosen], self._seed, _draws.Purpose.HELD)
        kept = examples.take(chosen[keys < int(self.share * 2**62)])
        if not len(kept.ids) or kept.positions <= self.most_positions:
            return kept
        self.had_positions = True
        truth = kept.truth(self._settings)
        return sample_positions(kept, truth, self.most_positions, self._seed)[0]
