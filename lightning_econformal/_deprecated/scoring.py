"""Released functions on scores and methods that the package no longer uses."""

from fractions import Fraction
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.errors import check_choice
from lightning_econformal._core.methods import DEFAULT_LEVELS, exact_alpha, method_named
from lightning_econformal._scoring.acceptance.overall import ErrorLimit
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.pooling import ItemScores, pool, score_items
from lightning_econformal._scoring.settings import ScoreSettings, SetSettings
from lightning_econformal._scoring.tasks import classification
from lightning_econformal._scoring.tasks.base import BatchScores
from lightning_econformal._scoring.value_checks import InputFaults

summarize_rows = pool
METHODS = ("e", "rank_e", "p", "tight_e")
ALL_METHODS = (*METHODS, "pac")


def calibration_rows(
    examples: Examples,
    settings: ScoreSettings,
    tight_size: int | None,
    seed: int,
    *,
    accepts: bool = False,
) -> tuple[ItemScores, InputFaults]:
    """Return what calibration keeps of these items, and their value checks."""
    # What a rule keeps of a batch does not depend on its limit.
    accepting = ErrorLimit(max_error=0.5, confidence=0.5) if accepts else None
    return score_items(examples, settings, tight_size, seed, accepting=accepting)


def score_outputs(
    outputs: Tensor,
    settings: ScoreSettings,
    dtype: torch.dtype | None = None,
    *,
    outwards: bool = True,
) -> BatchScores:
    """Return the scores of (rows, K) outputs.

    Args:
        outputs: logits, probabilities or predictions, as `settings` says.
        settings: from `make_settings`.
        dtype: of the scores. The default is that of the outputs, or float32 if that is wider.
            Real-valued predictions are never narrowed.
        outwards: round the ends of intervals outwards, and not to the nearest float.
    """
    return settings.task_rules.score(outputs, settings, dtype, outwards)


def set_sizes(scored: BatchScores, thresholds: Tensor) -> Tensor:
    """Return the size or width of each row's set at its own float64 threshold, on the host."""
    return scored.sizes_on_host(thresholds)


def top_labels(outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Return each row's likeliest label, (rows, 1)."""
    return classification.top_labels(outputs, settings.inputs)


def with_top_label(sets: Tensor, outputs: Tensor, settings: ScoreSettings) -> Tensor:
    """Give each empty set the model's top label. Adding labels keeps every guarantee."""
    if not settings.task_rules.has_classes:
        return sets
    return classification.with_label(sets, top_labels(outputs, settings))


def input_kind_findings(outputs: Tensor, settings: ScoreSettings) -> InputFaults:
    """Return whether the first rows of outputs that are read as logits look like probabilities."""
    return settings.task_rules.input_kind_checks(outputs, settings)


def fixed_size_method(method: str) -> str:
    """Return the method of fixed-size sets: `method` itself, or "rank_e" for a classical one."""
    return method_named(method).fixed_size


def guaranteed_coverage(alpha: float, method: str, votes: int = 1) -> float:
    """Return 1 − α, which holds for every method and any number of `votes`.

    Examples:
        >>> guaranteed_coverage(0.1, "p")
        0.9
    """
    check_choice("method", method, ALL_METHODS)
    return float(1 - exact_alpha(alpha))


def rows_needed(alpha: float, method: str, levels: tuple[float, ...] = DEFAULT_LEVELS) -> int:
    """Return the fewest calibration examples with which a set can leave a label out."""
    return method_named(method).rows_needed(alpha, levels)


def classical_level(alpha: float, method: str, levels: tuple[float, ...]) -> Fraction:
    """Return the level of the classical set that `method` gives."""
    return method_named(method).level(alpha, levels)


class Reported:
    """What a calibration of 0.4.0 pickled its report's choices as."""

    def __new__(cls, *choices: Any) -> Any:
        alpha, method, keep_top, max_size, fixed_size_method, grid = choices
        return SetSettings(
            alpha, method, max_size, fixed_size_method, grid and tuple(grid), keep_top
        )
