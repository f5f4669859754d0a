"""Calibrate on outputs that are all at hand."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lightning_econformal._errors import InputError, check_whole, warn
from lightning_econformal._inputs import list_class_names
from lightning_econformal.calibration._calibration import Calibration
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.calibration._warnings import accepts_nothing
from lightning_econformal.functional._acceptance import DEFAULT_CONFIDENCE, make_error_limit
from lightning_econformal.functional._examples import check_ids, item_slices, make_examples
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional._pooling import (
    join_items,
    may_have_many_gaps,
    score_items,
    without_gaps,
)
from lightning_econformal.functional._value_checks import check_now
from lightning_econformal.functional.levels import DEFAULT_LEVELS
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import make_settings, make_tight_settings
from lightning_econformal.functional.targets import check_shapes
from lightning_econformal.functional.tensors import as_tensor


def calibrate(
    preds: Any,
    target: Any,
    score: ScoreLike | None = None,
    inputs: str = "logits",
    *,
    target_type: str | None = None,
    task: str | None = None,
    class_conditional: bool = False,
    ignore_index: int | None = None,
    unit: str = "example",
    groups: Any = None,
    strata: Any = None,
    stratum_conditional: bool | None = None,
    levels: Sequence[float] = DEFAULT_LEVELS,
    max_size: float | None = None,
    num_votes: int = 20,
    seed: int = 0,
    side: str = "both",
    max_error: float | None = None,
    confidence: float = DEFAULT_CONFIDENCE,
    class_names: Sequence[str] | dict[Any, Any] | None = None,
) -> Calibration:
    """Calibrate on held-out outputs. For data that comes in batches, use `metrics.Calibrator`.

    Args:
        preds: outputs (N, K), or (N, K, ...) for sequences and images; (N,) or (N, 1) for one
            logit or one prediction; (N, D) for several predictions.
        target: labels (N,) or (N, ...), or what `target_type` or `task` says.
        score: a name, a `functional.Score`, or a function from probabilities (N, K) to
            non-negative scores (N, K). The default is "cross_entropy", or for regression
            "absolute_residual".
        inputs: "logits" (log-probabilities too) or "probs". It is never guessed.
        target_type: "labels"; "votes", (N, m) labels; or "distribution", (N, K) counts or shares.
        task: "classification", "multilabel" or "regression". The default follows from the score.
        class_conditional: calibrate each class on its own, for coverage within each class.
        ignore_index: the label of rows or positions to skip, or the mark of a missing vote.
        unit: what is exchangeable. "example" is a row, a sequence or an image; "group" is all
            the rows of one id; "position" is each token or pixel, and is only approximate.
        groups: for unit="group", each row's id: integers or strings, (N,).
        strata: each row's subgroup, (N,), for a threshold in each.
        stratum_conditional: False ignores `strata`.
        levels: those among which method "tight_e" lets α be chosen afterwards.
        max_size: the size of fixed-size sets by "tight_e".
        num_votes: has no effect, since a distribution is used whole.
        seed: of the sample of a large example's positions, and of other draws.
        side: for regression, "upper" or "lower" gives one bound. The other end is infinite.
        max_error: the share of wrong labels allowed among those that `Calibration.accept` takes.
        confidence: the chance, over the calibration rows, that this limit is kept.
        class_names: for `Calibration.labels`: a list, or a dict in either direction.

    Example:
        >>> import torch
        >>> probs = torch.tensor([[0.8, 0.15, 0.05]]).repeat(19, 1)
        >>> calibration = calibrate(probs, [0] * 18 + [1], inputs="probs")
        >>> calibration.predict(torch.tensor([[0.6, 0.399, 0.001]]), alpha=0.1)
        tensor([[ True,  True, False]])
    """
    if stratum_conditional is None:
        stratum_conditional = strata is not None
    settings = make_settings(
        score,
        task=task,
        inputs=inputs,
        target_type=target_type,
        ignore_index=ignore_index,
        class_conditional=class_conditional,
        unit=unit,
        stratum_conditional=stratum_conditional,
        side=side,
    )
    tight = make_tight_settings(settings, levels, max_size)
    error_limit = make_error_limit(settings, max_error, confidence)
    accepts = error_limit is not None
    seed = check_whole("seed", seed)
    check_whole("num_votes", num_votes, 1)
    check_ids(settings, groups, strata)
    preds = as_tensor(preds, "preds")
    target = as_tensor(target, "target")
    check_shapes(preds, target, settings)
    given = {"groups": groups, "strata": strata if stratum_conditional else None}
    ids = {name: read_ids(v, len(preds), name) for name, v in given.items() if v is not None}
    rows = np.arange(len(preds))
    pieces = []
    for part in item_slices(preds.shape):
        own: dict[str, Any] = {name: values[part] for name, values in ids.items()}
        examples = make_examples(preds[part], target[part], settings, rows[part], **own)
        kept, faults = score_items(examples, settings, tight.max_size, seed, accepts=accepts)
        if not part.start:
            faults |= settings.task_rules.input_kind_checks(examples.outputs, settings)
        check_now(faults, settings.task_rules.num_classes(examples.outputs.shape[1]))
        pieces.append(without_gaps(kept) if may_have_many_gaps(kept, settings) else kept)
    columns = examples.num_columns(settings)
    state = CalibrationState.from_item_scores(
        join_items(pieces), settings, tight, columns, preds.ndim > 2, error_limit
    ).compact()
    if message := accepts_nothing(state):
        warn(message)
    calibration = Calibration(state)
    calibration.class_names = names = list_class_names(class_names)
    if names is not None and len(names) != (classes := state.num_classes or state.columns):
        raise InputError(f"There are {len(names)} class names for {classes} classes.")
    return calibration
