"""Choose a file's outputs and target by their names, or refuse where the names leave it open."""

import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import (
    KIND_NAMES,
    OUTPUT_NAMES,
    TARGET_NAMES,
    is_id,
    plain_name,
)

_OWN_NAMES = ("groups", "class_names", "counted")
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
        return np.stack([text.numbers(n) if text else self.arrays[n] for n in self.names], axis=1)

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
    alike = [other for other in arrays.names if plain_name(other) == plain_name(name)]
    if name not in arrays and len(alike) > 1:
        raise InputError(
            f"{arrays.path} has both {alike[0]!r} and {alike[1]!r}. Say which is meant."
        )
    return name if name in arrays else next(iter(alike), None)


def as_asked(arrays: Arrays, asked: str) -> Choice:
    """Return what a flag names: one array, the prefix of several columns, or a list with commas."""
    if choice := _one_or_family(arrays, asked, ()):
        return choice
    listed = [named(arrays, name.strip()) for name in asked.split(",")]
    if None in listed:
        raise arrays.missing(repr(asked.split(",")[listed.index(None)].strip()))
    names = list(filter(None, listed))
    return Choice(arrays, names, names)


def _one_or_family(arrays: Arrays, stem: str, taken: Collection[str]) -> Choice | None:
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
    names_a_kind = any(stem in stems for stems in KIND_NAMES.values())
    if len(numbered) > 1 and (names_a_kind or any(map(arrays.is_numeric, numbered))):
        return _in_order(arrays, numbered)  # a column of text among them is then named as bad
    found = {name: title for name, title in found.items() if arrays.is_numeric(name)}
    return _in_order(arrays, found) if len(found) > 1 else None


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
        return Choice(arrays, others)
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
    rest = _other_columns(arrays, [*taken, *(choice.names[0] for choice in choices)])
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


def _other_columns(arrays: Arrays, taken: Sequence[str]) -> list[str]:
    names = [name for name in arrays.names if name not in (*taken, *_OWN_NAMES)]
    names = [
        name for name in names if not (arrays.is_table and is_id(name)) and arrays.is_numeric(name)
    ]
    fractional = (
        [name for name in names if (arrays[name] != arrays[name].round()).any()]
        if len(names) > 1
        else names
    )
    if arrays.is_table and fractional:  # a class may always have a probability of 0 or 1
        return [name for name in names if name in fractional or arrays[name].max() <= 0]
    return fractional or names


def _add_up_to_one(arrays: Arrays, names: list[str]) -> bool:
    return len(names) > 1 and _are_probabilities(Choice(arrays, names).values())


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
