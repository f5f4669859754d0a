"""Reduce a calibration to the few numbers that one α and method need."""

from dataclasses import replace

import numpy as np
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._thresholds import Thresholds, classes, rounding, values
from lightning_econformal._thresholds.rule import FixedSizeRule, Rule, Table
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional.scores import is_built_in, side_of
from lightning_econformal.functional.settings import ScoreSettings, SetSettings
from lightning_econformal.functional.tensors import HOST

_BUILT_IN_TASKS = ("classification", "multilabel", "regression")


def why_not_thresholds(settings: ScoreSettings) -> str | None:
    """Return what keeps a calibration with these settings from being reduced, if anything."""
    score = settings.score
    if not is_built_in(score) or score.name not in (*classes.SCORES, *values.SCORES):
        return f"the score {score} is a function of your own, which a JSON file cannot hold"
    if settings.task not in _BUILT_IN_TASKS:
        return f"the task {settings.task!r} is not built in"
    if score.describe().get("randomized") and settings.inputs == "logits":
        return (
            "a randomized score hashes the last digits of torch's softmax, which no other library "
            "reproduces (calibrate with inputs='probs' to avoid that)"
        )
    return None


def reduce(state: CalibrationState, sets: SetSettings, class_names: list[str] | None) -> Thresholds:
    settings, summary = state.settings, state.on(HOST)
    if (cause := why_not_thresholds(settings)) is not None:
        raise InputError(f"This calibration has no thresholds, as {cause}. Serve the calibration.")
    described = settings.score.describe()
    exact = state.thresholds(((sets.alpha, 0),), sets.method, HOST).squeeze(0)
    limit = state.acceptance.limit if state.acceptance else None
    rule = Rule(
        task=settings.task,
        alpha=sets.alpha,
        method=sets.method,
        guarantee=state.guarantee(sets.alpha, sets.method),
        inputs=settings.inputs,
        score=settings.score.name,
        # Only a seed's low 32 bits count, and a float holds those exactly.
        score_parameters={
            name: float(value % 2**32 if name == "seed" else value)
            for name, value in described.items()
            if not isinstance(value, str)
        },
        side=side_of(settings.score),
        keep_top=sets.keep_top,
        num_classes=state.num_classes,
        class_names=None if class_names is None else list(class_names),
        dtype=str(summary.scores.dtype).removeprefix("torch."),
        sequential=None if settings.unit == "position" else bool(state.sequential),
        strata=None if summary.strata is None else list(map(str, summary.strata.tolist())),
        thresholds=_table(exact, state),
        max_error=limit.max_error if limit else None,
        confidence=limit.confidence if limit else None,
        accept_above=None,
        fixed_size=_fixed_size_rule(state, sets),
    )
    if state.acceptance is not None:
        log_odds = float(state.accept_thresholds(HOST)[0])
        rule = replace(rule, accept_above=rounding.raised(log_odds, rule))
    if not state.num_classes:
        return Thresholds(rule)
    widened = rounding.widened(np.array(rule.thresholds), rule)
    return Thresholds(replace(rule, thresholds=widened.tolist()))


def _table(by_cell: Tensor, state: CalibrationState) -> Table:
    table: Table = by_cell.double().reshape(-1, state.columns).tolist()
    return table


def _fixed_size_rule(state: CalibrationState, sets: SetSettings) -> FixedSizeRule:
    summary, method, size = state.on(HOST), sets.fixed_size_method, sets.max_size
    is_ready = size is not None and (method != "tight_e" or size == state.tight.max_size)
    params = state.fixed_size_params(size, method, sets.grid, HOST) if size and is_ready else None
    grid = params.grid if params else None
    return FixedSizeRule(
        max_size=None if size is None else float(size),
        method=method,
        counts=_table(summary.counts, state),
        totals=[_table(totals, state) for totals in summary.totals],
        method_totals=_table(params.totals, state) if params and method != "e" else None,
        grid=None if grid is None else list(sets.grid or ()),
        grid_thresholds=None if grid is None else grid.thresholds.double().tolist(),
    )
