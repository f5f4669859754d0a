"""A calibration as the callback keeps it: tied to its weights, and stored in checkpoints."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning_econformal._errors import InputError
from lightning_econformal._storage.checkpoints import FORMAT, RECALIBRATE, VERSION
from lightning_econformal._storage.envelope import reading
from lightning_econformal._storage.files import check_format
from lightning_econformal._storage.fingerprints import Fingerprint
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional.settings import ScoreSettings

STALE = (
    "The calibration is stale: the weights have changed since it was made. That happens with "
    "training after the last validation, a checkpoint saved mid-epoch or with "
    f"save_weights_only=True, and weight averaging. {RECALIBRATE}"
)
MISSING = (
    "There is no calibration. Run trainer.validate(model, dataloaders), or trainer.fit with "
    "validation data, with this callback first; or pass the ckpt_path of a checkpoint that holds "
    "one. A weights-only checkpoint holds none, and nor does an epoch that diverged."
)


@dataclass(frozen=True)
class Kept:
    """`from_forward` and `precision` record how the calibration's outputs were made."""

    calibration: Calibration
    from_forward: bool
    precision: str

    def fits(self, weights: Fingerprint) -> bool:
        calibrated = self.calibration._fingerprint
        return calibrated is None or Counter(calibrated) == Counter(weights)

    def state(self, name: str) -> dict[str, Any]:
        return {
            "format": FORMAT,
            "version": VERSION,
            "name": name,
            "from_forward": self.from_forward,
            "precision": self.precision,
            "calibration": self.calibration._state(),
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any], settings: ScoreSettings) -> "Kept":
        source = "The checkpoint's calibration"
        check_format(state, FORMAT, VERSION, source)
        with reading(source):
            calibration = Calibration._restore(state["calibration"], settings.score, source)
            if calibration._settings != settings:
                raise InputError(
                    f"{source} was made with {calibration._settings.describe()}, "
                    f"but the callback has {settings.describe()}."
                )
            return cls(calibration, state["from_forward"], state["precision"])
