"""Read CSV and TSV as pandas, R, NumPy and spreadsheets write them. The `csv` module parses."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.text import with_plain_marks
from lightning_econformal._tables import grouped_numbers
from lightning_econformal._tables.names import ID_NAMES, TARGET_NAMES, plain_name

# A comma comes late, since it may be the decimal mark of a file that another character separates.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_CHARACTERS = 2**22
_SAMPLE_ROWS = 60
_CHUNK_CELLS = 2**17
# More rows at a time would set off Python's garbage collector, which then takes half of the time.
_CHUNK_ROWS = 200
_GAPS = ("", "nan", "na", "n/a", "#n/a", "null", "none")
_TOTALS = ("total", "totals", "grand_total", "sum", "average", "mean")
_ROW_NAMES = (*ID_NAMES, "name", "file", "filename", "file_name", "path", "image")
_WORDS = {"true": 1.0, "false": 0.0}


class TextLayout(NamedTuple):
    """How a table is written, which its first rows show."""

    separator: str
    width: int
    header: list[str]
    names: list[str]


class DelimitedTable:
    """A CSV or TSV table. All its numbers are read in one pass, and a column of text on request.

    Args:
        text: the table, or some of its rows.
        source: names the file in errors.
        after: the table of the rows just before these, if the file is read in parts.
        is_last: whether these rows end the file.

    Attributes:
        rows: the number of rows of data.
        last_line: the number, in the file, of the last line of `text`.
    """

    def __init__(
        self,
        text: str,
        source: object,
        *,
        after: "DelimitedTable | None" = None,
        is_last: bool = True,
    ) -> None:
        self._content = text.encode(errors="surrogatepass")
        self._source = source
        self._lines_before: int = after.last_line if after else 0
        self.last_line: int = self._lines_before + text.count("\n")
        self._is_last = is_last
        self._skipped = 0
        self.layout: TextLayout = after.layout if after else self._find_layout()
        self._separator, self._width, self._header, self.names = self.layout
        self._numbers, self._lines = self._read_numbers()
        self.rows = len(self._lines)
        if not self.rows and after is None:
            raise InputError(f"{source} has no rows under its header.")

    def _find_layout(self) -> TextLayout:
        separator, sample = self._find_separator()
        width = _usual_width(sample)
        self._skipped = _rows_before_data(sample, width)
        header = sample[self._skipped - 1] if self._skipped else []
        return TextLayout(separator, width, header, _column_names(header, width, self._source))

    def is_numeric(self, name: str) -> bool:
        """Return whether most cells of a column are numbers, so that any others are mistakes."""
        return bool(np.isnan(self._numbers[self.names.index(name)]).mean() < 0.5)

    def numbers(self, name: str, *, with_gaps: bool = False) -> NDArray[Any]:
        """Return a column's numbers. `with_gaps` lets an empty cell or "NA" through, as NaN."""
        values: NDArray[Any] = self._numbers[self.names.index(name)]
        bad = np.isnan(values)
        if with_gaps and bad.any():
            bad &= np.array([cell.lower() not in _GAPS for cell in self.texts(name)])
        if bad.any():
            row = int(bad.argmax())
            cell = self.texts(name)[row]
            found = f"holds {cell[:40]!r}" if cell else "is empty"
            raise InputError(f"{self.where(row, name)}, {found}, where a number should be.")
        return values

    def texts(self, name: str) -> NDArray[Any]:
        place = self.names.index(name)
        return np.array([row[place].strip() for _, row in self._data_rows()], dtype=object)

    def where(self, row: int, name: str) -> str:
        return f"{self._source}, row {self._lines[row]}, column {name!r}"

    def _rows(self, separator: str) -> Iterator[tuple[int, list[str]]]:
        stream = io.TextIOWrapper(io.BytesIO(self._content), "utf-8", "surrogatepass", newline="")
        reader = csv.reader(stream, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if row and (row[0].strip() or "".join(row).strip()):
                    yield self._lines_before + reader.line_num, row
        except csv.Error as error:
            line = self._lines_before + reader.line_num
            raise InputError(f"{self._source}, row {line}, cannot be read: {error}.") from error

    def _find_separator(self) -> tuple[str, list[list[str]]]:
        samples = {}
        for separator in _SEPARATORS:
            if separator.encode() in self._content[:_SAMPLE_CHARACTERS]:
                try:
                    samples[separator] = [
                        row for _, row in itertools.islice(self._rows(separator), _SAMPLE_ROWS)
                    ]
                except InputError:  # with the wrong separator, a wide row is one overlong cell
                    continue
        for separator, sample in samples.items():
            if sample and _usual_width(sample) > 1:
                lone_header = len(sample[0]) == 1 and _usual_width(sample) == 2
                has_numbers = any(map(_is_number, sample[-1]))
                if (has_numbers or len(sample) == 1) and not (
                    lone_header and _rows_before_data(sample, 2) == 1
                ):
                    return separator, sample
        sample = [row for _, row in itertools.islice(self._rows("\t"), _SAMPLE_ROWS)]
        if not sample:
            raise InputError(f"{self._source} is empty.")
        return "\t", sample

    def _data_rows(self) -> Iterator[tuple[int, list[str]]]:
        for line, row in itertools.islice(self._rows(self._separator), self._skipped, None):
            if row == self._header:  # as where files were joined
                continue
            if len(row) != self._width:
                if row[0].startswith("#"):
                    continue
                if "".join(row[self._width :]).strip() or len(row) < len(self.names):
                    raise InputError(
                        f"{self._source}, row {line}, has {len(row)} cells, where other "
                        f"rows have {self._width}."
                    )
            yield line, row

    def _read_numbers(self) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        rows = self._data_rows()
        blocks = []
        lines = []
        marks = [set[str]() for _ in self.names]
        decimals: list[str | None] = [None] * len(self.names)
        chunk_rows = min(max(_CHUNK_CELLS // self._width, 1), _CHUNK_ROWS)
        while chunk := list(itertools.islice(rows, chunk_rows)):
            numbers, cells = zip(*chunk, strict=True)
            block = np.empty((len(self.names), len(chunk)))
            for place, column in zip(
                range(len(self.names)), zip(*cells, strict=False), strict=False
            ):
                block[place] = _numbers(column, marks[place])
                if decimals[place] is None and marks[place]:
                    decimals[place] = grouped_numbers.decimal_mark_in("\n".join(column))
            blocks.append(block)
            lines.append(np.array(numbers))
        if not blocks:
            return np.empty((len(self.names), 0)), np.empty(0, np.int64)
        if self._is_last:
            self._check_is_no_total(numbers[-1], cells[-1][0])
        table = np.concatenate(blocks, axis=1)
        for place, name in enumerate(self.names):
            # Only the whole column can tell which of two decimal marks is the mistake.
            if len(marks[place]) > 1 and not np.isnan(table[place]).all():
                table[place] = _numbers(self.texts(name).tolist(), marks[place])
        self._lines = np.concatenate(lines)
        is_numeric = np.isnan(table).mean(axis=1) < 0.5
        grouped = self._columns_with_groups(np.flatnonzero(np.isnan(table).any(axis=1)).tolist())
        usual = {
            mark for i, mark in enumerate(decimals) if mark and (is_numeric[i] or i in grouped)
        }
        for place, name in enumerate(self.names):
            # A mark is in doubt if it could set thousands apart wherever it stands.
            is_in_doubt = decimals[place] is None and marks[place] and marks[place] != usual
            if is_in_doubt or place in grouped:
                table[place] = self._with_thousands(name, table[place], usual)
        return table, self._lines

    def _columns_with_groups(self, places: list[int]) -> set[int]:
        """Return those of these columns that have a cell which only thousands can explain."""
        return {
            place
            for _, row in (self._data_rows() if places else ())
            for place in places
            if grouped_numbers.is_grouped(row[place].strip()) and _number(row[place]) is None
        }

    def _with_thousands(
        self, name: str, plain: NDArray[np.float64], usual_marks: set[str]
    ) -> NDArray[np.float64]:
        """Return a column's numbers, if they have one reading with their thousands set apart."""
        cells = self.texts(name).tolist()
        by_mark = {mark: grouped_numbers.reading(cells, mark) for mark in ".,"}
        unread = {mark: np.isnan(values).sum() for mark, values in by_mark.items()}
        fitting = {mark for mark in by_mark if unread[mark] == min(unread.values())}
        if min(unread.values()) > np.isnan(plain).sum():
            return plain
        if len(fitting) == 1 or np.array_equal(by_mark["."], by_mark[","], equal_nan=True):
            return by_mark[min(fitting)]
        # Cells such as 1,500 have two readings. Beside 40 they are not padded to three decimals.
        if not usual_marks and all({".", ","} & set(cell) for cell in cells if cell):
            return plain
        if len(usual_marks) == 1:
            return by_mark[min(usual_marks)]
        row = next(row for row, cell in enumerate(cells) if {".", ","} & set(cell))
        if "." in cells[row]:
            return plain
        raise InputError(
            f"{self.where(row, name)}, holds {cells[row]!r}, where the comma could set thousands "
            "apart or be a decimal mark. Save the numbers without thousands separators."
        )

    def _check_is_no_total(self, line: int, first_cell: str) -> None:
        """A spreadsheet's last row of totals would pass for an example."""
        if plain_name(first_cell) not in _TOTALS:
            return
        if sum(row[0] == first_cell for _, row in self._data_rows()) == 1:
            raise InputError(
                f"{self._source}, row {line}, starts with {first_cell!r}, so it seems to sum up "
                "the others. Remove it."
            )


def _numbers(cells: Sequence[str], marks: set[str]) -> NDArray[np.float64]:
    """Return the cells as numbers, with NaN for text.

    `marks` collects the column's decimal marks. A comma counts as one only if there is no point.
    """
    joined = "\n".join(cells)
    marks.update(mark for mark in ".," if mark in joined)
    commas = marks == {","}
    try:
        return np.fromiter(
            map(float, joined.replace(",", ".").split("\n") if commas else cells), float, len(cells)
        )
    except ValueError:
        mostly_commas = joined.count(",") > joined.count(".")
        values = (
            None if ("." if mostly_commas else ",") in cell else _number(cell) for cell in cells
        )
        return np.array([np.nan if value is None else value for value in values])


def _number(cell: str) -> float | None:
    text = (cell if cell.isascii() else with_plain_marks(cell)).strip()
    try:
        return float(text.replace(",", "."))
    except ValueError:
        return _WORDS.get(text.lower())


def _is_number(cell: str) -> bool:
    return _number(cell) is not None or grouped_numbers.is_grouped(cell.strip())


def _usual_width(sample: list[list[str]]) -> int:
    return Counter(len(row) for row in reversed(sample)).most_common(1)[0][0]


def _rows_before_data(sample: list[list[str]], width: int) -> int:
    full = [row for row in sample if len(row) == width]
    numeric = [i for i in range(width) if 2 * sum(_is_number(row[i]) for row in full) >= len(full)]
    if len(sample) == 1 and width > 1 and not numeric:  # a header alone
        return 1
    follows_header = False
    for place, row in enumerate(sample):
        cells = [cell.strip() for cell in row if cell.strip()]
        named = any(
            plain_name(cell) in TARGET_NAMES for cell in cells if len(cell) > 1 or not place
        )
        is_numbered = not place and _is_header_of_numbers(row, full[1:])
        if len(row) == width and not named and not is_numbered:
            numbers = sum(_is_number(row[i]) for i in numeric)
            has_most = place and 2 * numbers > len(numeric)
            if numbers == len(numeric) or has_most or (follows_header and numbers):
                return place
        follows_header = named and len(row) == width
    return len(sample)


def _is_header_of_numbers(first: list[str], others: list[list[str]]) -> bool:
    """Return whether the first row names its columns by numbers, as in "file,0,1,2"."""
    cells = [cell.strip() for cell in first if cell.strip()]
    if len(cells) > 1 and cells == [str(place) for place in range(len(cells))]:
        return True
    over_fractions = [
        cell.strip()
        for cell, *below in zip(first, *others, strict=False)
        if 2 * sum((_number(one) or 0) % 1 > 0 for one in below) > len(below)
    ]
    if not all(map(str.isdecimal, over_fractions)):
        return False
    # A lone 0 and 1 could be the probabilities of a sure row.
    fewest = 2 if any(plain_name(cell) in _ROW_NAMES for cell in cells) else 3
    return len(set(over_fractions)) == len(over_fractions) >= fewest and len(others) > 1


def _column_names(header: list[str], width: int, source: object) -> list[str]:
    names = [
        with_plain_marks(cell).strip() if not cell.isascii() else cell.strip() for cell in header
    ]
    if names[:1] == ["#"] and len(names) > width:  # as NumPy starts a header
        del names[0]
    elif names:
        names[0] = names[0].removeprefix("#").strip()
    if len(names) == width - 1 and width > 2:  # R names no column for its row names
        names.insert(0, "")
    if len(names) < width or (width > 2 and sum(map(bool, names)) < 2):
        return [f"column {place + 1}" for place in range(width)]
    while not names[-1]:
        names.pop()
    names = [name or f"unnamed: {place}" for place, name in enumerate(names[:width])]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"{source} has more than one column named {repeated[0]!r}. The row just above the "
            "numbers is taken for the header."
        )
    return names
