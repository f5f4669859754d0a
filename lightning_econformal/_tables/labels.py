"""Read a file's labels, ids and class names, and turn names into the outputs' columns."""

import json
import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.files import MIB, PathLike, suffix_of
from lightning_econformal._storage.text import read_text
from lightning_econformal._tables.columns import (
    Choice,
    named,
)
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import plain_name

_MAX_NAMES_BYTES = 16 * MIB


def read_class_names(path: PathLike) -> Any:
    """Return the names in a file that has one on each line, or holds a JSON list or dict."""
    text = read_text(path, _MAX_NAMES_BYTES)
    if suffix_of(path) != ".json":
        lines = [line.strip().strip("\ufeff\u200b") for line in text.split("\n")]
        if not any(lines):
            raise InputError(f"{path} is empty. Expected one class name on each line.")
        return list(filter(None, lines))
    try:
        names = json.loads(text, parse_float=_whole_or_text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from error
    if not isinstance(names, (list, dict)):
        raise InputError(f"Expected a list or a dict of class names in {path}.")
    return names.get("id2label", names) if isinstance(names, dict) else names


def _whole_or_text(number: str) -> int | str:
    """Return a JSON float as an int if it is whole, since a column may be written as 2.0."""
    return int(float(number)) if float(number).is_integer() else number


def read_id_column(arrays: Arrays, asked: str) -> NDArray[Any]:
    """Return a column of ids, as whole numbers if they are, and otherwise as text."""
    if (name := named(arrays, asked)) is None:
        raise arrays.missing(repr(asked))
    if arrays.text is None:
        return _whole_if_possible(arrays[name])
    texts = arrays.text.texts(name)
    if (empty := texts == "").any():
        raise InputError(f"{arrays.text.where(int(empty.argmax()), name)}, is empty.")
    plain = all(
        text.isdecimal() and len(text) < 19 and str(int(text)) == text for text in set(texts)
    )
    return texts.astype(np.int64) if plain else texts


def names_whole_columns(truth: Choice, outputs: Choice) -> bool:
    """Return whether the labels are the outputs' whole column names, as "Class1" may be."""
    if len(truth.names) > 1 or len(outputs.names) < 2 or truth.arrays.is_numeric(truth.names[0]):
        return False
    return set(map(str, truth.values().ravel().tolist())) <= set(outputs.names)


def check_labels(truth: Choice, labels: NDArray[Any], classes: int, skipped: int | None) -> None:
    """Name the first of a table's labels that is no class."""
    is_fraction = (labels % 1 != 0) & (labels != skipped)
    if is_fraction.mean() < 0.5:  # or they are real values, of which the evaluation tells
        truth.refuse_cells(is_fraction, "is no whole number, as the other labels are")
        unknown = (labels != skipped) & ((labels < 0) | (labels >= classes))
        remedy = "If it marks rows to skip, which then have no guarantee, pass --ignore-index"
        if classes == 2 and len(np.unique(labels[unknown])) > 1:  # such as counts or prices
            remedy = "For real values, pass --task regression"
        truth.refuse_cells(unknown, f"is no label in 0..{classes - 1}. {remedy}")


def _whole_if_possible(values: NDArray[Any]) -> NDArray[Any]:
    whole = (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all()
    )
    return values.astype(np.int64) if whole else values


def read_labels(
    truth: Choice, names: list[str] | None, titles: list[str] | None, skipped: int | None
) -> NDArray[Any]:
    text = truth.arrays.text
    name = truth.names[0]
    if len(truth.names) > 1 and not any(map(truth.arrays.is_numeric, truth.names)):  # votes
        cells = truth.arrays.cells or truth.arrays.__getitem__
        votes = np.array([[cell or "" for cell in cells(one)] for one in truth.names], object)
        return _looked_up(votes.T, names, truth, skipped)
    if text is not None and len(truth.names) == 1 and names is not None:
        written = text.texts(name)  # some class names may be numbers, and others not
        if not text.is_numeric(name) or (
            set(written) <= set(names) and not all(map(str.isdecimal, set(written)))
        ):
            return _looked_up(written, names, truth)
    values = _whole_if_possible(truth.values())
    if values.dtype.kind in "USO":
        return _looked_up(values, names, truth, skipped if values.ndim > 1 else None)
    has_negative_names = any(re.fullmatch(r"-\d+", name) for name in names or ())
    if has_negative_names and set(map(str, np.unique(values).tolist())) <= set(names or ()):
        return _looked_up(values, names, truth)
    are_truth_values = sorted(map(plain_name, names or ())) == ["false", "true"]
    if are_truth_values and values.ndim == 1 and set(np.unique(values).tolist()) <= {0, 1}:
        return _looked_up(values.astype(bool), names, truth)
    if (
        titles is None
        or values.ndim > 1
        or values.dtype.kind == "f"
        or not all(map(str.isdecimal, titles))
    ):
        return values
    numbers = [int(title) for title in titles]
    seen = set(np.unique(values).tolist()) - {skipped}
    if numbers == list(range(len(numbers))) or not seen <= set(numbers):
        return values
    if max(seen, default=0) < len(numbers):
        raise InputError(
            f"In {truth.arrays.path}, the columns are numbered from {numbers[0]}, and the "
            "labels could count from there or from 0. Number the columns as the labels are, from 0."
        )
    return np.where(values == skipped, values, np.searchsorted(numbers, values))


def _looked_up(
    values: NDArray[Any], names: list[str] | None, truth: Choice, of_gaps: int | None = None
) -> NDArray[np.int64]:
    """Return each name's column. A missing vote gets `of_gaps`."""
    texts = [
        (value.decode() if isinstance(value, bytes) else str(value)).strip()
        for value in values.ravel().tolist()
    ]
    cells = np.array(texts, object).reshape(values.shape)
    if of_gaps is None:
        remedy = ". For a vote that is missing, pass --ignore-index -1" if cells.ndim > 1 else ""
        truth.refuse_cells(cells == "", f"is empty{remedy}")
    if names is None:
        raise InputError(
            f"In {truth.arrays.path}, {truth} holds names such as {''.join(texts[:1])!r}. List the "
            "classes in the order of the outputs' columns, with --class-names."
        )
    columns = {name: place for place, name in enumerate(names)}
    loosely = {plain_name(name): place for place, name in enumerate(names)}
    if len(columns) < len(names):
        raise InputError("The labels are names, but the class names are not all different.")
    if of_gaps is not None:
        columns[""] = of_gaps
    for label in dict.fromkeys(texts):
        if label not in columns and len(loosely) == len(names) and plain_name(label) in loosely:
            columns[label] = loosely[plain_name(label)]
        if label not in columns:
            truth.refuse_cells(
                cells == label,
                f"holds {label[:40]!r}, which is not among the class names. List them with "
                "--class-names",
            )
    return np.fromiter(map(columns.__getitem__, texts), np.int64).reshape(values.shape)
