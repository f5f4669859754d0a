"""Notice a table whose rows seem to run backwards, or to be put into the wrong series."""

import shlex
import unicodedata
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import CALENDAR_NAMES, plain_name
from lightning_econformal.online._series import rows_by_series, series_numbers

_FEWEST_ROWS = 10


def doubts_of_ids(ids: NDArray[Any], series: NDArray[np.int64]) -> list[str]:
    """Return a note if one of the ids looks misspelt. `series` numbers each row's."""
    _, firsts, counts = np.unique(series, return_index=True, return_counts=True)
    names = list(map(str, ids.reshape(-1)[firsts].tolist()))
    by_spelling: dict[str, str] = {}
    for name in (name for name in names if any(map(str.isalpha, name))):
        other = by_spelling.setdefault(plain_name(unicodedata.normalize("NFKC", name)), name)
        if other != name:
            return [
                f"The ids {other!r} and {name!r} were tracked as two series. If they name the same "
                "one, spell them alike."
            ]
    if counts.min() == 1 and np.median(counts) >= _FEWEST_ROWS:
        return [
            f"The series {names[counts.argmin()]!r} has only one row, where most have many. If its "
            "id is misspelt, correct it."
        ]
    return []


def doubts_of_order(
    arrays: Arrays, used: Collection[str], series: NDArray[np.int64] | None
) -> list[str]:
    """Return notes on a table without dates, from its columns beside those that are `used`."""
    if not arrays.is_table:
        return []
    columns = {name: _column(arrays, name) for name in arrays.names if name not in used}
    readable = {name: values for name, values in columns.items() if values is not None}
    notes = []
    if falling := [name for name, values in readable.items() if _falls(values, series)]:
        notes.append(
            f"The rows were tracked in the file's order, but the column {falling[0]!r} falls from "
            "row to row. If it counts time, name it 'date', and the rows will be put in its order."
        )
    if series is not None:
        return notes
    others = (name for name in readable if plain_name(name) not in CALENDAR_NAMES)
    if ids := [name for name in others if _could_name_series(readable[name])]:
        notes.append(
            f"The rows were tracked as one series. If the column {ids[0]!r} names each row's "
            f"series, pass --groups {shlex.quote(ids[0])}."
        )
    return notes


def _column(arrays: Arrays, name: str) -> NDArray[Any] | None:
    try:
        values = arrays[name]
    except InputError:  # a column that is not used may have gaps
        return None
    return values if values.ndim == 1 and len(values) >= _FEWEST_ROWS else None


def _falls(values: NDArray[Any], series: NDArray[np.int64] | None) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    ids = np.zeros(len(values), np.int64) if series is None else series
    steps = np.concatenate([np.diff(values[rows].astype(float)) for _, rows in rows_by_series(ids)])
    return len(steps) >= _FEWEST_ROWS and bool((steps < 0).all())


def _could_name_series(values: NDArray[Any]) -> bool:
    """Return whether a few ids each fill one stretch of the rows, or take strict turns."""
    try:
        ids = series_numbers(values, len(values))
    except InputError:  # as with real values
        return False
    count = len(np.unique(ids))
    if not 1 < count <= len(ids) / _FEWEST_ROWS:
        return False
    are_stacked = np.count_nonzero(ids[1:] != ids[:-1]) == count - 1
    return bool(are_stacked or (ids[count:] == ids[:-count]).all())
