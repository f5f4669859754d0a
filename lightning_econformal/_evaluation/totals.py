"""Everything that an epoch adds up, as one metric."""

from typing import NamedTuple

import torch
from torch import Tensor

from lightning_econformal.functional._averages import as_means, group_class_sums, merge_equal
from lightning_econformal.functional._value_checks import InputFaults
from lightning_econformal.functional.tensors import on_host, sum_by
from lightning_econformal.metrics._base import ConformalMetric

# A float64 sum differs in its last bits with the order of its terms. These bits are kept.
_STABLE_BITS = 36


class ChunkStats(NamedTuple):
    """What one chunk of examples adds.

    Attributes:
        item_sums: (1 + F, items) each item's mass and its sums of the F figures.
        ids: (items,) on the device, as `groups` and `strata` are.
        class_sums: (1 + C, items, width) and `class_labels` (items, width), or None.
        counts: totals over sets, by name, which need no example.
    """

    item_sums: Tensor
    ids: Tensor
    groups: Tensor | None
    strata: Tensor | None
    class_sums: Tensor | None
    class_labels: Tensor | None
    classes: int
    counts: dict[str, Tensor]


class FoldedTotals(NamedTuple):
    """Sums over examples, on the host.

    Attributes:
        sums: (2, 1 + F) of 1 and each figure, and of their squares.
        by_class: (2, 1 + C, K) the same within each class.
        strata: (S,) ids, and `by_stratum` (1 + F, S).
        groups: (examples,) the ids of the groups that were evaluated.
        item_ids: with groups, (items,) rising, and `item_shares` each one's share of its group.
    """

    sums: Tensor
    by_class: Tensor | None
    strata: Tensor | None
    by_stratum: Tensor | None
    counts: dict[str, Tensor]
    groups: Tensor | None = None
    item_ids: Tensor | None = None
    item_shares: Tensor | None = None


class EpochTotals(ConformalMetric):
    """An example is added up when it is whole: at once, or for a group when the epoch ends.

    Args:
        count_names: the keys of `ChunkStats.counts`.
        by_mass: whether an example counts in a class by its share of the class, as with votes.
    """

    sums: Tensor
    by_class: Tensor

    def __init__(self, count_names: tuple[str, ...], by_mass: bool) -> None:
        super().__init__()
        self._count_names, self._by_mass = count_names, by_mass
        self._add_totals("sums", "by_class", *count_names)
        self._add_lists("stratum_ids", "stratum_sums")
        self._add_lists("item_keys", "item_sums", "class_keys", "class_sums")

    def update(self, figures: ChunkStats, faults: InputFaults, num_classes: int) -> None:
        self._note(faults, num_classes, figures.ids.device)
        for name, counts in figures.counts.items():
            self._grow(name, counts)
        sums, labels = figures.class_sums, figures.class_labels
        if figures.groups is None:
            means = as_means(figures.item_sums)
            self._grow("sums", _powers(means).sum(dim=2))
            if sums is not None and labels is not None:
                self._grow(
                    "by_class",
                    self._fold_classes(sums.flatten(1), labels.flatten(), figures.classes),
                )
            if figures.strata is not None:
                self._keep_strata(means, figures.strata)
            return
        keys = [figures.ids, figures.groups, *([] if figures.strata is None else [figures.strata])]
        self._append("item_keys", torch.stack(keys, dim=1))
        self._append("item_sums", figures.item_sums.T)
        if sums is not None and labels is not None:
            self._grow("by_class", sums.new_zeros(2, len(sums), figures.classes))
            pairs = torch.stack([figures.groups.unsqueeze(1).expand_as(labels), labels], dim=2)
            self._append("class_keys", pairs.flatten(0, 1))
            self._append("class_sums", sums.flatten(1).T)

    def _keep_strata(self, means: Tensor, strata: Tensor) -> None:
        sums, ids = merge_equal(means, strata)
        if on_host(sums):
            sums, ids = sums[:, sums[0] > 0], ids[sums[0] > 0]
        self._append("stratum_ids", ids)
        self._append("stratum_sums", sums.T)

    def _fold_classes(self, sums: Tensor, labels: Tensor, classes: int) -> Tensor:
        powers = _powers(as_means(sums))
        return sum_by(powers * sums.narrow(0, 0, 1) if self._by_mass else powers, labels, classes)

    def folded(self) -> FoldedTotals | None:
        """Of the states as they stand, or None if nothing was added. This waits for the device."""
        held = {
            name: (torch.cat(state) if isinstance(state, list) else state).cpu()
            for name, state in self.metric_state.items()
            if len(state)
        }
        counts = {name: _stable(held[name]) for name in self._count_names if name in held}
        if "item_keys" in held:
            return self._fold_groups(held, counts)
        if "sums" not in held:
            return None
        strata = by_stratum = None
        if "stratum_ids" in held:
            by_stratum, strata = _by_key(held["stratum_sums"].T, held["stratum_ids"])
        by_class = _stable(held["by_class"]) if "by_class" in held else None
        return FoldedTotals(_stable(held["sums"]), by_class, strata, by_stratum, counts)

    def _fold_groups(self, held: dict[str, Tensor], counts: dict[str, Tensor]) -> FoldedTotals:
        order = held["item_keys"][:, 0].argsort()
        keys, sums = held["item_keys"][order], held["item_sums"][order].T
        groups, owners = keys[:, 1].unique(return_inverse=True)
        by_group = sum_by(sums, owners, len(groups))
        by_class = strata = by_stratum = None
        if "class_keys" in held:
            owner, labels = held["class_keys"].unbind(dim=1)
            merged = group_class_sums(held["class_sums"].T, labels.unsqueeze(1), owner)
            by_class = _stable(self._fold_classes(*merged, held["by_class"].shape[2]))
        if keys.shape[1] > 2:
            pairs, ids = merge_equal(sums, keys[:, 1], keys[:, 2])
            by_stratum, strata = _by_key(as_means(pairs), ids)
        totals, shares = _powers(as_means(by_group)).sum(dim=2), sums[0] / by_group[0][owners]
        return FoldedTotals(
            _stable(totals),
            by_class,
            strata,
            by_stratum,
            counts,
            groups,
            keys[:, 0],
            shares.nan_to_num(0),
        )


def _powers(means: Tensor) -> Tensor:
    return torch.stack([means, means * means])


def _by_key(sums: Tensor, keys: Tensor) -> tuple[Tensor, Tensor]:
    merged, ids = merge_equal(sums, keys)
    return _stable(merged[:, merged[0] > 0]), ids[merged[0] > 0]


def _stable(sums: Tensor) -> Tensor:
    """Rounded, so that no batch size or number of ranks shows. Whole numbers stay exact."""
    if not sums.is_floating_point():
        return sums
    mantissas, exponents = torch.frexp(sums)
    return torch.ldexp(
        (mantissas * 2**_STABLE_BITS).round() / 2**_STABLE_BITS, exponents.to(sums.dtype)
    )
