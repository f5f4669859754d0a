"""Each example's accuracy and score, for a hashed sample of all examples, calibrating or not.

The gate can then compare two reports on the same rows example by example. The hash takes no
seed, so both hold the same examples however each was split.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import ItemSums
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional import _draws
from lightning_econformal.functional._averages import as_means
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._pooling import ItemScores, item_means
from lightning_econformal.functional.tensors import from_host, sum_by
from lightning_econformal.report.packing import pack_sample

_CAPACITY = 2**15


class PairedCollector(Collector):
    """Keeps two numbers for each item on the device, until it has twice as many as it needs."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._task = settings.scoring.task_rules
        self._item_sums = ItemSums()
        self._ids: list[_draws.Ids] = []
        self._groups: list[Tensor] = []
        # Each is (2, items): the accuracy or error, and the score. NaN marks an item with no label.
        self._stats: list[Tensor] = []
        self._count = 0

    def add_calibrating(self, examples: Examples, kept: ItemScores) -> None:
        quality = self._task.quality_from_needed(kept["needed"]).to(kept["scores"].dtype)
        self._keep(examples, item_means(kept, torch.stack([quality, kept["scores"]])))

    def add(self, batch: EvaluatedBatch) -> None:
        sums = self._item_sums.add(batch, batch.truth.average(batch.quality))
        if sums is not None:
            self._keep(batch.examples, sums[1:] / sums[:1])

    def _keep(self, examples: Examples, stats: Tensor) -> None:
        device = examples.outputs.device
        self._ids.append(examples.ids)
        self._stats.append(from_host(stats.float(), device))
        self._count += len(examples.ids)
        if "groups" in examples.per_item:  # a group is whole only at the end, so keep every item
            self._groups.append(from_host(examples.per_item["groups"], device))
        elif self._count > 2 * _CAPACITY:
            ids = np.concatenate(self._ids)
            chosen = np.argpartition(_keys(ids), _CAPACITY)[:_CAPACITY]
            self._stats = [torch.cat(self._stats, dim=1).index_select(1, from_host(chosen, device))]
            self._ids = [ids[chosen]]
            self._count = _CAPACITY

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        own = {}
        if self._ids:
            own["ids"] = torch.from_numpy(np.concatenate(self._ids))
            own["stats"] = torch.cat(self._stats, dim=1).T
        if self._groups:
            own["groups"] = torch.cat(self._groups)
        whole = ranks.concat(own)
        if "groups" in whole:
            whole = _by_group(whole)
        ids = whole["ids"].numpy()
        quality, scores = whole["stats"].numpy().T
        keys = _keys(ids)
        sampled = np.isfinite(quality) & np.isfinite(scores)
        if len(keys) > _CAPACITY:
            sampled &= keys < np.partition(keys, _CAPACITY)[_CAPACITY]
        chosen = np.flatnonzero(sampled)
        chosen = chosen[ids[chosen].argsort()]
        return {"paired": pack_sample(ids[chosen], quality[chosen], scores[chosen])}


def _keys(ids: _draws.Ids) -> _draws.Ids:
    return _draws.keys(ids, 0, _draws.Purpose.SAMPLE)


def _by_group(items: dict[str, Tensor]) -> dict[str, Tensor]:
    """Return each group's id, and the means of its items' statistics."""
    order = items["ids"].argsort()
    ids, owners = items["groups"][order].unique(return_inverse=True)
    stats = items["stats"][order].T.double()
    sums = sum_by(torch.cat([stats[:1].isfinite(), stats.nan_to_num(0)]), owners, len(ids))
    return {"ids": ids, "stats": torch.where(sums[0] > 0, as_means(sums)[1:], torch.nan).float().T}
