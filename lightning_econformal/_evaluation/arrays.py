"""Evaluate arrays of saved outputs, with no Trainer."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError
from lightning_econformal._evaluation.evaluator import Evaluator, Outcome
from lightning_econformal._evaluation.sequential import AnytimeEvaluator
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional._examples import check_ids, make_examples
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional.targets import check_shapes
from lightning_econformal.functional.tensors import as_tensor
from lightning_econformal.metrics import Martingale

_SLICE_VALUES = 2**21


def evaluate_arrays(
    preds: NDArray[Any],
    target: NDArray[Any],
    settings: EvaluationSettings,
    *,
    given: Calibration | None = None,
    groups: NDArray[Any] | None = None,
    strata: NDArray[Any] | None = None,
    counted: NDArray[Any] | None = None,
    martingale: Martingale | None = None,
    batches: NDArray[Any] | None = None,
) -> Outcome:
    """With the same seed, this splits the rows as the callback does.

    `batches` gives each row's batch for the `martingale`.
    """
    check_shapes(preds, target, settings.scoring)  # so that errors show the arrays' own shapes
    check_ids(settings.scoring, groups, strata)
    if counted is not None and counted.shape != (len(preds), *preds.shape[2:]):
        raise InputError(
            f"Expected `counted` to mark each row or position, but it is shaped {counted.shape}."
        )
    if not preds.size:
        raise InputError("The outputs have no rows.")
    conformal = Evaluator(settings, 1, Ranks(), given=given)
    anytime = None if martingale is None else AnytimeEvaluator([martingale], Ranks())
    count, step = len(preds), max(_SLICE_VALUES // preds[0].size, 1)
    ids = {} if groups is None else {"groups": read_ids(groups, count, "groups")}
    ids |= {} if strata is None else {"strata": read_ids(strata, count, "strata", conformal.names)}
    numbers = None if batches is None else read_ids(batches, count, "groups")
    for start in range(0, count, step):
        part, rows = slice(start, start + step), np.arange(start, min(start + step, count))
        own: dict[str, Any] = {name: values[part] for name, values in ids.items()}
        own["counted"] = None if counted is None else as_tensor(counted[part], "counted").bool()
        conformal.add(0, make_examples(preds[part], target[part], settings.scoring, rows, **own))
        if anytime and martingale is not None and numbers is not None:
            scoring = martingale.settings
            anytime.add(
                0,
                make_examples(
                    preds[part],
                    target[part],
                    scoring,
                    rows,
                    groups=numbers[part],
                    counted=own["counted"],
                ),
            )
    outcome = conformal.finish("evaluate", None)[0]
    if anytime is None:
        return outcome
    return outcome._replace(report=replace(outcome.report, anytime=anytime.finish()[0]))
