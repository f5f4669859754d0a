"""What happens to an epoch's reports: they are kept, drawn, written, and handed between runs."""

import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.utilities import rank_zero_info

from lightning_econformal._capture import OutputSpec
from lightning_econformal._core.errors import EConformalWarning, warn
from lightning_econformal._storage.codec import decode, encode
from lightning_econformal._storage.files import PathLike, inside, is_file, is_folder
from lightning_econformal.callbacks._dashboards import Dashboard, View, dashboards_of
from lightning_econformal.callbacks._folder import (
    Attachments,
    ReportFolder,
    showing_text_on_failure,
)
from lightning_econformal.callbacks._history import FitHistory
from lightning_econformal.callbacks._predictions import Predictions
from lightning_econformal.callbacks._reporting import ReportingCallback, is_fast_dev_run
from lightning_econformal.callbacks._weights.best import (
    BestCheckpoint,
    has_calibrated_weights,
    has_saved_weights,
    monitoring_saver,
)
from lightning_econformal.report import Report
from lightning_econformal.report._json import REPORT_FILE, write_page
from lightning_econformal.report._text.table import report_headline

if TYPE_CHECKING:
    from lightning_econformal.report._page.drawings import Drawings

_NO_BEST_REPORT = (
    "There is no report on the best checkpoint, {}, so {} holds none. {} To get one, run "
    "trainer.validate with that ckpt_path, and use the callback's `dirpath`."
)
_THROWN_AWAY = "The sets are neither returned nor written. Pass `dirpath`, or predict=False."
_NOT_VALIDATED = "It was saved after training had gone on from the last validation."
_OF_ANOTHER_RUN = "The fit was resumed with another best checkpoint than that folder was on."
_OF_OTHER_CHOICES = "The fit was resumed with other arguments of the callback."
_INTERRUPTED = "The fit was stopped before that folder was written."
_OF_OTHER_WEIGHTS = (
    "The checkpoint holds other weights than were validated, as it does if a callback such as "
    "ModelPruning changes them before the save."
)


class ReportFolderCallback(ReportingCallback):
    """A callback whose epochs end in a `Report` for each loader, and in a report folder.

    A subclass passes each epoch's reports to `_publish`, and fills in `_scalars` and
    `_failed_reports`. To give sets in `trainer.predict`, it sets `_predictions` in `_start_epoch`.
    """

    def __init__(
        self,
        spec: OutputSpec,
        alpha: float,
        name: str | None,
        plot_every_n_epochs: int | None,
        dirpath: PathLike | None,
    ) -> None:
        super().__init__(spec, alpha, name, plot_every_n_epochs)
        self._folder = ReportFolder(dirpath)
        self._reports: dict[int, Report] = {}
        self._best = BestCheckpoint()
        self._history = FitHistory()
        self._predicts = self._attaches = True
        self._predictions: Predictions | None = None
        self._drawings: dict[int, Drawings] = {}
        self._unfinished_pages: dict[PathLike, Drawings] = {}

    @property
    def report(self) -> Report | None:
        """The last validation's or test's report on its first evaluated loader."""
        return next(iter(self.reports.values()), None)

    @property
    def reports(self) -> dict[int, Report]:
        """The last validation's or test's reports, by loader index."""
        self._receive_from_worker()
        return dict(self._reports)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._folder.claim(self._shared)
        self._drawings, self._unfinished_pages = {}, {}
        self._history.is_fitting = stage == "fit"

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_train_start(trainer, pl_module)
        self._history.start(trainer)
        self._folder.forget_best()
        resumed_with = self._best.start(trainer)
        if resumed_with and self._keeps_best(trainer):
            with self._warning_if_unwritable(trainer):
                if cause := self._why_best_is_stale(trainer, resumed_with):
                    self._withdraw_best(trainer, resumed_with, cause)

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._update_best(trainer, may_wait=True)

    def on_save_checkpoint(
        self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]
    ) -> None:
        """Empty the best folder before its checkpoint is replaced, in case the fit is killed."""
        if self._keeps_best(trainer) and self._best.look(trainer):
            with self._warning_if_unwritable(trainer):
                self._folder.withdraw_best()

    def on_train_batch_start(self, trainer: Trainer, *_: Any, **__: Any) -> None:
        self._update_best(trainer, may_wait=False)
        self._best.is_validated = False

    def on_validation_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_validation_start(trainer, pl_module)
        self._update_best(trainer, may_wait=True)

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._update_best(trainer, may_wait=False)
        self._history.finish()
        if self._has_validated_in_this_fit:
            marked = self._history.added_to(self._reports)
            if any(_best_epochs(marked[i]) != _best_epochs(self._reports[i]) for i in marked):
                self._folder.is_behind = True
            self._reports = marked

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        super().on_exception(trainer, pl_module, exception)
        self._update_best(trainer, may_wait=False)
        if isinstance(exception, KeyboardInterrupt):
            self._finish_pages()

    def on_validation_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Draw and write. By now an `AnytimeCallback` has finished, wherever it is in the list."""
        if trainer.sanity_checking or self._has_nothing_to_test:
            return
        self._save_weights_if_failed(trainer)
        self._best.is_validated = trainer.state.fn == "fit"
        paths = self._shared.anytime_reports
        self._reports = {
            loader: report if report.online else replace(report, anytime=paths.get(loader))
            for loader, report in self._reports.items()
        }
        due = self._schedule.count_evaluation()
        with self._ranks.guard():
            if trainer.state.fn == "fit":
                self._history.foresee_best(trainer)
                self._reports = self._history.added_to(self._reports)
                self._log_best_figures(trainer)
            self._show(trainer, due=due)
        is_due = due or self._schedule.interval is None or trainer.state.fn != "fit"
        self._write_folder(trainer, due=is_due)

    on_test_end = on_validation_end

    def on_fit_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        super().on_fit_end(trainer, pl_module)
        self._write_folder(trainer)  # on every rank, since only some may be behind
        self._finish_pages()
        self._log_best_figures(trainer)
        if not is_fast_dev_run(trainer):
            self._for_each_dashboard(trainer, partial(self._upload_best, trainer))
        if self._has_validated_in_this_fit and self._reports:
            rank_zero_info(report_headline(next(iter(self._reports.values()))))

    def on_predict_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        is_returned = self._attaches and trainer.predict_loop.return_predictions
        if self._predicts and not is_returned and self._folder.place is None:
            self._warn_once(trainer, _THROWN_AWAY)
        elif self._predicts:
            self.on_validation_epoch_start(trainer, pl_module)

    def on_predict_batch_start(self, *args: Any, **kwargs: Any) -> None:
        if self._predictions is not None:
            self.on_validation_batch_start(*args, **kwargs)

    def on_predict_batch_end(self, *args: Any, **kwargs: Any) -> None:
        if self._predictions is not None:
            self.on_validation_batch_end(*args, **kwargs)

    def on_predict_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._predictions is not None:
            folder = None if is_fast_dev_run(trainer) else self._folder.place
            self._predictions.finish(trainer, folder, len(self._loaders.all), self._ranks)

    def on_predict_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        """Add the sets to the predictions. Prediction writers have had the plain ones by now."""
        if self._predictions is not None and self._attaches:
            self._predictions.attach(self._name)
        self._clear()

    def _clear(self) -> None:
        super()._clear()
        self._predictions = None

    @property
    def _has_validated_in_this_fit(self) -> bool:
        return self._schedule.evaluations > 0

    def _views(self) -> list[View]:
        from lightning_econformal.callbacks._dashboards.views import ReportView  # slow to load

        several = len(self._reports) > 1
        return [
            ReportView(self._drawings_of(loader, report), loader if several else None)
            for loader, report in self._reports.items()
        ]

    def _drawings_of(self, loader: int, report: Report) -> "Drawings":
        """Return the latest epoch's figures, which the loggers and both folders share."""
        from lightning_econformal.report._page.drawings import Drawings  # slow to load

        return self._drawings.setdefault(loader, Drawings(report)).of(report)

    def _write_pages(self, written: Mapping[PathLike, Report], *, with_figures: bool) -> None:
        """Write the latest epoch's pages. Any without figures get them when the fit ends."""

        def write(loader: int, folder: PathLike, report: Report) -> None:
            with showing_text_on_failure(report, folder):
                from lightning_econformal.report._page.html import page_of  # slow to load

                drawings = self._drawings_of(loader, report)
                self._unfinished_pages.pop(folder, None)
                if not with_figures:
                    self._unfinished_pages[folder] = drawings
                write_page(page_of(drawings, with_figures=with_figures), folder)

        with self._schedule.timing(with_figures):
            for loader, place_and_report in zip(self._reports, written.items(), strict=False):
                self._draw(partial(write, loader, *place_and_report))

    def _finish_pages(self) -> None:
        def write(folder: PathLike, drawings: "Drawings") -> None:
            from lightning_econformal.report._page.html import page_of

            if is_file(inside(folder, REPORT_FILE)):  # it may have been withdrawn since
                write_page(page_of(drawings), folder)

        while self._unfinished_pages:
            self._draw(partial(write, *self._unfinished_pages.popitem()))

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().teardown(trainer, pl_module, stage)
        self._drawings = {}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_drawings": {}, "_unfinished_pages": {}}

    def _log_best_figures(self, trainer: Trainer) -> None:
        def log(dashboard: Dashboard) -> None:
            if figures := self._history.best_figures():
                dashboard.log_best(figures)

        self._for_each_dashboard(trainer, log)

    def _needs_files(self, trainer: Trainer) -> bool:
        """Return whether a report folder will be written, to `dirpath` or for a logger."""
        uploads = any(one.takes_models for one in dashboards_of(trainer, self._prefix(trainer)))
        return uploads or self._folder.place is not None

    def _upload_best(self, trainer: Trainer, dashboard: Dashboard) -> None:
        """Upload the folder of the checkpoint that the logger keeps: the best, or else the last."""
        if not dashboard.takes_models:
            return
        if monitoring_saver(trainer) is None:
            last = getattr(trainer.checkpoint_callback, "best_model_path", "")
            fits = self._has_validated_in_this_fit and self._was_validated(trainer, last)
            self._folder.keep_best(self._reports if fits else {}, None)
        with tempfile.TemporaryDirectory() as folder:
            if self._folder.copy_best_into(Path(folder)):
                dashboard.upload(Path(folder))

    def _scalars(self, trainer: Trainer) -> dict[int, dict[str, float]]:
        """Return the values to log for each loader's report."""
        raise NotImplementedError

    def _failed_reports(self, trainer: Trainer, failure: str) -> dict[int, Report]:
        """Drop what the last good epoch left for serving, and return reports of the failure."""
        raise NotImplementedError

    def _publish(
        self, trainer: Trainer, reports: dict[int, Report], attachments: Mapping[int, Attachments]
    ) -> None:
        """Keep and log an epoch's reports. Each loader's `attachments` go beside its report."""
        if trainer.state.fn == "fit":
            self._history.add(trainer, reports)
            reports = self._history.added_to(reports)
        self._reports = reports
        self._drawings = {}
        self._folder.expect({loader: attachments.get(loader, {}) for loader in reports})
        has_diverged = any(report.diverged for report in reports.values())
        if has_diverged:
            self._write_folder(trainer)  # or a gate would pass the report of an earlier epoch
            if self._failure is None:
                self._diverged(trainer)
        self._log(trainer, self._scalars(trainer), has_diverged=has_diverged)

    def _finish_failed_epoch(
        self, trainer: Trainer, pl_module: LightningModule, failure: str
    ) -> None:
        super()._finish_failed_epoch(trainer, pl_module, failure)
        self._publish(trainer, self._failed_reports(trainer, failure), {})

    def _write_folder(self, trainer: Trainer, *, due: bool = True) -> None:
        with self._ranks.guard():
            if due:
                writes = trainer.is_global_zero and not is_fast_dev_run(trainer)
                written = self._folder.write_results(self._reports if writes else {})
                self._write_pages(written, with_figures=not self._schedule.is_behind)
        try:
            self._ranks.share()
        except Exception as error:
            if not self._has_trained(trainer):
                raise
            self._ranks.error = None
            place = self._folder.place
            self._warn_once(trainer, f"Cannot write the report, so {place} is out of date: {error}")

    def _keeps_best(self, trainer: Trainer) -> bool:
        is_writer = trainer.is_global_zero and not is_fast_dev_run(trainer)
        return self._folder.place is not None and trainer.state.fn == "fit" and is_writer

    def _update_best(self, trainer: Trainer, *, may_wait: bool) -> None:
        """Write the folder of a new best checkpoint. `may_wait` says that a validation is next."""
        if trainer.state.fn != "fit" or trainer.sanity_checking:
            return
        self._best.look(trainer)
        if (checkpoint := self._best.waiting) is None or (may_wait and not self._best.is_validated):
            return
        self._best.waiting = None
        self._history.choose(latest=self._best.is_validated)
        cause = None if self._best.is_validated else _NOT_VALIDATED
        if cause is None and not self._was_validated(trainer, checkpoint):
            cause = _OF_OTHER_WEIGHTS
        self._folder.keep_best({} if cause else self._history.added_to(self._reports), checkpoint)
        if not self._keeps_best(trainer):
            return
        with self._warning_if_unwritable(trainer):
            if cause:
                self._withdraw_best(trainer, checkpoint, cause)
                return
            try:
                self._folder.withdraw_best()  # so that a kill leaves no mix of old and new files
                written = self._folder.write_best()
            except Exception:
                self._folder.withdraw_best()  # it is on a checkpoint that may be gone by now
                raise
            self._write_pages(written, with_figures=not self._schedule.is_behind)

    def _was_validated(self, trainer: Trainer, checkpoint: str) -> bool:
        """Return whether a new checkpoint holds the weights of the latest report."""
        weights = self._folder.latest_weights()
        if weights[0] is None or not trainer.is_global_zero:
            return True
        fits = has_saved_weights(checkpoint, weights, trainer.global_step) if checkpoint else None
        return has_calibrated_weights(trainer.lightning_module, weights) if fits is None else fits

    def _why_best_is_stale(self, trainer: Trainer, checkpoint: str) -> str | None:
        """Return why the best folder of a resumed fit is not that of its best checkpoint."""
        if (report := self._folder.report_of_best()) is None:
            return _INTERRUPTED if is_folder(self._folder.best) else None
        # A run's folder may have been moved, so only the files' names are compared.
        if PurePath(report.checkpoint or checkpoint).name != PurePath(checkpoint).name:
            return _OF_ANOTHER_RUN
        if not report.diverged and not self._has_own_choices(report):
            return _OF_OTHER_CHOICES
        fits = has_saved_weights(checkpoint, self._folder.weights_of_best(), None)
        if fits is None:  # only a save of the weights alone can have passed `on_save_checkpoint` by
            fits = not monitoring_saver(trainer).save_weights_only
        return None if fits else _INTERRUPTED

    def _has_own_choices(self, report: Report) -> bool:
        """Return whether an earlier run's report was made with this callback's arguments."""
        return report.setup.alpha == self._alpha

    def _withdraw_best(self, trainer: Trainer, checkpoint: str, cause: str) -> None:
        self._folder.withdraw_best()
        if cause not in self._warned:  # once, whichever checkpoint it is
            self._warned.add(cause)
            warn(_NO_BEST_REPORT.format(checkpoint, self._folder.best, cause))

    @contextmanager
    def _warning_if_unwritable(self, trainer: Trainer) -> Iterator[None]:
        """Only rank zero writes the best folder, so an error must not leave the others waiting."""
        try:
            yield
        except EConformalWarning:
            raise
        except Exception as error:
            self._warn_once(trainer, f"Cannot write the report into {self._folder.best}: {error}")

    def _dump_results(self) -> dict[str, Any]:
        reports = [[loader, encode(report)] for loader, report in self._reports.items()]
        return {"reports": reports, **self._history.state()}

    def _load_results(self, results: dict[str, Any]) -> None:
        self._reports = {i: decode(Report, report, "report") for i, report in results["reports"]}
        self._history.restore(results)


def _best_epochs(report: Report) -> list[tuple[int, int]]:
    return [(entry.epoch, entry.step) for entry in report.history if entry.best_by]
