"""Choose a file's outputs and target by their names, or refuse where the names leave it open."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import (
    ALL_OUTPUT_NAMES,
    KIND_NAMES,
    OUTPUT_NAMES,
    TARGET_NAMES,
    class_named_by,
    is_id,
    places_of,
    plain_name,
)

_OWN_NAMES = ("groups", "class_names", "counted")
_TOP_LABELS = ("label", "class", "index", "idx", "id", "argmax", "label_id", "class_id")
_ROUNDING = 0.005


class Choice(NamedTuple):
    """One array, or several columns.

    Attributes:
        titles: what each column's name says of its class.
        inputs: "logits" or "probs", if the names say.
    """

    arrays: Arrays
    names: list[str]
    titles: list[str] | None = None
    inputs: str | None = None

    def values(self) -> NDArray[Any]:
        if len(self.names) == 1:
            return self.arrays[self.names[0]]
        text = self.arrays.text
        columns = [text.numbers(name) if text else self.arrays[name] for name in self.names]
        for name, column in zip(self.names, columns, strict=True):
            if column.shape != columns[0].shape:
                raise InputError(
                    f"In {self.arrays.path}, {self.names[0]!r} and {name!r} differ in shape, so "
                    "they do not go together. Name the outputs with --preds, and the truth with "
                    "--target."
                )
        return np.stack(columns, axis=1)

    def numbers(self) -> NDArray[Any]:
        """Return the values, or name the first cell that is no number."""
        text = self.arrays.text
        values = text.numbers(self.names[0]) if text and len(self.names) == 1 else self.values()
        if values.dtype.kind not in "biuf":
            is_text = np.vectorize(lambda cell: not isinstance(cell, (int, float)), [bool])
            self.refuse_cells(is_text(values), "is no number")
            return values.astype(np.float64)
        return values

    def where(self, is_bad: NDArray[np.bool_]) -> str:
        """Return the place of the first value that is marked, or of its row if only rows are."""
        row, column = np.argwhere(is_bad.reshape(len(is_bad), -1))[0]
        return self.arrays.where(int(row), self.names[column if len(self.names) > 1 else 0])

    def refuse_cells(self, is_bad: NDArray[np.bool_], problem: str) -> None:
        if is_bad.any():
            raise InputError(f"{self.where(is_bad)}, {problem}.")

    def values_with_gaps(self) -> NDArray[Any]:
        """Return real values, with NaN for any that a table leaves out."""
        columns = [self.arrays.with_gaps(name) for name in self.names]
        return columns[0] if len(columns) == 1 else np.stack(columns, axis=1)

    def __str__(self) -> str:
        kind = "column" if self.arrays.is_table else "array"
        shown = list(map(repr, self.names))
        shown = shown if len(shown) <= 6 else [*shown[:3], "...", shown[-1]]
        counted = f"{len(self.names)} {kind}s" if len(self.names) > 1 else kind
        return f"the {counted} {', '.join(shown)}"


def named(arrays: Arrays, name: str) -> str | None:
    """Return the file's own spelling of `name`, ignoring case and marks, or None."""
    alike = arrays.spellings.get(plain_name(name), [])
    if name not in arrays and len(alike) > 1:
        raise InputError(
            f"{arrays.path} has both {alike[0]!r} and {alike[1]!r}. Say which is meant."
        )
    return name if name in arrays else next(iter(alike), None)


def as_asked(arrays: Arrays, asked: str) -> Choice:
    """Return what a flag names: one array, the prefix of several columns, or a list with commas."""
    if choice := _one_or_family(arrays, asked, (), may_be_text=True):
        return choice
    listed = [named(arrays, name.strip()) for name in asked.split(",")]
    if None in listed:
        raise arrays.missing(repr(asked.split(",")[listed.index(None)].strip()))
    names = list(filter(None, listed))
    return Choice(arrays, names, names)


def _one_or_family(
    arrays: Arrays, stem: str, taken: Collection[str], *, may_be_text: bool = False
) -> Choice | None:
    if (name := named(arrays, stem)) is not None and name not in taken:
        return Choice(arrays, [name])
    words = r"[\W_]*".join(map(re.escape, plain_name(stem).split("_")))
    pattern = re.compile(
        # In prob_-1, the dash is the class's own.
        rf"[\W_]*{words}(?:[\W_]+?(?=-\d)|[\W_]+|(?=\d))(?:class[\W_]*(?=\d))?(.+?)[\])]?",
        re.IGNORECASE,
    )
    found = {
        n: match[1] for n in arrays.names if n not in taken and (match := pattern.fullmatch(n))
    }
    if not arrays.is_table:
        return None
    numbered = {name: title for name, title in found.items() if _is_whole_number(title)}
    may_be_text |= any(stem in stems for stems in KIND_NAMES.values())
    if len(numbered) > 1 and (may_be_text or any(map(arrays.is_numeric, numbered))):
        return _in_order(arrays, numbered)  # a column of text among them is then named as bad
    found = {name: title for name, title in found.items() if _is_meant_as_numbers(arrays, name)}
    found = {name: title for name, title in found.items() if not _is_top_label(arrays, name, title)}
    # In prediction_score_cat, the second word is a part of the prefix too.
    firsts = {plain_name(title).partition("_")[0] for title in found.values()}
    if len(firsts) == 1 and min(firsts) in ALL_OUTPUT_NAMES and len(found) > 1:
        return _one_or_family(arrays, f"{stem}_{min(firsts)}", taken) or _in_order(arrays, found)
    return _in_order(arrays, found) if len(found) > 1 else None


def _is_meant_as_numbers(arrays: Arrays, name: str) -> bool:
    """A class must not drop out because one of its JSON values is "n/a"."""
    if arrays.is_numeric(name):
        return True
    cells = arrays.cells(name) if arrays.cells else []
    return 2 * sum(isinstance(cell, float) for cell in cells) > len(cells)


def _is_top_label(arrays: Arrays, name: str, title: str) -> bool:
    """Return whether a column such as prediction_label holds the class that the model chose."""
    is_named_so = plain_name(title) in _TOP_LABELS and arrays.is_numeric(name)
    return is_named_so and not (arrays.with_gaps(name) % 1).any()


def _is_whole_number(title: str) -> bool:
    return title.removeprefix("-").isdecimal()


def _in_order(arrays: Arrays, titles: dict[str, str]) -> Choice:
    names = list(titles)
    if all(map(_is_whole_number, titles.values())):
        names.sort(key=lambda name: int(titles[name]))
    return Choice(arrays, names, [titles[name] for name in names])


def choose_target(arrays: Arrays, asked: str | None, *, alone: bool = False) -> Choice:
    """Return the truth. With `alone`, the file holds nothing else, except perhaps row numbers."""
    if asked is not None:
        return as_asked(arrays, asked)
    found = [name for stem in TARGET_NAMES if (name := named(arrays, stem)) is not None]
    # An archive's `labels` is what `OutputWriter` saves, beside any extras.
    for other in found[1:] if arrays.is_table or found[:1] != ["labels"] else ():
        if not np.array_equal(arrays[found[0]], arrays[other]):
            raise InputError(
                f"In {arrays.path}, either {found[0]!r} or {other!r} could be the target. "
                "Choose with --target."
            )
    if found:
        return Choice(arrays, found[:1])
    for stem in ("labels", "label", "y_true", "targets", "target"):
        if choice := _one_or_family(arrays, stem, ()):
            return choice
    others = [name for name in arrays.names if not is_id(name)] or arrays.names
    if alone and others and (len(others) == 1 or arrays.is_table):
        return Choice(arrays, others, others if len(others) > 1 else None)
    if not arrays.is_table and arrays.names == ["0", "1"]:  # a saved pair
        first, second = arrays["0"], arrays["1"]
        swapped = first.dtype.kind != "f" or (first.ndim < second.ndim and first.size < second.size)
        return Choice(arrays, ["0" if swapped and second.dtype.kind == "f" else "1"])
    raise arrays.missing(
        "'labels'", " Name the target with --target, or give its file with --labels."
    )


def choose_outputs(
    arrays: Arrays, asked: str | None, inputs: str | None, taken: Collection[str] = ()
) -> Choice:
    if asked is not None:
        return as_asked(arrays, asked)._replace(
            inputs=next((k for k, v in KIND_NAMES.items() if plain_name(asked) in v[:-1]), None)
        )
    stems = [(stem, kind) for kind in (inputs, *KIND_NAMES) if kind for stem in KIND_NAMES[kind]]
    choices = [
        choice._replace(inputs=kind)
        for stem, kind in (*stems, *((stem, None) for stem in (*OUTPUT_NAMES, "class")))
        if (choice := _one_or_family(arrays, stem, taken))
        if len(choice.names) > 1 or arrays.is_numeric(choice.names[0])
    ]
    # Beside a column for each class, a lone one is the top class or its confidence.
    wide = [choice for choice in choices if len(choice.names) > 1 or choice.values().ndim > 1]
    if wide or (choices and not arrays.is_table):
        return (wide or choices)[0]
    _check_has_no_stars(arrays)
    rest = _other_columns(arrays, [*taken, *(choice.names[0] for choice in choices)])
    lists = [
        name
        for name in rest
        if arrays.is_table and not arrays.text and arrays.with_gaps(name).ndim > 1
    ]
    # A name may start with that of the target, as in churn_probabilities.
    for name in lists:
        for kind, own in KIND_NAMES.items():
            if plain_name(name).rpartition("_")[2] in own:
                return Choice(arrays, [name], inputs=kind)
    if choices and not _add_up_to_one(arrays, rest):
        return choices[0]
    if arrays.is_table and rest:
        return (
            _in_order(arrays, {name: name for name in rest})
            if len(rest) > 1
            else Choice(arrays, rest)
        )
    if len(rest) == 1:
        return Choice(arrays, rest)
    raise arrays.missing("'logits' or 'probs'", " Name the outputs with --preds.")


def _check_has_no_stars(arrays: Arrays) -> None:
    for name in arrays.names if arrays.text else ():
        cells = arrays.cells(name)[:20] if arrays.cells else []
        if starred := [cell for cell in cells if re.fullmatch(r"\*[01](\.\d+)?", cell)]:
            raise InputError(
                f"{arrays.where(cells.index(starred[0]), name)}, holds {starred[0]!r}. A star "
                "marks the top probability in Weka's tables. Remove the stars, and name each "
                "probability's column after its class."
            )


def _other_columns(arrays: Arrays, taken: Sequence[str]) -> list[str]:
    names = [name for name in arrays.names if name not in (*taken, *_OWN_NAMES)]
    names = [
        name for name in names if not (arrays.is_table and is_id(name)) and arrays.is_numeric(name)
    ]
    fractional = (
        [name for name in names if (np.nan_to_num(arrays.with_gaps(name)) % 1).any()]
        if len(names) > 1
        else names
    )
    if arrays.is_table and fractional:  # a class may always have a probability of 0 or 1
        kept = set(fractional)
        return [name for name in names if name in kept or arrays.with_gaps(name).max() <= 0]
    return fractional or names


def _add_up_to_one(arrays: Arrays, names: list[str]) -> bool:
    are_flat = arrays.text is not None or all(arrays.with_gaps(n).ndim == 1 for n in names)
    return (
        len(names) > 1 and are_flat and _are_probabilities(Choice(arrays, names).values_with_gaps())
    )


def _are_probabilities(values: NDArray[Any]) -> bool:
    if values.ndim < 2 or values.shape[1] < 2 or (values < 0).any():
        return False
    return bool(
        (abs(values.sum(axis=1, dtype=np.float64) - 1) <= _ROUNDING * (values.shape[1] + 2)).all()
    )


def kind_of(choice: Choice, values: NDArray[Any]) -> str:
    """Return "logits" or "probs", by the name or by values that only one of them can have."""
    if choice.inputs is not None:
        return choice.inputs
    if values.dtype.kind != "f" or (
        values.ndim == 1 and (values == values.round()).all() and values.size
    ):
        raise InputError(
            f"In {choice.arrays.path}, {choice} holds whole numbers, like predicted labels. Sets "
            "need the logits or probabilities of every class. For real values, pass "
            "--task regression."
        )
    if _are_probabilities(values):
        return "probs"
    if not ((values >= 0) & (values <= 1)).all():
        return "logits"
    raise InputError(
        f"In {choice.arrays.path}, {choice} could hold logits or probabilities. Say which "
        "with --inputs."
    )


def as_second_class(
    choice: Choice, values: NDArray[Any], inputs: str, classes: list[str] | None
) -> tuple[NDArray[Any], str]:
    """Return a lone output as that of the second of two classes, and words for what it was.

    Any other outputs stay as they are, and get no words.
    """
    classes = classes or ["0", "1"]
    if not values.ndim or values.size != len(values) or len(classes) != 2:
        return values, ""
    place = class_named_by(choice.names[0], classes)
    if place is None:
        return values, f" of the second class, {classes[1]!r}"
    return values if place else of_other_class(values, inputs), f" of the class {classes[place]!r}"


def of_other_class(values: NDArray[Any], inputs: str) -> NDArray[Any]:
    """Turn the lone output of one of two classes into that of the other."""
    return 1 - values if inputs == "probs" else -values


def reordered(choice: Choice, titles: Sequence[str] | None) -> Choice:
    """Return the columns in the order of these titles, if they have the same ones."""
    if not titles or not choice.titles or (places := places_of(titles, choice.titles)) is None:
        return choice
    return choice._replace(names=[choice.names[place] for place in places], titles=list(titles))
