"""E-values, and the score threshold of each method at a level α."""

import math
from fractions import Fraction

import torch
from torch import Tensor

from lightning_econformal._errors import check_choice, check_number
from lightning_econformal.functional.summary import CalibrationScores, relative_error
from lightning_econformal.functional.tensors import largest_below, sort_columns

METHODS = ("e", "rank_e", "p")
_MAX_DENOMINATOR = 2**30
_BISECTIONS = 64


def exact_alpha(alpha: float) -> Fraction:
    """α as the fraction it stands for: 0.18 is 9/50. Any other float is rounded down."""
    alpha = check_number("alpha", alpha, 0, 1)
    simple = Fraction(alpha).limit_denominator(_MAX_DENOMINATOR)
    if float(simple) == alpha:
        return simple
    return Fraction(math.floor(alpha * _MAX_DENOMINATOR), _MAX_DENOMINATOR)


def rows_needed(alpha: float, method: str) -> int:
    """The fewest calibration rows with which a set can leave a label out."""
    inverse = 1 / (exact_alpha(alpha) or Fraction(alpha))
    return math.floor(inverse) if method == "e" else math.ceil(inverse) - 1


def guaranteed_coverage(alpha: float, method: str, votes: int = 1) -> float:
    """1 − α, except that pooling several votes by "p" guarantees only 1 − 2α."""
    factor = 2 if method == "p" and votes > 1 else 1
    return max(float(1 - factor * exact_alpha(alpha)), 0.0)


def e_values(scores: Tensor, totals: Tensor, counts: Tensor) -> Tensor:
    """The mean over annotators of E = (n + 1) s / (T + s), where 0/0 is 1.

    Args:
        scores: (N, K) candidates' scores s.
        totals: the sums T, as in `CalibrationScores`.
        counts: the row counts n, as in `CalibrationScores`.

    Example:
        >>> e_values(torch.tensor([[0.0, 2.0, 6.0]]), torch.tensor([[6.0]]), torch.tensor([3]))
        tensor([[0., 1., 2.]])
    """
    mean = torch.zeros_like(scores)
    for total in totals.to(scores.dtype).unbind():  # one annotator at a time: no (N, K, m) tensor
        bag = total + scores
        mean += torch.where(bag == 0, 1, scores / bag * (counts + 1))
    return mean / len(totals)


def threshold(
    summary: CalibrationScores, alpha: float, method: str = "e", *, shift: float = 0
) -> Tensor:
    """The t, shaped (G,), for which the set is {s ≤ t}. Infinity admits every label.

    Args:
        summary: from `summarize`.
        alpha: the level.
        method: "e", "rank_e" or "p".
        shift: move t by about this many of its standard errors, to measure how much a result
            owes to the draw of the calibration rows. A shifted t has no guarantee.

    Example:
        >>> from lightning_econformal.functional import summarize
        >>> threshold(summarize(torch.arange(1.0, 10.0)), 0.7, "p")
        tensor([3.])
    """
    check_choice("method", method, METHODS)
    level = exact_alpha(alpha)
    if method == "e":
        bound = _e_bound(summary, level)
        if shift:
            bound = bound * (shift * relative_error(summary)).exp()
        # A score of 0 has E <= 1, so it is in the set even when T = 0.
        return largest_below(bound, summary.scores.dtype).clamp(min=0)
    if method == "p" and summary.scores.shape[1] > 1:
        pooled = sort_columns(summary.scores.reshape(-1, 1))
        return _order_statistic(pooled, summary.counts, level, summary.scores.shape[1], shift)
    return _order_statistic(summary.scores, summary.counts, level, 1, shift)


def prediction_sets(
    scores: Tensor, summary: CalibrationScores, alpha: float, method: str = "e"
) -> Tensor:
    """The bool sets, (N, K), of the candidates' `scores`."""
    return scores <= threshold(summary, alpha, method)


def _e_bound(summary: CalibrationScores, level: Fraction) -> Tensor:
    """Solve mean E(s) = 1/α. For one annotator, s = T / ((n + 1)α − 1)."""
    totals, bag = summary.totals, summary.counts + 1
    excess = bag * level.numerator - level.denominator
    roots = totals * level.denominator / excess.clamp(min=1)
    low, high = roots.amin(dim=0), roots.amax(dim=0)
    for _ in range(_BISECTIONS if len(totals) > 1 else 0):
        middle = (low + high) / 2
        inside = (middle / (totals + middle)).mean(dim=0) * bag * float(level) < 1
        low, high = torch.where(inside, middle, low), torch.where(inside, high, middle)
    # At (n + 1)α = 1 only E = n + 1 is left out, and that needs T = 0.
    everything = (excess < 0) | ((excess == 0) & (totals.amax(dim=0) > 0))
    return torch.where(everything, torch.inf, high)


def _order_statistic(
    scores: Tensor, counts: Tensor, level: Fraction, pooled: int, shift: float
) -> Tensor:
    """The ⌈pooled (1 − α)(n + 1)⌉-th smallest score of each stratum, at its largest column."""
    if len(scores) == 0:
        return scores.new_full(counts.shape, torch.inf)
    bag, available = (counts + 1) * pooled, counts * pooled
    rank = bag - bag * level.numerator // level.denominator
    too_few = rank > available
    if shift:
        spread = (counts * float(level * (1 - level))).sqrt() * pooled
        rank = torch.minimum(rank + (shift * spread).round().long(), available).clamp(min=1)
    rows = (available.cumsum(dim=0) - available + rank - 1).clamp(max=len(scores) - 1)
    return torch.where(too_few, torch.inf, scores.index_select(0, rows).amax(dim=1))
