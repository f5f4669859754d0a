"""Each example's accuracy and score, for a hashed sample of all examples, calibrating or not.

Two reports on the same rows can then be compared example by example. The hash takes no seed,
so they hold the same examples however each was split.
"""

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal.functional import _draws
from lightning_econformal.functional._averages import as_means
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._pooling import ItemScores, item_means
from lightning_econformal.functional.tensors import from_host, sum_by
from lightning_econformal.report.fields import PairedSample
from lightning_econformal.report.packing import pack_sample

_CAPACITY = 2**15


def _keys(ids: _draws.Ids) -> _draws.Ids:
    return _draws.keys(ids, 0, _draws.Purpose.SAMPLE)


class PairedCollector:
    def __init__(self) -> None:
        self._ids: list[_draws.Ids] = []
        self._groups: list[Tensor] = []
        # (2, items): the accuracy or error, and the score. NaN marks an item with no label.
        self._figures: list[Tensor] = []
        self._count = 0

    def add_calibrating(self, examples: Examples, kept: ItemScores, regression: bool) -> None:
        fit = kept["needed"] / 2 if regression else kept["needed"] <= 1
        self._add(
            examples, item_means(kept, torch.stack([fit.to(kept["scores"].dtype), kept["scores"]]))
        )

    def add_evaluated(self, examples: Examples, item_sums: Tensor) -> None:
        mass, figures = item_sums.narrow(0, 0, 3).split([1, 2])
        self._add(examples, figures / mass)

    def _add(self, examples: Examples, figures: Tensor) -> None:
        self._ids.append(examples.ids)
        self._figures.append(from_host(figures.float(), examples.outputs.device))
        self._count += len(examples.ids)
        if examples.groups is not None:  # a group is whole only at the end
            self._groups.append(from_host(examples.groups, examples.outputs.device))
        elif self._count > 2 * _CAPACITY:
            ids = np.concatenate(self._ids)
            chosen = np.argpartition(_keys(ids), _CAPACITY)[:_CAPACITY]
            whole = torch.cat(self._figures, dim=1)
            self._figures = [whole.index_select(1, from_host(chosen, whole.device))]
            self._ids, self._count = [ids[chosen]], _CAPACITY

    def finish(self, ranks: Ranks) -> PairedSample | None:
        """Every rank must call this. It waits for the device."""
        own = {}
        if self._ids:
            own = {"ids": torch.from_numpy(np.concatenate(self._ids))}
            own["figures"] = torch.cat(self._figures, dim=1).cpu()
            own |= {"groups": torch.cat(self._groups).cpu()} if self._groups else {}
        if not (parts := [part for part in ranks.gather(own) if part]):
            return None
        whole = {name: torch.cat([part[name] for part in parts], dim=-1) for name in parts[0]}
        ids, figures = whole["ids"].numpy(), whole["figures"].numpy()
        if "groups" in whole:
            ids, figures = _by_group(whole["groups"], whole["figures"], whole["ids"].argsort())
        keys = _keys(ids)
        cutoff = np.partition(keys, _CAPACITY)[_CAPACITY] if len(keys) > _CAPACITY else 2**62
        chosen = np.flatnonzero((keys < cutoff) & np.isfinite(figures).all(axis=0))
        chosen = chosen[ids[chosen].argsort(kind="stable")]
        return pack_sample(ids[chosen], figures[0, chosen], figures[1, chosen])


def _by_group(
    groups: Tensor, figures: Tensor, order: Tensor
) -> tuple[_draws.Ids, np.typing.NDArray[np.float32]]:
    ids, owners = groups[order].unique(return_inverse=True)
    figures = figures[:, order].double()
    sums = sum_by(torch.cat([figures[:1].isfinite(), figures.nan_to_num(0)]), owners, len(ids))
    return ids.numpy(), torch.where(sums[0] > 0, as_means(sums)[1:], torch.nan).float().numpy()
