"""Calibrate once, then predict sets at any level or size."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal import _shortcuts
from lightning_econformal._errors import InputError, check_whole, warn
from lightning_econformal._storage.checkpoints import read_calibration_state
from lightning_econformal._storage.envelope import load_state, reading, save_state
from lightning_econformal._storage.files import PathLike, check_format
from lightning_econformal._storage.fingerprints import Fingerprint
from lightning_econformal.functional import fixed_size, levels
from lightning_econformal.functional.input_faults import LOOKS_LIKE_PROBS, check_now
from lightning_econformal.functional.rows import calibration_rows, summarize_rows
from lightning_econformal.functional.scored import (
    BatchScores,
    ClassScores,
    input_kind_findings,
    score_outputs,
    with_top_label,
)
from lightning_econformal.functional.scores import Score, ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.summary import CalibrationScores
from lightning_econformal.functional.targets import (
    flatten_outputs,
    flatten_rows,
    read_truth,
    unflatten,
)
from lightning_econformal.functional.tensors import as_tensor, on_host, to_device

_FORMAT, _VERSION = "calibration", 1
_MAX_CACHED = 256
# Fewer rows than this could be logits that sum to 1 by chance.
_ROWS_TO_REFUSE = 8


class Calibration:
    """What serving needs. Get one from `calibrate`, a `Calibrator`, the callback or a file.

    Outputs may be on any device, and results come back on that device. With
    `validate_args=False`, a call checks only shapes and so never waits for the device.

    Attributes:
        summary: the sorted scores, for use with `lightning_econformal.functional`.
        num_classes: K, or 0 for regression.
    """

    def __init__(
        self,
        summary: CalibrationScores,
        settings: ScoreSettings,
        num_classes: int,
        fingerprint: Fingerprint | None = None,
    ) -> None:
        self.summary = summary
        self.num_classes = num_classes
        self._settings = settings
        self._fingerprint = fingerprint
        self._summaries = {summary.scores.device: summary}
        self._cache: dict[tuple[object, ...], Any] = {}
        self._plain = settings == _shortcuts.PLAIN and summary.scores.dtype == torch.float32
        self._judged: set[tuple[float, str]] = set()

    @property
    def n(self) -> int:
        """The number of calibration rows."""
        return len(self.summary.scores)

    @property
    def score(self) -> Score:
        return self._settings.score

    @property
    def inputs(self) -> str:
        return self._settings.inputs

    def __repr__(self) -> str:
        return (
            f"Calibration(n={self.n}, num_classes={self.num_classes}, score={self.score}, "
            f"inputs={self.inputs!r}, target_type={self._settings.target_type!r}, "
            f"class_conditional={self._settings.class_conditional})"
        )

    def guarantee(self, alpha: float = 0.1, method: str = "e") -> float:
        """The coverage that `predict` guarantees: 1 − α, or 1 − 2α for "p" on several votes."""
        return levels.guaranteed_coverage(alpha, method, self.summary.scores.shape[1])

    def e_values(self, preds: Any, values: Any = None, *, validate_args: bool = True) -> Tensor:
        """The e-value of every label, (N, K); for regression, of the given `values`, (N,)."""
        preds = as_tensor(preds, "preds")
        if self._settings.regression == (values is None):
            raise InputError("Pass candidate `values` for regression, and for regression only.")
        scored = self._read(preds, validate_args)
        if isinstance(scored, ClassScores):
            scores = scored.all()
        else:
            truth = read_truth(flatten_rows(preds, values, self._settings)[1], 0, self._settings)
            if validate_args:
                check_now(truth.findings, 0)
            scores = scored.at(truth.points).squeeze(1)
        summary = self._on(preds.device)
        return unflatten(levels.e_values(scores, summary.totals, summary.counts), preds)

    def predict(
        self,
        preds: Any,
        alpha: float = 0.1,
        method: str = "e",
        *,
        keep_top: bool = False,
        validate_args: bool = True,
    ) -> Tensor:
        """Sets at level `alpha`: bool (N, K), or for regression (N, 2) lower and upper ends.

        Args:
            preds: the model's outputs, of the kind that calibrated.
            alpha: the miss rate allowed. Only "e" lets it be chosen after seeing the data.
            method: "e" (the paper's), "rank_e" or "p" (classical).
            keep_top: put the top label in a set that would be empty.
            validate_args: check the values of `preds`.
        """
        if self._plain and validate_args and not keep_top and on_host(preds):
            limit = self._plain_threshold(alpha, method)
            self._warn_if_short(alpha, method)
            sets = _shortcuts.sets(preds, limit, self.num_classes)
            if sets is not None:
                return sets
        preds = as_tensor(preds, "preds")
        threshold = self._threshold(alpha, method, preds.device)
        if validate_args:
            self._warn_if_short(alpha, method)
        sets = self._read(preds, validate_args).sets(threshold, last_use=True)
        return self._finish(sets, preds, keep_top)

    def predict_fixed_size(
        self,
        preds: Any,
        max_size: float = 3,
        method: str = "e",
        *,
        grid: Sequence[float] | None = None,
        keep_top: bool = False,
        validate_args: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Sets of at most `max_size` labels, or intervals of that width, and each one's α̃.

        E[1{miss} / α̃] ≤ 1 is guaranteed. An α̃ of 1 or more guarantees nothing.

        Args:
            preds: the model's outputs, of the kind that calibrated.
            max_size: the most labels, or the width. "rank_e" needs it fixed in advance.
            method: "e" gives each row its own α̃; "rank_e" gives one, smaller, for all.
            grid: levels to round α̃ up to, such as `functional.PAPER_GRID`.
            keep_top: put the top label in a set that would be empty.
            validate_args: check the values of `preds`.
        """
        fixed_size.check_fixed_size_method(method, grid)
        max_size = self._settings.check_max_size(max_size)
        preds = as_tensor(preds, "preds")
        scored = self._read(preds, validate_args)
        sets, alpha_tilde = self._fixed_size(scored, max_size, method, grid, preds.device)
        return self._finish(sets, preds, keep_top), unflatten(alpha_tilde, preds)

    def save(self, path: PathLike) -> None:
        """Write a safetensors file, atomically."""
        save_state(path, self._state())

    @classmethod
    def load(cls, path: PathLike, *, score: ScoreLike | None = None) -> "Calibration":
        """Read a saved calibration. A custom `score` function has to be given again."""
        return cls._restore(load_state(path, _FORMAT, _VERSION), score, path)

    @classmethod
    def from_checkpoint(
        cls, path: PathLike, *, name: str | None = None, score: ScoreLike | None = None
    ) -> "Calibration":
        """The calibration of the weights in a Lightning checkpoint.

        Args:
            path: a checkpoint that was saved with `EConformalCallback` attached.
            name: which callback's, if there were several: the middle part of its logged keys.
            score: the custom score function, if one was used.
        """
        return cls._restore(read_calibration_state(path, name), score, path)

    def _state(self) -> dict[str, Any]:
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": self._settings.describe(),
            "num_classes": self.num_classes,
            "fingerprint": None if self._fingerprint is None else list(self._fingerprint),
            **{name: values.cpu() for name, values in vars(self.summary).items()},
        }

    @classmethod
    def _restore(
        cls, state: Mapping[str, Any], score: ScoreLike | None, source: object
    ) -> "Calibration":
        check_format(state, _FORMAT, _VERSION, source)
        with reading(source):
            summary = CalibrationScores(
                state["scores"], state["needed"], state["counts"], state["totals"]
            )
            weights = None if state["fingerprint"] is None else tuple(state["fingerprint"])
            settings = ScoreSettings.restore(state["settings"], score)
            return cls(summary, settings, state["num_classes"], weights)

    def _on(self, device: torch.device) -> CalibrationScores:
        if device not in self._summaries:
            self._summaries[device] = self.summary.to(device)
        return self._summaries[device]

    def _remember(self, key: tuple[object, ...], value: Any) -> None:
        if len(self._cache) >= _MAX_CACHED:
            self._cache.clear()
        self._cache[key] = value

    def _threshold(
        self, alpha: float, method: str, device: torch.device, shift: float = 0
    ) -> Tensor:
        key = (alpha if isinstance(alpha, float) else levels.exact_alpha(alpha), method, shift)
        if (*key, device) not in self._cache:
            threshold = levels.threshold(self.summary, alpha, method, shift=shift)
            self._remember((*key, device), to_device(threshold, device))
        found: Tensor = self._cache[(*key, device)]
        return found

    def _plain_threshold(self, alpha: float, method: str) -> float:
        key = ("plain", alpha if isinstance(alpha, float) else levels.exact_alpha(alpha), method)
        found: float | None = self._cache.get(key)
        if found is None:
            found = self._threshold(alpha, method, torch.device("cpu")).item()
            self._remember(key, found)
        return found

    def _fixed_size(
        self,
        scored: BatchScores,
        max_size: float,
        method: str,
        grid: Sequence[float] | None,
        device: torch.device,
    ) -> tuple[Tensor, Tensor]:
        summary = self._on(device)
        if method == "rank_e":
            sets = scored.top(max_size)
            return sets, self._rank_level(max_size, device).repeat(len(sets))
        return scored.fixed_size(summary.totals, summary.counts, max_size, self._grid(grid, device))

    def _rank_level(self, max_size: float, device: torch.device) -> Tensor:
        if (max_size, device) not in self._cache:
            level = fixed_size.rank_alpha_tilde(self._on(device), max_size)
            self._remember((max_size, device), level * (not 0 < self.num_classes <= max_size))
        found: Tensor = self._cache[max_size, device]
        return found

    def _grid(self, grid: Sequence[float] | None, device: torch.device) -> fixed_size.Grid | None:
        if grid is None:
            return None
        key = (fixed_size.check_grid(grid), device)
        if key not in self._cache:
            self._remember(key, fixed_size.make_grid(self._on(device), grid))
        found: fixed_size.Grid = self._cache[key]
        return found

    def _score(self, outputs: Tensor) -> BatchScores:
        """Score as the calibration rows were scored, dtype included, so that ties stay ties."""
        dtype = self._on(outputs.device).scores.dtype
        scored = score_outputs(outputs, self._settings, dtype)
        check_class_count(self.num_classes, scored.num_classes, outputs)
        return scored

    def _read(self, preds: Tensor, validate: bool) -> BatchScores:
        outputs = flatten_outputs(preds)
        scored = self._score(outputs)
        if validate:
            if findings := scored.findings():
                check_now(findings, self.num_classes)
            self._check_input_kind(outputs)
        return scored

    def _check_input_kind(self, outputs: Tensor) -> None:
        if not outputs.numel() or self.inputs == "probs" or outputs[0].min() < 0:
            return
        if input_kind_findings(outputs, self._settings).get("like_probs"):
            if len(outputs) >= _ROWS_TO_REFUSE and outputs.shape[1] > 1:
                raise InputError(
                    "This calibration was made with inputs='logits', but these outputs are "
                    "probabilities. Pass logits, or calibrate with inputs='probs'."
                )
            warn(LOOKS_LIKE_PROBS)

    def _finish(self, sets: Tensor, preds: Tensor, keep_top: bool) -> Tensor:
        if keep_top:
            sets = with_top_label(sets, flatten_outputs(preds), self._settings)
        return unflatten(sets, preds)

    def _shortfall(self, alpha: float, method: str) -> str | None:
        """Say so if there are too few rows for any set to leave something out."""
        needed = levels.rows_needed(alpha, method)
        if self.n < needed:
            result = (
                "interval is infinite" if self._settings.regression else "set holds every label"
            )
            return (
                f"Every {result}: alpha={alpha:g} needs at least {levels.rows_needed(alpha, 'e')} "
                f"calibration rows by method 'e' and {levels.rows_needed(alpha, 'p')} by 'p' or "
                f"'rank_e', but n = {self.n}."
            )
        return None

    def _warn_if_short(self, alpha: float, method: str) -> None:
        if (float(alpha), method) not in self._judged:
            message = self._shortfall(alpha, method)
            # One warning names the rows that each method needs.
            self._judged |= {
                (float(alpha), one) for one in (levels.METHODS if message else [method])
            }
            if message:
                warn(message)


def check_class_count(calibrated: int, given: int, outputs: Tensor) -> None:
    if given != calibrated:
        hint = " For a single example, pass shape (1, K)." if outputs.shape[1] == 1 else ""
        raise InputError(
            f"The calibration is for {calibrated} classes, but these outputs have {given}.{hint}"
        )


def calibrate(
    preds: Any,
    target: Any,
    score: ScoreLike | None = None,
    inputs: str = "logits",
    *,
    target_type: str | None = None,
    task: str | None = None,
    class_conditional: bool = False,
    ignore_index: int | None = None,
    num_votes: int = 20,
    seed: int = 0,
) -> Calibration:
    """Calibrate on held-out outputs. For data that comes in batches, use `metrics.Calibrator`.

    Args:
        preds: outputs (N, K) or (N, K, ...); (N,) or (N, 1) for one logit or one prediction.
        target: labels (N,) or (N, ...), or what `target_type` says, or real values.
        score: a name, a `functional.Score`, or a function from probabilities (N, K) to
            non-negative scores (N, K). The default is "cross_entropy", or for regression
            "absolute_residual".
        inputs: "logits" (log-probabilities too) or "probs". It is never guessed.
        target_type: "labels"; "votes", (N, m) labels; or "distribution", (N, K) counts or shares.
        task: "classification" or "regression". The default follows from the score.
        class_conditional: calibrate each class on its own rows, for coverage within each class.
        ignore_index: the label of rows to skip, or the mark of a missing vote.
        num_votes: labels to draw from each distribution, for "p" and "rank_e".
        seed: of those draws.

    Example:
        >>> probs = torch.tensor([[0.8, 0.15, 0.05]]).repeat(19, 1)
        >>> calibration = calibrate(probs, [0] * 18 + [1], inputs="probs")
        >>> calibration.predict(torch.tensor([[0.6, 0.399, 0.001]]), alpha=0.1)
        tensor([[ True,  True, False]])
    """
    settings = make_settings(
        score,
        task=task,
        inputs=inputs,
        target_type=target_type,
        ignore_index=ignore_index,
        class_conditional=class_conditional,
    )
    check_whole("num_votes", num_votes, 1)
    outputs, target = flatten_rows(preds, target, settings)
    scored = score_outputs(outputs, settings)
    truth = read_truth(target, scored.num_classes, settings)
    findings = truth.findings | scored.findings(truth.keep) | input_kind_findings(outputs, settings)
    check_now(findings, scored.num_classes)
    rows = calibration_rows(
        scored,
        truth,
        settings,
        np.arange(len(outputs)),
        check_whole("seed", seed),
        num_votes,
    )
    return Calibration(summarize_rows(rows, scored.num_classes), settings, scored.num_classes)
