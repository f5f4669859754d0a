"""Group ids of any kind as integers, and each group's test point found without a sync."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.tensors import on_host

# Above every key that `_draws.keys` gives.
NEVER_DRAWN = 2**62


def group_numbers(groups: Any, examples: int) -> Tensor | Ids:
    """One int64 for each example: an array if the host can read them, else a device tensor."""
    if not isinstance(groups, Tensor):
        if isinstance(groups, (list, tuple)) and groups and isinstance(groups[0], str):
            groups = np.fromiter(map(_string_number, groups), np.int64, len(groups))
        groups = np.asarray(groups)
        if groups.dtype.kind in "USO":
            groups = np.array([_string_number(name) for name in groups.ravel().tolist()], np.int64)
    real = groups.is_floating_point() if isinstance(groups, Tensor) else groups.dtype.kind == "f"
    if real and examples:
        raise InputError(f"Expected integers or strings in `groups`, but got {groups.dtype}.")
    flat = groups.reshape(-1)
    if len(flat) != examples:
        raise InputError(f"Expected one group for each of {examples} rows, but got {len(flat)}.")
    if isinstance(flat, Tensor):
        return flat.long().numpy().copy() if on_host(flat) else flat.to(torch.int64, copy=True)
    return np.array(flat, dtype=np.int64)


@lru_cache(maxsize=2**16)
def _string_number(name: object) -> int:
    # Python's own hash differs from process to process.
    digest = hashlib.blake2b(str(name).encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def lowest_keys(groups: Tensor, keys: Tensor, count: int) -> Tensor:
    """At most `count` row indices, the first of which have each group's lowest key."""
    if on_host(groups) and len(groups):
        order, starts = _runs(groups.numpy())
        drawn = keys.numpy()[order]
        lowest = np.repeat(np.minimum.reduceat(drawn, starts), np.diff(starts, append=len(order)))
        return torch.from_numpy(order[(drawn == lowest) & (drawn != NEVER_DRAWN)][:count])
    by_key = keys.argsort()
    ordered, by_group = groups.index_select(0, by_key).sort(stable=True)
    follows = torch.cat([ordered.new_zeros(1, dtype=torch.bool), ordered[1:] == ordered[:-1]])
    leaders_first = follows.to(torch.uint8).argsort(stable=True)[:count]
    return by_key.index_select(0, by_group.index_select(0, leaders_first))


def members(groups: Ids) -> list[Ids]:
    """The row indices of each group."""
    order, starts = _runs(groups)
    return np.split(order, starts[1:]) if len(order) else []


def _runs(groups: Ids) -> tuple[Ids, Ids]:
    """The order that sorts the rows by group, and where in it each group starts."""
    order = np.argsort(groups, kind="stable")
    return order, np.concatenate([[0], np.flatnonzero(np.diff(groups[order])) + 1])
