"""The parts of a report that take rows in order: the anytime martingale, and the drift alarm."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core import draws
from lightning_econformal._core.errors import NonFiniteError
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import HOST
from lightning_econformal._evaluation.buffer import cut_between_items, rows_at_once
from lightning_econformal._evaluation.intake import Intake
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.value_checks import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.anytime._comparison import could_be_far_smaller, default_strategy_warning
from lightning_econformal.calibration import Calibration
from lightning_econformal.drift._martingale import TestMartingale
from lightning_econformal.drift._scores import row_scores
from lightning_econformal.metrics import Martingale
from lightning_econformal.report import AnytimeReport
from lightning_econformal.report._fields import DriftResults

NO_DRIFT_PATH = (
    "The drift alarm is left out: it needs one score for each calibration example, and this "
    "calibration has pooled several. Run DriftAlarm on the reference outputs themselves."
)
_FALSE_ALARM_RATE = 0.01
_POINTS_SHOWN = 400


class AnytimeEvaluator(Intake):
    """Runs a new martingale over each loader.

    Examples come with group ids. For a loader's own batches, the id is the batch's number.
    """

    def __init__(self, martingales: list[Martingale], ranks: Ranks) -> None:
        super().__init__(ranks)
        self.martingales = martingales
        self.default_warning: str | None = None
        self._sequential = False

    def finish(self) -> dict[int, AnytimeReport]:
        """Return each loader's path. Every rank must call this."""
        self._close(range(len(self.martingales)))
        self._sequential = any(self.ranks.share(self._sequential))
        return dict(enumerate(map(self._report, self.martingales)))

    def _take(self, loader: int, examples: Examples) -> None:
        self._sequential |= examples.sequential
        martingale = self.martingales[loader]
        most_rows = rows_at_once(examples, martingale.settings, self.batch_bytes)
        for items in cut_between_items(examples, most_rows):
            martingale.add(items)

    def _flush(self, loader: int) -> None:
        """A martingale takes its examples at once, so none are waiting."""

    def _discard(self, loader: int) -> None:
        self.martingales[loader].reset()

    def _report(self, martingale: Martingale) -> AnytimeReport:
        try:
            self.ranks.merge(martingale)
            path = martingale.path()
        except NonFiniteError:
            path = None
        found = martingale.faults()
        if looks_like_probs(found):
            self.notes.append(LOOKS_LIKE_PROBS)
        if path and path.budget_sizes and could_be_far_smaller(path.set_size, found["classes"]):
            sizes = np.column_stack([path.set_size, path.budget_sizes()])
            self.default_warning = default_strategy_warning(sizes, bool(found["classes"]))
        max_missed = martingale.betting.max_missed
        return AnytimeReport(
            alpha=martingale.betting.alpha,
            strategy=martingale.betting.strategy,
            horizon=martingale.betting.horizon,
            score=str(martingale.settings.score),
            num_classes=found["classes"],
            log_martingale=path.log_martingale.tolist() if path else [],
            set_sizes=path.set_size.tolist() if path else [],
            covered=path.covered.tolist() if path else [],
            first_miss=path.first_miss if path else None,
            diverged=path is None,
            drawn=self._what_is_drawn(martingale.settings),
            max_missed=max_missed,
            missed_shares=path.missed_shares.tolist() if path and max_missed is not None else [],
            too_few_rows=_first_of(path.notes) if path else None,
        )

    def _what_is_drawn(self, settings: ScoreSettings) -> str | None:
        """Return what the martingale draws at random from an example that has many."""
        if self._sequential:
            return "every position" if settings.unit == "position" else "position"
        if settings.has_several_labels:
            return "label" if settings.target_type == "labels" else "vote"
        return None


def _first_of(notes: Sequence[str]) -> str | None:
    if len(notes) < 2:
        return next(iter(notes), None)
    return f"{notes[0]} In all, {len(notes):,} batches have too few."


def drift_path(
    calibration: Calibration,
    preds: NDArray[Any],
    target: NDArray[Any],
    seed: int,
    *,
    in_order: bool,
) -> DriftResults | None:
    """Return the alarm's path over new rows, with the calibration's scores for its reference.

    Returns None unless each calibration example has exactly one score.
    """
    state = calibration.rules
    settings = state.settings
    summary = state.on(HOST)
    has_positions = preds.ndim > 2 or state.sequential
    has_columns = state.columns > 1 and not settings.class_conditional
    if settings.has_several_labels or settings.unit == "group" or has_positions or has_columns:
        return None
    reference = summary.scores[: int(summary.cell_lengths().sum()), 0]
    scores = row_scores(preds, target, settings, reference.dtype)
    if not in_order:
        scores = scores[draws.keys(np.arange(len(scores)), seed, draws.Purpose.SAMPLE).argsort()]
    rows = np.flatnonzero(~np.isnan(scores)) + 1
    if not len(rows):
        return None
    path = TestMartingale.start(reference.numpy(), seed).advance(scores[rows - 1])
    fired = np.flatnonzero(path >= -math.log(_FALSE_ALARM_RATE))[:1]
    evenly = np.linspace(0, len(path) - 1, _POINTS_SHOWN).round().astype(np.int64)
    shown = np.union1d(evenly, fired)
    fired_at = int(rows[fired[0]]) if len(fired) else None
    return DriftResults(
        _FALSE_ALARM_RATE, not in_order, rows[shown].tolist(), path[shown].tolist(), fired_at
    )
