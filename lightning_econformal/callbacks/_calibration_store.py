"""See that a calibration is only ever used with the weights that it was made for."""

import gc
import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from multiprocessing.context import get_spawning_popen
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from lightning_econformal._capture.module_calls import ModuleCallRecorder
from lightning_econformal._capture.types import Signature
from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import StateError, warn
from lightning_econformal._evaluation.evaluator import Outcome
from lightning_econformal._storage.fingerprints import is_sharded
from lightning_econformal.calibration import Calibration
from lightning_econformal.callbacks._loaders import Loaders
from lightning_econformal.callbacks._stored_calibration import (
    MISSING,
    STALE,
    CalibrationHistory,
    StoredCalibration,
)
from lightning_econformal.callbacks._weights import (
    UNSEEN_WEIGHTS,
    WeightsInUse,
    fingerprint_of,
    hides_weights,
)
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.report import Report

_SAME_DATA = (
    "The test data set is the one that validation calibrated on, so the observed coverage is "
    "not an independent check."
)


class CalibrationStore:
    """It refers to the module and the calibration data weakly, and a copy of it to neither."""

    def __init__(self, settings: ScoreSettings, check_weights: bool) -> None:
        self.history = CalibrationHistory(settings)
        self._checks = check_weights
        self._module: Callable[[], nn.Module | None] | None = None
        self._calibrated_on: Callable[[], Any] | None = None
        self._in_use: WeightsInUse | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | dict.fromkeys(("_module", "_calibrated_on", "_in_use"))

    def follow(self, module: nn.Module) -> None:
        self._module = weakref.ref(module)

    def follow_before_spawn(self, callback: object) -> None:
        """Lightning runs no hook in the main process of `ddp_spawn`, so look for its Trainer."""
        if get_spawning_popen() is None:
            return
        trainers = (one for one in gc.get_objects() if _is_a(one, "Trainer"))
        for trainer in trainers:
            if getattr(getattr(trainer, "state", None), "status", "") == "running" and any(
                other is callback for other in trainer.callbacks
            ):
                self.follow(trainer.lightning_module)

    def checked_calibration(self) -> Calibration | None:
        module = self._module() if self._module and self._checks else None
        # Sharded weights cannot be read by one rank alone, and the others may not be asking.
        if self.history.current is not None and module is not None and not is_sharded(module):
            checked = self.history.current.calibration.fingerprint is not None
            if checked and not self.history.recall(fingerprint_of(module)):
                warn(STALE)
        return self.history.current.calibration if self.history.current else None

    def start(
        self, trainer: Trainer, loaders: Loaders, calibration_loader: int | None
    ) -> tuple[StoredCalibration | None, list[str]]:
        """The calibration for a test or a prediction, and what the user should know."""
        module = trainer.lightning_module
        hidden = self._checks and hides_weights(module, trainer.strategy)
        self._in_use = WeightsInUse(module) if self._checks and not hidden else None
        notes = [UNSEEN_WEIGHTS] * hidden
        if not (trainer.testing or trainer.predicting):
            if (calibration_loader or 0) < len(loaders.all):
                self._calibrated_on = loaders.refer_to_dataset(calibration_loader or 0)
            return None, notes
        if self._in_use is not None and self.history.has_earlier:
            self.history.recall(fingerprint_of(module))
        if (stored := self.history.current) is None:
            raise StateError(MISSING)
        if stored.precision != trainer.precision:
            notes.append(
                f"The calibration was made at precision {stored.precision}, but this run is at "
                f"{trainer.precision}. Outputs that round differently loosen the guarantee."
            )
        return stored, notes + [_SAME_DATA] * (
            trainer.testing and loaders.has_dataset(self._calibrated_on)
        )

    def watch_weights(self, recorder: ModuleCallRecorder) -> None:
        if self._in_use is not None and not self._in_use.settled:
            recorder.after_call.append(self._in_use.snapshot)

    def settle_weights(self, call: int | None, *, check_now: bool) -> None:
        if self._in_use is not None and not self._in_use.settled:
            self._in_use.settle(call)
            if check_now:
                self.check_fresh()

    def check_fresh(self) -> None:
        forms = self._in_use.forms() if self._in_use else None
        if forms is not None and self.history.current and not self.history.current.fits(forms):
            raise StateError(STALE)

    def keep(
        self,
        trainer: Trainer,
        outcomes: Mapping[int, Outcome],
        signature: Signature,
        caveat: str | None,
        ranks: Ranks,
    ) -> None:
        forms = next(
            filter(None, ranks.share(self._in_use.forms() if self._in_use else None)), None
        )
        for outcome in outcomes.values():
            if outcome.calibration is not None:
                outcome.calibration.fingerprint = None if forms is None else tuple(forms[0])
        first = next(iter(outcomes.values()), None)
        if first is None or first.calibration is None:
            self.history.put(None)
        else:
            self.history.put(
                StoredCalibration(
                    first.calibration, signature, str(trainer.precision), caveat, first.groups
                )
            )

    def with_selection_note(self, report: Report) -> Report:
        """It is a note and no warning, since most training chooses its checkpoint so."""
        caveat = self.history.current.caveat if self.history.current else None
        return replace(report, notes=[*report.notes, caveat]) if caveat else report

    def end_epoch(self) -> None:
        self._in_use = None

    def contents(self) -> dict[str, Any]:
        return {"module": id(self._module() if self._module else None), **self.history.contents()}

    def refill(self, contents: Mapping[str, Any]) -> None:
        """A forked worker's module has the same id as the main process's."""
        self.history.refill(contents)
        for one in gc.get_objects():
            if id(one) == contents["module"] and _is_a(one, "LightningModule"):
                self.follow(one)


def _is_a(value: object, name: str) -> bool:
    """By name, since `lightning` and `pytorch_lightning` each have these classes."""
    return any(kind.__name__ == name for kind in type(value).__mro__)
