"""Bring batches of any size to chunks that suit the device, in bounded memory."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.tensors import allocate, cached_rows, chunk_values, working_bytes
from lightning_econformal._scoring.examples import Examples, concat
from lightning_econformal._scoring.settings import ScoreSettings

# What evaluating a row takes, as measured on the tests' stand-in accelerator: several float64
# statistics for each true point, and copies of the outputs. Scores that sort make more copies.
_BYTES_PER_POINT = 512
_COPIES, _COPIES_IF_SORTED = 4, 12
_FIRST_BUFFER_BYTES = 2**20
_GROWTH = 4


def rows_at_once(examples: Examples, settings: ScoreSettings, batch_bytes: int) -> int:
    """Return how many rows may be worked on together, counting all that is made from them."""
    outputs = examples.outputs
    is_simple = settings.score.elementwise and not settings.class_conditional
    copies = _COPIES if is_simple else _COPIES_IF_SORTED
    row_bytes = copies * outputs.shape[1] * max(outputs.element_size(), 4)
    row_bytes += _BYTES_PER_POINT * examples.target.shape[1]
    rows = min(working_bytes(outputs, batch_bytes) // row_bytes, cached_rows(outputs))
    return max(int(rows), 1)


def cut_between_items(examples: Examples, rows: int) -> Iterator[Examples]:
    """Yield views of whole items, of at most `rows` rows each unless one item has more."""
    step = max(rows // examples.positions, 1)
    if len(examples.ids) <= step:
        yield examples
        return
    for start in range(0, len(examples.ids), step):
        yield examples.between(start, start + step)


def cut_within_item(item: Examples, rows: int) -> Iterator[Examples]:
    """Yield views of one item's positions, each of which has the item's id."""
    for start in range(0, item.positions, rows):
        part = item.rows_between(start, start + rows)
        count = len(part.outputs)
        places = torch.arange(start, start + count, device=part.outputs.device)
        yield part._replace(per_row={"position_index": places} | part.per_row, positions=count)


class Chunker:
    """Joins small batches into chunks. It copies them, since a model may write over its outputs.

    Args:
        most_bytes: of a buffer of outputs.
        lasting: whether a chunk must stay valid after the next call.
    """

    def __init__(self, most_bytes: float = float("inf"), *, lasting: bool = False) -> None:
        self._most_bytes = most_bytes
        self._lasting = lasting
        self._layout: tuple[object, ...] = ()
        self._capacity = 0
        self._buffer: Tensor | None = None
        self._has_filled = False
        self._parts: list[Examples] = []
        self._rows = 0

    def add(self, examples: Examples, chosen: Ids | None = None) -> Iterator[Examples]:
        """Take all the items or the chosen ones, and yield any chunk that is ready."""
        rows = len(examples.ids if chosen is None else chosen) * examples.positions
        if not rows:
            return
        if (layout := examples.layout) != self._layout:
            yield from self.flush()
            self._start(examples.outputs, layout)
        elif self._rows + rows > self._capacity:
            self._has_filled = True
            yield from self._ready_chunk(reuse_buffer=not self._lasting)
        is_large = 3 * rows > self._capacity and not self._parts
        if rows > self._capacity or (is_large and chosen is None and not self._lasting):
            yield from self._without_buffer(examples, chosen)
            return
        room = self._room(examples.outputs, rows)
        if chosen is None:
            part = examples.copied(room.copy_(examples.outputs))
        else:
            part = examples.take(chosen, room)
        self._parts.append(part)
        self._rows += rows

    def flush(self) -> Iterator[Examples]:
        """Yield the rows that are waiting, and free the buffer."""
        if self._lasting and self._buffer is not None and 2 * self._rows < len(self._buffer):
            self._resize(self._buffer, self._rows)  # or the chunk would pin far more than it holds
        return self._ready_chunk(reuse_buffer=False)

    def _start(self, outputs: Tensor, layout: tuple[object, ...]) -> None:
        values = min(chunk_values(outputs), self._most_bytes / outputs.element_size())
        self._capacity = int(values) // outputs.shape[1]
        self._layout = layout

    def _without_buffer(self, examples: Examples, chosen: Ids | None) -> Iterator[Examples]:
        outputs = examples.outputs
        if chosen is None:
            copy = allocate(outputs, outputs.shape).copy_(outputs) if self._lasting else None
            yield examples if copy is None else examples.copied(copy)
        elif not self._lasting and 3 * examples.positions > self._capacity:
            yield from (examples.between(item, item + 1) for item in chosen.tolist())
        else:
            shape = (len(chosen) * examples.positions, outputs.shape[1])
            yield examples.take(chosen, allocate(outputs, shape))

    def _room(self, like: Tensor, rows: int) -> Tensor:
        """Return the buffer's next rows. It grows with the data, so a small run takes little."""
        needed = self._rows + rows
        if self._buffer is None or needed > self._buffer.shape[0]:
            fewest = _FIRST_BUFFER_BYTES // (like.shape[1] * like.element_size())
            wanted = self._capacity if self._has_filled else max(_GROWTH * needed, fewest)
            self._resize(like, min(wanted, self._capacity))
        assert self._buffer is not None
        return self._buffer[self._rows : needed]

    def _resize(self, like: Tensor, rows: int) -> None:
        earlier = self._buffer
        self._buffer = allocate(like, (rows, like.shape[1]))
        if earlier is not None and self._rows:
            self._buffer[: self._rows] = earlier[: self._rows]
            # The parts' own outputs are views of the earlier buffer, and would keep it alive.
            self._parts = [concat(self._parts, self._buffer[: self._rows])]

    def _ready_chunk(self, *, reuse_buffer: bool) -> Iterator[Examples]:
        buffer = self._buffer
        parts = self._parts
        rows = self._rows
        self._parts = []
        self._rows = 0
        if not reuse_buffer:
            self._buffer = None
        if buffer is not None and parts:
            yield concat(parts, buffer[:rows])
