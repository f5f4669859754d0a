"""A calibration as tensors and plain values, for its file and for checkpoints."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from lightning_econformal._storage.files import check_format
from lightning_econformal._storage.fingerprints import Fingerprint
from lightning_econformal._storage.state_file import reading
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import ScoreSettings, TightSettings
from lightning_econformal.functional.summary import CalibrationScores

FORMAT, VERSION = "calibration", 2


def calibration_state(rules: CalibrationState, fingerprint: Fingerprint | None) -> dict[str, Any]:
    return {
        "format": FORMAT,
        "version": VERSION,
        "first_version": rules.version,
        "settings": rules.settings.describe(),
        "tight": rules.tight.describe(),
        "num_classes": rules.num_classes,
        "examples": int(rules.examples),
        "sequential": rules.sequential,
        "fingerprint": None if fingerprint is None else list(fingerprint),
        **{name: values.cpu() for name, values in rules.summary.tensors().items()},
    }


def restore_calibration(
    state: Mapping[str, Any], score: ScoreLike | None, source: object
) -> tuple[CalibrationState, Fingerprint | None]:
    check_format(state, FORMAT, VERSION, source)
    with reading(source):
        names = (field.name for field in fields(CalibrationScores))
        summary = CalibrationScores(**{name: state[name] for name in names if name in state})
        weights = None if state["fingerprint"] is None else tuple(state["fingerprint"])
        settings, classes = ScoreSettings.restore(state["settings"], score), state["num_classes"]
        if state["version"] == 1:
            settings = replace(settings, unit="position")
            return CalibrationState(
                summary, settings, classes, len(summary.scores), version=1
            ), weights
        tight = TightSettings(tuple(state["tight"]["levels"]), state["tight"]["max_size"])
        rest = (state["examples"], tight, state["sequential"], state["first_version"])
        return CalibrationState(summary, settings, classes, *rest), weights
