"""The distribution of the data-dependent level α̃, and the ratio that is guaranteed."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError, check_number
from lightning_econformal.functional.fixed_size import miss_ratios
from lightning_econformal.functional.sums import ratio
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import as_tensor, tally, to_device
from lightning_econformal.metrics._base import figure_and_axes
from lightning_econformal.metrics._moments import mean_and_variance, power_sums
from lightning_econformal.metrics._sets import SetMetric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BINS = 1000
_QUANTILES = {"q05": 0.05, "median": 0.5, "q95": 0.95}


class AlphaTilde(SetMetric):
    """Summarise the α̃ of fixed-size sets, in memory that does not grow with the rows.

    `update` takes `alpha_tilde` (N,), bool `sets` (N, K) and a `target` (N,). The arguments are
    those of `Coverage`. `compute` gives a dict:

    - "mean", of α̃;
    - "q05", "median" and "q95", as `quantile` gives them;
    - "ratio", the mean of 1{miss} / α̃, whose expectation is guaranteed to be at most 1;
    - "no_guarantee", the share of rows with α̃ ≥ 1.

    Example:
        >>> sets = torch.tensor([[True, False], [True, False]])
        >>> result = AlphaTilde()(torch.tensor([0.1, 0.5]), sets, torch.tensor([0, 1]))
        >>> result["mean"], result["ratio"]
        (tensor(0.3000), tensor(1.))
    """

    higher_is_better = False
    counts: Tensor
    level_sums: Tensor
    ratio_sums: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._add_totals("counts", "level_sums", "ratio_sums")

    def update(self, alpha_tilde: Any, sets: Any, target: Any) -> None:
        sets = as_tensor(sets, "sets")
        levels = to_device(as_tensor(alpha_tilde, "alpha_tilde").float().flatten(), sets.device)
        if sets.ndim < 2 or len(levels) * sets.shape[1] != sets.numel():
            raise InputError(
                f"Expected one `alpha_tilde` for each set, but got {len(levels)} values and "
                f"`sets` shaped {tuple(sets.shape)}."
            )
        checked = isinstance(target, WeightedTruth)
        faults = {} if checked else {"bad_alpha_tilde": ~(levels >= 0).all()}
        sets, truth = self._read_labelled(sets, target, **faults)
        # A level on an edge, such as a grid's, goes to the bin below it despite rounding.
        bins = (levels.nan_to_num(1).clamp(0, 1) * BINS - 1e-3).long().clamp(max=BINS - 1)
        bins = torch.where(levels >= 1, BINS, bins)
        self._grow("counts", tally(bins, BINS + 1, truth.keep))
        self._grow("level_sums", power_sums(levels, truth))
        self._grow("ratio_sums", power_sums(miss_ratios(truth.covered(sets), levels), truth))

    def _value(self) -> dict[str, Tensor]:
        return {
            "mean": mean_and_variance(self.level_sums)[0].float(),
            **{name: self._quantile(share) for name, share in _QUANTILES.items()},
            "ratio": mean_and_variance(self.ratio_sums)[0].float(),
            "no_guarantee": ratio(self.counts[BINS:].sum(), self.counts.sum()).float(),
        }

    def _quantile(self, share: float) -> Tensor:
        reached = ratio(self.counts.cumsum(dim=0), self.counts.sum())
        below = ((reached < share) | (reached == 0)).sum()
        return torch.where(self.counts.any(), (below + 1).clamp(max=BINS) / BINS, torch.nan).float()

    def quantile(self, shares: float | Sequence[float]) -> Tensor:
        """Quantiles of α̃, rounded up to a multiple of 0.001. A result of 1 means 1 or more."""
        wanted = as_tensor(shares, "shares")
        listed = [check_number("shares", s, 0, 1, bounds="[]") for s in wanted.flatten().tolist()]
        with self._everywhere():
            self.check()
            return torch.stack([self._quantile(share) for share in listed]).reshape(wanted.shape)

    def histogram(self) -> Tensor:
        """1,001 counts: bin i holds i/1000 < α̃ ≤ (i + 1)/1000, and the last holds α̃ ≥ 1."""
        with self._everywhere():
            self.check()
            return self.counts.clone() if len(self.counts) else self.counts.new_zeros(BINS + 1)

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw the histogram, or the given results over time. Returns the figure and the axes."""
        if val is not None:
            return self._plot(val, ax)
        counts = self.histogram().cpu()
        shown = int(counts.nonzero().max()) + 1 if counts.any() else 1
        figure, ax = figure_and_axes(ax)
        ax.stairs(counts[:shown].numpy(), (torch.arange(shown + 1) / BINS).numpy(), fill=True)
        ax.set(xlabel=r"$\tilde\alpha$", ylabel="rows")
        return figure, ax
