"""Read JSON Lines as a table: an object on each line, with a column for each of its keys."""

import json
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError

SUFFIXES = (".jsonl", ".ndjson")
Record = dict[str, Any]


class GapError(InputError):
    """A column lacks a value. `values` has NaN there, or is None if the column is not numeric."""

    values: NDArray[Any] | None = None


def gap_error(place: str, values: NDArray[Any] | None) -> GapError:
    error = GapError(f"{place}, is empty.")
    error.values = values
    return error


def records_of(lines: Iterable[str], source: object) -> Iterator[Record]:
    """Yield each line's object. One inside it, as in {"probs": {"cat": 0.9}}, gives probs_cat."""
    for number, line in enumerate(lines, start=1):
        if not (text := line.strip().strip("\ufeff\x1a")):
            continue
        try:
            record = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{source}, line {number}, is not valid JSON ({error}).") from error
        if not isinstance(record, dict):
            raise InputError(f"{source}, line {number}, holds no JSON object with named values.")
        yield {
            key if part is None else f"{key}_{part}": value
            for key, whole in record.items()
            for part, value in (whole.items() if isinstance(whole, dict) else [(None, whole)])
        }


def cells_of(records: list[Record], name: str) -> list[Any]:
    return [record.get(name) for record in records]


def column_of(records: list[Record], name: str, source: object, rows_before: int) -> NDArray[Any]:
    cells = cells_of(records, name)

    def place(row: int) -> str:
        return f"{source}, row {rows_before + row + 1}, column {name!r}"

    if None in cells:
        is_numeric = all(cell is None or isinstance(cell, (int, float)) for cell in cells)
        raise gap_error(place(cells.index(None)), np.array(cells, float) if is_numeric else None)
    if any(isinstance(cell, str) for cell in cells):
        return np.array(cells, dtype=object)
    try:
        return np.array(cells)
    except ValueError:
        lengths = [len(cell) if isinstance(cell, list) else None for cell in cells]
        row = next((row for row, length in enumerate(lengths) if length != lengths[0]), 0)
        raise InputError(f"{place(row)}, has a list of another length than row 1.") from None
