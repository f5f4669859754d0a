"""The calibration that users keep."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError, check_choice, check_number, warn
from lightning_econformal._storage.checkpoints import read_calibration_state
from lightning_econformal._storage.files import PathLike
from lightning_econformal._storage.fingerprints import Fingerprint
from lightning_econformal._storage.state_file import load_state, save_state
from lightning_econformal.calibration import _stored
from lightning_econformal.calibration._sets import NewOutputs, read_outputs
from lightning_econformal.calibration._state import CalibrationState, rule_for_rows
from lightning_econformal.functional import levels
from lightning_econformal.functional._limited import limit_size
from lightning_econformal.functional.fixed_size import check_fixed_size_method
from lightning_econformal.functional.scores import Score, ScoreLike
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.summary import CalibrationScores, for_rows


class Calibration:
    """What serving needs. Get one from `calibrate`, a `Calibrator`, the callback or a file.

    Outputs may be on any device, and results come back on that device. With
    `validate_args=False`, a call checks only shapes and so never waits for the device.
    A calibration that was made with `strata` needs them in each call.

    Attributes:
        rules: for the package's own use.
        fingerprint: of the weights that the callback calibrated, or None.
    """

    def __init__(
        self,
        summary: CalibrationScores | CalibrationState,
        settings: ScoreSettings | None = None,
        num_classes: int = 0,
        fingerprint: Fingerprint | None = None,
    ) -> None:
        if isinstance(summary, CalibrationScores):
            if settings is None:
                raise InputError("Calibration scores need the `settings` that they were made with.")
            summary = CalibrationState(summary, settings, num_classes, len(summary.scores))
        self.rules = summary
        self.fingerprint = fingerprint
        self._judged: set[tuple[float, str]] = set()

    @property
    def n(self) -> int:
        """The number of calibration examples."""
        return int(self.rules.examples)

    @property
    def summary(self) -> CalibrationScores:
        """The sorted scores, for use with `lightning_econformal.functional`."""
        return self.rules.summary

    @property
    def num_classes(self) -> int:
        """K, or 0 for regression."""
        return self.rules.num_classes

    @property
    def score(self) -> Score:
        return self.rules.settings.score

    @property
    def inputs(self) -> str:
        return self.rules.settings.inputs

    def __repr__(self) -> str:
        described = self.rules.settings.describe()
        del described["score"], described["ignore_index"]
        choices = ", ".join(f"{name}={value!r}" for name, value in described.items())
        caveat = ""
        if not self.rules.pooled_votes:
            caveat = "; from version 1, so 'e' is approximate unless the annotators are alike"
        elif self.rules.settings.unit == "position":
            caveat = "; approximate on tokens or pixels"
        return (
            f"Calibration(n={self.n}, num_classes={self.num_classes}, score={self.score}, "
            f"{choices}{caveat})"
        )

    def guarantee(self, alpha: float = 0.1, method: str = "e") -> float:
        """The coverage that `predict` guarantees, 1 − α. With unit="position" it is approximate.

        A version 1 file that may have filled in missing votes guarantees 1 − 2α by ranks.
        """
        filled = not self.rules.pooled_votes and self.rules.settings.ignore_index is not None
        if filled and method != "e":
            return max(float(1 - 2 * levels.exact_alpha(alpha)), 0.0)
        return levels.guaranteed_coverage(alpha, method)

    def e_values(
        self,
        preds: Any,
        values: Any = None,
        *,
        method: str = "e",
        strata: Any = None,
        validate_args: bool = True,
    ) -> Tensor:
        """The e-value of every label, (N, K); for regression, of the given `values`.

        `method` is "e" (the paper's) or "tight_e".
        """
        check_choice("method", method, ("e", "tight_e"))
        new = read_outputs(self.rules, preds, strata, validate_args)
        scores, summary = new.candidates(values, validate_args), self.rules.on(new.rows.device)
        if method == "e":
            totals, counts = (self._for_rows(v, new) for v in (summary.totals, summary.counts))
            return new.as_values(levels.e_values(scores, totals, counts))
        result = torch.zeros_like(scores)
        for level in reversed(self.rules.tight.levels):
            result = torch.where(scores > self._threshold(level, method, new), 1 / level, result)
        return new.as_values(result)

    def p_values(
        self, preds: Any, values: Any = None, *, strata: Any = None, validate_args: bool = True
    ) -> Tensor:
        """The classical p-value of every label, (N, K); for regression, of the given `values`.

        The "p" set at α holds just the labels with p > α.
        """
        new = read_outputs(self.rules, preds, strata, validate_args)
        scores, summary = new.candidates(values, validate_args), self.rules.on(new.rows.device)
        cells = self._for_rows(torch.arange(len(summary.counts), device=scores.device), new)
        return new.as_values(levels.p_values(scores, summary, cells))

    def predict(
        self,
        preds: Any,
        alpha: float | Sequence[float] = 0.1,
        method: str = "e",
        *,
        strata: Any = None,
        keep_top: bool = False,
        validate_args: bool = True,
    ) -> Tensor:
        """Sets at level `alpha`: bool (N, K); for regression, ends (N, 2) or (N, D, 2).

        Args:
            preds: the model's outputs, of the kind that calibrated.
            alpha: the miss rate allowed. A list of them adds a last axis.
            method: "e" (the paper's) or "tight_e", which let α be chosen after seeing the data;
                or "p" (classical) or "rank_e", which do not.
            strata: each row's subgroup.
            keep_top: put the top label in a set that would be empty.
            validate_args: check the values of `preds`.
        """
        several = isinstance(alpha, (list, tuple)) or getattr(alpha, "ndim", 0) > 0
        wanted: Any = alpha if several else [alpha]
        if len(wanted) == 0:
            raise InputError("Expected at least one level in `alpha`.")
        wanted = [self._judge(level, method, validate_args) for level in wanted]
        new = read_outputs(self.rules, preds, strata, validate_args)
        sets = [new.as_sets(new.scored.sets(self._bound(a, method, new)), keep_top) for a in wanted]
        return torch.stack(sets, dim=-1) if several else sets[0]

    def predict_fixed_size(
        self,
        preds: Any,
        max_size: float = 3,
        method: str = "e",
        *,
        strata: Any = None,
        grid: Sequence[float] | None = None,
        keep_top: bool = False,
        validate_args: bool = True,
    ) -> tuple[Tensor, Tensor]:
        """Sets of at most `max_size` labels, or intervals of that width, and each one's α̃.

        E[1{miss} / α̃] ≤ 1 is guaranteed. An α̃ of 1 or more guarantees nothing.

        Args:
            preds: the model's outputs, of the kind that calibrated.
            max_size: the most labels, or the width. "rank_e" needs it fixed in advance, and
                "tight_e" needs it to be the one given at calibration.
            method: "e" and "tight_e" give each row its own α̃; "rank_e" gives one for all.
            strata: each row's subgroup.
            grid: levels to round α̃ up to, such as `functional.PAPER_GRID`.
            keep_top: put the top label in a set that would be empty.
            validate_args: check the values of `preds`.
        """
        check_fixed_size_method(method, grid)
        max_size = self.rules.settings.check_max_size(max_size)
        new = read_outputs(self.rules, preds, strata, validate_args)
        rule = self.rules.size_rule(max_size, method, grid, new.rows.device)
        limited = limit_size(new.scored, rule_for_rows(rule, self.summary.columns, new.stratum))
        return new.as_sets(limited.build(), keep_top), new.as_values(limited.alpha_tilde.clone())

    def save(self, path: PathLike) -> None:
        """Write a safetensors file, atomically."""
        save_state(path, _stored.calibration_state(self.rules, self.fingerprint))

    @classmethod
    def load(cls, path: PathLike, *, score: ScoreLike | None = None) -> "Calibration":
        """Read a saved calibration. A custom `score` function has to be given again."""
        state = load_state(path, _stored.FORMAT, _stored.VERSION)
        rules, fingerprint = _stored.restore_calibration(state, score, path)
        return cls(rules, fingerprint=fingerprint)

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
        state = read_calibration_state(path, name)
        rules, fingerprint = _stored.restore_calibration(state, score, path)
        return cls(rules, fingerprint=fingerprint)

    def _for_rows(self, per_cell: Tensor, new: NewOutputs) -> Tensor:
        return for_rows(per_cell, self.summary.columns, new.stratum)

    def _threshold(self, alpha: float, method: str, new: NewOutputs) -> Tensor:
        return self._for_rows(
            self.rules.thresholds(((alpha, 0),), method, new.rows.device), new
        ).squeeze(0)

    def _bound(self, alpha: float, method: str, new: NewOutputs) -> Tensor:
        def make() -> Tensor:
            return new.scored.bound(self._threshold(alpha, method, new))

        if new.stratum is not None:
            return make()
        return self.rules.remembered(("bound", alpha, method, new.rows.device), make)

    def _judge(self, alpha: Any, method: str, validate: bool) -> float:
        """Check a level, and say once if its sets are of no use."""
        if type(alpha) is float and (alpha, method) in self._judged:
            return alpha
        check_choice("method", method, levels.METHODS)
        if not validate:
            return check_number("alpha", alpha, 0, 1)
        level = levels.check_alpha(alpha)
        if (level, method) not in self._judged:
            shortfall = self.rules.shortfall(level, method)
            # One warning names the rows that each of these methods needs.
            alike = ("e", "rank_e", "p") if shortfall and method != "tight_e" else (method,)
            self._judged |= {(level, one) for one in alike}
            if message := shortfall or self.rules.saturation(level, method):
                warn(message)
        return level
