"""Tell the series of a predictor apart, by ids that name the same series whatever their type."""

import re
import unicodedata
from collections.abc import Container, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core.ids import read_ids
from lightning_econformal._core.inputs import check_id_count, ids_as_numbers
from lightning_econformal._core.tensors import HOST, from_host

_WHOLE_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,17})(\.0*)?")
_PADDED_NUMBER = re.compile(r"0[0-9]{1,17}")
_MOST_PADDED_DIGITS = 12


def series_numbers(groups: Any, count: int, known: Container[int] = ()) -> NDArray[np.int64]:
    """Return a number for each row's series. The ids 7, "7", " 7 " and 7.0 get the same one.

    An id that is not `known` takes the number of another of its spellings that is.
    """
    if isinstance(groups, Tensor):
        groups = from_host(read_ids(groups, count, "groups"), HOST).numpy()
    values = np.asarray(groups, dtype=None if isinstance(groups, np.ndarray) else object)
    check_id_count(values.size, count, "groups")
    given = values.reshape(-1).tolist()
    plain = {value: _plain(value) for value in set(given)}
    numbers = {form: _number(form) for form in set(plain.values())}
    taken = set(numbers.values())
    for value, form in plain.items() if known else ():
        if numbers[form] not in known:
            others = (_number(other) for other in _other_spellings(value, form))
            match = next((one for one in others if one in known and one not in taken), None)
            if match is not None:
                numbers[form] = match
                taken.add(match)
    return np.fromiter((numbers[plain[value]] for value in given), np.int64, count)


def _plain(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    if not isinstance(text, str):
        return value
    text = " ".join(unicodedata.normalize("NFC", text).split())  # macOS may write an accent apart
    return int(found[1]) if (found := _WHOLE_NUMBER.fullmatch(text)) else text


def _other_spellings(value: Any, form: Any) -> list[Any]:
    """A table's reader may drop leading zeros, and version 1 files kept ids as they were given."""
    if isinstance(form, int):
        padded = [str(form).zfill(width) for width in range(1, _MOST_PADDED_DIGITS + 1)]
        return [value, f"{form}.0", *padded] if isinstance(value, str) else [f"{form}.0", *padded]
    return [value, int(form)] if _PADDED_NUMBER.fullmatch(str(form)) else [value]


def _number(value: Any) -> int:
    return int(ids_as_numbers(np.array([value], dtype=object), 1, "groups")[0])


def rows_by_series(ids: NDArray[np.int64]) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Yield each series' id, and its rows in their order."""
    order = ids.argsort(kind="stable")
    distinct, starts = np.unique(ids[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)
