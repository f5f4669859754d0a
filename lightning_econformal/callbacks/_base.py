"""The hooks that every callback here shares: one stream of batches for validation and test."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_econformal._capture import (
    SECOND_PASS,
    Extract,
    NoTargetError,
    OutputSpec,
    check_extract,
)
from lightning_econformal._core.errors import InputError, warn
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import keeping_rng
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.targets import ShapeError
from lightning_econformal.callbacks._epoch.loaders import CapturedBatch, Loaders
from lightning_econformal.callbacks._shared_state import SharedCallbackState, shared_state_of

_NO_LABELS = (
    "{} found no labels in test loader {}, so it reports nothing on it. To get sets for rows "
    "without labels, use trainer.predict. {}"
)


class _NoLegacyPackage:
    """Stands in where `pytorch_lightning` is not installed."""


# A Trainer takes only the callbacks of its own package, and both packages are in wide use.
if TYPE_CHECKING:
    _LegacyCallback = _NoLegacyPackage
else:
    try:
        from pytorch_lightning import Callback as _LegacyCallback
    except ImportError:
        _LegacyCallback = _NoLegacyPackage


def output_spec_for(settings: ScoreSettings, extract: Extract | None) -> OutputSpec:
    """Return what to look for in a step, under these settings."""
    check_extract(extract)
    return OutputSpec(
        settings.task,
        settings.task_rules.target_kind,
        settings.inputs,
        settings.target_type,
        settings.ignore_index,
        extract,
        paired_columns=bool(settings.score.paired_columns),
    )


class OutputCallback(Callback, _LegacyCallback):
    """Finds the outputs of each validation and test batch, and hands them to a subclass.

    A subclass fills in `_start_epoch`, `_add_batch` and `_finish_epoch`.
    """

    # The arguments that the user chose. Each of the others is an attribute too.
    given_arguments: Mapping[str, Any] = MappingProxyType({})

    def __init__(self, spec: OutputSpec) -> None:
        self._spec = spec
        self._shared = SharedCallbackState()
        self._ranks = Ranks()
        self._loaders = Loaders()
        self._warnings: list[str] = []
        self._warned: set[str] = set()
        self._first_step: int | None = None
        # What went wrong in this epoch of a fit, once every rank knows of it.
        self._failure: str | None = None
        # The loaders of this test that have no labels, and whether that is all of them.
        self._unlabelled: set[int] = set()
        self._has_nothing_to_test = False

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in self.given_arguments.items())
        return f"{type(self).__name__}({listed})"

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._shared = shared_state_of(trainer, first=self._is_first(trainer, OutputCallback))
        self._first_step = None

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._first_step = trainer.global_step

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ranks = Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)
        self._ranks.always_keeps_errors = self._has_trained(trainer)
        self._warnings = []
        self._failure = None
        self._unlabelled = set()
        self._has_nothing_to_test = False
        with self._sparing_the_run(trainer):
            self._loaders = Loaders(trainer)
            self._start_epoch(trainer, pl_module)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        loader = dataloader_idx or 0
        if self._failure is not None or self._ranks.error is not None or loader in self._unlabelled:
            return
        loaders = self._loaders
        with self._ranks.guard():
            self._shared.finder.begin(
                pl_module, loaders.step_name, self._spec, loader, batch_idx, loaders.batches[loader]
            )

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        items = None
        with self._ranks.guard():  # even after a failure, as this restores the module
            items = None if self._failure else self._loaders.items(dataloader_idx, batch_idx)
            context = partial(_as_in_the_step, trainer)
            self._shared.finder.end(pl_module, batch, outputs, context, items)
        self._calibrate_if_due(trainer, dataloader_idx or 0)
        if self._failure or self._ranks.error is not None or self._loaders.repeats(batch_idx):
            return
        if (dataloader_idx or 0) not in self._unlabelled:
            with self._ranks.guard():
                self._read_batch(trainer, batch, batch_idx, dataloader_idx, items)

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A rank with no batches in later loaders must still meet the others in the same order.
        for collective_call in self._shared.before_finishing:
            collective_call()
        try:
            if self._failure is None:
                with self._sparing_the_run(trainer):
                    self._check_epoch(trainer)
                    if not self._has_nothing_to_test:
                        self._finish_epoch(trainer, pl_module)
            if self._failure is not None:
                self._finish_failed_epoch(trainer, pl_module, self._failure)
        finally:
            self._clear()

    on_test_epoch_start = on_validation_epoch_start
    on_test_batch_start = on_validation_batch_start
    on_test_batch_end = on_validation_batch_end
    on_test_epoch_end = on_validation_epoch_end

    def on_exception(
        self, trainer: Trainer, pl_module: LightningModule, exception: BaseException
    ) -> None:
        self._clear()

    def _start_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _add_batch(self, trainer: Trainer, found: CapturedBatch) -> None:
        raise NotImplementedError

    def _finish_epoch(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _finish_failed_epoch(
        self, trainer: Trainer, pl_module: LightningModule, failure: str
    ) -> None:
        self._warn_once(
            trainer, f"{type(self).__name__} failed, and training goes on without it. {failure}"
        )

    def _on_loader_started(self, loader: int | None) -> None:
        """Make any collective calls that are due. None stands for the end of the last loader."""

    def _calibrate_if_due(self, trainer: Trainer, loader: int | None) -> None:
        """Every rank calls this, even one that has kept an error, so that none is left waiting."""
        if self._failure is None:
            with self._sparing_the_run(trainer):
                self._on_loader_started(loader)

    def _read_batch(
        self, trainer: Trainer, batch: Any, number: int, loader: int | None, items: int | None
    ) -> None:
        finder = self._shared.finder
        self._loaders.check_none_skipped(loader or 0, number)
        try:
            captured = finder.find(self._spec)
        except NoTargetError as error:
            if not trainer.testing or number > 0:
                raise
            self._unlabelled.add(loader or 0)
            self._warn_once(trainer, _NO_LABELS.format(type(self).__name__, loader or 0, error))
            return
        # An untrained model cannot show which tensor it predicts, so doubts wait for training.
        for message in () if trainer.sanity_checking and captured.doubts else captured.warnings:
            self._warn_and_note(trainer, message)
        try:
            self._add_batch(trainer, self._loaders.read(captured, batch, number, loader, items))
        except ShapeError as error:
            if self._spec.extract is not None:
                raise
            raise finder.explain(str(error), self._spec) from None

    def _check_epoch(self, trainer: Trainer) -> None:
        """Make the checks that had to wait for the last batch. Every rank must call this."""
        with self._ranks.guard():
            self._shared.finder.check_epoch(self._spec)
        if trainer.testing:
            self._unlabelled.update(*self._ranks.share(sorted(self._unlabelled)))
            self._has_nothing_to_test = len(self._unlabelled) == len(self._loaders.all)

    def _has_trained(self, trainer: Trainer) -> bool:
        """Return whether this call of `fit` has taken an optimizer step, which must not be lost."""
        return self._first_step is not None and trainer.global_step > self._first_step

    @contextmanager
    def _sparing_the_run(self, trainer: Trainer) -> Iterator[None]:
        """Once there is training to lose, keep an error as `_failure` and do not raise it."""
        try:
            yield
        except Exception as error:
            if not self._has_trained(trainer):
                raise
            kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
            self._failure = f"{kind}{error}" or type(error).__name__
            self._ranks.error = None

    def _clear(self) -> None:
        self._shared.finder.forget()
        self._loaders = Loaders()

    def _is_first(self, trainer: Any, kind: type) -> bool:
        return next((other for other in trainer.callbacks if isinstance(other, kind)), self) is self

    def _warn_and_note(self, trainer: Trainer, message: str) -> None:
        """Keep a message for this epoch's report, and warn unless another callback has."""
        if message not in self._warnings:
            self._warnings.append(message)
            if message not in self._shared.warned:
                self._shared.warned.add(message)
                self._warn_once(trainer, message)
            self._warned.add(message)

    def _notes(self) -> list[str]:
        """Return every rank's notes on this epoch's batches. Every rank must call this."""
        own = [
            *self._loaders.notes,
            *(message for message in self._warnings if message != SECOND_PASS),
        ]
        return list(dict.fromkeys(note for notes in self._ranks.share(own) for note in notes))

    def _warn_once(self, trainer: Trainer, message: str) -> None:
        if trainer.is_global_zero and message not in self._warned:
            self._warned.add(message)
            warn(message)


@contextmanager
def _as_in_the_step(trainer: Trainer) -> Iterator[None]:
    """Run at the step's precision, and leave the random generators as they were."""
    with keeping_rng(trainer.strategy.root_device), trainer.precision_plugin.forward_context():
        yield
