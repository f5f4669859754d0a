"""Anytime-valid sets in deployment, where the label comes after the set."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError, StateError, warn
from lightning_econformal._storage.files import PathLike
from lightning_econformal._storage.state_file import load_state, reading, save_state
from lightning_econformal.anytime.stream import Betting, Stream
from lightning_econformal.functional._value_checks import check_now, class_count_changed
from lightning_econformal.functional.martingale import Scores
from lightning_econformal.functional.scored import (
    ClassScores,
    input_kind_findings,
    score_outputs,
)
from lightning_econformal.functional.scores import CrossEntropy, ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.targets import flatten_rows, read_truth
from lightning_econformal.functional.tensors import as_tensor, score_dtype, to_device, value_dtype

_FORMAT, _VERSION = "stream", 1
_LARGEST_RAW_SCORE = 1e150


@dataclass(frozen=True)
class _Pending:
    """A set that awaits its label.

    `test` holds each label's score, a regression's outputs, or None after raw scores.
    """

    calibration: Scores
    test: Tensor | None


class AnytimePredictor:
    """Sets that all hold their labels, however many batches come, with probability ≥ 1 − α.

    The rows of a batch, test point included, must be exchangeable given the earlier batches.
    Batches may differ from each other in any way. Call `predict`, then `observe`, for each batch.
    A call that raises leaves the stream as it was.

    Args:
        alpha: the probability allowed of any miss, ever.
        strategy: "product" (the paper's) or "budget" (far smaller sets).
        horizon: the number of batches over which "budget" spreads α. The guarantee holds past it.
        score: as in `calibrate`. The default is "inverse_power" for "product" and
            "cross_entropy" for "budget".
        inputs: "logits" or "probs".
        task: "classification" or "regression".
        bet: the λ of "product", in [0, 1], or "adaptive".
        max_bet: γ, the largest adaptive λ.

    Example:
        >>> stream = AnytimePredictor(alpha=0.2)
        >>> round(stream.predict_threshold([1.0] * 9), 6)
        9.0
        >>> stream.observe(2.5)
        True
    """

    def __init__(
        self,
        alpha: float = 0.15,
        strategy: str = "product",
        horizon: int | None = None,
        *,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        task: str | None = None,
        bet: float | str = 1.0,
        max_bet: float = 0.5,
    ) -> None:
        betting = Betting(alpha, strategy, horizon, bet, max_bet)
        if task == "multilabel":
            raise InputError(
                "AnytimePredictor observes one label for each set. For task='multilabel' use "
                "AnytimeCallback or metrics.Martingale, which draw one positive label of each row."
            )
        self._stream = Stream(betting)
        self._settings = make_settings(
            score, task=task, inputs=inputs, default_score=betting.default_score
        )
        self._num_classes: int | None = None
        self._pending: _Pending | None = None

    @property
    def log_martingale(self) -> float:
        return self._stream.log_martingale

    @property
    def batches(self) -> int:
        """The number of batches observed."""
        return self._stream.batches

    @property
    def first_miss(self) -> int | None:
        """The batch, counted from 1, whose set first missed."""
        return self._stream.first_miss

    @property
    def spent(self) -> bool:
        """Whether a set has missed. Later sets carry no guarantee."""
        return self.first_miss is not None

    def predict(self, cal_preds: Any, cal_target: Any, pred: Any) -> Tensor:
        """The set of this batch's test point: bool (K,), or for regression its two ends.

        Args:
            cal_preds: (n, K) outputs of the batch's labelled rows. With n = 0 the set is full.
            cal_target: (n,) their labels.
            pred: (K,) the test point's outputs.
        """
        self._check_not_pending()
        settings, pred = self._settings, as_tensor(pred, "pred")
        if sum(length != 1 for length in pred.shape) > 1 or pred.numel() == 0:
            raise InputError(f"Expected one row, (K,), in `pred`, but got {tuple(pred.shape)}.")
        row, cal_preds = pred.reshape(1, -1), as_tensor(cal_preds, "cal_preds")
        if cal_preds.numel() == 0:
            cal_preds = row[:0]
        if cal_preds.ndim > 2:
            warn(
                "The positions of a sequence or an image are not exchangeable with a new row, so "
                "this set is only approximate. Pass one position of each, drawn at random."
            )
        outputs, target = flatten_rows(cal_preds, cal_target, settings, "cal_preds")
        if outputs.shape[1] != row.shape[1]:
            raise InputError(
                f"`cal_preds` has {outputs.shape[1]} columns, but `pred` has {row.shape[1]}."
            )
        if settings.regression and target.shape[1] > 1:
            raise InputError("An anytime-valid interval is for one target. Pass one column.")
        dtype = score_dtype(outputs)
        if settings.regression:
            dtype = reduce(torch.promote_types, map(value_dtype, (outputs, target, row)))
        row, scored = to_device(row, outputs.device).to(dtype), score_outputs(outputs, settings)
        if self._num_classes not in (None, scored.num_classes):
            raise class_count_changed(self._num_classes or 0, scored.num_classes)
        truth = read_truth(target, scored.num_classes, settings)
        kind = input_kind_findings(outputs, settings) if self._num_classes is None else {}
        check_now(truth.faults | scored.faults() | kind, scored.num_classes)
        calibration = scored.at(truth.points).flatten().clamp(min=0).cpu().double().numpy()
        test = score_outputs(row, settings)
        check_now(test.faults(), scored.num_classes)
        kept = test.all() if isinstance(test, ClassScores) else row
        pending = _Pending(calibration, kept.cpu().clone())
        threshold = self._threshold(pending)
        if isinstance(test, ClassScores):
            result = kept.cpu().double() <= threshold
        else:
            result = test.sets(test.bound(row.new_full((1, 1), threshold))).squeeze(1)
        self._pending, self._num_classes = pending, scored.num_classes
        return result[0].to(pred.device)

    def predict_threshold(self, cal_scores: Any) -> float:
        """The largest score in the set, given a batch's raw non-negative scores, (n,)."""
        self._check_not_pending()
        scores = as_tensor(cal_scores, "cal_scores")
        if scores.ndim != 1:
            raise InputError(f"Expected `cal_scores` shaped (n,), but got {tuple(scores.shape)}.")
        pending = _Pending(_raw_scores(scores, "cal_scores"), None)
        threshold = self._threshold(pending)
        self._pending = pending
        return threshold

    def observe(self, label: Any) -> bool:
        """Give the test point's label, or its score after `predict_threshold`. True if covered."""
        pending = self._pending
        if pending is None:
            raise StateError("No set awaits a label. Call predict() or predict_threshold() first.")
        value = as_tensor(label, "label").cpu()
        if value.numel() != 1:
            raise InputError(f"Expected one label, but got shape {tuple(value.shape)}.")
        score = self._score_of(value.reshape(1), pending.test)
        threshold, log_scores = self._threshold(pending), self._log_scores(pending)
        covered = self._stream.advance(pending.calibration, score, threshold, log_scores)
        self._pending = None
        return covered

    def save(self, path: PathLike) -> None:
        """Write the stream atomically, with any set that still awaits its label."""
        pending = self._pending
        state = {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": self._settings.describe(),
            "num_classes": self._num_classes,
            "pending.calibration": pending and torch.from_numpy(pending.calibration),
            "pending.test": pending and pending.test,
        }
        save_state(path, state | self._stream.state())

    @classmethod
    def load(cls, path: PathLike, *, score: ScoreLike | None = None) -> "AnytimePredictor":
        """Go on from a saved stream. A custom `score` function has to be given again."""
        state, predictor = load_state(path, _FORMAT, _VERSION), cls()
        with reading(path):
            predictor._stream = Stream.restore(state)
            predictor._settings = ScoreSettings.restore(state["settings"], score)
            predictor._num_classes = state["num_classes"]
            if (calibration := state["pending.calibration"]) is not None:
                predictor._pending = _Pending(calibration.numpy(), state["pending.test"])
        return predictor

    def _check_not_pending(self) -> None:
        if self._pending is not None:
            raise StateError("The last set still awaits its label. Call observe() first.")

    def _log_scores(self, pending: _Pending) -> bool:
        return pending.test is not None and isinstance(self._settings.score, CrossEntropy)

    def _threshold(self, pending: _Pending) -> float:
        return self._stream.threshold(pending.calibration, self._log_scores(pending))

    def _score_of(self, value: Tensor, test: Tensor | None) -> float:
        if test is None:
            return float(_raw_scores(value, "label")[0])
        num_classes = self._num_classes or 0
        truth = read_truth(
            flatten_rows(test, value, self._settings)[1], num_classes, self._settings
        )
        check_now(truth.faults, num_classes)
        if self._settings.regression:
            return float(score_outputs(test, self._settings).at(truth.points).clamp(min=0))
        return float(test.gather(1, truth.points))


def _raw_scores(values: Tensor, name: str) -> Scores:
    scores: Scores = values.cpu().double().numpy().copy()
    bad = scores[~((scores >= 0) & (scores <= _LARGEST_RAW_SCORE))]
    if len(bad):
        raise InputError(f"Expected finite, non-negative scores in `{name}`, but got {bad[0]:g}.")
    return scores
