"""Fingerprints that tie a calibration to the weights that it was made with."""

from collections import Counter
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor, nn

_BLOCK = 2**20
_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int32, 16: torch.int32}

Fingerprint = tuple[int, ...]


def weights_of(module: nn.Module) -> list[Tensor]:
    """The parameters and buffers that a checkpoint holds. Metrics' states are neither."""
    own = {id(tensor) for tensor in (*module.parameters(), *module.buffers())}
    return [value for value in module.state_dict(keep_vars=True).values() if id(value) in own]


def start_fingerprint(values: Iterable[object]) -> list[Tensor]:
    """One checksum for each tensor, left on its device so that nothing waits for it.

    Integer arithmetic makes the checksums the same on every device. Names are left out, because
    wrapping or compiling a module changes them.
    """
    tensors = [value for value in values if isinstance(value, Tensor) and _is_plain(value)]
    words = [
        tensor.detach().contiguous().view(-1).view(_WORDS[tensor.element_size()])
        for tensor in tensors
    ]
    longest = min(max(map(len, words), default=0), _BLOCK)
    multipliers = {device: _multipliers(longest, device) for device in {w.device for w in words}}
    checksums = []
    for tensor in words:
        checksum = tensor.new_full((), len(tensor), dtype=torch.int64)
        for block in tensor.split(_BLOCK):
            checksum = checksum * 1000003 + (block * multipliers[block.device][: len(block)]).sum()
        checksums.append(checksum)
    return checksums


def finish_fingerprint(checksums: Sequence[Tensor]) -> Fingerprint:
    return tuple(int(checksum) for checksum in checksums)


def fingerprint(values: Iterable[object]) -> Fingerprint:
    return finish_fingerprint(start_fingerprint(values))


def same_weights(first: Fingerprint, second: Fingerprint) -> bool:
    """Whether one holds all of the other, as a model does its inner network."""
    if not first or not second:
        return first == second
    return Counter(first) <= Counter(second) or Counter(second) <= Counter(first)


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not (
        tensor.is_quantized or nn.parameter.is_lazy(tensor)
    )


def _multipliers(count: int, device: torch.device) -> Tensor:
    # Odd, so that no change to a single word can cancel. Products wrap at 2^64.
    words = torch.arange(1, count + 1, device=device) * 0x2545F4914F6CDD1D
    return ((words ^ (words >> 29)) * 0x5851F42D4C957F2D) | 1
