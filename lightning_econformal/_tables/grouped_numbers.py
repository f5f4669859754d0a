"""Read numbers whose thousands are set apart, as in 1,234.5 or 1.234,5 or 1 234."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_SPACES = " '\u2019\u00a0\u202f\u2009"
# By the decimal mark. The first group is what sets the thousands apart.
_GROUPED = {
    decimal: re.compile(
        rf"[+-]?[1-9]\d{{0,2}}([{other}{_SPACES}])\d{{3}}(?:\1\d{{3}})*(?:[{decimal}]\d+)?"
    )
    for decimal, other in (".,", ",.")
}
_PLAIN = {mark: re.compile(rf"[+-]?\d*(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?") for mark in ".,"}
# A mark that cannot set thousands apart: it lacks three digits after it, or a group before it.
_DECIMAL = re.compile(r"([.,])(?!\d{3}(?!\d))|(?:^[+-]?0?|\d{4})([.,])", re.MULTILINE)


def decimal_mark_in(joined_cells: str) -> str | None:
    """Return the first mark in these lines that can only be a decimal one."""
    found = _DECIMAL.search(joined_cells)
    return None if found is None else found[1] or found[2]


def is_grouped(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _GROUPED.values())


def reading(cells: Sequence[str], decimal: str) -> NDArray[np.float64]:
    """Return the cells as numbers with this decimal mark, and NaN for any that is none."""
    values = np.full(len(cells), np.nan)
    for row, cell in enumerate(cells):
        if found := _GROUPED[decimal].fullmatch(cell):
            values[row] = float(cell.replace(found[1], "").replace(",", "."))
        elif _PLAIN[decimal].fullmatch(cell) and any(
            map(str.isdecimal, cell.lower().split("e")[0])
        ):
            values[row] = float(cell.replace(",", "."))
    return values
