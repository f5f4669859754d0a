"""Released names of functions that now live in `_pooling`."""

import torch

from lightning_econformal.functional import _draws
from lightning_econformal.functional._pooling import pool, score_items
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import to_device

calibration_rows = score_items
summarize_rows = pool


def draw_votes(truth: WeightedTruth, ids: _draws.Ids, seed: int, count: int) -> WeightedTruth:
    """Return `count` points for each row, drawn by their weights with a hash of the row's id."""
    uniforms = torch.from_numpy(_draws.uniforms(ids, seed, _draws.Purpose.VOTE, count))
    return truth.drawn(to_device(uniforms, truth.points.device))
