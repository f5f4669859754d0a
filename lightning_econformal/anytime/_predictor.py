"""Anytime-valid sets in deployment, where the label comes after the set."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._core.errors import InputError, StateError, warn
from lightning_econformal._core.tensors import as_tensor, score_dtype, to_device
from lightning_econformal._scoring.examples import new_examples
from lightning_econformal._scoring.scored_batch import score_batch
from lightning_econformal._scoring.settings import ScoreSettings, make_settings
from lightning_econformal._scoring.targets import flatten_rows, read_truth
from lightning_econformal._scoring.value_checks import check_now, class_count_changed
from lightning_econformal._storage.files import PathLike
from lightning_econformal._storage.state_file import load_state, reading, save_state
from lightning_econformal.anytime._stream import Betting, Stream
from lightning_econformal.functional._martingale import Scores
from lightning_econformal.functional._scores import CrossEntropy, ScoreLike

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
    """Gives sets of which none ever misses, with probability 1 − α, however many batches come.

    Each batch has some labelled rows and one test point, and these must be exchangeable with each
    other. Batches may differ from each other in any way. For each batch, call `predict` and then
    `observe`.

    The evidence so far is a martingale M, which each batch multiplies by a factor that averages 1.
    A set holds the labels that would keep M under 1/α.

    Args:
        alpha: the probability allowed of any miss, ever.
        strategy: "product" (the paper's) or "budget" (far smaller sets).
        horizon: the number of batches over which "budget" spreads α. The guarantee holds past it.
        score: as in `calibrate`. The default is "inverse_power" for "product" and
            "cross_entropy" for "budget".
        inputs: "logits" or "probs".
        task: "classification" or "regression".
        bet: the share of M that "product" stakes on each batch, in [0, 1], or "adaptive".
        max_bet: the largest share that an adaptive bet may stake.

    Raises:
        InputError: for a bad argument or a bad batch. The stream is then left as it was.
        StateError: if `predict` and `observe` are not called in turn.

    Examples:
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
        self._settings = make_settings(
            score, task=task, inputs=inputs, default_score=betting.default_score
        )
        if self._settings.has_several_labels:
            raise InputError(
                "AnytimePredictor observes one label for each set. For task='multilabel' use "
                "AnytimeCallback or metrics.Martingale, which draw one positive label of each row."
            )
        self._stream = Stream(betting)
        self._num_classes: int | None = None
        self._pending: _Pending | None = None

    @property
    def log_martingale(self) -> float:
        """log M, which starts at 0. A set leaves out the labels that would take it to −ln α."""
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
        """Return the set of this batch's test point: bool (K,), or for regression its two ends.

        Args:
            cal_preds: (n, K) outputs of the batch's labelled rows. With n = 0 the set is full.
            cal_target: (n,) their labels.
            pred: (K,) the test point's outputs.
        """
        self._check_not_pending()
        settings = self._settings
        pred = as_tensor(pred, "pred")
        if sum(length != 1 for length in pred.shape) > 1 or pred.numel() == 0:
            raise InputError(f"Expected one row, (K,), in `pred`, but got {tuple(pred.shape)}.")
        row = pred.reshape(1, -1)
        cal_preds = as_tensor(cal_preds, "cal_preds")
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
        if target.shape[1] > 1:
            raise InputError("An anytime-valid interval is for one target. Pass one column.")
        labelled = score_batch(new_examples(outputs, settings, target), settings)
        num_classes = labelled.scores.num_classes
        if self._num_classes not in (None, num_classes):
            raise class_count_changed(self._num_classes or 0, num_classes)
        labelled.check_now(input_kind=self._num_classes is None)
        calibration = labelled.true_scores().flatten().clamp(min=0).cpu().double().numpy()

        dtype = settings.task_rules.shared_dtype(outputs, target, row) or score_dtype(outputs)
        row = to_device(row, outputs.device).to(dtype)
        test = score_batch(new_examples(row, settings), settings)
        test.check_now()
        threshold = self._stream.threshold(calibration, isinstance(settings.score, CrossEntropy))
        result, kept = test.scores.pending_set(threshold)
        self._pending = _Pending(calibration, kept)
        self._num_classes = num_classes
        return to_device(result, pred.device)

    def predict_threshold(self, cal_scores: Any) -> float:
        """Return the largest score in the set, given a batch's raw non-negative scores, (n,)."""
        self._check_not_pending()
        scores = as_tensor(cal_scores, "cal_scores")
        if scores.ndim != 1:
            raise InputError(f"Expected `cal_scores` shaped (n,), but got {tuple(scores.shape)}.")
        pending = _Pending(_raw_scores(scores, "cal_scores"), None)
        threshold = self._threshold(pending)
        self._pending = pending
        return threshold

    def observe(self, label: Any) -> bool:
        """Take the test point's label, and return whether the set held it.

        After `predict_threshold`, pass the test point's score in place of its label.
        """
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
        state = load_state(path, _FORMAT, _VERSION)
        predictor = cls()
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
        return self._settings.task_rules.score_pending(test, truth.points, self._settings)


def _raw_scores(values: Tensor, name: str) -> Scores:
    scores: Scores = values.cpu().double().numpy().copy()
    bad = scores[~((scores >= 0) & (scores <= _LARGEST_RAW_SCORE))]
    if len(bad):
        raise InputError(f"Expected finite, non-negative scores in `{name}`, but got {bad[0]:g}.")
    return scores
