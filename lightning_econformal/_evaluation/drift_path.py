"""The drift alarm's path over new rows, with a calibration's own scores for its reference."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.calibration import Calibration
from lightning_econformal.drift._alarm import row_scores
from lightning_econformal.drift._martingale import TestMartingale
from lightning_econformal.functional import _draws
from lightning_econformal.report.fields import DriftResults

NO_PATH = (
    "The drift alarm is left out: it needs one score for each calibration example, and this "
    "calibration has pooled several. Run DriftAlarm on the reference outputs themselves."
)
_RATE, _POINTS = 0.01, 400


def drift_path(
    calibration: Calibration,
    preds: NDArray[Any],
    target: NDArray[Any],
    seed: int,
    *,
    in_order: bool,
) -> DriftResults | None:
    rules, summary = calibration.rules, calibration.summary
    settings, plain = rules.settings, preds.ndim <= 2 and not rules.sequential
    several = settings.multilabel or settings.target_type != "labels" or settings.unit == "group"
    if several or not plain or (settings.regression and summary.columns > 1):
        return None
    reference = summary.scores[: int(summary.cell_lengths().sum()), 0].cpu().numpy()
    scores = row_scores(preds, target, settings)
    if not in_order:
        scores = scores[_draws.keys(np.arange(len(scores)), seed, _draws.Purpose.SAMPLE).argsort()]
    rows = np.flatnonzero(~np.isnan(scores)) + 1
    if not len(rows):
        return None
    path = TestMartingale.start(reference, seed).advance(scores[rows - 1])
    fired = np.flatnonzero(path >= -math.log(_RATE))[:1]
    shown = np.union1d(np.linspace(0, len(path) - 1, _POINTS).round().astype(np.int64), fired)
    fired_at = int(rows[fired[0]]) if len(fired) else None
    return DriftResults(_RATE, not in_order, rows[shown].tolist(), path[shown].tolist(), fired_at)
