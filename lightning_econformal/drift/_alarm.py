"""The alarm that users keep."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from lightning_econformal._errors import InputError, check_number, check_whole
from lightning_econformal._storage.files import PathLike
from lightning_econformal._storage.state_file import load_state, reading, save_state
from lightning_econformal.drift._martingale import TestMartingale
from lightning_econformal.functional._examples import make_examples
from lightning_econformal.functional._value_checks import check_now
from lightning_econformal.functional.scored import input_kind_findings, score_outputs
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.targets import flatten_outputs
from lightning_econformal.functional.tensors import as_tensor

_FORMAT, _VERSION = "drift alarm", 1
_SLICE_VALUES = 2**21
_ARRAYS = ("counts", "log_product", "log_stake")


class DriftAlarm:
    """Fires once new rows stop being exchangeable with the reference rows.

    Guaranteed: while they are exchangeable, the chance that it ever fires is at most
    `false_alarm_rate`, however long it runs. Its state has a constant size, and its result does
    not depend on how the rows are cut into batches.

    Args:
        preds: the model's outputs on reference rows, such as those that calibrated.
        target: their labels. Without them it watches the score of the top label, or in
            regression the prediction itself.
        false_alarm_rate: the chance allowed of ever firing falsely.
        score: as in `calibrate`, like the arguments down to `ignore_index`. A sequence or an
            image is one row, with the mean score of its positions.
        seed: of the draws that break ties.

    Attributes:
        rows: how many new rows it has seen.
        log_martingale: the evidence so far. The alarm fires at −ln `false_alarm_rate`.
        fired_at: the row at which it fired, counted from 1, or None.

    Example:
        >>> logits = torch.randn(2000, 5, generator=torch.Generator().manual_seed(0))
        >>> alarm = DriftAlarm(logits[:1000])
        >>> alarm.update(logits[1000:]), alarm.update(0.5 * logits[1000:])
        (False, True)
    """

    def __init__(
        self,
        preds: Any,
        target: Any = None,
        *,
        false_alarm_rate: float = 0.01,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        task: str | None = None,
        target_type: str | None = None,
        ignore_index: int | None = None,
        seed: int = 0,
    ) -> None:
        self.false_alarm_rate = check_number("false_alarm_rate", false_alarm_rate, 0, 1)
        self._settings = make_settings(
            score, task=task, inputs=inputs, target_type=target_type, ignore_index=ignore_index
        )
        preds = as_tensor(preds, "preds")
        self._labelled, self._columns = (
            target is not None,
            flatten_outputs(preds[:0] if preds.ndim else preds).shape[1],
        )
        scores = row_scores(preds, target, self._settings)
        if np.isnan(scores).all():
            raise InputError("The alarm needs reference rows, but got none that count.")
        self._martingale = TestMartingale.start(
            scores[~np.isnan(scores)], check_whole("seed", seed)
        )
        self.rows = 0
        self.log_martingale = 0.0
        self.fired_at: int | None = None

    @property
    def fired(self) -> bool:
        """Once true, it stays so."""
        return self.fired_at is not None

    def update(self, preds: Any, target: Any = None) -> bool:
        """Take in new rows, in the order that they came, and return `fired`.

        Bad input raises, and leaves the alarm as it was.
        """
        if (target is not None) != self._labelled:
            made = "with" if self._labelled else "without"
            raise InputError(f"This alarm was made {made} labels, so update it {made} them too.")
        preds = as_tensor(preds, "preds")
        if (
            columns := flatten_outputs(preds[:0] if preds.ndim else preds).shape[1]
        ) != self._columns:
            raise InputError(
                f"The reference outputs have {self._columns} column(s), but these have {columns}. "
                "For a single row, pass shape (1, K)."
            )
        scores = row_scores(preds, target, self._settings)
        counted = np.flatnonzero(~np.isnan(scores))
        path = self._martingale.advance(scores[counted])
        if self.fired_at is None and (over := path >= -math.log(self.false_alarm_rate)).any():
            self.fired_at = self.rows + int(counted[over.argmax()]) + 1
        self.rows += len(scores)
        self.log_martingale = float(path[-1]) if len(path) else self.log_martingale
        return self.fired

    def __repr__(self) -> str:
        outcome = "not fired" if self.fired_at is None else f"fired at row {self.fired_at:,}"
        return (
            f"DriftAlarm({outcome}, {self.rows:,} rows, log_martingale={self.log_martingale:.3g})"
        )

    def save(self, path: PathLike) -> None:
        """Write a safetensors file, atomically."""
        save_state(
            path, {name: value for name, value in self.__getstate__().items() if name != "score"}
        )

    @classmethod
    def load(cls, path: PathLike, *, score: ScoreLike | None = None) -> "DriftAlarm":
        """Go on from a saved alarm. A custom `score` function has to be given again."""
        alarm, state = cls.__new__(cls), load_state(path, _FORMAT, _VERSION)
        with reading(path):
            alarm.__setstate__(state | {"score": score})
        return alarm

    def __getstate__(self) -> dict[str, Any]:
        martingale = self._martingale
        return {
            "format": _FORMAT,
            "version": _VERSION,
            "settings": self._settings.describe(),
            "false_alarm_rate": self.false_alarm_rate,
            "labelled": self._labelled,
            "columns": self._columns,
            "rows": self.rows,
            "log_martingale": self.log_martingale,
            "fired_at": self.fired_at,
            "seed": martingale.seed,
            "steps": martingale.steps,
            "score": self._settings.score,
            **{name: torch.tensor(getattr(martingale, name)) for name in _ARRAYS},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._settings = ScoreSettings.restore(state["settings"], state["score"])
        self.false_alarm_rate, self.fired_at = state["false_alarm_rate"], state["fired_at"]
        self._labelled, self._columns = state["labelled"], state["columns"]
        self.rows, self.log_martingale = state["rows"], state["log_martingale"]
        arrays = {name: state[name].numpy() for name in _ARRAYS}
        self._martingale = TestMartingale(seed=state["seed"], steps=state["steps"], **arrays)


def row_scores(preds: Any, target: Any, settings: ScoreSettings) -> NDArray[np.float64]:
    """One for each row, or NaN for a row with no label that counts."""
    preds = as_tensor(preds, "preds")
    if target is not None and (target := as_tensor(target, "target")).shape[:1] != preds.shape[:1]:
        raise InputError(
            f"Expected one target for each of {len(preds)} rows, but got shape "
            f"{tuple(target.shape)}."
        )
    step = max(_SLICE_VALUES // max(preds.shape[1:].numel(), 1), 1)
    parts = [slice(start, start + step) for start in range(0, len(preds), step)]
    scores = [
        _slice_scores(preds[part], None if target is None else target[part], settings)
        for part in parts
    ]
    return np.concatenate([np.zeros(0), *scores])


def _slice_scores(preds: torch.Tensor, target: Any, settings: ScoreSettings) -> NDArray[np.float64]:
    outputs, truth = flatten_outputs(preds), None
    scored = score_outputs(outputs, settings)
    if target is not None:
        truth = make_examples(preds, target, settings, np.arange(len(preds))).truth(settings)
        scores, faults = (
            truth.average(scored.at(truth.points)),
            truth.faults | scored.faults(truth.keep),
        )
    elif settings.regression:
        scores, faults = outputs.cpu().double().mean(dim=1), scored.faults()
    else:
        middle = 0.5 if settings.inputs == "probs" else 0
        top = (
            outputs.argmax(dim=1, keepdim=True)
            if outputs.shape[1] > 1
            else (outputs > middle).long()
        )
        scores, faults = scored.at(top).squeeze(1), scored.faults()
    check_now(
        faults | (input_kind_findings(outputs, settings) if len(outputs) >= 8 else {}),
        scored.num_classes,
    )
    values = scores.cpu().double().view(len(preds), -1)
    if truth is not None and truth.keep is not None:
        values = torch.where(truth.keep.cpu().view_as(values), values, torch.nan)
    return values.nanmean(dim=1).numpy()
