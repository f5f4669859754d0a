"""Bring batches of any size to chunks that suit the device."""

from collections.abc import Iterator

import torch
from torch import Tensor

from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional._examples import Examples, join_examples, layout
from lightning_econformal.functional.tensors import allocate

# A CPU wants a chunk in its cache. On an accelerator each operation costs a launch.
_HOST_VALUES, _DEVICE_VALUES = 2**21, 2**24


def chunk_values(outputs: Tensor, most_bytes: float = float("inf")) -> int:
    suited = _HOST_VALUES if outputs.is_cpu else _DEVICE_VALUES
    return int(min(suited, most_bytes / outputs.element_size()))


def cut(examples: Examples) -> Iterator[Examples]:
    """Views of whole items, each about a chunk at most."""
    per_item = examples.positions * examples.outputs.shape[1]
    step = max(chunk_values(examples.outputs) // per_item, 1)
    if len(examples.ids) <= step:
        yield examples
        return
    for start in range(0, len(examples.ids), step):
        yield examples.between(start, start + step)


class Chunker:
    """Copies examples into a buffer, since a model may write over its outputs.

    Args:
        most_bytes: of a buffer.
        lasting: whether the chunks must stay valid after the next call.
    """

    def __init__(self, most_bytes: float = float("inf"), *, lasting: bool = False) -> None:
        self._most_bytes, self._lasting = most_bytes, lasting
        self._buffer: Tensor | None = None
        self._parts: list[Examples] = []
        self._layout: tuple[object, ...] = ()
        self._rows = 0

    def add(self, examples: Examples, chosen: Ids | None = None) -> Iterator[Examples]:
        """Take all the items or the chosen ones, and give any chunk that is ready."""
        outputs, own_layout = examples.outputs, layout(examples)
        rows = len(examples.ids if chosen is None else chosen) * examples.positions
        capacity = chunk_values(outputs, self._most_bytes) // outputs.shape[1]
        if not rows:
            return
        if own_layout != self._layout or self._rows + rows > capacity:
            yield from self.flush(keep_buffer=own_layout == self._layout)
            self._layout = own_layout
        if rows > capacity or (
            3 * rows > capacity and not self._parts and chosen is None and not self._lasting
        ):
            if chosen is not None:
                yield examples.items(chosen, allocate(outputs, (rows, outputs.shape[1])))
            else:
                yield examples.copied(outputs.clone()) if self._lasting else examples
            return
        if self._buffer is None:
            self._buffer = allocate(outputs, (capacity, outputs.shape[1]))
        room = self._buffer.narrow(0, self._rows, rows)
        self._parts.append(
            examples.copied(room.copy_(outputs)) if chosen is None else examples.items(chosen, room)
        )
        self._rows += rows

    def flush(self, *, keep_buffer: bool = False) -> Iterator[Examples]:
        buffer, parts, rows = self._buffer, self._parts, self._rows
        self._parts, self._rows = [], 0
        if not keep_buffer or (self._lasting and parts):
            self._buffer = None
        if buffer is not None and parts:
            outputs = buffer.narrow(0, 0, rows)
            # What is kept must not pin much more memory than it is counted for.
            wasteful = self._lasting and keep_buffer is False and 2 * rows < len(buffer)
            yield join_examples(parts, torch.clone(outputs) if wasteful else outputs)
