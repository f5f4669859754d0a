"""All that prediction needs to know of the calibration examples."""

from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from lightning_econformal._core.tensors import (
    HOST,
    for_onnx,
    sort_columns,
    sum_by,
    to_device,
    to_host,
    widest_float,
)


@dataclass(frozen=True)
class CalibrationScores:
    """The sorted calibration scores and their sums, as `summarize` returns them.

    A *cell* is a part of the calibration that has a threshold of its own. Usually there is just
    one. There is a cell for each class if classes are calibrated separately, or for each column in
    regression. With `strata`, each stratum has that many cells, and a last, empty group of cells
    stands for any stratum that was never seen. G is the number of cells.

    Attributes:
        scores: (M, 1), sorted within each cell. In the paper's form for m annotators, (n, m).
        needed: shaped like `scores`: the size of the smallest top set, or the width of the
            narrowest interval, that holds the truth.
        counts: (G,) the examples of each cell.
        totals: (J, G) score sums, one for each e-value that is averaged.
        weights: (M,) each score's share of its example, or None if each is a whole example.
        lengths: (G,) with `weights`, the scores of each cell. Any past the last count nothing.
        squares: (G,) with `weights`, the sum over examples of their mean score squared.
        votes: (n, m) each annotator's scores, sorted within each cell, with NaN for a gap.
        surprises: (G,) the score sum of fixed-size sets by "tight_e".
        strata: (S,) the ids of the strata, rising.
        bands: (2, bands, G) for "banded_e", the misses of the top labels and the rows in each band.

    Examples:
        >>> summarize(torch.tensor([3.0, 1.0, 2.0])).scores.flatten()
        tensor([1., 2., 3.])
    """

    scores: Tensor
    needed: Tensor
    counts: Tensor
    totals: Tensor
    weights: Tensor | None = None
    lengths: Tensor | None = None
    squares: Tensor | None = None
    votes: Tensor | None = None
    surprises: Tensor | None = None
    strata: Tensor | None = None
    bands: Tensor | None = None

    @property
    def by_class(self) -> bool:
        return self.columns > 1

    @property
    def columns(self) -> int:
        """The cells of each stratum."""
        return len(self.counts) // (1 if self.strata is None else len(self.strata) + 1)

    def tensors(self) -> dict[str, Tensor]:
        present = {field.name: getattr(self, field.name) for field in fields(self)}
        return {name: values for name, values in present.items() if values is not None}

    def to(self, device: torch.device) -> "CalibrationScores":
        """Return the scores on `device`. Only a move to the host waits, and it waits once."""
        if device == HOST:
            return replace(self, **to_host(self.tensors()))
        return replace(self, **{k: to_device(v, device) for k, v in self.tensors().items()})

    def cell_lengths(self) -> Tensor:
        return self.counts if self.lengths is None else self.lengths

    def cells(self) -> Tensor:
        """Return the cell of each row of `scores`, or G past the last."""
        rows = torch.arange(len(self.scores), device=self.scores.device)
        return torch.searchsorted(self.cell_lengths().cumsum(dim=0), rows, right=True)

    def cell_sums(self, values: Tensor) -> Tensor:
        """Sum (M,) values, in the order of `scores` and by their weights, within each cell."""
        if self.weights is not None:
            values = torch.where(self.weights > 0, values * self.weights, 0)
        if len(self.counts) == 1:
            return values.sum().reshape(1)
        return sum_by(values, self.cells(), len(self.counts) + 1)[:-1]

    stratum_sums = cell_sums  # a released name


def stratum_index(known: Tensor, ids: Tensor) -> Tensor:
    """Return each id's place among the rising `known` ones, or their number if it is new."""
    if not len(known):
        return torch.zeros_like(ids)
    if for_onnx():
        places = (known < ids.unsqueeze(1)).sum(dim=1)
        return torch.where((known == ids.unsqueeze(1)).any(dim=1), places, len(known))
    places = torch.searchsorted(known, ids).clamp(max=len(known) - 1)
    return torch.where(known.index_select(0, places) == ids, places, len(known))


def for_rows(per_cell: Tensor, columns: int, index: Tensor | None) -> Tensor:
    """Return (..., G) values as (..., rows or 1, columns), by each row's `stratum_index`."""
    table = per_cell.reshape(*per_cell.shape[:-1], -1, columns)
    return table if index is None else table.index_select(-2, index)


def summarize(
    scores: Tensor,
    needed: Tensor | None = None,
    *,
    expected: Tensor | None = None,
    labels: Tensor | None = None,
    num_classes: int = 0,
) -> CalibrationScores:
    """Sort and sum the calibration scores.

    With m columns this is the paper's form for m annotators, whose e-value is the mean over the
    columns. That is an e-value only if an example's votes are independent draws from one
    distribution. `calibrate` assumes no such thing, and pools the votes within each example.

    Args:
        scores: (n,) or (n, m) scores of the true labels.
        needed: as in `CalibrationScores`. Without it, "rank_e" takes every row for a miss.
        expected: (n,) each row's expected score under its label distribution, to sum as T.
        labels: (n,) the true labels, to calibrate each of `num_classes` classes on its own.

    Examples:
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
        totals = summed.clamp(min=0).sum(0, dtype=wide).unsqueeze(1)
        return CalibrationScores(scores, sort_columns(needed), counts, totals)
    scores, needed = sort_within(scores, labels), sort_within(needed, labels)
    counts = sum_by(torch.ones_like(labels), labels, num_classes)
    totals = sum_by(scores.squeeze(1).clamp(min=0).to(wide), labels.sort().values, num_classes)
    return CalibrationScores(scores, needed, counts, totals.unsqueeze(0))


def sort_within(values: Tensor, cells: Tensor) -> Tensor:
    """Sort each column of (n, m) values by the rows' cell, and then by value."""
    ordered, by_value = values.sort(dim=0)
    by_cell = cells.unsqueeze(1).expand_as(values).gather(0, by_value).argsort(dim=0, stable=True)
    return ordered.gather(0, by_cell)


def relative_error(summary: CalibrationScores) -> Tensor:
    """Return the approximate standard error of each cell's score sum, as a share of that sum."""
    scores = summary.scores[:, 0].clamp(min=0).to(summary.totals.dtype)
    squares = summary.cell_sums(scores.square()) if summary.squares is None else summary.squares
    excess = squares / summary.cell_sums(scores).square() - 1 / summary.counts
    return excess.nan_to_num(0, 0, 0).clamp(min=0).sqrt()


Summary = CalibrationScores  # a released name
