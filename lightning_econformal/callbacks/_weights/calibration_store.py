"""See that a calibration is only ever used with the weights that it was made for."""

import weakref
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from lightning.pytorch import Trainer
from torch import nn

from lightning_econformal._capture import ModuleCallRecorder, Signature
from lightning_econformal._core.errors import StateError, warn
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._evaluation.evaluator import Outcome
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._storage.fingerprints import is_sharded
from lightning_econformal._storage.staleness import FoundWeights
from lightning_econformal._storage.weights import WeightLayout, read_weights
from lightning_econformal.calibration import Calibration
from lightning_econformal.callbacks._epoch.loaders import Loaders
from lightning_econformal.callbacks._spawn import module_with_id
from lightning_econformal.callbacks._weights.in_use import (
    UNSEEN_WEIGHTS,
    WeightsInUse,
    fingerprint_of,
    hides_weights,
)
from lightning_econformal.callbacks._weights.stored_calibration import (
    MISSING,
    STALE,
    CalibrationHistory,
    StoredCalibration,
    row_marks_of,
)
from lightning_econformal.report import Report

_SAME_DATA = (
    "The test data set is the one that validation calibrated on, so the observed coverage is "
    "not an independent check."
)


class CalibrationStore:
    """Holds the callback's calibrations, and checks that the one in use matches the weights.

    The module and the calibration data set are held by weak references, which are dropped when
    this object is pickled or copied.
    """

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

    def checked_calibration(self) -> Calibration | None:
        """Return the calibration of the module's weights, or else the latest with a warning."""
        module = self._module() if self._module and self._checks else None
        # Sharded weights cannot be read by one rank alone, and the others may not be asking.
        if self.history.current is not None and module is not None and not is_sharded(module):
            checked = self.history.current.calibration.fingerprint is not None
            if checked and not self.history.recall(fingerprint_of(module)):
                warn(STALE)
        return self.history.current.calibration if self.history.current else None

    def checkpoint_state(self, name: str) -> dict[str, Any]:
        """Return the current calibration, and whether weights were added or removed since.

        A checkpoint cannot show that itself, as `state_dict` may leave out or add entries.
        """
        if (stored := self.history.current) is None:
            return {}
        module = self._module() if self._module else None
        layout = stored.calibration.weight_layout
        differs = False
        if module is not None and layout is not None:
            differs = len(read_weights(module).tensors) != len(layout.names)
        return stored.state(name) | {"has_other_weights": differs}

    def start(
        self, trainer: Trainer, loaders: Loaders, calibration_loader: int | None
    ) -> tuple[StoredCalibration | None, list[str]]:
        """Start an epoch. Return the calibration for a test or a prediction, and any warnings."""
        module = trainer.lightning_module
        hidden = self._checks and hides_weights(module, trainer.strategy)
        self._in_use = WeightsInUse(module) if self._checks and not hidden else None
        notes = [UNSEEN_WEIGHTS] if hidden else []
        if not (trainer.testing or trainer.predicting):
            if (calibration_loader or 0) < len(loaders.all):
                self._calibrated_on = loaders.refer_to_dataset(calibration_loader or 0)
            return None, notes
        if self._in_use is not None and self.history.has_earlier:
            self.history.recall(fingerprint_of(module))
        if (stored := self.history.current) is None:
            raise StateError(MISSING)
        if trainer.predicting and (claim := stored.calibration.claim).is_void:  # it has no report
            notes.append(str(claim.caveat))
        if stored.precision != trainer.precision:
            notes.append(
                f"The calibration was made at precision {stored.precision}, but this run is at "
                f"{trainer.precision}. Outputs that round differently loosen the guarantee."
            )
        if trainer.testing and loaders.has_dataset(self._calibrated_on):
            notes.append(_SAME_DATA)
        return stored, notes

    def watch_weights(self, recorder: ModuleCallRecorder) -> None:
        """Have the weights fingerprinted inside the epoch's first step."""
        if self._in_use is not None and not self._in_use.is_chosen:
            recorder.after_call.append(self._in_use.snapshot)

    def choose_weights(self, call: int | None) -> bool:
        """Choose the fingerprint of the call that made the outputs, if this is the first batch."""
        if self._in_use is None or self._in_use.is_chosen:
            return False
        self._in_use.choose(call)
        return True

    def check_fresh(self) -> list[str]:
        """Raise if this epoch runs on other weights than calibrated, and return any doubts."""
        found = self._in_use.found() if self._in_use else None
        if found is None or self.history.current is None:
            return []
        match = self.history.current.match(found)
        if not match.fits:
            raise StateError(STALE)
        return [match.doubt] if match.doubt else []

    def keep(
        self,
        trainer: Trainer,
        outcomes: Mapping[int, Outcome],
        signature: Signature,
        caveat: str | None,
        ranks: Ranks,
    ) -> dict[int, Outcome]:
        """Store a validation's calibration with its fingerprint. Every rank must call this.

        Returns the outcomes, with what an earlier validation knew of the same rows.
        """
        found = self._weights_of_first_rank(ranks)
        for outcome in outcomes.values():
            if outcome.calibration is not None:
                outcome.calibration.fingerprint = None if found is None else found.forms[0]
                outcome.calibration.weight_layout = None if found is None else found.layout
        outcomes = dict(outcomes)
        first = next(iter(outcomes.values()), None)
        if first is None or first.calibration is None:
            self.history.put(None)
            return outcomes
        stored = StoredCalibration(
            first.calibration,
            signature,
            str(trainer.precision),
            caveat,
            first.groups,
            row_marks_of(first.report) if caveat or trainer.state.fn != "fit" else [],
        )
        if trainer.state.fn != "fit" and (found is None or self.history.recall(found)):
            # Validating again does not make the rows that chose these weights fresh.
            earlier = self.history.current
            if earlier is not None and earlier.caveat and earlier.has_rows_of(stored):
                stored = replace(stored, caveat=earlier.caveat)
                lasting = {"training_rows", "chose_weights"} & {*earlier.calibration.claim.reasons}
                outcomes[min(outcomes)] = first.weakened_by(lasting)
        self.history.put(stored)
        return outcomes

    def _weights_of_first_rank(self, ranks: Ranks) -> FoundWeights | None:
        """Return the same weights on every rank. A rank that had no batch has none of its own."""
        own = self._in_use.found() if self._in_use else None
        shared = next(filter(None, ranks.share(own and [own.forms, own.layout])), None)
        if shared is None:
            return None
        forms = [tuple(form) for form in shared[0]]
        return FoundWeights(forms, WeightLayout(*shared[1]), [], False, set())

    def with_caveat(self, report: Report) -> Report:
        """Note if the calibration rows also chose the weights. That is too common to warn of."""
        caveat = self.history.current.caveat if self.history.current else None
        if caveat is None or caveat in report.notes:
            return report
        return replace(report, notes=[*report.notes, caveat])

    def end_epoch(self) -> None:
        self._in_use = None

    def contents(self) -> dict[str, Any]:
        """Return tensors and JSON values, for `refill` in the main process."""
        return {"module": id(self._module() if self._module else None), **self.history.contents()}

    def refill(self, contents: Mapping[str, Any]) -> None:
        """Take over what `contents` gave in a worker process."""
        self.history.refill(contents)
        if (module := module_with_id(contents["module"])) is not None:
            self.follow(module)
