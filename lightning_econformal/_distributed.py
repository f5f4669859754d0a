"""The processes that evaluate together. With one process, nothing here communicates."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, Protocol

import safetensors.torch
import torch
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from lightning_econformal._errors import InputError, StateError
from lightning_econformal._storage.state_file import pack

Exchange = Callable[[Mapping[str, Tensor]], list[dict[str, Tensor]]]


def make_exchange(
    device: torch.device, gather: Callable[..., Any] = gather_all_tensors, group: Any = None
) -> Exchange:
    """The function gives every rank's tensors, on the host, in the order of the ranks.

    Ranks may send different names, shapes and dtypes, so one with no data cannot cause a hang.
    """
    return partial(_exchange, device=device, gather=partial(gather, group=group))


def _exchange(
    tensors: Mapping[str, Tensor], device: torch.device, gather: Callable[[Tensor], list[Tensor]]
) -> list[dict[str, Tensor]]:
    payload = torch.frombuffer(bytearray(pack(tensors)), dtype=torch.uint8).to(device)
    return [safetensors.torch.load(part.cpu().numpy().tobytes()) for part in gather(payload)]


class Mergeable(Protocol):
    """A metric whose states can be merged across ranks."""

    def to(self, device: torch.device) -> Any: ...

    def merge_ranks(self, exchange: Exchange) -> None: ...


class Ranks:
    """Every rank must make the same calls of `share`, `gather` and `merge`, in the same order."""

    def __init__(self, rank: int = 0, size: int = 1, device: torch.device | None = None) -> None:
        self.rank = rank
        self.size = size
        self.error: Exception | None = None
        self._device = device or torch.device("cpu")
        self._exchange = make_exchange(self._device)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Keep an error for the next `share`. Raised now, it would leave the others waiting."""
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            self.error = self.error or error

    def share(self, value: Any = None) -> list[Any]:
        """Every rank's JSON value. If any rank has kept an error, every rank raises."""
        if self.size == 1:
            return [value]
        failure = self.error and (type(self.error).__name__, str(self.error))
        text = bytearray(json.dumps([value, failure]).encode())
        parts = self.gather({"json": torch.frombuffer(text, dtype=torch.uint8)})
        values, failures = zip(
            *(json.loads(p["json"].numpy().tobytes()) for p in parts), strict=True
        )
        if self.error is not None:
            raise self.error
        for rank, failure in enumerate(failures):
            if failure:
                kinds = {"InputError": InputError, "StateError": StateError}
                raise kinds.get(failure[0], RuntimeError)(f"On rank {rank}: {failure[1]}")
        return list(values)

    def gather(self, tensors: Mapping[str, Tensor]) -> list[dict[str, Tensor]]:
        return self._exchange(tensors) if self.size > 1 else [dict(tensors)]

    def merge(self, metric: Mergeable) -> None:
        if self.size > 1:
            metric.to(self._device).merge_ranks(self._exchange)
