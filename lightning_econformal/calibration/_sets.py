"""Read the new outputs that a calibration is asked about, and shape the answers like them."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError, warn
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional._value_checks import LOOKS_LIKE_PROBS, check_now
from lightning_econformal.functional.scored import (
    BatchScores,
    ClassScores,
    input_kind_findings,
    with_top_label,
)
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.summary import stratum_index
from lightning_econformal.functional.targets import (
    flatten_outputs,
    flatten_rows,
    read_truth,
    unflatten,
)
from lightning_econformal.functional.tensors import as_tensor, from_host

# Fewer rows than this could be logits that sum to 1 by chance.
_ROWS_TO_REFUSE = 8
_NAMES_SHOWN = 5


class NewOutputs(NamedTuple):
    """`stratum` is each row's `stratum_index`, or None if the calibration has no strata."""

    preds: Tensor
    rows: Tensor
    scored: BatchScores
    stratum: Tensor | None
    settings: ScoreSettings

    def as_sets(self, sets: Tensor, keep_top: bool) -> Tensor:
        if self.settings.regression:
            return self.as_values(sets)
        return unflatten(
            with_top_label(sets, self.rows, self.settings) if keep_top else sets, self.preds
        )

    def as_values(self, values: Tensor) -> Tensor:
        """From (rows, columns, ...), without the axis of the columns if there is just one."""
        return unflatten(values.squeeze(1), self.preds)

    def candidates(self, values: Any, validate: bool) -> Tensor:
        """The score of every label, or for regression of the given values."""
        if self.settings.regression == (values is None):
            raise InputError("Pass candidate `values` for regression, and for regression only.")
        if isinstance(self.scored, ClassScores):
            return self.scored.all()
        truth = read_truth(flatten_rows(self.preds, values, self.settings)[1], 0, self.settings)
        if validate:
            check_now(truth.faults, 0)
        return self.scored.at(truth.points)


def read_outputs(rules: CalibrationState, preds: Any, strata: Any, validate: bool) -> NewOutputs:
    preds = as_tensor(preds, "preds")
    rows = flatten_outputs(preds)
    scored = rules.score(rows)
    if validate:
        if faults := scored.faults():
            check_now(faults, rules.num_classes)
        _check_input_kind(rows, rules.settings)
        if rules.sequential != (preds.ndim > 2) and rules.settings.unit != "position":
            rules.remembered("other unit", lambda: warn(other_unit(rules.sequential)))
    known = rules.on(rows.device).strata
    return NewOutputs(
        preds, rows, scored, strata_of_rows(known, strata, preds, validate), rules.settings
    )


def other_unit(calibrated_on_sequences: bool) -> str:
    if calibrated_on_sequences:
        return (
            "The calibration's unit is a whole sequence or image, but these outputs have no "
            "positions. The guarantee is for the share of an example's positions that are covered."
        )
    return (
        "The calibration's unit is a single row, but these outputs are sequences or images, to "
        "whose positions its guarantee does not carry over. Calibrate on outputs of this form."
    )


def strata_of_rows(
    known: Tensor | None, strata: Any, preds: Tensor, validate: bool
) -> Tensor | None:
    if (known is None) != (strata is None):
        raise InputError(
            "This calibration was made without `strata`, so it takes none."
            if known is None
            else "This calibration has a threshold for each stratum. Pass each row's as `strata`."
        )
    if known is None:
        return None
    names: dict[int, str] = {}
    ids = from_host(read_ids(strata, preds.shape[0], "strata", names), known.device)
    index = stratum_index(known, ids)
    if validate and len(new := np.unique(ids[index == len(known)].cpu().numpy())):
        warn(unseen_strata([names.get(number, str(number)) for number in new.tolist()]))
    return torch.repeat_interleave(index, math.prod(preds.shape[2:]))


def unseen_strata(names: list[str]) -> str:
    listed = ", ".join(map(repr, sorted(names)[:_NAMES_SHOWN])) + ", ..." * (
        len(names) > _NAMES_SHOWN
    )
    return (
        f"Calibration never saw the stratum {listed}, so its rows get every label, or an "
        "infinite interval."
    )


def _check_input_kind(rows: Tensor, settings: ScoreSettings) -> None:
    if settings.regression or settings.inputs == "probs" or not rows.numel():
        return
    if float(rows[0].min()) >= 0 and input_kind_findings(rows, settings).get("like_probs"):
        if len(rows) >= _ROWS_TO_REFUSE and rows.shape[1] > 1 and not settings.multilabel:
            raise InputError(
                "This calibration was made with inputs='logits', but these outputs are "
                "probabilities. Pass logits, or calibrate with inputs='probs'."
            )
        warn(LOOKS_LIKE_PROBS)
