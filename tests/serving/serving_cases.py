"""Calibrations of every task, built-in score and kind of cell, each with new outputs to serve."""

from typing import NamedTuple

import torch

from lightning_econformal import Calibration, calibrate
from lightning_econformal import functional as F
from tests.helpers import synthetic

ROWS = 1500
LOGITS, LABELS = synthetic(2 * ROWS, 12, sharpness=3)
STRATA = torch.arange(2 * ROWS) % 3 * 1000
_GENERATOR = torch.Generator().manual_seed(0)
NOISE = torch.randn(2 * ROWS, 3, generator=_GENERATOR)
VALUES = 100 * LOGITS[:, :3]
SPREAD = LOGITS[:, 3:4].abs() / 4 + 0.5
TAGS = (torch.rand(LOGITS.shape, generator=_GENERATOR) < (LOGITS - 3).sigmoid()).long()
BITS = (LOGITS[:, 0] + 2 * NOISE[:, 0] > 0).long()
ENDS = VALUES[:, :1] + SPREAD * torch.tensor([-1.0, 1.0])
SCALES = torch.cat([VALUES[:, :1], SPREAD], dim=1)
TRUTH = VALUES[:, 0] + SPREAD[:, 0] * NOISE[:, 0]
SCORES = ("cross_entropy", "inverse_power", "lac", "margin", "aps", "raps")
REAL = {"task": "regression"}

KINDS = {
    **{score: (LOGITS, LABELS, {"score": score, "max_size": 3}) for score in SCORES},
    **{
        f"{score} of probabilities": (
            LOGITS.softmax(1),
            LABELS,
            {"score": score, "inputs": "probs"},
        )
        for score in SCORES
    },
    "ties": (LOGITS.round(), LABELS, {"score": F.RAPS(free_ranks=1), "max_error": 0.2}),
    "float64": (LOGITS.double(), LABELS, {}),
    "by class": (LOGITS, LABELS, {"class_conditional": True, "max_size": 3}),
    "by stratum": (LOGITS, LABELS, {"strata": STRATA, "max_error": 0.2, "max_size": 3}),
    "one logit": (LOGITS[:, 0], BITS, {"max_error": 0.1}),
    "one probability": (LOGITS[:, 0].sigmoid(), BITS, {"inputs": "probs", "max_error": 0.1}),
    "tokens": (LOGITS.view(-1, 3, 12).movedim(2, 1), LABELS.view(-1, 3), {}),
    "votes": (LOGITS, torch.stack([LABELS, LOGITS.argmax(1)], 1), {"target_type": "votes"}),
    "multi-label": (LOGITS - 3, TAGS, {"task": "multilabel", "max_size": 3}),
    "multi-label LAC": (LOGITS - 3, TAGS, {"task": "multilabel", "score": "lac"}),
    "one value": (VALUES[:, 0], TRUTH, REAL),
    "float64 values": (VALUES[:, 0].double() + 1e9, TRUTH.double() + 1e9, REAL),
    "columns by stratum": (VALUES, VALUES + NOISE, REAL | {"strata": STRATA}),
    "upper bound": (VALUES[:, 0], TRUTH, REAL | {"side": "upper"}),
    "quantiles": (ENDS, TRUTH, {"score": "quantile"}),
    "lower quantile": (ENDS, TRUTH, {"score": "quantile", "side": "lower"}),
    "scales": (SCALES, TRUTH, {"score": "normalized_residual"}),
}


class Case(NamedTuple):
    calibration: Calibration
    outputs: torch.Tensor
    ids: dict

    @property
    def max_size(self):
        """A size for fixed-size sets, or None for one bound, which has no width."""
        if "side" in str(self.calibration.score):
            return None
        return {0: 4.0, 2: 1}.get(self.calibration.num_classes, 3)


def case(kind):
    outputs, target, options = KINDS[kind]
    half = len(outputs) // 2
    old, new = ({"strata": STRATA[rows]} for rows in (slice(half), slice(half, None)))
    if "strata" not in options:
        old = new = {}
    return Case(calibrate(outputs[:half], target[:half], **options | old), outputs[half:], new)
