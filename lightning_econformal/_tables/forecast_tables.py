"""Put the rows of a forecaster's table in time order, with a column for each step.

statsforecast, mlforecast, neuralforecast and Prophet write a row for each series, cutoff and date.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.columns import named
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.dates import read_dates
from lightning_econformal._tables.names import CUTOFF_NAMES, DATE_NAMES, SERIES_NAMES
from lightning_econformal.online._series import rows_by_series, series_numbers

Integers = NDArray[np.int64]
_MOST_CELLS_FOR_A_ROW = 20


class TimeColumns(NamedTuple):
    """The names of a table's columns that say when, and of which series, each row is."""

    date: str | None
    cutoff: str | None
    series: str | None


class ForecastGrid(NamedTuple):
    """Where a table's rows go.

    Attributes:
        rows: (forecasts,) or (forecasts, steps): the table's row of each, or -1 if it has none.
        delays: for each step, after how many of its series' forecasts its truth is known.
    """

    rows: Integers
    delays: list[int] | None
    notes: list[str]


def time_columns(arrays: Arrays) -> TimeColumns:
    if not arrays.is_table:
        return TimeColumns(None, None, None)
    date, cutoff, series = (
        next(filter(None, (named(arrays, name) for name in names)), None)
        for names in (DATE_NAMES, CUTOFF_NAMES, SERIES_NAMES)
    )
    date = date or next((n for n in arrays.names if n != cutoff and _holds_dates(arrays, n)), None)
    return TimeColumns(date, cutoff if date else None, series)


def _holds_dates(arrays: Arrays, name: str) -> bool:
    try:
        return not arrays.is_numeric(name) and bool(read_dates(arrays, [name]))
    except InputError:
        return False


def lay_out(arrays: Arrays, columns: TimeColumns, series: Integers | None) -> ForecastGrid:
    """Return the table's rows in time order. `series` numbers each row's, if there are several."""
    assert columns.date is not None
    dates, *cutoffs = read_dates(arrays, list(filter(None, columns[:2])))
    ids = np.zeros(len(dates), np.int64) if series is None else series
    if cutoffs:
        return _by_cutoff(arrays, columns, ids, dates, cutoffs[0])
    order, notes = np.lexsort((dates, ids)), []
    is_in_order = np.array_equal(order, ids.argsort(kind="stable"))
    if (repeated := _first_repeat(ids, dates)) is not None:
        message, series_name = _repeat_message(arrays, columns, repeated, [dates], series)
        if series_name is not None and not is_in_order:
            raise InputError(message)
        notes.append(f"{message} They were tracked as one series, in the order of their dates.")
    elif not is_in_order:
        notes.append(f"The rows were put in the order of the column {columns.date!r}.")
    return ForecastGrid(np.arange(len(ids)) if is_in_order else order, None, notes)


def _by_cutoff(
    arrays: Arrays, columns: TimeColumns, ids: Integers, dates: NDArray[Any], cutoffs: NDArray[Any]
) -> ForecastGrid:
    if (is_early := dates <= cutoffs).any():
        place = arrays.where(int(is_early.argmax()), str(columns.date))
        raise InputError(f"{place}, is not after its cutoff, so it is no forecast. Remove it.")
    if (repeated := _first_repeat(ids, dates, cutoffs)) is not None:
        several = ids if ids.any() else None
        raise InputError(_repeat_message(arrays, columns, repeated, [dates, cutoffs], several)[0])
    forecasts, steps, waits = np.empty((3, len(ids)), np.int64)
    count = 0
    for _, rows in rows_by_series(ids):
        own_dates, own_cutoffs = np.unique(dates[rows]), np.unique(cutoffs[rows])
        numbers = own_cutoffs.searchsorted(cutoffs[rows])
        forecasts[rows] = count + numbers
        steps[rows] = own_dates.searchsorted(dates[rows]) - own_dates.searchsorted(
            cutoffs[rows], "right"
        )
        # A truth is known at the first cutoff on or after its date.
        waits[rows] = own_cutoffs.searchsorted(dates[rows]) - numbers
        count += len(own_cutoffs)
    if count * (steps.max() + 1) > _MOST_CELLS_FOR_A_ROW * len(ids):
        raise InputError(
            f"{arrays.where(int(steps.argmax()), str(columns.date))}, is {steps.max() + 1:,} steps "
            "after its cutoff, and most steps have no forecast. Remove the column "
            f"{columns.cutoff!r}, and pass the --delay of those rows as a number."
        )
    table = np.full((count, steps.max() + 1), -1)
    table[forecasts, steps] = np.arange(len(ids))
    delays = np.ones(table.shape[1], np.int64)
    np.maximum.at(delays, steps, waits)
    return ForecastGrid(table, delays.tolist(), [])


def _first_repeat(*keys: NDArray[Any]) -> int | None:
    """Return the first row that has the same keys as an earlier one."""
    order = np.lexsort(keys)
    is_same = np.all([np.diff(key[order]) == 0 for key in keys], axis=0)
    return int(order[1:][is_same].min()) if is_same.any() else None


def _repeat_message(
    arrays: Arrays,
    columns: TimeColumns,
    row: int,
    times: list[NDArray[Any]],
    series: Integers | None,
) -> tuple[str, str | None]:
    """Return what to say of a repeated date, and a column that would tell its rows apart."""
    of_series = "" if series is None else " of its series"
    problem = f"{arrays.where(row, str(columns.date))}, repeats an earlier date{of_series}."
    for name in (name for name in arrays.names if name not in columns[:2]):
        try:
            ids = series_numbers(arrays[name], len(times[0]))
        except InputError:  # as with real values
            continue
        if 2 * len(np.unique(ids)) <= len(ids) and _first_repeat(ids, *times) is None:
            return (
                f"{problem} If {name!r} names each row's series, pass --groups {_quoted(name)}.",
                name,
            )
    return f"{problem} Expected one row for each series and date.", None


def _quoted(name: str) -> str:
    return name if name.isidentifier() else f'"{name}"'


def arranged(values: NDArray[Any], rows: Integers, *, is_truth: bool) -> NDArray[Any]:
    """Return a table's values as (forecasts, ..., steps), by the `rows` of a `ForecastGrid`.

    A step with no row gets a truth of NaN, and the outputs of another step, which never count.
    """
    taken = values[np.where(rows < 0, rows.max(axis=1, keepdims=True), rows)]
    if is_truth and (rows < 0).any():
        taken = taken.astype(np.float64)
        taken[rows < 0] = np.nan
    return np.ascontiguousarray(np.moveaxis(taken, 1, -1))
