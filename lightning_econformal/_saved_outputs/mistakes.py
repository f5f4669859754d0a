"""Refuse columns whose usual names hide that they hold something else."""

from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._errors import InputError
from lightning_econformal._saved_outputs.columns import Choice
from lightning_econformal._saved_outputs.names import is_id, plain_name

# With fewer rows, a model could be always right, or always over a half, by chance.
_FEWEST_ROWS = 20


def check_is_no_prediction(
    truth: Choice, labels: NDArray[Any], outputs: NDArray[Any], kind: str, used: Collection[str]
) -> None:
    """Raise if the target only repeats the model's choice, beside a column that could be truth."""
    if labels.ndim != 1 or outputs.ndim > 2 or not _FEWEST_ROWS <= len(labels) == len(outputs):
        return
    rows = outputs.reshape(len(outputs), -1)
    if rows.shape[1] == 1:
        repeats = (rows[:, 0] > (0.5 if kind == "probs" else 0)) == labels
        repeats |= rows[:, 0] == 0.5
    else:
        own = np.take_along_axis(rows, labels.astype(int).clip(0, rows.shape[1] - 1)[:, None], 1)
        repeats = own[:, 0] == rows.max(axis=1)
    if not repeats.all():
        return
    written = truth.values()
    classes = set(written.tolist())
    for name in truth.arrays.names:
        if name in used or is_id(name) or plain_name(name).startswith(("pred", "y_pred")):
            continue
        other = truth.arrays[name]
        if other.shape != written.shape or np.array_equal(other, written):
            continue
        values = set(other.tolist())
        if len(values) > 1 and (values <= classes or len(values) == max(rows.shape[1], 2)):
            raise InputError(
                f"In {truth.arrays.path}, {truth} always equals the model's own choice, so "
                f"{name!r} may be the truth. Choose with --target."
            )


def check_is_no_confidence(outputs: Choice, values: NDArray[Any], labels: NDArray[Any]) -> None:
    """Raise if a lone probability is the top class's, which does not tell the classes apart."""
    if values.size != len(values) or len(values) < _FEWEST_ROWS or labels.size != values.size:
        return
    if values.min() >= 0.5 and len(np.unique(labels)) > 1:
        raise InputError(
            f"In {outputs.arrays.path}, {outputs} never falls under 0.5, like the confidence of "
            "the predicted class. Sets need each class's probability. If it is that of class 1, "
            f"pass --preds {outputs.names[0]}."
        )
