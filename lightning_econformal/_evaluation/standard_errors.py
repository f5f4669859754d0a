"""Approximate standard errors, over the draw of both calibration and evaluation examples."""

import math

import torch
from torch import Tensor

from lightning_econformal._evaluation.collectors.curve import CurveStats
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.totals import FoldedTotals
from lightning_econformal.functional.fixed_size import top_set_misses
from lightning_econformal.functional.settings import SetSettings
from lightning_econformal.functional.summary import CalibrationScores, relative_error, stratum_index
from lightning_econformal.report.fields import Precision

# By class, the number of examples in each class varies too, which moving a threshold leaves out.
_BY_CLASS_ALLOWANCE = 1.35


class Moments:
    """Each figure's mean and variance over the evaluated examples."""

    def __init__(self, names: list[str], sums: Tensor) -> None:
        self.count = round(float(sums[0, 0]))
        means, squares = (sums / self.count).tolist()
        self.mean = dict(zip(names, means, strict=True))
        spreads = (
            max(square - mean * mean, 0.0) for mean, square in zip(means, squares, strict=True)
        )
        self.variance = dict(zip(names, spreads, strict=True))

    def error(self, name: str) -> float:
        return math.sqrt(self.variance[name] / max(self.count - 1, 1))


def variance_share(method: str, moments: Moments) -> float:
    """The variance of an example's covered share, as a share of a single label's at that coverage.

    It is 1 for single labels, and less where an example's many labels average out. It errs
    upwards, since few examples can miss the rare bad ones.
    """
    mean, variance = moments.mean[f"covered_{method}"], moments.variance[f"covered_{method}"]
    if not 1e-9 < mean < 1 - 1e-9:
        return 1.0
    share = variance / (mean * (1 - mean))
    return min(share * (1 + 3 / math.sqrt(moments.count)) + 1 / moments.count, 1.0)


def rank_scale(method: str, moments: Moments) -> float:
    """A rank is moved by a single label's standard error, which this corrects."""
    return 1.0 if method == "e" else math.sqrt(variance_share("p", moments))


def cell_shares(summary: CalibrationScores, totals: FoldedTotals) -> Tensor:
    """Each cell's share of the evaluated examples, which may not be its share of the others."""
    shares = torch.ones(
        len(summary.counts) // summary.columns, summary.columns, dtype=torch.float64
    )
    if summary.by_class and totals.by_class is not None:
        shares *= totals.by_class[0, 0]
    if summary.strata is not None and totals.strata is not None and totals.by_stratum is not None:
        places = stratum_index(summary.strata, totals.strata)
        shares *= (
            shares.new_zeros(len(shares)).index_add_(0, places, totals.by_stratum[0]).unsqueeze(1)
        )
    return (shares / shares.sum()).flatten()


def size_error(
    method: str, settings: EvaluationSettings, moments: Moments, sampled: CurveStats
) -> float:
    spread = sampled.size_spread[method] * rank_scale(method, moments)
    spread *= _BY_CLASS_ALLOWANCE if settings.scoring.class_conditional else 1
    return math.hypot(spread, moments.error(f"size_{method}"))


def precision(
    settings: EvaluationSettings,
    summary: CalibrationScores,
    shares: Tensor,
    moments: Moments,
    sampled: CurveStats,
) -> Precision:
    # The n of one threshold that would scatter the coverage as much as the cells' own do together.
    rows = 1 / float((shares.square() / (summary.counts + 2)).sum()) - 2
    rows = min(rows, float(summary.counts.max())) if settings.scoring.regression else rows
    return Precision(
        variance_shares=[variance_share(method, moments) for method in settings.methods],
        calibration_rows=round(rows, 6),
        classical_size_error=size_error("p", settings, moments, sampled),
    )


def e_value_error(summary: CalibrationScores, shares: Tensor, moments: Moments, n: int) -> float:
    mean, variance = moments.mean["e_value"], moments.variance["e_value"]
    from_calibration = mean * float((relative_error(summary) * shares).norm())
    # Few calibration examples can miss a heavy tail that the evaluated ones show.
    inverse_n = max(float((shares.square() / summary.counts.clamp(min=1)).sum()), 1 / max(n, 1))
    return math.hypot(
        max(from_calibration, math.sqrt(variance * inverse_n)), moments.error("e_value")
    )


def alpha_tilde_error(sets: SetSettings, summary: CalibrationScores, moments: Moments) -> float:
    assert sets.max_size is not None
    mean, counts = moments.mean["alpha_tilde"], summary.counts
    if sets.fixed_size_method == "e":
        # α̃ is nearly proportional to T. Among cells, the least certain are taken to set it.
        errors = relative_error(summary)
        shares = (errors.square() / errors.square().sum()).nan_to_num(0)
        from_calibration = mean * float((shares * errors).norm())
    elif sets.fixed_size_method == "tight_e":
        # Its sum has a term for each miss, and the terms differ widely.
        from_calibration = (
            mean * 2 / math.sqrt(float(top_set_misses(summary, sets.max_size).min()) + 1)
        )
    else:
        seen = counts if summary.strata is None else counts[: -summary.columns]
        fewest = int(seen.min()) if len(seen) else 0
        from_calibration = math.sqrt(max(mean * (1 - mean), 0) / (fewest + 1))
    return math.hypot(from_calibration, moments.error("alpha_tilde"))
