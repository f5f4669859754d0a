"""What calibration keeps of each row."""

import torch
from torch import Tensor

from lightning_econformal.functional import _draws
from lightning_econformal.functional.scored import BatchScores
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.summary import CalibrationScores, summarize
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import to_device


def draw_votes(truth: WeightedTruth, ids: _draws.Ids, seed: int, count: int) -> WeightedTruth:
    uniforms = torch.from_numpy(_draws.uniforms(ids, seed, _draws.Purpose.VOTE, count))
    return truth.drawn(to_device(uniforms, truth.points.device))


def calibration_rows(
    scored: BatchScores,
    truth: WeightedTruth,
    settings: ScoreSettings,
    ids: _draws.Ids,
    seed: int,
    num_votes: int,
) -> dict[str, Tensor]:
    """A few scalars for each row. This is the last use of `scored`."""
    rows: dict[str, Tensor] = {}
    expecting = settings.target_type == "distribution"
    points = draw_votes(truth, ids, seed, num_votes).points if expecting else truth.points
    if expecting:
        rows["expected"] = truth.average(scored.at(truth.points))
    rows["scores"] = scored.at(points)
    rows["needed"] = scored.needed(points)
    if settings.class_conditional:
        rows["labels"] = points.squeeze(1)
    if truth.keep is not None:
        rows["keep"] = truth.keep
    return rows


def summarize_rows(rows: dict[str, Tensor], num_classes: int) -> CalibrationScores:
    """Dropping ignored rows is the one step here that waits for the device."""
    if "keep" in rows:
        rows = {name: values[rows["keep"]] for name, values in rows.items()}
    return summarize(
        rows["scores"],
        rows["needed"],
        expected=rows.get("expected"),
        labels=rows.get("labels"),
        num_classes=num_classes,
    )
