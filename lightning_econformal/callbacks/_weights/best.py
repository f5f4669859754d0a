"""Follow the best checkpoint of a fit, and tell when the last validation was of its weights."""

from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.checkpoints import load_torch_file
from lightning_econformal._storage.fingerprints import is_sharded
from lightning_econformal._storage.staleness import match_checkpoint, match_module
from lightning_econformal.calibration._stored import CalibratedWeights
from lightning_econformal.callbacks._weights.in_use import fingerprint_of


class BestCheckpoint:
    """Watches the first `ModelCheckpoint` that has a monitor.

    Lightning runs a checkpoint's hooks after ours, and tells no callback of a weights-only save. So
    this looks for a new best just before the weights or the reports next change.

    Attributes:
        waiting: the path of a best checkpoint whose folder has not been written yet.
        is_validated: whether the last validation was of the module's present weights.
    """

    def __init__(self) -> None:
        self.waiting: str | None = None
        self.is_validated = False
        self._seen: tuple[str, Any] = ("", None)

    def start(self, trainer: Trainer) -> str:
        """Begin a fit, and return the best checkpoint that it was resumed with, or ""."""
        self.waiting = None
        self.is_validated = False
        self._seen = _best_of(trainer)
        return self._seen[0]

    def look(self, trainer: Trainer) -> bool:
        """Note a new best, and return whether there is one. Its path may be the old one."""
        path, score = best = _best_of(trainer)
        # Each save has a tensor of its own. Comparing their values would wait for the device.
        is_new = bool(path) and (path != self._seen[0] or score is not self._seen[1])
        if is_new:
            self.waiting = path
        self._seen = best
        return is_new


def has_saved_weights(checkpoint: str, weights: CalibratedWeights, step: int | None) -> bool | None:
    """Return whether a checkpoint's file holds the calibrated weights, or None if it cannot tell.

    It cannot if it is sharded or holds pickled objects, or if it is not yet that of this `step`, as
    while it is written in the background.
    """
    if weights[0] is None:  # the calibration is tied to no weights
        return True
    try:
        saved = load_torch_file(checkpoint, lazily=True)
    except (InputError, OSError):
        return None
    if "state_dict" not in saved or step not in (None, saved.get("global_step")):
        return None
    return match_checkpoint(*weights, saved["state_dict"]).fits


def has_calibrated_weights(module: nn.Module, weights: CalibratedWeights) -> bool:
    """Return False if the module's weights can be seen to differ from the calibrated ones."""
    if is_sharded(module):  # one rank alone cannot read them
        return True
    return match_module(*weights, fingerprint_of(module)).fits


def monitoring_saver(trainer: Any) -> Any:
    """Return the first `ModelCheckpoint` that keeps a best checkpoint, or None."""
    for saver in trainer.checkpoint_callbacks:
        if getattr(saver, "monitor", None) is not None and saver.save_top_k != 0:
            return saver
    return None


def _best_of(trainer: Trainer) -> tuple[str, Any]:
    saver = monitoring_saver(trainer)
    return ("", None) if saver is None else (str(saver.best_model_path), saver.best_model_score)
