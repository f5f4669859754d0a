"""Which rows count, where a step takes a loss for each and then masks those losses."""

import torch
from torch import Tensor

from lightning_econformal._capture.losses import Call, Comparison
from lightning_econformal._capture.operations import Effect

_MASKING = ("mul", "getitem", "masked_select", "masked_fill")
_REDUCING = ("mean", "sum", "nanmean", "nansum")


class RowLosses:
    """A row counts if any mask keeps it. If the losses are also summed as they are, all do."""

    def __init__(self) -> None:
        self._losses: dict[int, Tensor] = {}
        self._masks: dict[int, Tensor] = {}

    def add(self, number: int, comparison: Comparison, losses: Tensor) -> None:
        if losses.ndim and losses.numel() == comparison.target.tensor.numel():
            self._losses[number] = losses

    def mask(self, number: int) -> Tensor | None:
        return self._masks.get(number)

    def note_use(self, call: Call) -> None:
        if not self._losses or call.name not in (*_MASKING, *_REDUCING):
            return
        sides = [call.traced(0), call.traced(1, "mask", "other")]
        for losses, mask in (sides, sides[::-1]):
            base = (
                None if losses is None else losses.chain([Effect.CAST, Effect.RESHAPE])[-1].tensor
            )
            number = next((n for n, tensor in self._losses.items() if tensor is base), None)
            if number is None or losses is None:
                continue
            if call.name in _REDUCING:
                del self._losses[number]
                self._masks.pop(number, None)
            elif mask is not None and mask.history.sources and not mask.history.learned:
                self._add_mask(number, call.name, losses.tensor, mask.tensor)

    def _add_mask(self, number: int, name: str, losses: Tensor, mask: Tensor) -> None:
        if name != "mul" and (mask.dtype != torch.bool or mask.shape != losses.shape):
            return
        if torch.broadcast_shapes(mask.shape, losses.shape) == losses.shape:
            kept = (~mask if name == "masked_fill" else mask != 0).expand(losses.shape).flatten()
            self._masks[number] = kept | self._masks[number] if number in self._masks else kept
