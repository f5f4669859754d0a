"""Add up a backtest's figures a few rows at a time, so that its memory stays near its rows'."""

from collections import defaultdict
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


class OnlineTotals:
    """The sums and counts of each figure's known values, for each row and for each column."""

    def __init__(self, rows: int) -> None:
        self._by_row: defaultdict[str, Floats] = defaultdict(lambda: np.zeros((2, rows)))
        self._by_column: dict[str, Floats] = {}

    def add(self, name: str, rows: slice, values: NDArray[Any]) -> None:
        """Take in a figure of these rows, (rows, columns), with NaN where it is unknown."""
        is_known = ~np.isnan(values)
        parts = np.where(is_known, values, 0), is_known
        self._by_row[name][:, rows] = [part.sum(axis=1) for part in parts]
        by_column = np.array([part.sum(axis=0) for part in parts], float)
        self._by_column[name] = self._by_column.get(name, 0) + by_column

    def counts(self, name: str) -> Floats:
        """Return how many values each column has."""
        counts: Floats = self._by_column[name][1]
        return counts

    def mean(self, name: str, columns: Any = slice(None)) -> float:
        return _ratio(*self._by_column[name][:, columns].sum(axis=1))

    def mean_of_rows(self, name: str, rows: NDArray[Any]) -> float:
        return _ratio(*self._by_row[name][:, rows].sum(axis=1))

    def row_means(self, name: str) -> Floats:
        with np.errstate(invalid="ignore"):
            means: Floats = np.divide(*self._by_row[name])
        return means


def _ratio(total: float, count: float) -> float:
    return float(total / count) if count else float("nan")
