"""A batch's sets of a fixed size: their α̃, and what they hold, with no set built unless asked."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from lightning_econformal.functional.fixed_size import Grid, e_level
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scored import BatchScores, ClassScores, Residuals
from lightning_econformal.functional.tensors import smallest


class FixedSizeParams(NamedTuple):
    """What a calibration gives to fixed-size sets. Tensors end in (rows or 1, columns).

    Attributes:
        totals: the method's sums T: of scores, of misses of the top set, or of surprises.
        counts: the examples behind each.
        grid: with thresholds on scores if the calibration has one cell, else on e-values.
        one_cell: whether it has.
    """

    method: str
    max_size: float
    totals: Tensor
    counts: Tensor
    grid: Grid | None
    one_cell: bool


class FixedSizeSets(NamedTuple):
    """`alpha_tilde` is (rows, 1), or for regression (rows, D)."""

    alpha_tilde: Tensor
    sizes: Tensor
    holds: Callable[[Tensor], Tensor]
    build: Callable[[], Tensor]


def limit_size(scored: BatchScores, rule: FixedSizeParams) -> FixedSizeSets:
    if isinstance(scored, Residuals):
        return _intervals(scored, rule)
    assert isinstance(scored, ClassScores)
    if rule.max_size >= scored.num_classes:
        zeros = torch.zeros_like(scored.likeliest(1))
        return FixedSizeSets(
            zeros,
            zeros.squeeze(1) + scored.num_classes,
            lambda points: torch.ones_like(points, dtype=torch.bool),
            lambda: torch.ones_like(scored.unlikelihood(), dtype=torch.bool),
        )
    return _e_sets(scored, rule) if rule.method == "e" else _top_sets(scored, rule)


def _rank_level(rule: FixedSizeParams) -> Tensor:
    """(misses + 1) / (n + 1), at the worst class."""
    return ((rule.totals.squeeze(0) + 1) / (rule.counts + 1)).amax(dim=1, keepdim=True)


def _top_sets(scored: ClassScores, rule: FixedSizeParams) -> FixedSizeSets:
    """The model's likeliest labels. Ties at the edge all stay out."""
    size = int(rule.max_size)
    likeliest = scored.likeliest(size + 1)
    cut = likeliest.narrow(1, size, 1)
    if rule.method == "rank_e":
        alpha_tilde = _rank_level(rule).to(cut.dtype).expand_as(cut)
    else:
        values = e_values(scored.confidence(size), rule.totals, rule.counts)
        alpha_tilde = 1 / values.amin(dim=1, keepdim=True)
    return FixedSizeSets(
        alpha_tilde,
        (likeliest < cut).sum(dim=1),
        lambda points: scored.unlikelihood(points) < cut,
        lambda: scored.unlikelihood() < cut,
    )


def _e_sets(scored: ClassScores, rule: FixedSizeParams) -> FixedSizeSets:
    size = int(rule.max_size)
    if rule.counts.shape[-1] > 1 or (rule.grid is not None and not rule.one_cell):
        # Each cell has its own n and T, so only their e-values can be compared.
        keys = e_values(scored.all(), rule.totals, rule.counts)
        lowest = smallest(keys, size + 1)
        cut = lowest.narrow(1, size, 1)
        alpha_tilde, inside = e_level(cut, cut, rule.grid)
        return FixedSizeSets(
            alpha_tilde,
            inside(lowest).sum(dim=1),
            lambda points: inside(keys.gather(1, points)),
            lambda: inside(keys),
        )
    lowest = scored.lowest_scores(size + 1)
    cut = lowest.narrow(1, size, 1)
    alpha_tilde, inside = e_level(cut, e_values(cut, rule.totals, rule.counts), rule.grid)
    return FixedSizeSets(
        alpha_tilde,
        inside(lowest).sum(dim=1),
        lambda points: inside(scored.at(points)),
        lambda: inside(scored.all()),
    )


def _intervals(scored: Residuals, rule: FixedSizeParams) -> FixedSizeSets:
    margin = rule.max_size / 2 - scored.half_gap
    if rule.method == "rank_e":
        alpha_tilde = ((rule.totals.squeeze(0) + 1) / (rule.counts + 1)).to(margin.dtype)
    else:
        # Quantiles that lie too far apart leave out scores of 0, whose E is 0 or, at T = 0, 1.
        cut = margin / scored.scale
        alpha_tilde = 1 / e_values(cut, rule.totals, rule.counts)
        if rule.grid is not None:
            alpha_tilde = _on_grid(alpha_tilde, rule.grid)
            excess = (rule.counts + 1) * alpha_tilde - 1
            if len(rule.totals) == 1:
                widest = rule.totals.squeeze(0).to(cut.dtype) / excess * scored.scale
                narrower = (excess > 0) & (alpha_tilde <= rule.grid.levels.amax())
                margin = torch.where(narrower, torch.minimum(margin, widest), margin)
    intervals = scored.widened(margin)
    lower, upper = intervals.unbind(dim=-1)
    return FixedSizeSets(
        alpha_tilde.expand_as(lower),
        (2 * (scored.half_gap + margin)).mean(dim=1),
        lambda points: (lower <= points) & (points <= upper),
        lambda: intervals,
    )


def _on_grid(alpha_tilde: Tensor, grid: Grid) -> Tensor:
    above = torch.where(grid.levels >= alpha_tilde.unsqueeze(-1), grid.levels, torch.inf).amin(-1)
    return torch.where(above.isfinite(), above, alpha_tilde)
