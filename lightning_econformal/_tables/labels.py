"""Saved outputs as arrays that are ready to evaluate, with class names turned into columns."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.files import MIB, PathLike, suffix_of
from lightning_econformal._storage.text import read_text
from lightning_econformal._tables import mistakes
from lightning_econformal._tables.columns import (
    Choice,
    choose_outputs,
    choose_target,
    kind_of,
    named,
)
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import is_id, places_of, plain_name
from lightning_econformal._tables.predictions import choose_prediction

_MAX_NAMES_BYTES = 16 * MIB
_KIND_WORDS = {"logits": "logits", "probs": "probabilities"}


@dataclass(frozen=True)
class SavedOutputs:
    """A file's outputs and target. `source` says which arrays or `columns` were taken, as what."""

    preds: NDArray[Any]
    target: NDArray[Any]
    inputs: str
    class_names: list[str] | None
    source: str
    columns: tuple[str, ...] = ()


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


def load_saved_outputs(
    arrays: Arrays,
    labels: Arrays | None,
    *,
    preds: str | None,
    target: str | None,
    inputs: str | None,
    real_valued: bool,
    class_names: list[str] | None,
    ignore_index: int | None,
    reserved: Sequence[str],
    are_quantiles: bool = False,
    usual_names: list[str] | None = None,
    truth_has_gaps: bool = False,
    has_two_columns: bool = False,
) -> SavedOutputs:
    """Return the outputs and the target of `arrays`, or with the target from `labels`.

    `preds` and `target` are the user's names for them. `reserved` names columns that are neither.
    `usual_names` are the class names to use if neither the user nor the file gives any.
    With `truth_has_gaps`, a real value that a table leaves out becomes NaN.
    `has_two_columns` says that the score takes two outputs for each target.
    """
    truth = choose_target(labels or arrays, target, alone=labels is not None)
    taken = [
        *([] if labels else truth.names),
        *filter(None, (named(arrays, n) for n in reserved)),
    ]
    has_one_value = real_valued and len(truth.names) == 1 and arrays.is_table and labels is None
    if has_one_value and preds is None and truth.values_with_gaps().ndim == 1:
        pair = "quantiles" if are_quantiles else "scale" if has_two_columns else None
        outputs = choose_prediction(arrays, truth, taken, pair=pair)
    else:
        outputs = choose_outputs(arrays, preds, inputs, taken)
    if labels is not None:
        _check_same_rows(arrays, labels)
    outputs = reordered(outputs, class_names)
    truth = reordered(truth, outputs.titles)
    values = outputs.values()
    if values.dtype.kind not in "biuf":
        raise InputError(f"In {arrays.path}, {outputs} holds text, where numbers should be.")
    titles = outputs.titles
    if titles is not None and all(plain_name(title).startswith("column_") for title in titles):
        titles = None
    if not real_valued:
        mistakes.check_has_a_column_for_each_class(outputs, values, truth, ignore_index)
    kind = inputs or ("logits" if real_valued else kind_of(outputs, values))
    are_names = titles is not None and not all(title.isdecimal() for title in titles)
    names = class_names or (titles if are_names else None)
    if class_names is None and not real_valued and _names_whole_columns(truth, outputs):
        names = outputs.names
    elif names is None and titles is None:
        names = usual_names
    if real_valued:
        answers = truth.values_with_gaps() if truth_has_gaps else truth.values()
    else:
        answers = _labels(truth, names, titles, ignore_index)
    if real_valued and values.shape != answers.shape:  # the columns are no targets of their own
        names = None
    if are_quantiles and len(outputs.names) == 2 and np.mean(values[:, 0] > values[:, 1]) > 0.5:
        outputs = outputs._replace(names=outputs.names[::-1])
        values = values[:, ::-1]
    if not real_valued and target is None:
        used = [*taken, *truth.names, *outputs.names]
        mistakes.check_is_no_prediction(truth, answers, values, kind, used)
    if not real_valued and preds is None and kind == "probs":
        mistakes.check_is_no_confidence(outputs, values, answers)
        mistakes.check_are_no_sides(outputs, values, truth, answers)
    if arrays.text is not None and named(arrays, "counted") is None:
        if ignore_index is None:  # a row that is skipped may hold anything
            _refuse_cells(outputs, values == np.inf, "is infinite")
        if real_valued:
            _refuse_cells(truth, np.isinf(answers), "is infinite")
        if not real_valued and len(outputs.names) > 1 and answers.ndim == 1:
            _check_labels(truth, answers, len(outputs.names), ignore_index)
    as_what = "predictions" if real_valued else _KIND_WORDS[kind]
    other_file = f" of {labels.path}" if labels else ""
    source = f"{outputs} of {arrays.path} as {as_what}, and {truth}{other_file} as the target."
    names = None if real_valued and values.ndim < 2 else names
    return SavedOutputs(values, answers, kind, names, source, (*outputs.names, *truth.names))


def _names_whole_columns(truth: Choice, outputs: Choice) -> bool:
    """Return whether the labels are the outputs' whole column names, as "Class1" may be."""
    if len(truth.names) > 1 or len(outputs.names) < 2 or truth.arrays.is_numeric(truth.names[0]):
        return False
    return set(map(str, truth.values().ravel().tolist())) <= set(outputs.names)


def _refuse_cells(choice: Choice, bad: NDArray[np.bool_], problem: str) -> None:
    """Raise for the first bad cell of a text table, with its row and its column."""
    if choice.arrays.text is not None and bad.any():
        row, column = np.argwhere(bad.reshape(len(bad), -1))[0]
        raise InputError(f"{choice.arrays.text.where(row, choice.names[column])}, {problem}.")


def _check_labels(truth: Choice, labels: NDArray[Any], classes: int, skipped: int | None) -> None:
    unknown = (labels != skipped) & ((labels < 0) | (labels >= classes))
    problem = (
        f"is no label in 0..{classes - 1}. If it marks rows to skip, which then have no guarantee, "
        "pass --ignore-index"
    )
    _refuse_cells(truth, unknown, problem)


def reordered(choice: Choice, titles: Sequence[str] | None) -> Choice:
    """Return the columns in the order of these titles, if they have the same ones."""
    if not titles or not choice.titles or (places := places_of(titles, choice.titles)) is None:
        return choice
    return choice._replace(names=[choice.names[place] for place in places], titles=list(titles))


def _check_same_rows(arrays: Arrays, labels: Arrays) -> None:
    for name in arrays.names if arrays.is_table and labels.is_table else ():
        if is_id(name) and name in labels:
            own, other = read_id_column(arrays, name), read_id_column(labels, name)
            if len(own) == len(other) and not np.array_equal(own.astype(str), other.astype(str)):
                raise InputError(
                    f"The column {name!r} differs between {arrays.path} and {labels.path}, so "
                    "their rows do not match. Put both in the same order."
                )


def _whole_if_possible(values: NDArray[Any]) -> NDArray[Any]:
    whole = (
        values.dtype.kind == "f" and np.isfinite(values).all() and (values == values.round()).all()
    )
    return values.astype(np.int64) if whole else values


def _labels(
    truth: Choice, names: list[str] | None, titles: list[str] | None, skipped: int | None
) -> NDArray[Any]:
    text = truth.arrays.text
    name = truth.names[0]
    if text is not None and len(truth.names) == 1 and names is not None:
        written = text.texts(name)  # some class names may be numbers, and others not
        if not text.is_numeric(name) or (
            set(written) <= set(names) and not all(map(str.isdecimal, set(written)))
        ):
            return _looked_up(written, names, truth)
    values = _whole_if_possible(truth.values())
    if values.dtype.kind in "USO":
        return _looked_up(values, names, truth)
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


def _looked_up(values: NDArray[Any], names: list[str] | None, truth: Choice) -> NDArray[np.int64]:
    texts = [
        (value.decode() if isinstance(value, bytes) else str(value)).strip()
        for value in values.ravel().tolist()
    ]
    if len(truth.names) == 1:
        _refuse_cells(truth, np.array([not text for text in texts], dtype=bool), "is empty")
    if names is None:
        raise InputError(
            f"In {truth.arrays.path}, {truth} holds names such as {''.join(texts[:1])!r}. List the "
            "classes in the order of the outputs' columns, with --class-names."
        )
    columns = {name: place for place, name in enumerate(names)}
    loosely = {plain_name(name): place for place, name in enumerate(names)}
    if len(columns) < len(names):
        raise InputError("The labels are names, but the class names are not all different.")
    for label in dict.fromkeys(texts):
        if label not in columns and len(loosely) == len(names) and plain_name(label) in loosely:
            columns[label] = loosely[plain_name(label)]
        if label not in columns:
            row = texts.index(label)
            text = truth.arrays.text
            place = (
                text.where(row, truth.names[0])
                if text
                else f"{truth.arrays.path}, row {row + 1} of {truth}"
            )
            raise InputError(f"{place}, holds {label[:40]!r}, which is not among the class names.")
    return np.fromiter(map(columns.__getitem__, texts), np.int64).reshape(values.shape)
