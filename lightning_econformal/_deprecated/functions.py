"""Released names of functions that now live in `_pooling`."""

import torch

from lightning_econformal._core import draws
from lightning_econformal._core.tensors import to_device
from lightning_econformal._scoring.acceptance.overall import ErrorLimit
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.pooling import ItemScores, pool, score_items
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.targets import WeightedTruth
from lightning_econformal._scoring.value_checks import InputFaults

summarize_rows = pool


def calibration_rows(
    examples: Examples,
    settings: ScoreSettings,
    tight_size: int | None,
    seed: int,
    *,
    accepts: bool = False,
) -> tuple[ItemScores, InputFaults]:
    """Return what calibration keeps of these items, and their value checks."""
    # What a rule keeps of a batch does not depend on its limit.
    accepting = ErrorLimit(max_error=0.5, confidence=0.5) if accepts else None
    return score_items(examples, settings, tight_size, seed, accepting=accepting)


def draw_votes(truth: WeightedTruth, ids: draws.Ids, seed: int, count: int) -> WeightedTruth:
    """Return `count` points for each row, drawn by their weights with a hash of the row's id."""
    uniforms = torch.from_numpy(draws.uniforms(ids, seed, draws.Purpose.VOTE, count))
    return truth.drawn(to_device(uniforms, truth.points.device))
