"""Backtest an online predictor on a period, and report on it."""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._evaluation.online import blocks as online_blocks
from lightning_econformal._evaluation.online.totals import OnlineTotals
from lightning_econformal._evaluation.settings import facts_of
from lightning_econformal._scoring import time_order
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal.functional._scores import side_of
from lightning_econformal.online import _scoring
from lightning_econformal.online._column import MOST_CREDIT
from lightning_econformal.online._predictor import OnlinePredictor
from lightning_econformal.online._series import rows_by_series
from lightning_econformal.online._tracker import allowance
from lightning_econformal.report import Report, _fields

_WINDOWS, _FEWEST_IN_A_WINDOW, _ROWS_SHOWN = 40, 50, 300
_REVERSED = "The rows ran from the latest to the earliest, so they were taken in reverse."


class Period(NamedTuple):
    """Rows in time order, on the host. A missing truth is NaN.

    `numbers` holds each row's place in the user's data, if the period is only a part of them.
    """

    preds: Tensor
    target: Tensor
    groups: NDArray[np.int64] | None
    numbers: NDArray[np.int64] | None = None

    def row_numbers(self) -> NDArray[np.int64]:
        return np.arange(len(self.preds)) if self.numbers is None else self.numbers

    def take(self, rows: NDArray[Any]) -> "Period":
        index: Any = torch.from_numpy(np.ascontiguousarray(rows))
        if len(rows) and (np.diff(rows) == 1).all():  # a run of rows needs no copy
            index = slice(rows[0], rows[-1] + 1)
        groups = None if self.groups is None else self.groups[rows]
        return Period(self.preds[index], self.target[index], groups, self.row_numbers()[rows])

    def series(self) -> list[NDArray[np.int64]]:
        ids = np.zeros(len(self.preds), np.int64) if self.groups is None else self.groups
        return [rows for _, rows in rows_by_series(ids)]

    def predictor(self, options: dict[str, Any]) -> OnlinePredictor:
        """Return a predictor whose reference is this period."""
        with warnings.catch_warnings():  # a backtest's report says so in a note
            warnings.filterwarnings("ignore", _scoring.SEES_THE_FUTURE)
            return OnlinePredictor(self.preds, self.target, groups=self.groups, **options)

    def notes_on(self, delay: _scoring.Delay) -> list[str]:
        first = max(self.series(), key=len)[: time_order.OVERLAP_ROWS]
        return list(filter(None, [_scoring.sees_the_future(self.target[first], delay)]))


def with_missing(target: Tensor, is_known: Tensor | None) -> Tensor:
    """Return the target with NaN wherever a mask of its rows, or of its entries, is false."""
    if is_known is None or is_known.all():
        return target
    if is_known.numel() == target.numel():
        is_known = is_known.reshape(target.shape)
    else:
        is_known = is_known.reshape(len(target), 1, *target.shape[2:])
    return torch.where(is_known, target if target.is_floating_point() else target.double(), np.nan)


def earliest_first(period: Period) -> tuple[Period, list[str]]:
    """Return the period in time order, and a note if overlapping targets show it was reversed."""
    first = period.target[period.series()[0][: time_order.OVERLAP_ROWS]]
    if first.ndim < 2:
        return period, []
    targets = first.movedim(1, -1).flatten(1).double().numpy()
    if time_order.targets_overlap(targets[::-1]) and not time_order.targets_overlap(targets):
        return period.take(np.arange(len(period.preds))[::-1]), [_REVERSED]
    return period, []


def split_in_time(period: Period, fraction: float, delay: _scoring.Delay) -> tuple[Period, Period]:
    """Return the earlier rows of each series, and its later ones.

    A few rows between them are dropped, since their truths would not be known in time.
    """
    gap = int(_scoring.delays_by_step(delay, period.target).max()) - 1
    earlier, later = [], []
    for rows in period.series():
        count = int(len(rows) * fraction)
        earlier.append(rows[: max(count - gap, 0)])
        later.append(rows[count:])
    if not sum(map(len, earlier)):
        raise InputError(
            f"Too few rows to start from: a series needs more than {int((gap + 1) / fraction)}."
        )
    earlier_rows, later_rows = (np.sort(np.concatenate(rows)) for rows in (earlier, later))
    return period.take(earlier_rows), period.take(later_rows)


class Backtest(NamedTuple):
    """A period's report, the sets of the rows that it is on, and a predictor for later rows."""

    report: Report
    sets: Tensor
    predictor: OnlinePredictor


def start_from(
    period: Period, settings: ScoreSettings, alpha: float, delay: _scoring.Delay, fraction: float
) -> Backtest:
    """Backtest the later rows from the earlier ones, and start a predictor from all of them."""
    arguments = settings.arguments()
    options = {name: arguments[name] for name in ("task", "score", "inputs", "ignore_index")}
    options |= {"alpha": alpha, "delay": delay}
    earlier, later = split_in_time(period, fraction, delay)
    report, sets = backtest(earlier.predictor(options), later)[:2]
    report = replace(report, calibration_rows=len(earlier.preds), notes=period.notes_on(delay))
    return Backtest(report, sets, period.predictor(options))


def backtest(predictor: OnlinePredictor, period: Period) -> Backtest:
    """Advance the predictor through the period, and report on it as on a test."""
    settings, alpha, series = predictor.settings, predictor.alpha, period.series()
    allowances = 1 + MOST_CREDIT if predictor.rows > 0 else 1
    times = np.empty(len(period.preds), np.int64)
    for rows in series:
        times[rows] = np.arange(len(rows))
    blocks = online_blocks.Blocks(times, int(predictor.delays.max()), settings)
    sets, totals = _replay(predictor, period, blocks)
    # The most misses that each column can have had, in all the series together.
    known = totals.counts("covered")
    slack = len(series) * (allowances * allowance(predictor.delays) + predictor.delays)
    most_misses = alpha * known + slack
    steps = [predictor.steps == step for step in range(predictor.steps.max() + 1)]
    count = min(max(len(times) // _FEWEST_IN_A_WINDOW, 1), _WINDOWS)
    windows = np.array_split(times.argsort(kind="stable"), count)

    def floor(columns: Any) -> float:
        return float(max(1 - most_misses[columns].sum() / max(known[columns].sum(), 1), 0.0))

    has_two_ends = not settings.task_rules.has_classes and side_of(settings.score) == "both"
    online = _fields.OnlineResults(
        series=len(series),
        delays=[int(predictor.delays[columns][0]) for columns in steps],
        step_coverage=[totals.mean("covered", columns) for columns in steps],
        step_sizes=[totals.mean("size", columns) for columns in steps],
        step_floors=[floor(columns) for columns in steps],
        times=[float(times[rows].mean()) for rows in windows],
        time_coverage=[totals.mean_of_rows("covered", rows) for rows in windows],
        time_sizes=[totals.mean_of_rows("size", rows) for rows in windows],
        full_rate=totals.mean("full"),
        interval_score=totals.mean("score") if has_two_ends else None,
        stretch=_stretch(settings, period.target, sets, series[0]),
        blocks=blocks.results(totals, period.row_numbers(), series),
    )
    outputs = period.preds.shape[1] if period.preds.ndim > 1 else 1
    classes = settings.task_rules.num_classes(outputs)
    setup = _fields.ComparedSettings(
        alpha, "online", str(settings.score), settings.task, "labels", False, False, classes
    )
    figures = floor(slice(None)), totals.mean("covered"), totals.mean("size")
    result = _fields.MethodResult("online", *figures, [])
    report = Report(
        setup,
        "test",
        None,
        0,
        len(times),
        [result],
        unit="example",
        online=online,
        score_facts=facts_of(settings.score),
    )
    return Backtest(replace(report, notes=period.notes_on(predictor.delay)), sets, predictor)


def _replay(
    predictor: OnlinePredictor, period: Period, blocks: online_blocks.Blocks
) -> tuple[Tensor, OnlineTotals]:
    """Return the period's sets and the totals of its figures, working on a few rows at a time."""
    settings, totals, sets = predictor.settings, OnlineTotals(len(period.preds)), None
    for rows in _scoring.row_slices(period.preds):
        preds, target = period.preds[rows], period.target[rows]
        groups = None if period.groups is None else period.groups[rows]
        replay = predictor.replay_in_full(preds, target, groups=groups)
        if sets is None:
            sets = replay.sets.new_empty(len(period.preds), *replay.sets.shape[1:])
        sets[rows] = replay.sets
        known = ~np.isnan(replay.scores)
        totals.add("covered", rows, np.where(known, replay.scores <= replay.thresholds, np.nan))
        totals.add("size", rows, np.where(known & np.isfinite(replay.sizes), replay.sizes, np.nan))
        totals.add("full", rows, np.where(known, replay.thresholds == np.inf, np.nan))
        scores = replay.sizes
        if not settings.task_rules.has_classes:
            ends = _ends(settings, target, replay.sets)
            scores = online_blocks.interval_scores(ends, predictor.alpha, settings)
        totals.add("score", rows, scores)
        blocks.add(totals, rows, preds, target)
    assert sets is not None
    return sets, totals


def _ends(settings: ScoreSettings, target: Tensor, sets: Tensor) -> list[NDArray[Any]]:
    """Return the truth, the lower ends and the upper ends, each shaped (N, entries)."""
    columns = (target, *sets.unbind(dim=1 if settings.score.paired_columns else -1))
    return [values.double().reshape(len(target), -1).numpy() for values in columns]


def _stretch(
    settings: ScoreSettings, target: Tensor, sets: Tensor, rows: NDArray[Any]
) -> _fields.Stretch | None:
    if settings.task_rules.has_classes:
        return None
    shown = rows[-_ROWS_SHOWN:].tolist()
    by_row = (_ends(settings, target[row : row + 1], sets[row : row + 1]) for row in shown)
    columns = zip(*([float(values[0, -1]) for values in ends] for ends in by_row), strict=True)
    return _fields.Stretch(len(rows) - len(shown), *map(list, columns))
