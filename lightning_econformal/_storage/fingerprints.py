"""Fingerprints that tie a calibration to the weights that it was made with."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

_BLOCK = 2**20
_WORDS = {1: torch.uint8, 2: torch.int16, 4: torch.int32, 8: torch.int32, 16: torch.int32}

Fingerprint = tuple[int, ...]


class Checksum(NamedTuple):
    """Of one tensor, left on its device so that nothing waits for it.

    `rounded` takes float64 as float32, as which Lightning loads it. Version 1 files have `whole`.
    """

    rounded: Tensor
    whole: Tensor


def weight_names(module: nn.Module) -> list[str]:
    """Of the parameters and buffers that a checkpoint holds. Metrics' states are neither."""
    if not _own_tensors(module):
        return []
    # Asked for first, since a sharded module swaps its parameters to give it.
    saved = module.state_dict(keep_vars=True).values()
    names = {id(tensor): name for name, tensor in _own_tensors(module).items()}
    return [names[id(value)] for value in saved if id(value) in names]


def weights_of(module: nn.Module, names: list[str] | None = None) -> dict[str, Tensor]:
    """Given the `weight_names`, this calls no hook of the module, so it is safe inside a step."""
    names = weight_names(module) if names is None else names
    own = _own_tensors(module)
    return {f"{place} {name}": own[name] for place, name in enumerate(names) if name in own}


def _own_tensors(module: nn.Module) -> dict[str, Tensor]:
    parameters = module.named_parameters(remove_duplicate=False)
    return {**dict(parameters), **dict(module.named_buffers(remove_duplicate=False))}


def is_sharded(module: nn.Module) -> bool:
    """Whether reading the weights takes every rank."""
    return any(hasattr(weights, "full_tensor") for weights in module.parameters())


def start_fingerprint(weights: Mapping[str, object]) -> dict[str, Checksum]:
    """Integer arithmetic makes the checksums the same on every device."""
    tensors = {k: v for k, v in weights.items() if isinstance(v, Tensor) and _is_plain(v)}
    longest = min(max((2 * tensor.numel() for tensor in tensors.values()), default=0), _BLOCK)
    multipliers = {d: _multipliers(longest, d) for d in {t.device for t in tensors.values()}}
    checksums = {}
    for name, tensor in tensors.items():
        values: Any = tensor.detach()
        values = values.full_tensor() if hasattr(values, "full_tensor") else values
        whole = rounded = _checksum(values, multipliers[tensor.device])
        if values.dtype == torch.float64:
            rounded = _checksum(values.float(), multipliers[tensor.device])
        checksums[name] = Checksum(rounded, whole)
    return checksums


def _checksum(tensor: Tensor, multipliers: Tensor) -> Tensor:
    tensor = torch.view_as_real(tensor) if tensor.element_size() > 8 else tensor
    words = tensor.contiguous().view(-1).view(_WORDS[tensor.element_size()])
    checksum: Any = len(words)
    for block in words.split(len(multipliers) or 1):
        checksum = checksum * 1000003 + (block * multipliers.narrow(0, 0, len(block))).sum()
    result: Tensor = checksum
    return result


def finish_fingerprint(checksums: Mapping[str, Checksum]) -> list[Fingerprint]:
    """The fingerprint, then its version 1 form. Names are left out: wrapping changes them."""
    return [tuple(int(pair[form]) for pair in checksums.values()) for form in (0, 1)]


def fingerprints(values: Iterable[object]) -> list[Fingerprint]:
    return finish_fingerprint(start_fingerprint({str(i): value for i, value in enumerate(values)}))


def same_weights(first: Fingerprint, forms: Iterable[Fingerprint]) -> bool:
    """Whether one holds all of the other, as a model does its inner network."""
    own = Counter(first)
    return any(
        own <= other or other <= own if own and other else own == other
        for other in map(Counter, forms)
    )


def _is_plain(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and not (
        tensor.is_quantized or nn.parameter.is_lazy(tensor)
    )


def _multipliers(count: int, device: torch.device) -> Tensor:
    # Odd, so that no change to a single word can cancel. Products wrap at 2^64.
    words = torch.arange(1, count + 1, device=device) * 0x2545F4914F6CDD1D
    return ((words ^ (words >> 29)) * 0x5851F42D4C957F2D) | 1
