"""`OnlinePredictor`, which gives sets for rows in time order."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._online import scoring
from lightning_econformal._online.scoring import ScoredForecasts
from lightning_econformal._online.tracker import Floats, Tracker
from lightning_econformal._storage.files import PathLike, check_format
from lightning_econformal._storage.state_file import load_state, reading, save_state
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional.levels import check_alpha
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.tensors import HOST, as_tensor, from_host

FORMAT, VERSION = "online predictor", 1
_OPEN_FIELDS = ("open_rows", "open_thresholds", "open_scores", "is_open")


class OnlinePrediction(NamedTuple):
    """The `sets` of some rows, and the numbers of those `rows`, which `observe` takes."""

    sets: Tensor
    rows: Tensor


class Replay(NamedTuple):
    """A backtest's sets, and for each row and column its score, threshold and size."""

    sets: Tensor
    scores: Floats
    thresholds: Floats
    sizes: Floats


class _Awaited(NamedTuple):
    series: int
    place: int
    outputs: Tensor


class OnlinePredictor:
    """Gives sets for rows in time order, such as forecasts, and learns from each truth in turn.

    Guaranteed for every sequence: at each step of the forecast, the first T rows have fewer than
    αT + 20√d + d misses, where d is the step's delay. That is a rate over time, and says nothing
    of any one row. The result does not depend on how the rows are cut into batches.

    Args:
        preds: the outputs of a reference period, in time order and shaped as for `calibrate`.
        target: their truths, with NaN for any that is missing. They only set the starting point.
        alpha: the share of misses to aim for.
        delay: how many rows later a row's truth is known. With "horizon", the target's second
            axis counts a forecast's steps, and step h is known h rows later.
        groups: each row's series, (N,), if there are several. Each is tracked apart, and its
            delay counts its own rows. A new series starts from all the reference rows.
        task: as in `calibrate`, like the other arguments.

    Attributes:
        rows: how many rows it has predicted.
        steps: each column's place along the target's second axis.

    Example:
        >>> values = torch.randn(3000, generator=torch.Generator().manual_seed(0))
        >>> values[2000:] *= 3  # the errors grow
        >>> online = OnlinePredictor(torch.zeros(1000), values[:1000], task="regression")
        >>> low, high = online.replay(torch.zeros(2000), values[1000:]).T
        >>> round(float(((low <= values[1000:]) & (values[1000:] <= high)).float().mean()), 1)
        0.9
    """

    def __init__(
        self,
        preds: Any,
        target: Any,
        *,
        alpha: float = 0.1,
        delay: int | str = 1,
        groups: Any = None,
        task: str | None = None,
        score: ScoreLike | None = None,
        side: str = "both",
        inputs: str = "logits",
        ignore_index: int | None = None,
    ) -> None:
        self.alpha = check_alpha(alpha)
        self.delay = scoring.check_delay(delay)
        self.settings = make_settings(
            score, task=task, inputs=inputs, ignore_index=ignore_index, side=side
        )
        scoring.check_settings(self.settings)
        preds, target = as_tensor(preds, "preds"), as_tensor(target, "target")
        if not preds.ndim or not len(preds):
            raise InputError("An online predictor needs reference rows, but got none.")
        self._least_scale = scoring.smallest_scale(preds, self.settings)
        reference = ScoredForecasts(preds, target, self.settings, self._least_scale)
        if delay == "horizon" and target.ndim < 2:
            raise InputError(
                "delay='horizon' needs a target with an axis of steps, (N, steps), but it is "
                f"shaped {tuple(target.shape)}. Give the delay as a number of rows."
            )
        self.steps = scoring.step_numbers(preds, target, self.settings)
        self.rows = 0
        self._shape = list(preds.shape[1:])
        self._dtype = reference.dtype
        self._has_groups = groups is not None
        self._awaited: dict[int, _Awaited] = {}
        self._newcomer = Tracker.start(reference.scores, self.alpha, self.delays)
        self._trackers: dict[int, Tracker] = {}
        for series, rows in self._by_series(groups, len(preds)) if self._has_groups else ():
            self._trackers[series] = Tracker.start(reference.scores[rows], self.alpha, self.delays)

    @property
    def delays(self) -> NDArray[np.int64]:
        """Each column's delay, in rows."""
        return self.steps + 1 if self.delay == "horizon" else np.full(len(self.steps), self.delay)

    @property
    def awaited_rows(self) -> list[int]:
        """The predicted rows that still lack a truth."""
        return sorted(self._awaited)

    def replay(self, preds: Any, target: Any, *, groups: Any = None) -> Tensor:
        """Return each row's set from what was known by then, and advance past these rows.

        The sets are shaped as by `Calibration.predict`. A truth of NaN never comes.
        """
        return self.replay_in_full(preds, target, groups=groups).sets

    def replay_in_full(self, preds: Any, target: Any, *, groups: Any = None) -> Replay:
        """Do what `replay` does, and return the figures behind the sets too, for a report."""
        forecasts = self._read(preds, as_tensor(target, "target"))
        thresholds = np.empty_like(forecasts.scores)
        for series, rows in self._by_series(groups, len(thresholds)):
            tracker = self._tracker(series)
            thresholds[rows] = self._advance(tracker, forecasts.scores[rows])
            tracker.give_up(np.arange(tracker.rows - len(rows), tracker.rows))
        self.rows += len(thresholds)
        sets = forecasts.sets(thresholds, self._dtype)
        return Replay(sets, forecasts.scores, thresholds, forecasts.sizes(thresholds, self._dtype))

    def predict(self, preds: Any, *, groups: Any = None) -> OnlinePrediction:
        """Return the sets of new rows, (N, ...), and their numbers. Their truths may come later."""
        preds = as_tensor(preds, "preds")
        forecasts = self._read(preds, None)
        thresholds = np.full((len(preds), len(self.steps)), np.nan)
        outputs = preds.cpu()
        for series, rows in self._by_series(groups, len(preds)):
            tracker = self._tracker(series)
            for place, row in enumerate(rows.tolist(), start=tracker.rows):
                self._awaited[self.rows + row] = _Awaited(series, place, outputs[row].clone())
            thresholds[rows] = self._advance(tracker, thresholds[rows])
        self.rows += len(preds)
        numbers = torch.arange(self.rows - len(preds), self.rows)
        return OnlinePrediction(forecasts.sets(thresholds, self._dtype), numbers)

    def observe(self, rows: Any, target: Any) -> None:
        """Take in the truths of predicted `rows`, in any order and however late.

        NaN marks a step whose truth is still to come. No truth is used before its delay is over.
        """
        numbers = self._check_awaited(rows)
        target = as_tensor(target, "target").cpu()
        if not numbers:
            return
        if np.ndim(rows) == 0:
            target = target.unsqueeze(0)
        preds = torch.stack([self._awaited[number].outputs for number in numbers])
        for number, scores in zip(numbers, self._read(preds, target).scores, strict=True):
            series, place, _ = self._awaited[number]
            self._trackers[series].observe(place, scores)
            if place not in self._trackers[series].awaited_rows():
                del self._awaited[number]

    def give_up(self, rows: Any) -> None:
        """Stop waiting for the missing truths of these `rows`, and free their memory."""
        for number in self._check_awaited(rows):
            series, place, _ = self._awaited.pop(number)
            self._trackers[series].give_up(np.array([place]))

    def save(self, path: PathLike) -> None:
        """Write a safetensors file, atomically. It holds the rows that await their truths too."""
        save_state(path, self.to_state())

    @classmethod
    def load(cls, path: PathLike, *, score: ScoreLike | None = None) -> "OnlinePredictor":
        """Go on from a saved predictor. A custom `score` function has to be given again."""
        return cls.from_state(load_state(path, FORMAT, VERSION), score, path)

    def to_state(self) -> dict[str, Any]:
        """Return JSON values and host tensors, as files and checkpoints hold them."""
        trackers = [self._newcomer, *self._trackers.values()]
        state: dict[str, Any] = {
            "format": FORMAT,
            "version": VERSION,
            "settings": self.settings.describe(),
            "alpha": self.alpha,
            "delay": self.delay,
            "predicted": self.rows,
            "shape": self._shape,
            "is_wide": self._dtype == torch.float64,
            "least_scale": self._least_scale,
            "has_groups": self._has_groups,
            "series": list(self._trackers),
            "open_counts": [len(tracker.open_rows) for tracker in trackers],
            "awaited": [[row, one.series, one.place] for row, one in self._awaited.items()],
            "steps": torch.tensor(self.steps),
        }
        if self._awaited:
            outputs = torch.stack([one.outputs for one in self._awaited.values()])
            state["awaited_outputs"] = outputs if outputs.element_size() >= 4 else outputs.float()
        for name in (field.name for field in fields(Tracker)):
            join = np.concatenate if name in _OPEN_FIELDS else np.array
            state[name] = torch.from_numpy(join([getattr(tracker, name) for tracker in trackers]))
        return state

    @classmethod
    def from_state(
        cls, state: Mapping[str, Any], score: ScoreLike | None, source: object
    ) -> "OnlinePredictor":
        """Undo `to_state`. `source` names the file in errors."""
        check_format(state, FORMAT, VERSION, source)
        predictor = cls.__new__(cls)
        with reading(source):
            predictor.restore(state, score)
        return predictor

    def restore(self, state: Mapping[str, Any], score: ScoreLike | None) -> None:
        """Replace this predictor's state by what `to_state` gave."""
        self.settings = ScoreSettings.restore(state["settings"], score)
        self.alpha = state["alpha"]
        self.delay = state["delay"]
        self.rows = state["predicted"]
        self.steps = state["steps"].cpu().numpy()
        self._shape = state["shape"]
        self._dtype = torch.float64 if state["is_wide"] else torch.float32
        self._least_scale = state["least_scale"]
        self._has_groups = state["has_groups"]
        self._awaited = {
            row: _Awaited(series, place, state["awaited_outputs"][number])
            for number, (row, series, place) in enumerate(state["awaited"])
        }
        ends = np.cumsum(state["open_counts"])[:-1]
        by_field: list[Any] = []
        for field in fields(Tracker):
            values = state[field.name].cpu().numpy().copy()
            by_field.append(np.split(values, ends) if field.name in _OPEN_FIELDS else values)
        self._newcomer, *trackers = (Tracker(*own) for own in zip(*by_field, strict=True))
        self._trackers = dict(zip(state["series"], trackers, strict=True))

    def _read(self, preds: Any, target: Tensor | None) -> ScoredForecasts:
        preds = as_tensor(preds, "preds")
        if not preds.ndim or list(preds.shape[1:]) != self._shape or not len(preds):
            expected = ", ".join(["N", *map(str, self._shape)])
            raise InputError(
                f"Expected one or more rows shaped like the reference outputs, ({expected}), but "
                f"got {tuple(preds.shape)}."
            )
        return ScoredForecasts(preds, target, self.settings, self._least_scale)

    def _by_series(self, groups: Any, count: int) -> Iterator[tuple[int, NDArray[np.int64]]]:
        if (groups is not None) != self._has_groups:
            made = "with" if self._has_groups else "without"
            raise InputError(
                f"This predictor was made {made} `groups`, so call it {made} them too."
            )
        ids = np.zeros(count, np.int64) if groups is None else read_ids(groups, count, "groups")
        return rows_by_series(from_host(ids, HOST).numpy())

    def _tracker(self, series: int) -> Tracker:
        if series not in self._trackers:
            self._trackers[series] = copy.deepcopy(self._newcomer)
        return self._trackers[series]

    def _advance(self, tracker: Tracker, scores: Floats) -> Floats:
        dtype = np.float64 if self._dtype == torch.float64 else np.float32
        return tracker.advance(scores, self.alpha, self.delays, dtype)

    def _check_awaited(self, rows: Any) -> list[int]:
        numbers: list[int] = as_tensor(rows, "rows").reshape(-1).tolist()
        if len(set(numbers)) < len(numbers):
            raise InputError("Expected each row once in `rows`, but some are repeated.")
        for number in numbers:
            if number not in self._awaited:
                was_predicted = isinstance(number, int) and 0 <= number < self.rows
                problem = "awaits no truth any more" if was_predicted else "was never predicted"
                raise InputError(f"Row {number} {problem}. `predict` returns the rows' numbers.")
        return numbers


def rows_by_series(ids: NDArray[np.int64]) -> Iterator[tuple[int, NDArray[np.int64]]]:
    """Yield each series' id, and its rows in their order."""
    order = ids.argsort(kind="stable")
    distinct, starts = np.unique(ids[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)
