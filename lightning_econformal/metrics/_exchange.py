"""Send named tensors to every rank in one gather. They travel as safetensors, not as pickles."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import safetensors.torch
import torch
from torch import Tensor
from torchmetrics.utilities.distributed import gather_all_tensors

from lightning_econformal._storage.envelope import pack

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
