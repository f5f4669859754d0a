"""The mean and variance of non-negative values, from exact sums."""

from typing import Any

import torch
from torch import Tensor

from lightning_econformal.functional.sums import exact_sums, read_sums
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.metrics._base import ConformalMetric
from lightning_econformal.metrics._sets import kept


def power_sums(values: Tensor, truth: WeightedTruth | None) -> Tensor:
    """The exact sums of 1, x and x² over the rows that count."""
    return exact_sums(kept(torch.stack([torch.ones_like(values), values, values.square()]), truth))


def mean_and_variance(sums: Tensor) -> tuple[Tensor, Tensor]:
    if not len(sums):
        nothing = torch.full((), torch.nan, device=sums.device)
        return nothing, nothing
    count, total, squares = read_sums(sums).unbind()
    mean = total / count
    return mean, (squares / count - mean.square()).clamp(min=0)


class Moments(ConformalMetric):
    sums: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_totals("sums")

    def update(self, values: Tensor, truth: WeightedTruth | None = None) -> None:
        self._grow("sums", power_sums(values, truth))

    def _value(self) -> tuple[Tensor, Tensor]:
        return mean_and_variance(self.sums)
