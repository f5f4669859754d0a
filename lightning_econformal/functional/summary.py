"""All that prediction needs to know of the calibration rows."""

from dataclasses import dataclass

import torch
from torch import Tensor

from lightning_econformal.functional.tensors import sort_columns, to_device, widest_float


@dataclass(frozen=True)
class CalibrationScores:
    """Calibration scores in a form that does not depend on the order of the rows.

    There are G strata: one, or one for each class under class-conditional calibration.

    Attributes:
        scores: (n, m) for m annotators. Each column is sorted within each stratum.
        needed: (n, m) the size of the smallest top set, or the width of the narrowest
            interval, that holds the truth. Sorted in the same way.
        counts: (G,) the rows of each stratum.
        totals: (J, G) score sums, one for each e-value that is averaged.
    """

    scores: Tensor
    needed: Tensor
    counts: Tensor
    totals: Tensor

    @property
    def by_class(self) -> bool:
        return len(self.counts) > 1

    def to(self, device: torch.device) -> "CalibrationScores":
        return CalibrationScores(*(to_device(values, device) for values in vars(self).values()))

    def stratum_sums(self, values: Tensor) -> Tensor:
        """Sum (n,) values, in the order of `scores`, within each stratum."""
        strata = torch.repeat_interleave(self.counts, output_size=len(values))
        return _sum_by(values, strata, len(self.counts))


def _sum_by(values: Tensor, strata: Tensor, count: int) -> Tensor:
    if count == 1:
        return values.sum().reshape(1)
    return values.new_zeros(count).index_add_(0, strata, values)


def summarize(
    scores: Tensor,
    needed: Tensor | None = None,
    *,
    expected: Tensor | None = None,
    labels: Tensor | None = None,
    num_classes: int = 0,
) -> CalibrationScores:
    """Sort and sum the calibration scores.

    Args:
        scores: (n,) or (n, m) non-negative scores of the true labels.
        needed: as in `CalibrationScores`. Without it, "rank_e" takes every row for a miss.
        expected: (n,) each row's expected score under its label distribution. Their sum stands in
            for T, which is valid by Jensen's inequality since the e-value is convex in T.
        labels: (n,) the true labels, to calibrate each of `num_classes` classes on its own.

    Example:
        >>> summarize(torch.tensor([3.0, 1.0, 2.0])).totals
        tensor([[6.]], dtype=torch.float64)
    """
    scores = scores.unsqueeze(1) if scores.ndim == 1 else scores
    needed = torch.full_like(scores, torch.inf) if needed is None else needed.reshape(scores.shape)
    wide = widest_float(scores.device)
    if labels is None:
        scores = sort_columns(scores)
        summed = scores if expected is None else sort_columns(expected.unsqueeze(1))
        counts = torch.full((1,), len(scores), device=scores.device)
        return CalibrationScores(
            scores, sort_columns(needed), counts, summed.sum(0, dtype=wide).unsqueeze(1)
        )
    scores, needed = _sort_by_class(scores, labels), _sort_by_class(needed, labels)
    counts = _sum_by(torch.ones_like(labels), labels, num_classes)
    totals = _sum_by(scores.squeeze(1).to(wide), labels.sort().values, num_classes)
    return CalibrationScores(scores, needed, counts, totals.unsqueeze(0))


def _sort_by_class(values: Tensor, labels: Tensor) -> Tensor:
    by_value = values.squeeze(1).argsort()
    return values[by_value[labels[by_value].argsort(stable=True)]]


def relative_error(summary: CalibrationScores) -> Tensor:
    """The approximate standard error of each stratum's score sum, as a share of that sum."""
    scores = summary.scores[:, 0].to(summary.totals.dtype)
    sums, squares = summary.stratum_sums(scores), summary.stratum_sums(scores.square())
    return (squares / sums.square() - 1 / summary.counts).nan_to_num(0, 0, 0).clamp(min=0).sqrt()


Summary = CalibrationScores  # a released name
