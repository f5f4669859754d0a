"""Turn the ids of groups and strata into integers, and number the distinct ones."""

from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.errors import InputError
from lightning_econformal._core.inputs import check_id_count, ids_as_numbers
from lightning_econformal._core.tensors import on_host, plain


def read_ids(
    given: Any, rows: int, argument: str, names: dict[int, str] | None = None
) -> Tensor | Ids:
    """Return one int64 for each row: an array if that needs no sync, and otherwise a tensor.

    A string becomes its hash, and `names` gains the string under that hash.
    """
    if not isinstance(given, Tensor):
        return ids_as_numbers(given, rows, argument, names)
    ids = plain(given).reshape(-1)
    check_id_count(ids.shape[0], rows, argument)  # `len` would fix an exported batch size
    if ids.is_floating_point() and rows:
        raise InputError(f"Expected integers or strings in `{argument}`, but got {ids.dtype}.")
    return ids.long().numpy().copy() if on_host(ids) else ids.to(torch.int64, copy=True)


def runs(*keys: Tensor) -> tuple[Tensor, Tensor]:
    """Return the order that sorts by these keys, and for each sorted row the number of its key.

    The first key is the most significant, and the numbers count from 0. Unlike `unique`, this
    does not sync.
    """
    order = keys[-1].argsort(stable=True)
    for key in reversed(keys[:-1]):
        order = order.index_select(0, key.index_select(0, order).argsort(stable=True))
    ordered = torch.stack(keys).index_select(1, order)
    return order, (ordered != torch.cat([ordered[:, :1], ordered[:, :-1]], dim=1)).any(0).cumsum(0)
