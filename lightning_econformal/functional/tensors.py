"""Small tensor helpers: conversion, precision, and fast forms of slow operations."""

import math
import threading
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.compiler import is_compiling

from lightning_econformal._errors import InputError

_BYTE_MAX, _CACHE_LINE, _HUGE_PAGE = 255, 64, 2**21
_SHORT_ROW = 256
# A larger buffer would not stay in a CPU's cache, so it is not kept.
_SCRATCH_BYTES = 2**23 + 2**20
_scratch = threading.local()


def as_tensor(values: Any, name: str) -> Tensor:
    """Accept a tensor, an array, a table or nested lists of numbers."""
    if isinstance(values, Tensor):
        return plain(values)
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected `{name}` to be a rectangular array of numbers.") from error
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        if all(issubclass(kind, (Real, np.bool_)) for kind in kinds):
            whole = all(issubclass(kind, (Integral, np.bool_)) for kind in kinds)
            array = array.astype(np.int64 if whole else np.float64)
    if array.dtype.kind not in "biuf":
        text = next((value for value in array.flat if isinstance(value, (str, bytes))), None)
        if text is not None:
            raise InputError(
                f"Expected numbers in `{name}`, but got strings such as {str(text)!r}. "
                "Map each class name to its column, 0..K-1."
            )
        raise InputError(f"Expected numbers in `{name}`, but got {type(values).__name__}.")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W"]))


def plain(values: Tensor) -> Tensor:
    """Without a gradient or a subclass, whose metadata would follow it into a checkpoint."""
    if values.requires_grad:
        values = values.detach()
    kind = type(values)
    if kind is Tensor or is_compiling() or kind.__torch_dispatch__ != Tensor.__torch_dispatch__:
        return values
    return Tensor.as_subclass(values, Tensor)


def widest_float(device: torch.device) -> torch.dtype:
    return torch.float32 if device.type == "mps" else torch.float64


def summing_device(device: torch.device) -> torch.device:
    """Where totals are kept. MPS has no float64, and scatters int64 through int32."""
    return torch.device("cpu") if device.type == "mps" else device


def score_dtype(values: Tensor) -> torch.dtype:
    """Scores are never narrower than float32."""
    return torch.float64 if values.dtype == torch.float64 else torch.float32


def value_dtype(values: Tensor) -> torch.dtype:
    """The float that keeps the digits of real values, such as timestamps, where there is one."""
    wide = values.dtype in (torch.float64, torch.int64, torch.int32)
    return widest_float(values.device) if wide else torch.float32


def to_device(values: Tensor, device: torch.device) -> Tensor:
    """Move without waiting for the device, and narrow a float64 that it cannot hold."""
    if values.device == device:
        return values
    if values.dtype == torch.float64:
        values = values.to(widest_float(device))
    return values.to(device, non_blocking=device.type == "cuda")


def from_host(values: Tensor | NDArray[Any], device: torch.device) -> Tensor:
    return to_device(values if isinstance(values, Tensor) else torch.from_numpy(values), device)


def keeping_dtype(move: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Restrict the function that `Module.to` applies to its change of device."""
    return lambda values: to_device(values, move(values.new_empty(0, dtype=torch.bool)).device)


def on_host(values: Any) -> bool:
    """Whether the values can be read at no cost. A trace would record the result as a constant."""
    if type(values) is not Tensor or not values.is_cpu or is_compiling():
        return False
    return not torch.jit.is_tracing()  # type: ignore[attr-defined,no-untyped-call]


def _aligned(size: int) -> NDArray[np.uint8]:
    """Bytes that start a cache line, as torch's own do, or if they are many a huge page."""
    step = _HUGE_PAGE if size >= 2 * _HUGE_PAGE else _CACHE_LINE
    memory = np.empty(size + step, np.uint8)
    return memory[-memory.ctypes.data % step :][:size]


def allocate(like: Tensor, shape: Sequence[int]) -> Tensor:
    """An empty tensor. On the host NumPy asks for huge pages, which fault far less often."""
    if on_host(like) and (size := math.prod(shape) * like.element_size()):
        return torch.from_numpy(_aligned(size)).view(like.dtype).view(*shape)
    return like.new_empty(shape)


def scratch(like: Tensor, slot: str) -> Tensor:
    """A float tensor that this thread's next call for `slot` overwrites. It stays in the cache."""
    if not on_host(like) or not 0 < like.nbytes <= _SCRATCH_BYTES:
        return torch.empty_like(like, memory_format=torch.contiguous_format)
    if (memory := getattr(_scratch, slot, None)) is None:
        setattr(_scratch, slot, memory := _aligned(_SCRATCH_BYTES))
    dtype = np.float64 if like.dtype == torch.float64 else np.float32
    return torch.from_numpy(np.ndarray(like.shape, dtype, memory))


def sort_columns(values: Tensor) -> Tensor:
    if on_host(values):  # NumPy's SIMD sort is several times faster on a CPU
        return torch.from_numpy(np.sort(values.numpy(), axis=0))
    return values.sort(dim=0).values


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """Each row's k-th smallest value, counted from 1."""
    return smallest(values, k)[:, -1]


def smallest(values: Tensor, k: int, *, negated: bool = False) -> Tensor:
    """Each row's k smallest values in rising order, or with `negated` those of −values."""
    if not on_host(values):
        found = values.topk(k, dim=1, largest=negated).values
        return -found if negated else found
    if values.shape[1] > max(_SHORT_ROW, 16 * k):
        ordered = _likeliest_stripes(values, k, negated).numpy()
    else:
        ordered = values.numpy().copy()
    ordered.sort(axis=1)  # on a CPU, NumPy's SIMD sort of a short row beats a selection
    return torch.from_numpy(-ordered[:, : -k - 1 : -1] if negated else ordered[:, :k].copy())


def _likeliest_stripes(values: Tensor, k: int, largest: bool) -> Tensor:
    """A few columns of each row that hold its k extremes: the k stripes with the most extreme."""
    rows, columns = values.shape
    lanes = 64 if columns > 2 * _SHORT_ROW else 32  # `amax` is fast on whole SIMD blocks only
    stripes = lanes * math.ceil(max(math.sqrt(columns * k) / 2, k) / lanes)
    whole = columns - columns % stripes
    striped = values[:, :whole].unflatten(1, (whole // stripes, stripes))
    extremes = striped.amax(dim=1) if largest else striped.amin(dim=1)
    order = np.argpartition(extremes.numpy(), -k if largest else k - 1, axis=1)  # beats topk
    chosen = torch.from_numpy(order[:, -k:] if largest else order[:, :k])
    gathered = striped.gather(2, chosen.unsqueeze(1).expand(rows, whole // stripes, k))
    return torch.cat([gathered.flatten(1), values[:, whole:]], dim=1)


def count_true(mask: Tensor) -> Tensor:
    """Row sums of a bool matrix, in the narrowest integers that cannot overflow."""
    if on_host(mask):
        return torch.from_numpy(count_true_on_host(mask.numpy()))
    narrow = torch.int16 if mask.shape[1] < 2**15 else torch.int32
    return mask.view(torch.uint8).sum(dim=1, dtype=narrow)


def count_true_on_host(mask: NDArray[np.bool_]) -> Any:
    """Bytes are added as bytes, never so many that one could overflow."""
    (rows, columns), ones = mask.shape, mask.view(np.uint8)
    if columns <= _BYTE_MAX:
        return np.einsum("ij->i", ones)
    if columns % 8 == 0 and columns <= 8 * _BYTE_MAX and mask.flags.c_contiguous:
        words = np.einsum("ij->i", mask.view(np.uint64))  # eight sums in each word
        return np.einsum("ij->i", words.view(np.uint8).reshape(rows, 8), dtype=np.int32)
    whole = columns - columns % _BYTE_MAX
    runs = np.einsum("ijk->ij", ones[:, :whole].reshape(rows, whole // _BYTE_MAX, _BYTE_MAX))
    return np.einsum("ij->i", runs, dtype=np.int32) + np.einsum("ij->i", ones[:, whole:])


def at_least(values: Tensor, floor: Tensor) -> Tensor:
    """`values >= floor`. On a CPU, NumPy writes bools several times as fast."""
    if on_host(values) and on_host(floor):
        return torch.from_numpy(values.numpy() >= floor.numpy())
    return values >= floor


def tally(bins: Tensor, length: int, keep: Tensor | None = None) -> Tensor:
    """`bincount` of the rows kept. On an accelerator that function would sync."""
    if on_host(bins):
        chosen = bins.numpy() if keep is None else bins.numpy()[keep.numpy()]
        return torch.from_numpy(np.bincount(chosen, minlength=length).astype(np.int64, copy=False))
    ones = torch.ones_like(bins, dtype=torch.int64) if keep is None else keep.long()
    return sum_by(ones, bins.long(), length)


def sum_by(values: Tensor, bins: Tensor, length: int) -> Tensor:
    """Add (..., M) values into (..., length) bins, and give them on the values' device."""
    place = summing_device(values.device)
    terms, index = values.to(place), bins.to(place).expand(values.shape)
    sums = terms.new_zeros(*values.shape[:-1], length).scatter_add_(-1, index, terms)
    return sums if place == values.device else sums.to(values.device)


def largest_below(bound: Tensor, dtype: torch.dtype) -> Tensor:
    """The t in `dtype` for which s <= t is the same test as s < bound. Infinity stays."""
    nearest = bound.to(dtype)
    lower = torch.nextafter(nearest, torch.full_like(nearest, -torch.inf))
    return torch.where((nearest.to(bound.dtype) >= bound) & bound.isfinite(), lower, nearest)
