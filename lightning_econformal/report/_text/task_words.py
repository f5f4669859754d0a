"""The words that a report uses for each task."""

from typing import NamedTuple

from lightning_econformal.report._fields import Results


class TaskWords(NamedTuple):
    """How a report names things.

    Attributes:
        prediction_set: what a row is given.
        truth: what that should hold.
        size: how large that is.
        coverage: the share of the truth that is held.
        outcome: says how the sets did, from their {coverage} and their mean {size}.
        quality: the statistic of the model itself. `model_figure` is its short name.
        column: what the results are broken down by, under `columns_title`.
        has_classes: whether the columns are classes. Otherwise they are real targets, in order.
        is_recall: whether a row has several true labels, so that coverage is their recall.
    """

    prediction_set: str = "set"
    truth: str = "true label"
    size: str = "size"
    coverage: str = "coverage"
    outcome: str = (
        "the set held the true label {coverage} of the time, and had {size} labels on average"
    )
    quality: str = "top-1 accuracy"
    column: str = "class"
    columns_title: str = "Worst-covered classes"
    has_classes: bool = True
    is_recall: bool = False
    model_figure: str = "accuracy"


_WORDS = {
    "classification": TaskWords(),
    "multilabel": TaskWords(
        coverage="recall",
        outcome="the set held {coverage} of the true labels, and had {size} labels on average",
        quality="top-1 recall",
        column="label",
        columns_title="Labels with the lowest recall",
        is_recall=True,
        model_figure="top-1 recall",
    ),
    "regression": TaskWords(
        prediction_set="interval",
        truth="true value",
        size="width",
        outcome=(
            "the interval held the true value {coverage} of the time, at a mean width of {size}"
        ),
        quality="mean absolute error",
        column="column",
        columns_title="Coverage by output column or forecast step",
        has_classes=False,
        model_figure="error",
    ),
}


def words_of(report: Results) -> TaskWords:
    """Return the task's words. A task with no entry has those of classification or regression."""
    nearest = "classification" if report.setup.num_classes else "regression"
    return _WORDS.get(report.setup.task, _WORDS[nearest])
