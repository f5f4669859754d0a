"""Hold a random sample of some examples, which shrinks until it fits in a limit."""

from collections.abc import Callable, Iterator

import numpy as np

from lightning_econformal._core import draws
from lightning_econformal._evaluation.buffer import Chunker
from lightning_econformal._evaluation.forecast import Volume
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.lazy_examples import LazyExamples
from lightning_econformal._scoring.sampling import sample_positions, sample_with_every_class
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.value_checks import InputFaults

# The share of the limit that one chunk's buffer may take. A run has up to three in use.
BUFFER_SHARE = 1 / 16
FEWEST_POSITIONS, _POSITIONS_FOR_SIZES = 16, 4
_STEP = 0.8
_ALL_POSITIONS = 2**40
# A sample has a position for each class and this many more. A vocabulary has too many for that.
_UNIFORM_POSITIONS, _MOST_CLASSES = 32, 256


class HeldExamples:
    """Keeps copies of examples. Past `limit` bytes it samples their positions, and then the items.

    The sample is a hash of the ids, so the order of the rows plays no part in it. The
    calibration is not touched, and keeps its guarantee.

    Args:
        note_faults: takes the value checks of the rows that a sample may leave out.
        for_sizes: whether the sample serves only the sets' sizes. It may then keep very few
            positions of an item, lose its small classes, and hold a part of a group.

    Attributes:
        capacity: the bytes of examples that fit in the limit, beside the buffers.
        share: the share of the items that are kept.
        most_positions: how many positions of each item are kept.
        had_positions: whether any item had more positions than that.
    """

    def __init__(
        self,
        limit: float,
        settings: ScoreSettings,
        seed: int,
        note_faults: Callable[[InputFaults], None] | None = None,
        *,
        for_sizes: bool = False,
    ) -> None:
        self.capacity = limit * (1 - 3 * BUFFER_SHARE)
        self._settings = settings
        self._seed = seed
        self._note_faults = note_faults
        self._for_sizes = for_sizes
        self._fewest_positions = _POSITIONS_FOR_SIZES if for_sizes else FEWEST_POSITIONS
        # The number of classes, if the sample keeps each one that an item has.
        self._kept_classes: int | None = None
        self._chunker = Chunker(limit * BUFFER_SHARE, lasting=True)
        self._chunks: list[Examples] = []
        self._bytes = 0.0
        self.share = 1.0
        self.had_positions = False
        self.most_positions = _ALL_POSITIONS

    @property
    def sampled(self) -> bool:
        return self.share < 1 or self.most_positions < _ALL_POSITIONS

    def add(self, examples: Examples | LazyExamples, chosen: draws.Ids | None = None) -> None:
        if self.sampled or isinstance(examples, LazyExamples):
            examples = self.sample(examples, chosen)
            chosen = None
        if len(examples.ids):
            self._bytes += examples.nbytes * (
                1 if chosen is None else len(chosen) / len(examples.ids)
            )
            self._chunks += self._chunker.add(examples, chosen)
        if self._bytes > self.capacity or self._pinned() > self.capacity:
            self._chunks += self._chunker.flush()
            self._shrink()

    def expect_outputs(self, width: int) -> None:
        """Learn how many outputs a row has, and so how few positions keep every class."""
        settings = self._settings
        classes = settings.task_rules.num_classes(width)
        if self._for_sizes or not classes:
            return
        if settings.has_several_labels:
            if settings.class_conditional:  # a sample could lose a class, so whole items go
                self._fewest_positions = _ALL_POSITIONS
        elif settings.class_conditional or classes <= _MOST_CLASSES:
            self._kept_classes = classes
            self._fewest_positions = classes + _UNIFORM_POSITIONS

    @property
    def may_lose_classes(self) -> bool:
        """Whether an item's few positions of a class can all be left out."""
        has_classes = self._settings.task_rules.has_classes
        return self.had_positions and has_classes and self._kept_classes is None

    def prepare_for(self, volume: Volume | None, enough_positions: float = np.inf) -> None:
        """Shrink the sample at once, and not again and again as the examples come.

        Args:
            volume: a low estimate of all the examples, if there is one.
            enough_positions: so many of each item are enough, even if more would fit.
        """
        while int(self.most_positions * _STEP) >= max(enough_positions, self._fewest_positions):
            self.most_positions = int(self.most_positions * _STEP)
        while volume is not None:
            positions = min(volume.positions, self.most_positions)
            if volume._replace(positions=positions).nbytes * self.share <= self.capacity:
                break
            self._step_down(positions)
        self._chunks += self._chunker.flush()
        self._resample()

    def sample(self, examples: Examples | LazyExamples, chosen: draws.Ids | None) -> Examples:
        """Return a copy of those rows of the chosen items that are in the sample."""
        lazy = examples if isinstance(examples, LazyExamples) else LazyExamples.of(examples)
        numbered = lazy.numbered
        if self._note_faults is not None:
            self._note_faults(lazy.faults(self._settings))
        chosen = np.arange(len(numbered.ids)) if chosen is None else chosen
        groups = numbered.per_item.get("groups") if not self._for_sizes else None
        owners = groups if isinstance(groups, np.ndarray) else numbered.ids
        keys = draws.keys(owners[chosen], self._seed, draws.Purpose.HELD)
        kept = numbered.take(chosen[keys < int(self.share * 2**62)])
        if len(kept.ids) and kept.positions > self.most_positions:
            self.had_positions = True
            truth = kept.truth(self._settings)
            most, seed = self.most_positions, self._seed
            if self._kept_classes is None:
                kept, _ = sample_positions(kept, truth, most, seed)
            else:
                kept = sample_with_every_class(kept, truth, most, seed, self._kept_classes)
        return lazy.gather(kept)

    def _pinned(self) -> float:
        """Return the bytes of the chunks' buffers, which may be only partly filled."""
        if self._bytes < self.capacity / 2:
            return 0
        return sum(chunk.outputs.untyped_storage().nbytes() for chunk in self._chunks)

    def first(self) -> Examples | None:
        return self._chunks[0] if len(self.ids()) else None

    def ids(self) -> draws.Ids:
        self._chunks += self._chunker.flush()
        return np.concatenate([np.zeros(0, np.int64), *(chunk.ids for chunk in self._chunks)])

    def release(self) -> Iterator[Examples]:
        """Yield each chunk in turn, and let go of its memory."""
        self._chunks += self._chunker.flush()
        while self._chunks:
            yield self._chunks.pop()

    def _shrink(self) -> None:
        while self._bytes > self.capacity:
            self._step_down(max(chunk.positions for chunk in self._chunks))
            self._resample()
        if self._pinned() > self.capacity:  # part-filled buffers
            self._resample()

    def _step_down(self, positions: int) -> None:
        """Make the sample a little smaller, given the positions of its longest item."""
        fewest = self._fewest_positions
        if positions > fewest:
            while self.most_positions >= positions:
                self.most_positions = max(int(self.most_positions * _STEP), fewest)
        else:
            self.most_positions = fewest
            self.share = self.share * _STEP

    def _resample(self) -> None:
        for index, chunk in enumerate(self._chunks):  # one at a time, so memory never doubles
            self._chunks[index] = self.sample(chunk, None)
        self._chunks = [chunk for chunk in self._chunks if len(chunk.ids)]
        self._bytes = sum(chunk.nbytes for chunk in self._chunks)
