"""The released import path of what `_pooling` does now."""

import torch

from lightning_econformal.functional import _draws
from lightning_econformal.functional._pooling import pool, score_items
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import to_device

calibration_rows, summarize_rows = score_items, pool


def draw_votes(truth: WeightedTruth, ids: _draws.Ids, seed: int, count: int) -> WeightedTruth:
    uniforms = torch.from_numpy(_draws.uniforms(ids, seed, _draws.Purpose.VOTE, count))
    return truth.drawn(to_device(uniforms, truth.points.device))
