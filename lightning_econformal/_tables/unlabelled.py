"""Find the outputs in a file that may have no labels, in the order of a calibration's classes."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.columns import Choice, choose_outputs, choose_target, named
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.labels import SavedOutputs, reordered
from lightning_econformal._tables.matching import in_order_of, unknown_name
from lightning_econformal._tables.names import CUTOFF_NAMES, DATE_NAMES, SERIES_NAMES, plain_name
from lightning_econformal._tables.predictions import PAIRS, choose_prediction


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
        has_one_target: whether the calibration is for one real value in each row.

    Attributes:
        names: the chosen columns or array.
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
    ) -> None:
        taken = list(filter(None, (named(first, name) for name in reserved)))
        with suppress(*(() if target else (InputError,))):
            taken += choose_target(first, target).names
        has_known_columns = first.is_table and known_names and set(known_names) <= set(first.names)
        if preds is None and own_names is None and inputs and has_known_columns and known_names:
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
        self._own_names = own_names or _names_in_file(choice)
        if score == "quantile" and len(self.names) == 2:
            low, high = choice.values().T
            self.names = self.names[::-1] if np.mean(low > high) > 0.5 else self.names
            self._own_names = None
        if (problem := unknown_name(known_names, self._own_names)) is not None:
            raise InputError(
                f"{problem} Name the columns as they were, or list the calibration's names in the "
                "order of the file's columns, and pass that list as --class-names."
            )
        self.class_names = known_names or self._own_names

    def read(self, arrays: Arrays) -> NDArray[Any]:
        choice = Choice(arrays, self.names)
        values = choice.values()
        if values.dtype.kind not in "biuf":
            raise InputError(f"In {arrays.path}, {choice} holds text, where numbers should be.")
        no_labels = np.zeros(0)
        saved = SavedOutputs(values, no_labels, "", self._own_names, "")
        return in_order_of(self._known_names, saved, target_has_columns=False).preds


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
    if titles is None or all(t.isdecimal() or plain_name(t).startswith("column_") for t in titles):
        return None
    return titles
