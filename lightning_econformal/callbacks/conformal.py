"""The callback that calibrates, evaluates and predicts."""

import weakref
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_econformal._errors import InputError, StateError, check_whole, warn
from lightning_econformal._evaluation.conformal_run import ConformalRun
from lightning_econformal._evaluation.plan import make_plan
from lightning_econformal._storage import fingerprints
from lightning_econformal._storage.checkpoints import callback_states
from lightning_econformal.calibration import Calibration
from lightning_econformal.callbacks import _logging
from lightning_econformal.callbacks._finder import Extract, Found
from lightning_econformal.callbacks._kept import MISSING, STALE, Kept
from lightning_econformal.callbacks._loaders import has_dataset, refer_to_dataset
from lightning_econformal.callbacks._predictions import Predictions
from lightning_econformal.callbacks._reporting import ReportingCallback, stage_of
from lightning_econformal.callbacks.anytime import AnytimeCallback
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import make_settings
from lightning_econformal.report import Report
from lightning_econformal.report.codec import decode, encode

_SAME_DATA = (
    "The test data set is the one that validation calibrated on, so the observed coverage is "
    "not an independent check."
)


class EConformalCallback(ReportingCallback):
    """Calibrate and evaluate in each validation epoch, and give sets in test and predict.

    It logs `val/conformal/coverage`, `val/conformal/set_size`, `val/conformal/alpha_tilde` and
    more. The module is left as it is.

    Args:
        alpha: the miss rate allowed.
        max_size: the most labels in a fixed-size set, or for regression its width. None leaves
            those sets out; "auto" is 3 for classification and None for regression.
        method: "e" (the paper's), "rank_e" or "p" (classical).
        score: as in `calibrate`.
        inputs: "logits" or "probs".
        extract: a function of (pl_module, outputs, batch) that returns preds or (preds, target).
        calibration_fraction: the chance that a validation row calibrates.
        calibration_loader_idx: the validation loader that calibrates, in place of a split.
        seed: of the split, and of votes drawn from distributions.
        dirpath: the folder for the latest report, its calibration, and predictions.
        task: "classification" or "regression".
        target_type: "labels", "votes" or "distribution".
        class_conditional: calibrate each class on its own rows.
        ignore_index: the label of rows to skip, or the mark of a missing vote.
        num_votes: labels to draw from each distribution.
        grid: levels to round alpha tilde up to.
        keep_top: put the top label in a set that would be empty.
        class_names: for the report.
        name: the middle part of the logged keys.
        plot_every_n_epochs: validations between figures and writes of the folder. With 0 there
            are no logged figures, and the folder is written once, at the end.
        max_held_mb: the most memory, on each rank, for rows that await their calibration.
        check_weights: refuse a calibration that was made with other weights.
        predict: add sets to what `trainer.predict` returns.
    """

    _default_name = "conformal"
    # What lasts for one epoch.
    _run: ConformalRun | None
    _predictions: Predictions | None
    _returned: list[list[Any]]
    _checksums: list[Tensor] | None

    def __init__(
        self,
        alpha: float = 0.1,
        max_size: int | float | Literal["auto"] | None = "auto",
        *,
        method: str = "e",
        score: ScoreLike | None = None,
        inputs: str = "logits",
        extract: Extract | None = None,
        calibration_fraction: float = 0.5,
        calibration_loader_idx: int | None = None,
        seed: int = 0,
        dirpath: str | Path | None = None,
        task: str | None = None,
        target_type: str | None = None,
        class_conditional: bool = False,
        ignore_index: int | None = None,
        num_votes: int = 20,
        grid: Sequence[float] | None = None,
        keep_top: bool = False,
        class_names: Sequence[str] | None = None,
        name: str | None = None,
        plot_every_n_epochs: int = 1,
        max_held_mb: float = 1024,
        check_weights: bool = True,
        predict: bool = True,
    ) -> None:
        settings = make_settings(
            score,
            task=task,
            inputs=inputs,
            target_type=target_type,
            ignore_index=ignore_index,
            class_conditional=class_conditional,
        )
        self._plan = make_plan(
            settings,
            alpha=alpha,
            method=method,
            max_size=max_size,
            grid=grid,
            keep_top=keep_top,
            calibration_fraction=calibration_fraction,
            num_votes=num_votes,
            seed=seed,
            class_names=class_names,
            max_held_mb=max_held_mb,
            curve=bool(plot_every_n_epochs) or dirpath is not None,
        )
        super().__init__(settings, extract, self._plan.alpha, name, plot_every_n_epochs)
        if calibration_loader_idx is not None:
            calibration_loader_idx = check_whole(
                "calibration_loader_idx", calibration_loader_idx, 0
            )
        self._source = calibration_loader_idx
        self._folder = None if dirpath is None else Path(dirpath)
        self._check_weights = check_weights
        self._predicts = predict
        self._kept: Kept | None = None
        self._module: weakref.ref[LightningModule] | None = None
        self._calibrated_on: Callable[[], Any] | None = None
        self._reports: dict[int, Report] = {}
        self._unwritten: dict[int, Calibration | None] = {}
        self._clear()

    @property
    def report(self) -> Report | None:
        """The last validation's or test's report on its first evaluated loader."""
        return next(iter(self.reports.values()), None)

    @property
    def reports(self) -> dict[int, Report]:
        """The last validation's or test's reports, by loader index."""
        self._receive()
        return dict(self._reports)

    @property
    def calibration(self) -> Calibration | None:
        """The last calibration. Reading it checks the module's weights, and warns if they moved."""
        self._receive()
        module = self._module() if self._module and self._check_weights else None
        if (
            self._kept
            and module is not None
            and not self._kept.fits(fingerprints.fingerprint(fingerprints.weights_of(module)))
        ):
            warn(STALE)
        return self._kept.calibration if self._kept else None

    @cached_property  # the Trainer reads it at every hook
    def state_key(self) -> str:
        plan = self._plan
        return self._generate_state_key(
            name=self._given_name,
            alpha=plan.alpha,
            method=plan.method,
            max_size=plan.max_size,
            seed=plan.seed,
            **plan.settings.describe(),
        )

    def state_dict(self) -> dict[str, Any]:
        self._receive()
        return self._kept.state(self._name) if self._kept else {}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self._receive()
        self._kept = Kept.restore(state_dict, self._settings) if state_dict else None

    def on_load_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """A calibration holds at any α and method, so one under another key serves too."""
        for state in callback_states(checkpoint, "The checkpoint"):
            if state["calibration"]["settings"] == self._settings.describe():
                self.load_state_dict(state)
                return

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._module = weakref.ref(pl_module)
        others = [
            c
            for c in self._siblings(trainer)
            if isinstance(c, EConformalCallback) and c is not self
        ]
        if self._folder is not None:
            if self._folder.is_file():
                raise InputError(
                    f"Expected `dirpath` to be a folder, but {self._folder} is a file."
                )
            if any(other._folder == self._folder for other in others):
                raise InputError(f"Two callbacks would write to {self._folder}. Give each its own.")

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """By now an `AnytimeCallback` has finished too, wherever it stands in the list."""
        if trainer.sanity_checking:
            return
        anytime = next((c for c in self._siblings(trainer) if isinstance(c, AnytimeCallback)), None)
        paths = anytime.reports if anytime else {}
        self._reports = {i: replace(r, anytime=paths.get(i)) for i, r in self._reports.items()}
        due = self._plots_due()
        with self._ranks.guard():
            if due and trainer.is_global_zero:
                _logging.log_conformal_media(trainer, self._prefix(trainer), self._reports)
        if due or trainer.state.fn != "fit":
            self._write_folder()
        else:
            self._ranks.share()

    on_test_end = on_validation_end

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._unwritten:
            self._write_folder()

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._predicts:
            self.on_validation_epoch_start(trainer, pl_module)

    def on_predict_batch_start(self, *args: Any, **kwargs: Any) -> None:
        if self._predicts:
            self.on_validation_batch_start(*args, **kwargs)

    def on_predict_batch_end(self, *args: Any, **kwargs: Any) -> None:
        if self._predicts:
            self.on_validation_batch_end(*args, **kwargs)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._predictions is None:
            return
        loaders = len(self._counters)
        self._ranks.share()
        if self._folder is not None:
            self._predictions.write(self._folder, loaders, self._ranks)
            self._ranks.share()
        if trainer.predict_loop.return_predictions:
            returned = trainer.predict_loop.predictions
            self._returned = [returned] if loaders == 1 else returned
        elif self._folder is None:
            self._warn_once(trainer, "The sets are neither returned nor written. Pass `dirpath`.")

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Prediction writers have had the step's own outputs by now."""
        if self._predictions is not None:
            self._predictions.replace(self._returned, self._name)
            self._clear()

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_module": None, "_calibrated_on": None}

    def _start(self, trainer: Trainer, loaders: list[Any]) -> None:
        if not (trainer.testing or trainer.predicting):
            if self._source is not None and self._source >= len(loaders):
                raise InputError(
                    f"calibration_loader_idx={self._source}, but there are only {len(loaders)} "
                    "validation loader(s), counted from 0."
                )
            self._calibrated_on = refer_to_dataset(loaders[self._source or 0])
            self._run = ConformalRun(
                self._plan, len(loaders), self._ranks, calibration_loader=self._source
            )
            return
        if self._kept is None:
            raise StateError(MISSING)
        if self._kept.precision != trainer.precision:
            self._warn_once(
                trainer,
                f"The calibration was made at precision {self._kept.precision}, but this run is "
                f"at {trainer.precision}. Outputs that round differently loosen the guarantee.",
            )
        calibration, self._prefer_forward = self._kept.calibration, self._kept.from_forward
        if trainer.predicting:
            self._predictions = Predictions(calibration, self._plan)
            if shortfall := calibration._shortfall(self._plan.alpha, self._plan.method):
                self._warn_once(trainer, shortfall)
            return
        self._run = ConformalRun(self._plan, len(loaders), self._ranks, given=calibration)
        if has_dataset(loaders, self._calibrated_on):
            self._run.notes.append(_SAME_DATA)

    def _reach(self, loader: int | None) -> None:
        if self._run is not None:
            self._run.pass_source(loader)

    def _take(
        self, trainer: Trainer, found: Found, batch: Any, batch_idx: int, loader: int, ids: Ids
    ) -> None:
        if self._checksums is None:
            # Not at either end of the epoch, where a weight-averaging callback swaps weights.
            weights = (
                fingerprints.weights_of(trainer.lightning_module) if self._check_weights else []
            )
            self._checksums = fingerprints.start_fingerprint(weights)
            self._from_forward = found.from_forward
            if self._predictions is not None:
                self._check_fresh()
        if self._predictions is not None:
            self._predictions.add(loader, found.preds, ids)
            return
        assert self._run is not None
        rows = self._finder.rows(found, self._settings, ids)
        if batch_idx == 0 and self._batches[loader] < float("inf"):
            self._run.expect(loader, rows.nbytes * (self._batches[loader] - 1))
        self._run.add(loader, rows, may_repeat=self._counters[loader].may_repeat)

    def _check_fresh(self) -> None:
        checked = self._check_weights and self._checksums is not None
        if (
            checked
            and self._kept
            and not self._kept.fits(fingerprints.finish_fingerprint(self._checksums or []))
        ):
            raise StateError(STALE)

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._run is not None
        with self._ranks.guard():
            if trainer.testing:
                self._check_fresh()
        self._run.notes += self._loader_notes()
        epoch = trainer.current_epoch if trainer.state.fn == "fit" else None
        outcomes = self._run.finish(stage_of(trainer), epoch)
        if trainer.sanity_checking:
            return
        self._reports = {loader: outcome.report for loader, outcome in outcomes.items()}
        self._unwritten = {loader: outcome.calibration for loader, outcome in outcomes.items()}
        if not trainer.testing:
            self._keep(trainer)
        if any(report.diverged for report in self._reports.values()):
            self._write_folder()  # or a gate would pass the report of an earlier epoch
            self._diverged(trainer)
        for report in self._reports.values():
            for note in () if report.diverged else report.notes:
                self._warn_once(trainer, note)
        scalars = {
            loader: _logging.conformal_scalars(report, self._plan.max_size is not None)
            for loader, report in self._reports.items()
            if trainer.testing or loader != self._source
        }
        _logging.log_scalars(pl_module, self._prefix(trainer), scalars)

    def _keep(self, trainer: Trainer) -> None:
        own = None
        if self._checksums is not None:
            own = [fingerprints.finish_fingerprint(self._checksums), self._from_forward]
        weights, from_forward = next(filter(None, self._ranks.share(own)), ([], False))
        for calibration in filter(None, self._unwritten.values()):
            calibration._fingerprint = tuple(weights) if self._check_weights else None
        first = next(iter(self._unwritten.values()), None)
        self._kept = Kept(first, from_forward, str(trainer.precision)) if first else None

    def _write_folder(self) -> None:
        unwritten, self._unwritten = self._unwritten, {}
        with self._ranks.guard():
            if self._folder is not None and self._ranks.rank == 0:
                for position, (loader, calibration) in enumerate(unwritten.items()):
                    folder = self._folder / f"dataloader_idx_{loader}" if position else self._folder
                    self._reports[loader].save(folder, calibration)
        self._ranks.share()

    def _clear(self) -> None:
        super()._clear()
        self._run = None
        self._predictions = None
        self._returned = []
        self._checksums = None
        self._from_forward = False

    def _results(self) -> dict[str, Any]:
        state = self._kept.state(self._name) if self._kept else {}
        calibration = {
            f"calibration.{key}": value for key, value in state.pop("calibration", {}).items()
        }
        reports = [[loader, encode(report)] for loader, report in self._reports.items()]
        return {"kept": state, "reports": reports, **calibration}

    def _adopt(self, results: dict[str, Any]) -> None:
        self._reports = {i: decode(Report, report, "report") for i, report in results["reports"]}
        calibration = {
            key.removeprefix("calibration."): value for key, value in results.items() if "." in key
        }
        state = results["kept"]
        self._kept = (
            Kept.restore({**state, "calibration": calibration}, self._settings) if state else None
        )
