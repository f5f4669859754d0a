"""Backtest an online predictor on a period, and report on it."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._evaluation import online_blocks
from lightning_econformal._online.predictor import OnlinePredictor, Replay, rows_by_series
from lightning_econformal._online.tracker import MOST_CREDIT, allowance
from lightning_econformal.functional import _time_order
from lightning_econformal.functional.scores import side_of
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.report import Report, fields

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
        index = torch.from_numpy(np.ascontiguousarray(rows))
        groups = None if self.groups is None else self.groups[rows]
        return Period(self.preds[index], self.target[index], groups, self.row_numbers()[rows])

    def series(self) -> list[NDArray[np.int64]]:
        ids = np.zeros(len(self.preds), np.int64) if self.groups is None else self.groups
        return [rows for _, rows in rows_by_series(ids)]

    def predictor(self, options: dict[str, Any]) -> OnlinePredictor:
        """Return a predictor whose reference is this period."""
        return OnlinePredictor(self.preds, self.target, groups=self.groups, **options)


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
    first = period.target[period.series()[0][: _time_order.OVERLAP_ROWS]]
    if first.ndim < 2:
        return period, []
    targets = first.movedim(1, -1).flatten(1).double().numpy()
    if _time_order.targets_overlap(targets[::-1]) and not _time_order.targets_overlap(targets):
        return period.take(np.arange(len(period.preds))[::-1]), [_REVERSED]
    return period, []


def split_in_time(period: Period, fraction: float, delay: int | str) -> tuple[Period, Period]:
    """Return the earlier rows of each series, and its later ones.

    A few rows between them are dropped, since their truths would not be known in time.
    """
    steps = period.target.shape[1] if period.target.ndim > 1 else 1
    gap = (steps if isinstance(delay, str) else delay) - 1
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
    period: Period, settings: ScoreSettings, alpha: float, delay: int | str, fraction: float
) -> Backtest:
    """Backtest the later rows from the earlier ones, and start a predictor from all of them."""
    arguments = settings.arguments()
    options = {name: arguments[name] for name in ("task", "score", "inputs", "ignore_index")}
    options |= {"alpha": alpha, "delay": delay}
    predictor = period.predictor(options)
    earlier, later = split_in_time(period, fraction, delay)
    report, sets, _ = backtest(earlier.predictor(options), later)
    return Backtest(replace(report, calibration_rows=len(earlier.preds)), sets, predictor)


def backtest(predictor: OnlinePredictor, period: Period) -> Backtest:
    """Advance the predictor through the period, and report on it as on a test."""
    has_run_before = predictor.rows > 0
    replay = predictor.replay_in_full(period.preds, period.target, groups=period.groups)
    settings, alpha = predictor.settings, predictor.alpha
    known = ~np.isnan(replay.scores)
    covered = np.where(known, replay.scores <= replay.thresholds, np.nan)
    sizes = np.where(known & np.isfinite(replay.sizes), replay.sizes, np.nan)
    series = period.series()
    # The most misses that each column can have had, in all the series together.
    allowances = 1 + MOST_CREDIT if has_run_before else 1
    slack = len(series) * (allowances * allowance(predictor.delays) + predictor.delays)
    most_misses = alpha * known.sum(axis=0) + slack
    steps = [predictor.steps == step for step in range(predictor.steps.max() + 1)]
    times = np.empty(len(covered))
    for rows in series:
        times[rows] = np.arange(len(rows))
    count = min(max(len(times) // _FEWEST_IN_A_WINDOW, 1), _WINDOWS)
    windows = np.array_split(times.argsort(kind="stable"), count)

    def floor(columns: Any) -> float:
        return max(1 - most_misses[columns].sum() / max(known[:, columns].sum(), 1), 0.0)

    online = fields.OnlineResults(
        series=len(series),
        delays=[int(predictor.delays[columns][0]) for columns in steps],
        step_coverage=[_mean(covered[:, columns]) for columns in steps],
        step_sizes=[_mean(sizes[:, columns]) for columns in steps],
        step_floors=[float(floor(columns)) for columns in steps],
        times=[_mean(times[rows]) for rows in windows],
        time_coverage=[_mean(covered[rows]) for rows in windows],
        time_sizes=[_mean(sizes[rows]) for rows in windows],
        full_rate=_mean(np.isinf(replay.thresholds[known])),
        interval_score=_interval_score(predictor, period, replay),
        stretch=_stretch(predictor, period, replay, series[0]),
        blocks=_blocks(predictor, period, replay, times.astype(np.int64)),
    )
    outputs = period.preds.shape[1] if period.preds.ndim > 1 else 1
    classes = settings.task_rules.num_classes(outputs)
    setup = fields.ComparedSettings(
        alpha, "online", str(settings.score), settings.task, "labels", False, False, classes
    )
    result = fields.MethodResult(
        "online", float(floor(slice(None))), _mean(covered), _mean(sizes), []
    )
    report = Report(setup, "test", None, 0, len(covered), [result], unit="example", online=online)
    return Backtest(report, replay.sets, predictor)


def _mean(values: NDArray[Any]) -> float:
    known = values[~np.isnan(values)]
    return float(known.mean()) if known.size else float("nan")


def _ends(predictor: OnlinePredictor, period: Period, replay: Replay) -> list[NDArray[Any]]:
    """Return the truth, the lower ends and the upper ends, each shaped (N, entries)."""
    axis = 1 if predictor.settings.score.paired_columns else -1
    columns = (period.target, *replay.sets.unbind(dim=axis))
    return [values.double().reshape(len(period.target), -1).numpy() for values in columns]


def _interval_score(predictor: OnlinePredictor, period: Period, replay: Replay) -> float | None:
    if predictor.settings.task_rules.has_classes or side_of(predictor.settings.score) != "both":
        return None
    ends = _ends(predictor, period, replay)
    return _mean(online_blocks.interval_scores(ends, predictor.alpha, predictor.settings))


def _blocks(
    predictor: OnlinePredictor, period: Period, replay: Replay, times: NDArray[np.int64]
) -> fields.BlockResults:
    settings, scores = predictor.settings, replay.sizes
    has_classes = settings.task_rules.has_classes
    if not has_classes:
        ends = _ends(predictor, period, replay)
        scores = online_blocks.interval_scores(ends, predictor.alpha, settings)
    return online_blocks.in_blocks(
        online_blocks.fits_of(period.preds, period.target, settings),
        scores,
        period.target,
        period.row_numbers(),
        online_blocks.block_numbers(times, int(predictor.delays.max())),
        period.series(),
        has_classes,
    )


def _stretch(
    predictor: OnlinePredictor, period: Period, replay: Replay, rows: NDArray[Any]
) -> fields.Stretch | None:
    if predictor.settings.task_rules.has_classes:
        return None
    shown = rows[-_ROWS_SHOWN:]
    columns = (values[shown, -1].tolist() for values in _ends(predictor, period, replay))
    return fields.Stretch(len(rows) - len(shown), *columns)
