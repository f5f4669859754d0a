"""Means of named statistics over examples, overall and by class and stratum.

Collectors use these, so that each handles positions, groups and ranks in the same way.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import from_host, on_host, sum_by
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._scoring.averages import as_means, class_sums, item_sums, merge_equal

# A float64 sum differs in its last bits with the order of its terms. These bits are kept.
_STABLE_BITS = 36


class ItemSums:
    """Sums statistics over each item's positions, even if the item comes in several chunks."""

    def __init__(self) -> None:
        self._unfinished: Tensor | None = None

    def add(self, batch: EvaluatedBatch, stats: Tensor) -> Tensor | None:
        """Return (1 + F, items) sums of (F, rows) statistics, or None if the item goes on."""
        weights = batch.examples.per_row.get("position_weight")
        return self.carry(
            batch, item_sums(stats, batch.truth.keep, batch.examples.positions, weights)
        )

    def carry(self, batch: EvaluatedBatch, sums: Tensor) -> Tensor | None:
        """Add this chunk's sums to those of the item's earlier chunks."""
        if self._unfinished is not None:
            sums = sums + self._unfinished
        self._unfinished = sums if batch.finished_items is None else None
        return None if batch.finished_items is None else sums


class Totals:
    """Running sums and lists of rows, which stay on the device until `finish`."""

    def __init__(self) -> None:
        self._sums: dict[str, Tensor] = {}
        self._rows: defaultdict[str, list[Tensor]] = defaultdict(list)

    def add(self, name: str, values: Tensor) -> None:
        self._sums[name] = self._sums[name] + values if name in self._sums else values

    def append(self, name: str, rows: Tensor) -> None:
        self._rows[name].append(rows)

    def finish(self, ranks: Ranks) -> dict[str, Tensor]:
        """Return the totals of all ranks, on the host. Every rank must call this."""
        own = {name: values.unsqueeze(0) for name, values in self._sums.items()}
        own |= {f"rows of {name}": torch.cat(pieces) for name, pieces in self._rows.items()}
        return {
            name.removeprefix("rows of "): values if name.startswith("rows of ") else values.sum(0)
            for name, values in ranks.concat(own).items()
        }


class Moments:
    """Each statistic's mean and variance over the evaluated examples.

    Args:
        names: of the statistics.
        sums: (2, 1 + F) the sums over examples of 1 and of each statistic, and of their squares.
    """

    def __init__(self, names: Sequence[str], sums: Tensor) -> None:
        self.count = round(float(sums[0, 0]))
        self.counts = dict.fromkeys(names, self.count)
        means, squares = (sums[:, 1:] / self.count).tolist()
        self.mean = dict(zip(names, means, strict=True))
        self.variance = {
            name: max(square - mean * mean, 0.0)
            for name, mean, square in zip(names, means, squares, strict=True)
        }

    def error(self, name: str) -> float:
        """Return the standard error of a mean, over the draw of the evaluated examples."""
        return math.sqrt(self.variance[name] / max(self.counts[name] - 1, 1))

    def with_values_of(self, other: "Moments") -> "Moments":
        """Return a copy in which the statistics that `other` has are replaced by its own."""
        joined = copy.copy(self)
        joined.mean = self.mean | other.mean
        joined.variance = self.variance | other.variance
        joined.counts = self.counts | other.counts
        return joined


class Means(NamedTuple):
    """What `ExampleMeans` found, on the host.

    Attributes:
        by_class: (2, 1 + C, K) within each class, the sums that `Moments` takes.
        strata: (S,) ids, rising.
        by_stratum: (1 + F, S) the examples of each stratum, and the sums of their means.
        groups: with unit="group", the ids of the groups that were evaluated.
        item_ids: with unit="group", (items,) rising.
        item_shares: (items,) each of those items' share of its group.
    """

    moments: Moments
    by_class: Tensor | None = None
    strata: Tensor | None = None
    by_stratum: Tensor | None = None
    groups: Tensor | None = None
    item_ids: Tensor | None = None
    item_shares: Tensor | None = None


class ExampleMeans:
    """Averages statistics within each example, and then over the examples.

    An example is added up once it is whole: at once, or for a group when the epoch ends.

    Args:
        names: of the F statistics.
        by_stratum: also average within each stratum, if the examples have strata.
        classes_by_mass: count an example in a class by its share of that class, as with votes.

    Attributes:
        totals: holds the sums. A collector may add totals of its own, to read them in one go.
    """

    def __init__(
        self, names: Sequence[str], *, by_stratum: bool = False, classes_by_mass: bool = False
    ) -> None:
        self.names = list(names)
        self.totals = Totals()
        self._by_stratum = by_stratum
        self._classes_by_mass = classes_by_mass
        self._item_sums = ItemSums()
        self._item_class_sums = ItemSums()

    def add(self, batch: EvaluatedBatch, stats: Tensor) -> None:
        """Add the statistics of a chunk's rows, (F, rows)."""
        if (sums := self._item_sums.add(batch, stats)) is None:
            return
        examples = batch.examples
        strata = examples.per_item.get("strata") if self._by_stratum else None
        if "groups" in examples.per_item:
            keys = [
                examples.ids,
                examples.per_item["groups"],
                *([] if strata is None else [strata]),
            ]
            self.totals.append(
                "item_keys", torch.stack([from_host(k, sums.device) for k in keys], 1)
            )
            self.totals.append("item_sums", sums.T)
            return
        means = sums if _has_unit_masses(batch) else as_means(sums)
        self.totals.add("sums", _sums_and_squares(means))
        if strata is not None:
            merged, ids = merge_equal(means, from_host(strata, means.device))
            if on_host(merged):
                merged, ids = _without_padding(merged, ids)
            self.totals.append("stratum_ids", ids)
            self.totals.append("stratum_sums", merged.T)

    def add_by_class(self, batch: EvaluatedBatch, stats: Tensor, classes: int) -> None:
        """Add statistics of a chunk's true points, (C, rows, m), within each of their classes."""
        examples = batch.examples
        weights = examples.per_row.get("position_weight")
        sums, labels = class_sums(stats, batch.truth, examples.positions, classes, weights)
        if batch.finished_items is not examples:  # a part of one item
            whole = self._item_class_sums.carry(batch, sum_by(sums, labels, classes))
            if whole is None:
                return
            sums = whole
            labels = torch.arange(classes, device=whole.device).unsqueeze(0)
        if "groups" not in examples.per_item:
            are_means = _has_unit_masses(batch) and stats.shape[2] == 1
            by_class = self._sum_classes(sums.flatten(1), labels.flatten(), classes, are_means)
            self.totals.add("by_class", by_class)
            return
        groups = from_host(examples.per_item["groups"], labels.device)
        pairs = torch.stack([groups.unsqueeze(1).expand_as(labels), labels], dim=2)
        self.totals.add("by_class", sums.new_zeros(2, len(sums), classes))
        self.totals.append("class_keys", pairs.flatten(0, 1))
        self.totals.append("class_sums", sums.flatten(1).T)

    def finish(self, ranks: Ranks) -> tuple[Means | None, dict[str, Tensor]]:
        """Return the means, or None if no example counted, and all the `totals`.

        Every rank must call this. It waits for the device.
        """
        totals = self.totals.finish(ranks)
        if "item_keys" in totals:
            return self._means_of_groups(totals), totals
        if "sums" not in totals or not totals["sums"][0, 0]:
            return None, totals
        by_class = stable(totals["by_class"]) if "by_class" in totals else None
        means = Means(Moments(self.names, stable(totals["sums"])), by_class)
        if "stratum_ids" in totals:
            means = _with_strata(means, totals["stratum_sums"].T, totals["stratum_ids"])
        return means, totals

    def _sum_classes(
        self, sums: Tensor, labels: Tensor, classes: int, are_means: bool = False
    ) -> Tensor:
        means = sums if are_means else as_means(sums)
        powers = [means, means * means]
        if self._classes_by_mass:
            powers = [values * sums.narrow(0, 0, 1) for values in powers]
        return torch.stack([sum_by(values, labels, classes) for values in powers])

    def _means_of_groups(self, totals: dict[str, Tensor]) -> Means | None:
        order = totals["item_keys"][:, 0].argsort()
        keys = totals["item_keys"][order]
        sums = totals["item_sums"][order].T
        groups, owners = keys[:, 1].unique(return_inverse=True)
        by_group = sum_by(sums, owners, len(groups))
        if not by_group[0].any():
            return None
        means = Means(
            Moments(self.names, stable(_sums_and_squares(as_means(by_group)))),
            groups=groups,
            item_ids=keys[:, 0].contiguous(),
            item_shares=(sums[0] / by_group[0][owners]).nan_to_num(0),
        )
        if "class_keys" in totals:
            merged = merge_equal(totals["class_sums"].T, *totals["class_keys"].unbind(dim=1))
            by_class = self._sum_classes(*merged, totals["by_class"].shape[2])
            means = means._replace(by_class=stable(by_class))
        if keys.shape[1] > 2:
            pairs, ids = merge_equal(sums, keys[:, 1], keys[:, 2])
            means = _with_strata(means, as_means(pairs), ids)
        return means


def _has_unit_masses(batch: EvaluatedBatch) -> bool:
    """Return whether each item is one unweighted row, so that its sums are its means already."""
    examples = batch.examples
    is_whole = batch.finished_items is examples
    return is_whole and examples.positions == 1 and "position_weight" not in examples.per_row


def _sums_and_squares(means: Tensor) -> Tensor:
    return torch.stack([means.sum(dim=1), (means * means).sum(dim=1)])


def _without_padding(sums: Tensor, ids: Tensor) -> tuple[Tensor, Tensor]:
    return sums[:, sums[0] > 0], ids[sums[0] > 0]


def _with_strata(means: Means, sums: Tensor, ids: Tensor) -> Means:
    by_stratum, strata = _without_padding(*merge_equal(sums, ids))
    return means._replace(strata=strata, by_stratum=stable(by_stratum))


def stable(sums: Tensor) -> Tensor:
    """Round float64 sums so that no batch size or number of ranks shows. Counts stay exact."""
    mantissas, exponents = torch.frexp(sums)
    rounded = (mantissas * 2**_STABLE_BITS).round() / 2**_STABLE_BITS
    return torch.ldexp(rounded, exponents.to(sums.dtype))
