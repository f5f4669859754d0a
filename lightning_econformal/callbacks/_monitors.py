"""Keep the callbacks that monitor our keys from losing the run, when a sound model logs NaN."""

from collections.abc import Callable
from typing import Any

from lightning.pytorch import Trainer

from lightning_econformal._storage import files

_CHECKPOINT_NAME = "unmonitored.ckpt"


def _monitoring(callbacks: list[Any], prefix: str) -> list[Any]:
    return [one for one in callbacks if str(getattr(one, "monitor", "")).startswith(f"{prefix}/")]


class EarlyStoppingPause:
    """Has `EarlyStopping` pass over one validation. It would otherwise stop at the first NaN."""

    def __init__(self) -> None:
        self._checking: list[Any] = []

    def begin(self, trainer: Trainer, is_nan: Callable[[str], bool]) -> None:
        """Pause each `EarlyStopping` that monitors a key for which `is_nan` holds."""
        for stopper in trainer.early_stopping_callbacks:
            if not is_nan(stopper.monitor):
                continue
            if stopper.check_finite:
                self._checking.append(stopper)
                stopper.check_finite = False
            # It is about to count the NaN as a validation without improvement.
            stopper.wait_count = min(stopper.wait_count, stopper.patience - 1) - 1

    def end(self) -> None:
        while self._checking:
            self._checking.pop().check_finite = True


def unmonitored_checkpoint(trainer: Trainer, prefix: str) -> str | None:
    """Return where to save the weights, if a `ModelCheckpoint` would pass them over."""
    for saver in _monitoring(trainer.checkpoint_callbacks, prefix):
        if saver.save_top_k > 0 and saver.dirpath is not None:
            return str(files.inside(saver.dirpath, _CHECKPOINT_NAME))
    return None
