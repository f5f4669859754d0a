"""Follow the best checkpoint of a fit, and tell when the last validation was of its weights."""

from typing import Any

from lightning.pytorch import Trainer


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

    def look(self, trainer: Trainer) -> None:
        """Note a new best. Its path may be the old one, so its score is compared too."""
        path, score = best = _best_of(trainer)
        # Each save has a tensor of its own. Comparing their values would wait for the device.
        if path and (path != self._seen[0] or score is not self._seen[1]):
            self.waiting = path
        self._seen = best


def monitoring_saver(trainer: Any) -> Any:
    """Return the first `ModelCheckpoint` that keeps a best checkpoint, or None."""
    for saver in trainer.checkpoint_callbacks:
        if getattr(saver, "monitor", None) is not None and saver.save_top_k != 0:
            return saver
    return None


def _best_of(trainer: Trainer) -> tuple[str, Any]:
    saver = monitoring_saver(trainer)
    return ("", None) if saver is None else (str(saver.best_model_path), saver.best_model_score)
