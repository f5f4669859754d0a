"""Pure tensor mathematics. It knows no Lightning and keeps no state."""

from typing import TYPE_CHECKING

from lightning_econformal._core.exports import lazy_names
from lightning_econformal.functional._fixed_size import (
    PAPER_GRID,
    approximate_coverage_bound,
    approximate_sub_gaussian_bound,
    fixed_size_sets,
    make_grid,
    post_hoc_ratio,
    rank_alpha_tilde,
    top_sets,
)
from lightning_econformal.functional._levels import e_values, p_values, prediction_sets, threshold
from lightning_econformal.functional._product_martingale import log_martingale
from lightning_econformal.functional._scores import (
    APS,
    LAC,
    RAPS,
    AbsoluteResidual,
    CrossEntropy,
    InversePower,
    Margin,
    NormalizedResidual,
    Quantile,
    Score,
)
from lightning_econformal.functional._summary import CalibrationScores, Summary, summarize

if TYPE_CHECKING:
    from lightning_econformal._scoring.label_scores import label_scores

__all__ = [
    "APS",
    "LAC",
    "PAPER_GRID",
    "RAPS",
    "AbsoluteResidual",
    "CalibrationScores",
    "CrossEntropy",
    "InversePower",
    "Margin",
    "NormalizedResidual",
    "Quantile",
    "Score",
    "Summary",
    "approximate_coverage_bound",
    "approximate_sub_gaussian_bound",
    "e_values",
    "fixed_size_sets",
    "label_scores",
    "log_martingale",
    "make_grid",
    "p_values",
    "post_hoc_ratio",
    "prediction_sets",
    "rank_alpha_tilde",
    "summarize",
    "threshold",
    "top_sets",
]

# It reads outputs as the tasks do, and those are built on this package.
__getattr__ = lazy_names(__name__, {"label_scores": "_scoring.label_scores"})
