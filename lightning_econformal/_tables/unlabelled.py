"""Find the outputs in a file that may have no labels, in the order of a calibration's classes."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.columns import (
    Choice,
    as_second_class,
    choose_outputs,
    choose_target,
    named,
    reordered,
)
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.labelled import KIND_WORDS, SavedOutputs
from lightning_econformal._tables.matching import in_order_of, unknown_name
from lightning_econformal._tables.names import (
    CUTOFF_NAMES,
    DATE_NAMES,
    SERIES_NAMES,
    are_class_names,
    places_of,
    plain_name,
)
from lightning_econformal._tables.predictions import (
    PAIRS,
    choose_prediction,
    in_words,
    lower_bound_first,
)
from lightning_econformal.report._fields import SourceColumns


class OutputColumns:
    """Chooses the outputs among the first rows of a file, and reads the same from all the others.

    Args:
        first: the first rows.
        preds: the user's name for the outputs.
        target: the user's name for any labels, which are then no outputs.
        inputs: what the calibration takes, "logits" or "probs", or None for real values.
        known_names: the calibration's class names.
        own_names: the names of the outputs' columns, if the user gave them.
        reserved: other columns that are no outputs.
        score: the name of the calibration's score.
        remembered: the columns that the calibration's report was made from, if it knows them.
        has_one_target: whether the calibration is for one real value in each row.

    Attributes:
        names: the chosen columns or array.
        described: says what they are, and what they are read as.
        class_names: those to write, in the order in which `read` gives the classes.
    """

    def __init__(
        self,
        first: Arrays,
        *,
        preds: str | None,
        target: str | None,
        inputs: str | None,
        known_names: list[str] | None,
        own_names: list[str] | None,
        reserved: Sequence[str],
        score: str,
        has_one_target: bool,
        remembered: SourceColumns | None = None,
    ) -> None:
        taken = list(filter(None, (named(first, name) for name in reserved)))
        with suppress(*(() if target else (InputError,))):
            taken += choose_target(first, target).names
        has_known_columns = first.is_table and known_names and set(known_names) <= set(first.names)
        as_before = _as_before(first, remembered) if preds is None and own_names is None else None
        if as_before is not None:
            choice = as_before
        elif preds is None and own_names is None and inputs and has_known_columns and known_names:
            choice = Choice(first, known_names, known_names)
        elif preds is None and has_one_target and first.is_table:
            when = (named(first, name) for name in (*DATE_NAMES, *CUTOFF_NAMES, *SERIES_NAMES))
            taken += filter(None, when)
            choice = choose_prediction(first, None, taken, pair=PAIRS.get(score))
        else:
            choice = choose_outputs(first, preds, inputs, taken)
        if inputs is not None and choice.inputs not in (None, inputs):
            raise InputError(
                f"In {first.path}, {choice} holds {choice.inputs}, but the calibration was made "
                f"with inputs={inputs!r}."
            )
        if own_names is None and known_names is not None:
            choice = _by_numeric_names(choice, known_names)
        self.names = choice.names
        self._known_names = known_names
        self._inputs = inputs
        self._own_names = own_names or _names_in_file(choice)
        if score == "quantile" and len(self.names) == 2:
            self.names = lower_bound_first(choice).names
            self._own_names = None
        if (problem := unknown_name(known_names, self._own_names)) is not None:
            raise InputError(
                f"{problem} Name the columns as they were, or list the calibration's names in the "
                "order of the file's columns, and pass that list as --class-names."
            )
        self.class_names = known_names or self._own_names
        choice = choice._replace(names=self.names)
        as_what = in_words(choice, PAIRS.get(score))
        if inputs is not None:
            of_class = as_second_class(
                choice, choice.numbers(), inputs, self._own_names or known_names
            )[1]
            as_what = KIND_WORDS[inputs] + of_class
        self.described = f"{choice} as {as_what}"
        if as_before is not None:
            self.described += ", as the report did"
        elif (
            known_names
            and len(self.names) > 1
            and not _pair_off(known_names, choice, self._own_names)
        ):
            self.described += f", in the order of {known_names[0]!r} to {known_names[-1]!r}"

    def read(self, arrays: Arrays) -> SavedOutputs:
        """Return a chunk's outputs, with their classes in the calibration's order."""
        choice = Choice(arrays, self.names)
        values, inputs = choice.numbers(), self._inputs
        if inputs is not None:
            values, _ = as_second_class(
                choice, values, inputs, self._own_names or self._known_names
            )
        no_labels = np.zeros(0)
        saved = SavedOutputs(values, no_labels, choice, self._own_names, inputs or "logits")
        return in_order_of(self._known_names, saved, target_has_columns=False)


def _pair_off(known_names: list[str], choice: Choice, own_names: list[str] | None) -> bool:
    return places_of(known_names, own_names or choice.titles or ()) is not None


def _like_the_outputs(arrays: Arrays, outputs: list[str]) -> list[str]:
    """Return the other columns whose names start as those of several outputs all do."""
    prefix = os.path.commonprefix(outputs) if len(outputs) > 1 else ""  # noqa: RUF071
    own = set(outputs)
    return [name for name in arrays.names if prefix and name.startswith(prefix) and name not in own]


def columns_to_remember(outputs: Choice, strata: str | None) -> SourceColumns:
    """Return what `apply` needs to find these outputs again. A column's number would not do."""
    are_named = not any(re.match(r"(column|unnamed:) \d+$", name) for name in outputs.names)
    names = outputs.names if are_named and outputs.arrays.is_table else []
    return SourceColumns(names, _like_the_outputs(outputs.arrays, names), strata)


def _as_before(first: Arrays, remembered: SourceColumns | None) -> Choice | None:
    """Return the columns that the report was made from, if this table has just those outputs."""
    if remembered is None or not remembered.outputs or not first.is_table:
        return None
    names = list(filter(None, (named(first, name) for name in remembered.outputs)))
    if len(set(names)) < len(remembered.outputs):
        return None
    # A new column among them may be a class that the calibration does not know.
    passed_over = set(map(plain_name, remembered.passed_over))
    is_alike = all(plain_name(name) in passed_over for name in _like_the_outputs(first, names))
    return Choice(first, names) if is_alike else None


def _by_numeric_names(choice: Choice, known_names: list[str]) -> Choice:
    """Match classes whose names are numbers, unless a column's number could be its place too."""
    titles = choice.titles
    if titles is None or not all(map(str.isdecimal, titles)) or set(titles) != set(known_names):
        return choice
    by_name = reordered(choice, known_names)
    places = [str(place) for place in range(len(titles))]
    as_written = [name for name in choice.arrays.names if name in choice.names]
    if set(titles) == set(places) and known_names != places and by_name.names != as_written:
        place, name = next(p for p in zip(places, known_names, strict=True) if p[0] != p[1])
        raise InputError(
            f"In {choice.arrays.path}, the number {place} in a column's name could mean the class "
            f"{place!r}, or the model's output {place}, which is the class {name!r}. List the "
            "classes of the columns 0, 1 and so on, and pass that list as --class-names."
        )
    return by_name


def _names_in_file(choice: Choice) -> list[str] | None:
    arrays, titles = choice.arrays, choice.titles
    if not arrays.is_table and (own := named(arrays, "class_names")) is not None:
        return [one.decode() if isinstance(one, bytes) else str(one) for one in arrays[own].ravel()]
    return titles if are_class_names(titles) else None
