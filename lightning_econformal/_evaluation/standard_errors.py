"""Approximate standard errors, over the draw of both calibration and evaluation examples."""

import math

import torch
from torch import Tensor

from lightning_econformal._core.methods import FIXED_SIZE_METHODS, METHODS
from lightning_econformal._core.tensors import HOST
from lightning_econformal._evaluation.example_means import Means, Moments
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._scoring.settings import SetSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._fixed_size import top_set_misses
from lightning_econformal.functional._summary import (
    CalibrationScores,
    relative_error,
    stratum_index,
)
from lightning_econformal.report._fields import Precision

# By class, the number of examples in each class varies too, which moving a threshold leaves out.
_BY_CLASS_ALLOWANCE = 1.35
# With even coverage, the draw of the fitting rows moves the sizes too.
_EVEN_ALLOWANCE = 1.5


def variance_share(method: str, moments: Moments) -> float:
    """Return the variance of an example's covered share, relative to that of a single label.

    The result is 1 for single labels, and less where an example's many labels average out. It
    errs upwards, because a small sample can miss the rare examples that are badly covered.
    """
    mean, variance = moments.mean[f"covered_{method}"], moments.variance[f"covered_{method}"]
    if not 1e-9 < mean < 1 - 1e-9:
        return 1.0
    share = variance / (mean * (1 - mean))
    return min(share * (1 + 3 / math.sqrt(moments.count)) + 1 / moments.count, 1.0)


def rank_scale(method: str, moments: Moments) -> float:
    """Return the factor that scales the calibration error of a rank-based threshold.

    `threshold(shift=...)` moves the rank by a binomial standard error, as if each example had one
    label. Examples with many labels vary less. Method "e" uses no ranks, so its factor is 1.
    """
    return math.sqrt(variance_share("p", moments)) if METHODS[method].by_ranks else 1.0


def cell_shares(summary: CalibrationScores, means: Means) -> Tensor:
    """Return each cell's share of the evaluated examples, (G,)."""
    shares = _stratum_shares(summary, means).unsqueeze(1).repeat(1, summary.columns)
    if summary.by_class and means.by_class is not None:
        shares *= means.by_class[0, 0]
    return (shares / shares.sum()).flatten()


def _stratum_shares(summary: CalibrationScores, means: Means) -> Tensor:
    """Return the share of the evaluated examples in each stratum that has thresholds of its own."""
    shares = torch.ones(len(summary.counts) // summary.columns, dtype=torch.float64, device=HOST)
    if summary.strata is not None and means.strata is not None and means.by_stratum is not None:
        places = stratum_index(summary.strata, means.strata)
        shares = torch.zeros_like(shares).index_add_(0, places, means.by_stratum[0])
    return shares / shares.sum()


def size_error(
    method: str, settings: EvaluationSettings, state: CalibrationState, means: Means, spread: float
) -> float:
    """Return the error of a mean size. One standard error of the threshold moves it by `spread`."""
    spread *= rank_scale(method, means.moments)
    from_rare_classes = 0.0
    if settings.scoring.class_conditional:
        spread *= _BY_CLASS_ALLOWANCE
        needed = state.rows_needed(settings.sets.alpha, method)
        from_rare_classes = _rare_class_error(state.on(HOST), means, needed)
    elif state.even is not None:
        spread *= _EVEN_ALLOWANCE
    return math.hypot(spread, from_rare_classes, means.moments.error(f"size_{method}"))


def _rare_class_error(summary: CalibrationScores, means: Means, needed: int) -> float:
    """Return the error that a mean size owes to classes with about the `needed` examples.

    A class with fewer is in every set, so one example more or less can move the mean size by up to
    a whole label. A class's count in another draw is taken to be Poisson.
    """
    counts = summary.counts.double()
    has_enough = torch.special.gammainc(torch.full_like(counts, needed), counts)
    largest_moves = _stratum_shares(summary, means).repeat_interleave(summary.columns)
    return math.sqrt(float((has_enough * (1 - has_enough) * largest_moves.square()).sum()))


def precision(
    settings: EvaluationSettings, state: CalibrationState, means: Means, classical_size_error: float
) -> Precision:
    """Return what the gate needs to allow for chance."""
    summary = state.ranked_scores(HOST)
    # The n of one threshold that would scatter the coverage as much as the cells' own do together.
    rows = 1 / float((cell_shares(summary, means).square() / (summary.counts + 2)).sum()) - 2
    if not state.settings.task_rules.has_classes:  # every column has the same examples
        rows = min(rows, float(summary.counts.max()))
    return Precision(
        variance_shares=[variance_share(method, means.moments) for method in settings.methods],
        calibration_rows=round(rows, 6),
        classical_size_error=classical_size_error,
    )


def e_value_error(state: CalibrationState, means: Means) -> float:
    """Return the error of the true labels' mean e-value."""
    summary = state.ranked_scores(HOST)
    moments = means.moments
    n = state.n
    shares = cell_shares(summary, means)
    mean, variance = moments.mean["e_value"], moments.variance["e_value"]
    from_calibration = mean * float((relative_error(summary) * shares).norm())
    # Few calibration examples can miss a heavy tail that the evaluated ones show.
    inverse_n = max(float((shares.square() / summary.counts.clamp(min=1)).sum()), 1 / max(n, 1))
    return math.hypot(
        max(from_calibration, math.sqrt(variance * inverse_n)), moments.error("e_value")
    )


def alpha_tilde_error(sets: SetSettings, summary: CalibrationScores, moments: Moments) -> float:
    """Return the error of the mean α̃."""
    assert sets.max_size is not None
    mean = moments.mean["alpha_tilde"]
    counts = summary.counts
    kind = FIXED_SIZE_METHODS[sets.fixed_size_method]
    if kind.by_score:
        # α̃ is nearly proportional to T. Among cells, the least certain are taken to set it.
        errors = relative_error(summary)
        shares = (errors.square() / errors.square().sum()).nan_to_num(0)
        from_calibration = mean * float((shares * errors).norm())
    elif kind.by_band:  # the mean is about the miss rate of all the rows
        from_calibration = math.sqrt(max(mean * (1 - mean), 0) / (int(counts.sum()) + 1))
    elif kind.by_confidence:
        # Its sum has a term for each miss, and the terms differ widely.
        from_calibration = (
            mean * 2 / math.sqrt(float(top_set_misses(summary, sets.max_size).min()) + 1)
        )
    else:
        seen = counts if summary.strata is None else counts[: -summary.columns]
        fewest = int(seen.min()) if len(seen) else 0
        from_calibration = math.sqrt(max(mean * (1 - mean), 0) / (fewest + 1))
    return math.hypot(from_calibration, moments.error("alpha_tilde"))
