"""Calibrate on outputs that are all at hand."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import check_whole
from lightning_econformal.calibration._calibration import Calibration
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._examples import check_ids, make_examples
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional._pooling import join_column, pool, score_items, trim
from lightning_econformal.functional._value_checks import check_now
from lightning_econformal.functional.levels import DEFAULT_LEVELS
from lightning_econformal.functional.scored import input_kind_findings
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import (
    ScoreSettings,
    TightSettings,
    make_settings,
    make_tight_settings,
)
from lightning_econformal.functional.targets import check_shapes
from lightning_econformal.functional.tensors import as_tensor

# Outputs are scored this many values at a time, so that their scores need little memory.
_SLICE_VALUES = 2**21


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
        seed: of the sample of a large example's positions.

    Example:
        >>> probs = torch.tensor([[0.8, 0.15, 0.05]]).repeat(19, 1)
        >>> calibration = calibrate(probs, [0] * 18 + [1], inputs="probs")
        >>> calibration.predict(torch.tensor([[0.6, 0.399, 0.001]]), alpha=0.1)
        tensor([[ True,  True, False]])
    """
    settings = make_settings(
        score,
        task=task,
        inputs=inputs,
        target_type=target_type,
        ignore_index=ignore_index,
        class_conditional=class_conditional,
        unit=unit,
        stratum_conditional=strata is not None
        if stratum_conditional is None
        else stratum_conditional,
    )
    tight, seed = make_tight_settings(settings, levels, max_size), check_whole("seed", seed)
    check_whole("num_votes", num_votes, 1)
    check_ids(settings, groups, strata)
    preds, target = as_tensor(preds, "preds"), as_tensor(target, "target")
    check_shapes(preds, target, settings)
    given = {"groups": groups, "strata": strata if settings.stratum_conditional else None}
    ids = {name: read_ids(v, len(preds), name) for name, v in given.items() if v is not None}
    width = preds.shape[1] if preds.ndim > 1 else 1
    num_classes = 0 if settings.regression else max(width, 2)
    step, rows, pieces = (
        max(_SLICE_VALUES // max(math.prod(preds.shape[1:]), 1), 1),
        np.arange(len(preds)),
        [],
    )
    for start in range(0, len(preds) or 1, step):
        part = slice(start, start + step)
        own: dict[str, Any] = {name: values[part] for name, values in ids.items()}
        examples = make_examples(preds[part], target[part], settings, rows[part], **own)
        kept, faults = score_items(examples, settings, tight.max_size, seed)
        kind = {} if start else input_kind_findings(examples.outputs, settings)
        check_now(faults | kind, num_classes)
        pieces.append(kept)
    joined = {name: join_column(name, [piece[name] for piece in pieces]) for name in pieces[0]}
    columns = examples.target.shape[1] if settings.regression else num_classes
    return compact_calibration(pool_calibration(joined, settings, tight, columns, preds.ndim > 2))


def pool_calibration(
    kept: Mapping[str, Tensor],
    settings: ScoreSettings,
    tight: TightSettings,
    columns: int,
    sequential: bool,
) -> Calibration:
    """From what `score_items` kept of K classes or D targets, without waiting for the device."""
    summary, n = pool(
        kept, settings, columns if settings.regression or settings.class_conditional else 1
    )
    num_classes = 0 if settings.regression else columns
    settings = replace(settings, stratum_conditional=summary.strata is not None)
    return Calibration(CalibrationState(summary, settings, num_classes, n, tight, sequential))


def compact_calibration(calibration: Calibration) -> Calibration:
    """The same in its smallest form, usable outside inference mode. This waits for the device."""
    rules = calibration.rules
    with torch.inference_mode(False):
        tensors = {name: values.clone() for name, values in trim(rules.summary).tensors().items()}
    summary = type(rules.summary)(**tensors)
    return Calibration(replace(rules, summary=summary, examples=int(rules.examples)))
