"""Find each group's rows, and its test point without a sync."""

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._core.draws import NEVER_DRAWN, Ids
from lightning_econformal._core.tensors import on_host


def lowest_keys(groups: Tensor, keys: Tensor, count: int) -> Tensor:
    """Return at most `count` row indices, starting with the row of lowest key in each group."""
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
    """Return the row indices of each group."""
    order, starts = _runs(groups)
    return np.split(order, starts[1:]) if len(order) else []


def _runs(groups: Ids) -> tuple[Ids, Ids]:
    """Return the order that sorts the rows by group, and where in it each group starts."""
    order = np.argsort(groups, kind="stable")
    return order, np.concatenate([[0], np.flatnonzero(np.diff(groups[order])) + 1])
