"""Choose a file's outputs and its truth, and pair their columns by name wherever both have one."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._storage.files import without_queries
from lightning_econformal._tables import mistakes
from lightning_econformal._tables.columns import (
    Choice,
    as_second_class,
    choose_outputs,
    choose_target,
    kind_of,
    named,
    reordered,
)
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.labels import (
    check_labels,
    names_whole_columns,
    read_id_column,
    read_labels,
)
from lightning_econformal._tables.names import (
    are_class_names,
    class_named_by,
    is_id,
    places_of,
    plain_name,
)
from lightning_econformal._tables.predictions import (
    PAIRS,
    choose_prediction,
    in_words,
    lower_bound_first,
)

KIND_WORDS = {"logits": "logits", "probs": "probabilities"}


@dataclass(frozen=True)
class SavedOutputs:
    """A file's outputs and target.

    Attributes:
        outputs: where `preds` are from, in their order.
        source: says which arrays or `columns` were taken, and as what.
    """

    preds: NDArray[Any]
    target: NDArray[Any]
    outputs: Choice
    class_names: list[str] | None
    inputs: str = "logits"
    source: str = ""
    columns: tuple[str, ...] = ()
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class ReadingRequest:
    """What the user said of a file. `preds`, `target` and `inputs` are those flags, or None.

    Attributes:
        reserved: columns that are neither outputs nor truth.
        usual_names: the class names to use if neither the user nor the file gives any.
        truth_has_gaps: whether a real value that a table leaves out becomes NaN.
    """

    scoring: ScoreSettings
    preds: str | None
    target: str | None
    inputs: str | None
    class_names: list[str] | None
    reserved: Sequence[str]
    usual_names: list[str] | None
    truth_has_gaps: bool


def has_a_truth_for_each_column(scoring: ScoreSettings) -> bool:
    return scoring.target_type == "distribution" or scoring.task_rules.target_kind != "labels"


def load_saved_outputs(
    arrays: Arrays, labels: Arrays | None, request: ReadingRequest
) -> SavedOutputs:
    """Return the outputs and the target of `arrays`, or with the target from `labels`."""
    scoring = request.scoring
    truth = choose_target(labels or arrays, request.target, alone=labels is not None)
    reserved = filter(None, (named(arrays, name) for name in request.reserved))
    taken = [*([] if labels else truth.names), *reserved]
    has_one_value = not scoring.task_rules.has_classes and len(truth.names) == 1
    is_guessed = request.preds is None and arrays.is_table and labels is None
    if has_one_value and is_guessed and truth.values_with_gaps().ndim == 1:
        outputs = choose_prediction(arrays, truth, taken, pair=PAIRS.get(scoring.score.name))
    else:
        outputs = choose_outputs(arrays, request.preds, request.inputs, taken)
    if labels is not None:
        _check_same_rows(arrays, labels)
    outputs = reordered(outputs, request.class_names)
    names = request.class_names or (outputs.titles if are_class_names(outputs.titles) else None)
    if names is None and not _are_numbers(outputs.titles):
        names = request.usual_names
    truth, names, pairing = _pair_columns(truth, outputs, names, request)

    if scoring.task_rules.has_classes:
        saved, as_what = _of_classes(outputs, truth, names, request, taken)
    else:
        saved, as_what = _of_values(outputs, truth, names, request)
    outputs = saved.outputs
    if arrays.text and scoring.ignore_index is None and named(arrays, "counted") is None:
        outputs.refuse_cells(saved.preds == np.inf, "is infinite")
    other_file = f" of {labels.path}" if labels else ""
    source = f"{outputs} of {arrays.path} as {as_what}, and {truth}{other_file} as the target."
    return replace(
        saved, source=without_queries(source + pairing), columns=(*outputs.names, *truth.names)
    )


def _are_numbers(titles: list[str] | None) -> bool:
    return titles is not None and all(map(str.isdecimal, titles))


def _pair_columns(
    truth: Choice, outputs: Choice, names: list[str] | None, request: ReadingRequest
) -> tuple[Choice, list[str] | None, str]:
    """Return the truth in the outputs' order, the class names, and a sentence if order decided."""
    if len(truth.names) == 1 or request.scoring.target_type == "votes":
        return truth, names, ""
    if not has_a_truth_for_each_column(request.scoring):
        raise InputError(
            f"In {truth.arrays.path}, any of {truth} could be the label. Choose one with --target. "
            "If they go together, pass --task multilabel, --task regression or --target-type."
        )
    titles = truth.titles or truth.names
    if names is None or not are_class_names(titles):
        truth = reordered(truth, outputs.titles)
        if names is not None:
            return truth, names, ""
        return truth, truth.titles if are_class_names(truth.titles) else None, ""
    # A column such as true_cat names its class too, and so does one among a data set's others.
    wanted = {plain_name(name) for name in names}
    own = {name: _class_in(title, wanted) for name, title in zip(truth.names, titles, strict=True)}
    matched = [name for name in truth.names if plain_name(own[name]) in wanted]
    if (places := places_of(names, [own[name] for name in matched])) is not None:
        return Choice(truth.arrays, [matched[place] for place in places], names), names, ""
    in_place = dict(zip(truth.names, map(plain_name, names), strict=False))
    if request.target is None and any(plain_name(own[n]) != in_place.get(n) for n in matched):
        raise InputError(
            f"In {truth.arrays.path}, only some of {truth} are named as the outputs are, and those "
            "are in another order. Name them alike, or list them in order with --target."
        )
    return truth, names, " The columns of both were paired by their order."


def _class_in(title: str, classes: set[str]) -> str:
    if plain_name(title) in classes:
        return title
    words = plain_name(title).split("_")
    parts = ("_".join(words[1:]), "_".join(words[:-1]))
    return next((part for part in parts if part in classes), title)


def _of_values(
    outputs: Choice, truth: Choice, names: list[str] | None, request: ReadingRequest
) -> tuple[SavedOutputs, str]:
    pair = PAIRS.get(request.scoring.score.name)
    if pair == "quantiles" and len(outputs.names) == 2:
        outputs = lower_bound_first(outputs)
    values = outputs.numbers()
    answers = truth.values_with_gaps() if request.truth_has_gaps else truth.values()
    if answers.dtype.kind not in "biuf":
        answers = truth.numbers()
    if truth.arrays.is_table and named(outputs.arrays, "counted") is None:
        is_bad = np.isinf(answers) if request.truth_has_gaps else ~np.isfinite(answers)
        truth.refuse_cells(is_bad, "is infinite, or is no number")
    has_targets_as_columns = values.ndim > 1 and values.shape == answers.shape
    saved = SavedOutputs(values, answers, outputs, names if has_targets_as_columns else None)
    return replace(saved, inputs=request.inputs or "logits"), in_words(outputs, pair)


def _of_classes(
    outputs: Choice,
    truth: Choice,
    names: list[str] | None,
    request: ReadingRequest,
    taken: list[str],
) -> tuple[SavedOutputs, str]:
    values, skipped = outputs.numbers(), request.scoring.ignore_index
    mistakes.check_has_a_column_for_each_class(outputs, values, truth, skipped)
    kind = request.inputs or kind_of(outputs, values)
    if request.class_names is None and names_whole_columns(truth, outputs):
        names = outputs.names
    names = names or _names_by_lone_column(outputs, truth)
    answers = read_labels(truth, names, outputs.titles, skipped)
    values, of_class = as_second_class(outputs, values, kind, names)
    classes = max(values.shape[1] if values.ndim > 1 else 1, 2)
    has_one_label = not request.scoring.has_several_labels and answers.ndim == 1
    notes = []
    if has_one_label and mistakes.repeats_the_model(answers, values, kind):
        if request.target is None:
            mistakes.check_has_no_other_truth(
                truth, classes, {*taken, *truth.names, *outputs.names}
            )
        notes.append(mistakes.own_choice_note(truth))
    if request.preds is None and kind == "probs":
        mistakes.check_is_no_confidence(outputs, outputs.numbers(), answers)
        mistakes.check_are_no_sides(outputs, values, truth, answers)
    if has_one_label and truth.arrays.is_table and named(outputs.arrays, "counted") is None:
        check_labels(truth, answers, classes, skipped)
    saved = SavedOutputs(values, answers, outputs, names, kind, notes=notes)
    return saved, KIND_WORDS[kind] + of_class


def _names_by_lone_column(outputs: Choice, truth: Choice) -> list[str] | None:
    """Return two names of labels, if the one output is named after one of them. It comes second."""
    if len(outputs.names) > 1 or len(truth.names) > 1 or truth.arrays.is_numeric(truth.names[0]):
        return None
    seen = sorted(set(map(str, truth.values().ravel().tolist())))
    place = class_named_by(outputs.names[0], seen) if len(seen) == 2 else None
    return None if place is None else [seen[1 - place], seen[place]]


def _check_same_rows(arrays: Arrays, labels: Arrays) -> None:
    for name in arrays.names if arrays.is_table and labels.is_table else ():
        if is_id(name) and name in labels:
            own, other = read_id_column(arrays, name), read_id_column(labels, name)
            if len(own) == len(other) and not np.array_equal(own.astype(str), other.astype(str)):
                raise InputError(
                    f"The column {name!r} differs between {arrays.path} and {labels.path}, so "
                    "their rows do not match. Put both in the same order."
                )
