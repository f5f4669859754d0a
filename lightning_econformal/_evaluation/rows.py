"""Rows of outputs on their way to the metrics."""

from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal.functional._draws import Ids, token_ids
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import flatten_rows
from lightning_econformal.functional.tensors import to_device

# Small batches are joined up to this many values, since their cost is all overhead.
CHUNK_VALUES = 2**20
_LARGE_BATCH = 2**18


class Rows(NamedTuple):
    outputs: Tensor
    target: Tensor
    ids: Ids
    # A lone number is the group of every row, until `Chunker` spells it out.
    groups: Tensor | Ids | int | None = None

    @property
    def nbytes(self) -> int:
        return self.outputs.nbytes + self.target.nbytes

    def where(self, mask: NDArray[np.bool_]) -> "Rows":
        """A copy of some rows. The mask is on the host, so this does not sync."""
        index = to_device(torch.from_numpy(np.flatnonzero(mask)), self.outputs.device)
        return Rows(
            self.outputs.index_select(0, index), self.target.index_select(0, index), self.ids[mask]
        )

    def copy(self) -> "Rows":
        return Rows(self.outputs.clone(), self.target.clone(), self.ids, self.groups)

    def grouped(self, groups: Tensor | Ids | int, examples: int) -> "Rows":
        """With each example's group, for the first `examples` of them."""
        if not isinstance(groups, int):
            tokens, groups = len(self.ids) // max(examples, 1), groups[:examples]
            groups = (
                groups.repeat_interleave(tokens)
                if isinstance(groups, Tensor)
                else groups.repeat(tokens)
            )
        return Rows(self.outputs, self.target, self.ids, groups)


def make_rows(preds: Any, target: Any, settings: ScoreSettings, examples: Ids) -> Rows:
    """Flatten a batch. Examples past the length of `examples` are padding, and are dropped.

    A small batch will wait for others, so it is copied: a model may write over its outputs.
    """
    outputs, target = flatten_rows(preds, target, settings)
    tokens = outputs.shape[0] // max(preds.shape[0], 1)
    count = len(examples) * tokens
    if count < outputs.shape[0]:
        outputs, target = outputs[:count], target[:count]
    rows = Rows(outputs, target, token_ids(examples, tokens))
    return rows if outputs.numel() >= _LARGE_BATCH else rows.copy()


class Chunker:
    def __init__(self) -> None:
        self._waiting: list[Rows] = []
        self._values = 0

    def add(self, rows: Rows) -> list[Rows]:
        """The chunks that are ready. A large batch is one, and shares the model's memory."""
        if rows.outputs.numel() >= _LARGE_BATCH:
            return [*self.flush(), _joined([rows])]
        ready = self.flush() if self._waiting and _widths(self._waiting[0]) != _widths(rows) else []
        self._waiting.append(rows)
        self._values += rows.outputs.numel()
        return [*ready, *self.flush()] if self._values >= CHUNK_VALUES else ready

    def flush(self) -> list[Rows]:
        waiting, self._waiting, self._values = self._waiting, [], 0
        return [_joined(waiting)] if waiting else []


def _widths(rows: Rows) -> tuple[int, int]:
    return rows.outputs.shape[1], rows.target.shape[1]


def _joined(parts: list[Rows]) -> Rows:
    rows = Rows(*map(_join, zip(*parts, strict=True)))
    if isinstance(parts[0].groups, int):
        numbers = np.array([part.groups for part in parts], dtype=np.int64)
        return rows._replace(groups=numbers.repeat([len(part.ids) for part in parts]))
    return rows


def _join(parts: tuple[Any, ...]) -> Any:
    if len(parts) == 1 or not isinstance(parts[0], (Tensor, np.ndarray)):
        return parts[0]
    return torch.cat(parts) if isinstance(parts[0], Tensor) else np.concatenate(parts)
