"""With votes, the coverage by how far the annotators agree."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import ExampleMeans
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.report._fields import AgreementRange

_RANGES = list(pairwise((0.0, 0.7, 0.9, 1.0)))
_STATS = ("share", "covered", "size")
# Seven votes of ten must reach 0.7, in whichever order they were added.
_ROUNDING = 1e-5


class AgreementCollector(Collector):
    """Collects nothing unless the target is votes or a distribution."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._applies = settings.scoring.target_type != "labels"
        self._means = ExampleMeans([f"{stat} {low}" for stat in _STATS for low, _ in _RANGES])

    def add(self, batch: EvaluatedBatch) -> None:
        if not self._applies:
            return
        agreement = _largest_share(batch) + _ROUNDING
        reached = torch.stack([agreement >= low for low, _ in _RANGES])
        within = (reached & ~torch.cat([reached[1:], torch.zeros_like(reached[:1])])).to(agreement)
        stats = [within, within * batch.covered[0], within * batch.sizes[0]]
        self._means.add(batch, torch.cat(stats))

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        means = self._means.finish(ranks)[0] if self._applies else None
        if means is None:
            return {}
        ranges = []
        for low, high in _RANGES:
            share, covered, size = (means.moments.mean[f"{stat} {low}"] for stat in _STATS)
            if share:
                rows = round(share * means.moments.count, 3)
                ranges.append(
                    AgreementRange(low, high, rows, min(covered / share, 1), size / share)
                )
        return {"agreement": ranges} if len(ranges) > 1 else {}


def _largest_share(batch: EvaluatedBatch) -> Tensor:
    """Return the share of each row's votes that its most chosen label got."""
    points, weights = batch.truth.points, batch.truth.weights
    if weights is None:
        weights = torch.full_like(points, 1 / points.shape[1], dtype=torch.float32)
    by_label = weights.new_zeros(len(points), batch.state.num_classes)
    return by_label.scatter_add_(1, points, weights).amax(dim=1)
