"""Evaluate arrays of saved outputs, with no Trainer."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.ids import read_ids
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import as_tensor
from lightning_econformal._evaluation.evaluator import Evaluator, Outcome
from lightning_econformal._evaluation.sequential import AnytimeEvaluator
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._scoring.examples import check_ids, item_slices, make_examples
from lightning_econformal._scoring.targets import check_shapes
from lightning_econformal.calibration import Calibration
from lightning_econformal.metrics import Martingale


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
    """Return the report on these arrays. With the same seed, they split as in the callback.

    `batches` gives each row's batch for the `martingale`.
    """
    check_shapes(preds, target, settings.scoring)  # so that errors show the arrays' own shapes
    check_ids(settings.scoring, groups, strata)
    shapes = [(len(preds), *preds.shape[2:])]
    if not settings.scoring.task_rules.has_classes:
        shapes.append(target.shape)
    if counted is not None and counted.shape not in shapes:
        raise InputError(
            f"Expected `counted` to mark each row or position, but it is shaped {counted.shape}."
        )
    if not preds.size:
        raise InputError("The outputs have no rows.")
    conformal = Evaluator(settings, 1, Ranks(), given=given)
    anytime = None if martingale is None else AnytimeEvaluator([martingale], Ranks())
    count = len(preds)
    rows = np.arange(count)
    ids = {}
    if groups is not None:
        ids["groups"] = read_ids(groups, count, "groups")
    if strata is not None:
        ids["strata"] = read_ids(strata, count, "strata", conformal.stratum_names)
    batch_ids = None if batches is None else read_ids(batches, count, "groups")
    for part in item_slices(preds.shape):
        mask = None if counted is None else as_tensor(counted[part], "counted").bool()
        read = partial(make_examples, preds[part], target[part], ids=rows[part], scored_mask=mask)
        own: dict[str, Any] = {name: values[part] for name, values in ids.items()}
        conformal.add(0, read(settings.scoring, **own))
        if anytime is not None and batch_ids is not None:
            anytime.add(0, read(anytime.martingales[0].settings, groups=batch_ids[part]))
    outcome = conformal.finish("evaluate", None)[0]
    if anytime is None:
        return outcome
    return outcome._replace(report=replace(outcome.report, anytime=anytime.finish()[0]))
