"""Turn the ids of groups and strata into integers, and number the distinct ones."""

import hashlib
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.tensors import on_host, plain


def read_ids(
    given: Any, rows: int, argument: str, names: dict[int, str] | None = None
) -> Tensor | Ids:
    """Return one int64 for each row: an array if that needs no sync, and otherwise a tensor.

    A string becomes its hash, and `names` gains the string under that hash.
    """
    ids = plain(given).reshape(-1) if isinstance(given, Tensor) else np.asarray(given).reshape(-1)
    if len(ids) != rows:
        raise InputError(
            f"Expected one id in `{argument}` for each of {rows} rows, but got {len(ids)}."
        )
    if isinstance(ids, Tensor):
        if ids.is_floating_point() and rows:
            raise InputError(f"Expected integers or strings in `{argument}`, but got {ids.dtype}.")
        return ids.long().numpy().copy() if on_host(ids) else ids.to(torch.int64, copy=True)
    if ids.dtype.kind == "f" and rows:
        raise InputError(f"Expected integers or strings in `{argument}`, but got {ids.dtype}.")
    if ids.dtype.kind not in "USO":
        return ids.astype(np.int64)
    values = ids.tolist()
    numbers = {value: _number(value, argument) for value in set(values)}
    if names is not None:
        names.update((number, _text(value)) for value, number in numbers.items())
    return np.fromiter(map(numbers.__getitem__, values), np.int64, rows)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@lru_cache(maxsize=2**16)
def _number(value: object, argument: str) -> int:
    if isinstance(value, (int, np.integer)) and abs(int(value)) < 2**63:
        return int(value)
    if value is None or isinstance(value, float):
        raise InputError(f"Expected integers or strings in `{argument}`, but got {value!r}.")
    # Python's own hash differs from process to process.
    digest = hashlib.blake2b(_text(value).encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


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
