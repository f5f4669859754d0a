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

from lightning_econformal._core.errors import InputError, StateError
from lightning_econformal._core.tensors import HOST, pack, to_host

Exchange = Callable[[Mapping[str, Tensor]], list[dict[str, Tensor]]]


def make_exchange(
    device: torch.device, gather: Callable[..., Any] = gather_all_tensors, group: Any = None
) -> Exchange:
    """Return a function that sends tensors to all ranks, and returns every rank's on the host.

    The tensors travel in one gather on `device`, as safetensors and not as pickles.
    Ranks may send different names, shapes and dtypes, so one with no data cannot cause a hang.
    """
    return partial(_exchange, device=device, gather=partial(gather, group=group))


def _exchange(
    tensors: Mapping[str, Tensor], device: torch.device, gather: Callable[[Tensor], list[Tensor]]
) -> list[dict[str, Tensor]]:
    payload = torch.frombuffer(bytearray(pack(to_host(tensors))), dtype=torch.uint8).to(device)
    return [safetensors.torch.load(part.cpu().numpy().tobytes()) for part in gather(payload)]


class Mergeable(Protocol):
    """A metric whose states can be merged across ranks."""

    def merge_ranks(self, exchange: Exchange) -> None: ...


class Ranks:
    """This process's place among those that evaluate together.

    Every rank must make the same calls of `share`, `gather` and `merge`, in the same order.

    Attributes:
        error: what `guard` caught on this rank, if anything.
        always_keeps_errors: whether `guard` keeps an error even in a lone process.
    """

    def __init__(self, rank: int = 0, size: int = 1, device: torch.device | None = None) -> None:
        self.rank = rank
        self.size = size
        self.error: Exception | None = None
        self.always_keeps_errors = False
        self._exchange = make_exchange(device or HOST)

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Keep an error until the next `share`. Raising it now would leave other ranks waiting."""
        try:
            yield
        except Exception as error:
            if self.size == 1 and not self.always_keeps_errors:
                raise
            self.error = self.error or error

    def share(self, value: Any = None) -> list[Any]:
        """Return every rank's JSON value. If any rank has kept an error, every rank raises."""
        if self.size == 1:
            if self.error is not None:
                raise self.error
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
        """Return every rank's tensors on the host. This waits for the device once."""
        on_host = to_host(tensors)
        return self._exchange(on_host) if self.size > 1 else [on_host]

    def concat(self, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return the ranks' tensors joined along their first axis. A rank may have none."""
        by_name: dict[str, list[Tensor]] = {}
        for part in self.gather(tensors):
            for name, values in part.items():
                by_name.setdefault(name, []).append(values)
        return {
            k: parts[0] if len(parts) == 1 else torch.cat(parts) for k, parts in by_name.items()
        }

    def merge(self, metric: Mergeable) -> None:
        """Replace a metric's states by those of all ranks."""
        if self.size > 1:
            metric.merge_ranks(self._exchange)
