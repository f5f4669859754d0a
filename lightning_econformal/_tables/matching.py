"""Match a later file's classes and strata with those of an earlier calibration, by name."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError, warn
from lightning_econformal._core.ids import read_ids
from lightning_econformal._tables.columns import Choice, of_other_class
from lightning_econformal._tables.labelled import SavedOutputs
from lightning_econformal._tables.names import bare_name, places_of


def in_order_of(
    names: list[str] | None, saved: SavedOutputs, *, target_has_columns: bool
) -> SavedOutputs:
    """Return the outputs and the target with their classes in the order of `names`."""
    own = saved.class_names
    if names is None or own is None or own == names:
        return saved
    if len(own) != len(names):
        if 1 < len(own) == len(saved.outputs.names):
            _refuse_odd_column(names, own, saved.outputs)
        return saved
    if (places := places_of(names, own)) is None:
        if moved := [n for n in own if n in names and own.index(n) != names.index(n)]:
            raise InputError(
                f"The class names differ from the calibration's, and {moved[0]!r} is in another "
                "column. Name the columns as they were, or give the order with --class-names."
            )
        if (problem := unknown_name(names, own)) is not None:
            warn(f"{problem} The classes are taken to be in the calibration's order.")
        return saved
    if places == sorted(places):
        return replace(saved, class_names=names)
    is_lone = len(names) == 2 and saved.preds.size == len(saved.preds)
    if not is_lone and (saved.preds.ndim < 2 or saved.preds.shape[1] != len(names)):
        raise InputError(
            "The class names are in another order than the calibration's, but one column cannot "
            f"be reordered. Give the outputs of {names[-1]!r}, and the order with --class-names."
        )
    columns = np.array(places)
    target = saved.target
    if target_has_columns:
        target = target[:, columns]
    elif target.dtype.kind in "biu":
        labels = target.astype(np.int64)
        is_class = (labels >= 0) & (labels < len(names))
        target = np.where(is_class, columns.argsort()[labels.clip(0, len(names) - 1)], labels)
    outputs = saved.outputs
    preds = of_other_class(saved.preds, saved.inputs) if is_lone else saved.preds[:, columns]
    if len(outputs.names) == len(names):
        outputs = outputs._replace(names=[outputs.names[place] for place in places])
    return replace(saved, preds=preds, target=target, outputs=outputs, class_names=names)


def _refuse_odd_column(names: list[str], own: list[str], outputs: Choice) -> None:
    """Name a column that is missing or is one too many, if the others' names show which."""
    known, given = set(map(bare_name, names)), set(map(bare_name, own))
    if given < known:
        missing = next(name for name in names if bare_name(name) not in given)
        raise InputError(
            f"{outputs.arrays.path} has no column for {missing!r}, which the calibration needs. "
            "Add that column, or name it as it was."
        )
    if known < given:
        place = next(place for place, name in enumerate(own) if bare_name(name) not in known)
        raise InputError(
            f"In {outputs.arrays.path}, the column {outputs.names[place]!r} is not among the "
            f"calibration's {len(names)} classes or targets. If it is no output of the model, list "
            "the others with --preds."
        )


def unknown_name(names: list[str] | None, own: list[str] | None) -> str | None:
    """Return a sentence if a file's class names cannot be matched with the calibration's."""
    if names is None or own is None or own == names or len(own) != len(names):
        return None
    if places_of(names, own) is not None or _only_count_columns(own) or _only_count_columns(names):
        return None
    unknown, usual = next(pair for pair in zip(own, names, strict=True) if pair[0] != pair[1])
    return f"The file has the class {unknown!r} where the calibration has {usual!r}."


def _only_count_columns(names: list[str]) -> bool:
    """Return whether these are names such as LABEL_0, LABEL_1 and so on, which name no class."""
    stem = names[0].rstrip("0123456789")
    return any(names == [f"{stem}{n + first}" for n in range(len(names))] for first in (0, 1))


def as_known_strata(ids: NDArray[Any], known: list[int]) -> NDArray[Any]:
    """Return each id as a number or as text, whichever the calibration knows it as."""
    seen = set(known)
    values = ids.reshape(-1).tolist()
    chosen = {}
    for value in set(values):
        forms = [value, *_other_forms(value)]
        numbers = read_ids(np.array(forms, dtype=object), len(forms), "strata").tolist()
        chosen[value] = next((f for f, n in zip(forms, numbers, strict=True) if n in seen), value)
    return np.array([chosen[value] for value in values], dtype=object)


def _other_forms(value: Any) -> list[Any]:
    if isinstance(value, bool):
        return [str(value), int(value)]
    if isinstance(value, int):
        return [str(value), f"{value}.0", *([str(bool(value))] if value in (0, 1) else [])]
    if (word := str(value).capitalize()) in ("False", "True"):
        return [word, int(word == "True")]
    text = str(value).removesuffix(".0")
    is_whole = text.removeprefix("-").isdecimal() and str(int(text)) == text
    return [int(text), text] if is_whole else []
