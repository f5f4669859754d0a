"""From figures of rows to figures of examples, overall and within each class."""

import torch
from torch import Tensor

from lightning_econformal.functional._ids import runs
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import sum_by, summing_device, to_device, widest_float


def _with_mass(figures: Tensor, keep: Tensor | None, *factors: Tensor | None) -> Tensor:
    """A row of ones on top of the figures, all weighted, in float64 where totals are kept."""
    place = summing_device(figures.device)
    sums = (
        torch.cat([figures.new_ones(1, *figures.shape[1:]), figures])
        .to(place)
        .to(widest_float(place))
    )
    for factor in factors:
        sums = sums if factor is None else sums * to_device(factor, place)
    return sums if keep is None else torch.where(to_device(keep, place), sums, 0)


def item_sums(
    figures: Tensor, keep: Tensor | None, positions: int, worth: Tensor | None = None
) -> Tensor:
    """(F, rows) figures as (1 + F, items): each item's mass, then its sums over the rows kept."""
    sums = _with_mass(figures, keep, worth)
    if positions == 1:
        return sums
    by_item: Tensor = sums.unflatten(1, (-1, positions))
    return by_item.sum(dim=2)


def merge_equal(sums: Tensor, *keys: Tensor) -> tuple[Tensor, Tensor]:
    """Add up the columns of (F, M) sums whose keys are equal, and give the last key of each.

    The result has M columns too, of which the last may be zero. So it needs no sync.
    """
    order, numbers = runs(*keys)
    merged = sum_by(sums.index_select(1, order), numbers, len(order))
    return merged, torch.zeros_like(order).scatter_(0, numbers, keys[-1].index_select(0, order))


def as_means(sums: Tensor) -> Tensor:
    """(1 + F, M) masses and sums as 1 and means. A column with no mass stays 0."""
    masses = sums.narrow(0, 0, 1)
    return sums / torch.where(masses > 0, masses, 1)


def class_sums(
    figures: Tensor, truth: WeightedTruth, positions: int, classes: int, worth: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """(F, rows, m) figures of points as (1 + F, items, width) sums, with their classes.

    No item has two entries with mass for one class, and width is at most `classes`.
    """
    count, _, points = figures.shape
    keep, worth = (
        None if values is None else values.unsqueeze(1) for values in (truth.keep, worth)
    )
    sums = _with_mass(figures, keep, truth.weights, worth)
    sums = sums / points if truth.weights is None and points > 1 else sums
    labels = to_device(truth.classes(), sums.device)
    width, items = positions * points, labels.shape[0] // positions
    if width == 1:
        return sums, labels
    sums, labels = sums.reshape(count + 1, items, width), labels.reshape(items, width)
    if width >= classes:
        every = torch.arange(classes, device=labels.device).expand(items, classes)
        return sum_by(sums, labels, classes), every
    labels, order = labels.sort(dim=1)
    firsts = torch.searchsorted(labels.contiguous(), labels.contiguous())
    return sum_by(sums.gather(2, order.expand_as(sums)), firsts, width), labels


def group_class_sums(sums: Tensor, labels: Tensor, groups: Tensor) -> tuple[Tensor, Tensor]:
    """Join what `class_sums` gave for the items of each group, as (1 + F, M) and (M,)."""
    return merge_equal(sums.flatten(1), groups.repeat_interleave(labels.shape[1]), labels.flatten())
