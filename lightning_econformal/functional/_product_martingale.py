"""The paper's product martingale with a constant bet, for all batches at once on their device.

Each factor depends on its own batch alone, so the path needs no loop. `martingale.py` has the same
formulas for one batch at a time, for a stream whose later batches have not come yet.
"""

import math

import torch
from torch import Tensor

from lightning_econformal._core.errors import InputError, check_number
from lightning_econformal._core.tensors import widest_float
from lightning_econformal.functional._martingale import LARGEST_EXPONENT, SMALLEST_FACTOR


def log_martingale(scores: Tensor, totals: Tensor, counts: Tensor, bet: float = 1.0) -> Tensor:
    """Return log M after each of T batches, shaped (T,), without reading a value on the host.

    M is the product of the factors 1 − λ + λE, where E = (n + 1) s / (total + s) is the e-value of
    a batch's test score s. If the rows of each batch are exchangeable given the earlier batches,
    the chance that M ever reaches 1/α is at most α. So each batch needs calibration rows of its
    own. The result is float64, or float32 on a device that has nothing wider.

    Args:
        scores: (T,) the score of each batch's test point. A negative one counts as 0.
        totals: (T,) the sum of each batch's calibration scores, with each negative one as 0.
        counts: (T,) the number n of those scores. A batch with none leaves M as it is.
        bet: λ, the share of M that is staked on each batch. The paper stakes all of it.

    Raises:
        InputError: if the three tensors differ in shape, or `bet` lies outside [0, 1].

    Examples:
        >>> scores, totals = torch.tensor([2.0, 1.0]), torch.tensor([2.0, 7.0])
        >>> log_martingale(scores, totals, torch.tensor([3, 3])).exp()
        tensor([2., 1.], dtype=torch.float64)
    """
    bet = check_number("bet", bet, 0, 1, bounds="[]")
    if scores.ndim != 1 or not scores.shape == totals.shape == counts.shape:
        shapes = ", ".join(str(tuple(values.shape)) for values in (scores, totals, counts))
        raise InputError(
            "Expected `scores`, `totals` and `counts` to have one entry for each batch, but they "
            f"are shaped {shapes}."
        )
    wide = widest_float(scores.device)
    scores = scores.to(wide).clamp(min=0)
    bag = totals.to(wide) + scores
    e_values = torch.where(bag == 0, 1, (counts + 1) * scores / bag)
    floor = max(SMALLEST_FACTOR, torch.finfo(wide).tiny)
    return (1 - bet + bet * e_values).clamp(min=floor).log().cumsum(dim=0)


def product_thresholds(
    path: Tensor, totals: Tensor, counts: Tensor, alpha: float, bet: float
) -> Tensor:
    """Return each batch's largest score that keeps M below 1/α, given `log_martingale`."""
    before = torch.cat([path.new_zeros(1), path])[:-1]
    size = (counts + 1).to(path.dtype)
    room = (-before).clamp(max=LARGEST_EXPONENT).exp() / alpha - (1 - bet)
    limit = room / bet
    exact = limit * totals / (size - limit)
    thresholds = torch.nextafter(exact, torch.full_like(exact, -math.inf)).clamp(min=0)
    # Each case overrides those above it.
    for applies, value in (
        (limit >= size, math.inf),
        (totals == 0, 0.0),
        ((totals == 0) & (limit <= 1), -math.inf),
        (room <= 0, -math.inf),
        ((counts == 0) | (room > bet * size), math.inf),
    ):
        thresholds = thresholds.masked_fill(applies, value)
    return thresholds
