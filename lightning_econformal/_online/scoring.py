"""Score forecasts for the tracker, with one column for each step, and turn thresholds into sets."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError, check_whole
from lightning_econformal._online.tracker import Floats
from lightning_econformal.calibration._sets import shaped_like
from lightning_econformal.functional._examples import new_examples
from lightning_econformal.functional._scored_batch import score_batch
from lightning_econformal.functional.scores import NormalizedResidual, Quantile, side_of
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import flatten_rows
from lightning_econformal.functional.tensors import from_host

# Quantiles that meet would give a scale of 0, so half their gap counts as at least this share of
# the reference rows' mean.
_SMALLEST_GAP = 1e-3


def check_settings(settings: ScoreSettings) -> None:
    if settings.has_several_labels:
        raise InputError(
            "Online sets need one true label or value for each step, which "
            f"task={settings.task!r} does not have."
        )


def check_delay(delay: Any) -> int | str:
    """Return "horizon", or a whole number of at least 1."""
    if isinstance(delay, str) and delay != "horizon":
        raise InputError(
            f"Expected `delay` to be a number of rows or 'horizon', but got {delay!r}."
        )
    return str(delay) if isinstance(delay, str) else check_whole("delay", delay, 1)


def step_numbers(preds: Tensor, target: Tensor, settings: ScoreSettings) -> np.typing.NDArray[Any]:
    """Return each column's place along the target's second axis, counted from 0."""
    flatten_rows(preds[:1], target[:1], settings)
    if target.ndim < 2:
        return np.zeros(1, np.int64)
    steps = torch.arange(target.shape[1]).view(1, -1, *[1] * (target.ndim - 2))
    like = torch.empty(1, *preds.shape[1:])
    return flatten_rows(like, steps.expand(1, *target.shape[1:]), settings)[1].flatten().numpy()


def smallest_scale(preds: Tensor, settings: ScoreSettings) -> float:
    """Return the floor under half the gap of two quantiles."""
    if not isinstance(settings.score, Quantile) or preds.ndim < 2 or preds.shape[1] != 2:
        return 0.0
    return _SMALLEST_GAP * float((preds[:, 1] - preds[:, 0]).abs().float().mean() / 2) or 1.0


class ScoredForecasts:
    """Outputs whose values have been checked, and their true scores if there is a target.

    Attributes:
        scores: (N, C) on the host, at least 0, with NaN for a truth that is missing.
        dtype: in which the scores were worked out.
    """

    def __init__(
        self, preds: Tensor, target: Tensor | None, settings: ScoreSettings, least_scale: float
    ) -> None:
        self._preds = preds
        if isinstance(settings.score, Quantile) and preds.ndim > 1 and preds.shape[1] == 2:
            # The tracker scales its threshold, so it needs scores that cannot be negative.
            low, high = (preds if preds.element_size() >= 4 else preds.float()).unbind(dim=1)
            half_gap = ((high - low).abs() / 2).clamp(min=least_scale)
            preds = torch.stack([(low + high) / 2, half_gap], dim=1)
            settings = replace(settings, score=NormalizedResidual(side_of(settings.score)))
        examples = new_examples(preds, settings, target)
        is_known = None
        if target is not None:
            is_known = ~examples.target.isnan()
            if settings.ignore_index is not None:
                is_known &= examples.target.float() != settings.ignore_index
            filled = torch.where(is_known, examples.target, torch.zeros_like(examples.target))
            examples = examples._replace(per_row={"target": filled})
        batch = score_batch(examples, settings)
        batch.check_now(input_kind=len(preds) >= 8)
        self._batch = batch
        self.dtype = torch.float32
        self.scores: Floats = np.zeros((len(preds), 0))
        if is_known is not None:
            scores = torch.where(is_known, batch.true_scores().clamp(min=0), torch.nan)
            self.dtype = scores.dtype
            self.scores = scores.cpu().double().reshape(len(preds), -1).numpy()

    def sets(self, thresholds: Floats, dtype: torch.dtype) -> Tensor:
        """Return the sets at (N, C) thresholds, shaped as `Calibration.predict` shapes them."""
        scores = self._batch.scores
        return shaped_like(scores.sets(scores.bound(self._by_row(thresholds, dtype))), self._preds)

    def _by_row(self, thresholds: Floats, dtype: torch.dtype) -> Tensor:
        outputs = self._batch.examples.outputs
        by_row = torch.from_numpy(thresholds).to(dtype).reshape(len(outputs), -1)
        return from_host(by_row, outputs.device)

    def sizes(self, thresholds: Floats, dtype: torch.dtype) -> Floats:
        """Return the size or the width of each of those sets, (N, C)."""
        scores = self._batch.scores
        by_row = self._by_row(thresholds, dtype)
        if self._batch.settings.score.name == "absolute_residual":  # its width is each column's own
            ends = 2 if side_of(self._batch.settings.score) == "both" else 1
            return ends * thresholds
        return scores.sizes(scores.bound(by_row)).cpu().double().reshape(thresholds.shape).numpy()
