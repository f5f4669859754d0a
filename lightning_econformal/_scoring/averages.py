"""Add up the statistics of rows by item, by group and by class, for metrics and collectors.

Sums are shaped (1 + F, ...) for F statistics. The first entry is the *mass*, the total weight of
the rows that were added, so dividing by it gives means.
"""

import torch
from torch import Tensor

from lightning_econformal._core.ids import runs
from lightning_econformal._core.tensors import sum_by, summing_device, to_device, widest_float
from lightning_econformal._scoring.tasks.truth import WeightedTruth


def _weighted(stats: Tensor, keep: Tensor | None, *factors: Tensor | None) -> Tensor:
    """Return a row of ones on top of the statistics, all weighted, in float64."""
    place = summing_device(stats.device)
    shape = (1 + len(stats), *stats.shape[1:])
    sums = torch.empty(shape, dtype=widest_float(place), device=place)
    sums[0] = 1
    sums[1:] = stats.to(place)
    for factor in factors:
        if factor is not None:
            sums *= to_device(factor, place)
    return sums if keep is None else sums.masked_fill_(~to_device(keep, place), 0)


def item_sums(
    stats: Tensor, keep: Tensor | None, positions: int, weights: Tensor | None = None
) -> Tensor:
    """Return the sums of (F, rows) statistics over each item's rows that count, (1 + F, items)."""
    sums = _weighted(stats, keep, weights)
    return sums if positions == 1 else sums.view(len(sums), -1, positions).sum(dim=2)


def merge_equal(sums: Tensor, *keys: Tensor) -> tuple[Tensor, Tensor]:
    """Add up the columns of (F, M) sums whose keys are equal, and return them with their last key.

    The result has M columns too, and is padded with zeros, so that it needs no sync.
    """
    keys = tuple(to_device(key, sums.device) for key in keys)
    order, numbers = runs(*keys)
    merged = sum_by(sums.index_select(1, order), numbers, len(order))
    return merged, torch.zeros_like(order).scatter_(0, numbers, keys[-1].index_select(0, order))


def as_means(sums: Tensor) -> Tensor:
    """Divide (1 + F, M) sums by their masses. A column with no mass stays 0."""
    masses = sums.narrow(0, 0, 1)
    return sums / torch.where(masses > 0, masses, 1)


def class_sums(
    stats: Tensor, truth: WeightedTruth, positions: int, classes: int, weights: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """Add up (F, rows, m) statistics of points within each item and class.

    Returns the sums, (1 + F, items, width), and the class of each, (items, width). No item has
    two entries with mass for one class, and the width is at most `classes`.
    """
    count, _, points = stats.shape
    keep = None if truth.keep is None else truth.keep.unsqueeze(1)
    sums = _weighted(stats, keep, truth.weights, None if weights is None else weights.unsqueeze(1))
    if truth.weights is None and points > 1:
        sums /= points
    labels = to_device(truth.classes(), sums.device)
    width = positions * points
    if width == 1:
        return sums, labels
    items = labels.shape[0] // positions
    sums = sums.reshape(count + 1, items, width)
    labels = labels.reshape(items, width)
    if width >= classes:
        every = torch.arange(classes, device=labels.device).expand(items, classes)
        return sum_by(sums, labels, classes), every
    labels, order = labels.sort(dim=1, stable=True)
    class_starts = torch.searchsorted(labels.contiguous(), labels.contiguous())
    return sum_by(sums.gather(2, order.expand_as(sums)), class_starts, width), labels
