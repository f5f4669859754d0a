"""Tell from a loader's first batches how much memory all of its outputs will take at least."""

import math
from typing import NamedTuple

# If the batches' shapes vary, the smallest of this many stands for the rest.
_VARYING_BATCHES_SEEN = 8


class Volume(NamedTuple):
    """A number of items, each with `positions` rows of `row_bytes`."""

    items: float
    positions: int
    row_bytes: int

    @property
    def item_bytes(self) -> int:
        return self.positions * self.row_bytes

    @property
    def nbytes(self) -> float:
        return self.items * self.item_bytes


class VolumeForecast:
    """Errs on the low side, since rows that would have fitted in memory should not be sampled.

    Args:
        batches: how many the loader will give, or infinity if that is unknown.
    """

    def __init__(self, batches: float) -> None:
        self._batches = batches
        self._seen_batches = 0
        self._seen_items = 0
        # The fewest items of any batch, with the shape of the smallest item.
        self._smallest: Volume | None = None
        self._varies = False
        self._is_falling = True

    def add(self, batch: Volume) -> None:
        self._seen_batches += 1
        self._seen_items += int(batch.items)
        smallest = self._smallest or batch
        self._varies |= batch != smallest
        has_smaller_items = batch.item_bytes < smallest.item_bytes
        self._is_falling = smallest is batch or has_smaller_items or batch.items < smallest.items
        if self._is_falling:
            shape = batch if has_smaller_items else smallest
            self._smallest = shape._replace(items=min(batch.items, smallest.items))

    def lowest(self) -> Volume | None:
        """Return a low estimate for the whole loader, or None while the batches tell too little."""
        # Sequences are often sorted from the longest, and then the first say nothing of the rest.
        if self._smallest is None or self._is_falling or math.isinf(self._batches):
            return None
        if self._varies and self._seen_batches < _VARYING_BATCHES_SEEN:
            return None
        whole_batches_left = max(self._batches - self._seen_batches - 1, 0)
        items = self._seen_items + whole_batches_left * self._smallest.items
        return self._smallest._replace(items=items)
