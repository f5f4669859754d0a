"""Fingerprints that tie a calibration to the weights that it was made with."""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from lightning_econformal._core.tensors import weighted_sums

_BLOCK = 2**20
_BLOCK_FACTOR = 1000003
_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int32, 16: torch.int32}
# Blocks are summed together up to this many words, which takes an accelerator few launches.
_WORDS_AT_ONCE = 2**22

# One checksum for each dense tensor that `read_weights` gives.
Fingerprint = tuple[int, ...]


class PendingFingerprint:
    """The checksums of some weights, left on their devices so that nothing waits for them yet.

    A weight is read as integer words, in blocks. A block's sum is Σ word × multiplier, and the
    checksum is a polynomial of the sums, all modulo 2^64. So it is the same on every device.
    """

    def __init__(self, weights: Iterable[Tensor]) -> None:
        tensors = list(weights)
        self._block = min(max((2 * tensor.numel() for tensor in tensors), default=1), _BLOCK) or 1
        self._sums: dict[tuple[torch.device, torch.dtype], _BlockSums] = {}
        self._read: list[Fingerprint] | None = None
        started: dict[int, list[_Checksum]] = {}
        for tensor in tensors:
            if id(tensor) not in started:  # tied weights come twice
                values = _whole(tensor)
                # Lightning loads float64 as float32, so the fingerprint takes it as such.
                forms = [values.float(), values] if values.dtype == torch.float64 else [values]
                started[id(tensor)] = [self._start(form) for form in forms]
        self._checksums = [started[id(tensor)] for tensor in tensors]
        for sums in self._sums.values():
            sums.close()

    def _start(self, tensor: Tensor) -> "_Checksum":
        tensor = torch.view_as_real(tensor) if tensor.element_size() > 8 else tensor
        words = tensor.contiguous().view(-1).view(_WORDS[tensor.element_size()])
        key = words.device, words.dtype
        if key not in self._sums:
            self._sums[key] = _BlockSums(_multipliers(self._block, words.device))
        blocks = [self._sums[key].add(block) for block in words.split(self._block)]
        return _Checksum(len(words), key, blocks)

    def forms(self) -> list[Fingerprint]:
        """Return the fingerprint, and then its version 1 form, which took float64 as it is.

        The first call waits for the device, once for each width of dtype among the weights.
        """
        if self._read is None:
            sums = {key: blocks.read() for key, blocks in self._sums.items()}
            self._read = [
                tuple(forms[place].finish(sums) for forms in self._checksums) for place in (0, -1)
            ]
        return self._read


class _Checksum(NamedTuple):
    """`blocks` are the places of a weight's block sums among all those of `key`."""

    words: int
    key: tuple[torch.device, torch.dtype]
    blocks: list[int]

    def finish(self, sums: Mapping[Any, list[int]]) -> int:
        checksum = self.words
        for block in self.blocks:
            checksum = checksum * _BLOCK_FACTOR + sums[self.key][block]
        return (checksum + 2**63) % 2**64 - 2**63


class _BlockSums:
    """Sums many blocks of one device and dtype, a few million words at a time."""

    def __init__(self, multipliers: Tensor) -> None:
        self._multipliers = multipliers
        self._waiting: list[Tensor] = []
        self._waiting_words = 0
        self._count = 0
        self._sums: list[Tensor] = []

    def add(self, block: Tensor) -> int:
        """Return the place that this block's sum will have."""
        if self._waiting_words + len(block) > _WORDS_AT_ONCE:
            self._sum_waiting()
        self._waiting.append(block)
        self._waiting_words += len(block)
        self._count += 1
        return self._count - 1

    def close(self) -> None:
        """Sum the last blocks, before the weights can change, and free the multipliers."""
        self._sum_waiting()
        self._multipliers = self._multipliers.new_empty(0)

    def read(self) -> list[int]:
        return torch.cat(self._sums).tolist()

    def _sum_waiting(self) -> None:
        blocks = self._waiting
        self._waiting = []
        self._waiting_words = 0
        if blocks:
            self._sums.append(weighted_sums(blocks, self._multipliers))


def weights_id(fingerprint: Fingerprint) -> str:
    """Return a short name for a fingerprint, by which two files show that they belong together."""
    return hashlib.sha256(repr(tuple(fingerprint)).encode()).hexdigest()[:16]


def is_sharded(module: nn.Module) -> bool:
    """Return whether reading the weights takes every rank."""
    return any(hasattr(weights, "full_tensor") for weights in module.parameters())


def fingerprints(values: Iterable[Tensor]) -> list[Fingerprint]:
    """Return `PendingFingerprint.forms` of these weights at once."""
    return PendingFingerprint(values).forms()


def _whole(tensor: Any) -> Tensor:
    """Return all of a weight. One that FSDP2 has sharded is gathered, which takes every rank."""
    values = tensor.detach()
    if hasattr(values, "full_tensor"):
        # With CPU offload a shard lies on the host, and NCCL gathers only from the mesh's device.
        values = values.to(values.device_mesh.device_type).full_tensor()
    whole: Tensor = values
    return whole


def _multipliers(count: int, device: torch.device) -> Tensor:
    # Odd, so that no change to a single word can cancel. Products wrap at 2^64.
    words = torch.arange(1, count + 1, device=device) * 0x2545F4914F6CDD1D
    return ((words ^ (words >> 29)) * 0x5851F42D4C957F2D) | 1
