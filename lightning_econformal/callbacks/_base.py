"""The hooks that every callback here shares: one stream of batches for validation and test."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_econformal._capture.fallback import SECOND_PASS
from lightning_econformal._capture.finder import check_extract
from lightning_econformal._capture.types import Extract, Question
from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import warn
from lightning_econformal.callbacks._loaders import Loaders, ReadBatch
from lightning_econformal.callbacks._shared_state import Team, join_team
from lightning_econformal.functional.scores import NormalizedResidual, Quantile
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import ShapeError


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


def question_for(settings: ScoreSettings, extract: Extract | None) -> Question:
    check_extract(extract)
    paired = isinstance(settings.score, (NormalizedResidual, Quantile))
    return Question(
        settings.task, settings.inputs, settings.target_type, settings.ignore_index, extract, paired
    )


class OutputCallback(Callback, _LegacyCallback):
    """Subclasses fill in `_start`, `_take` and `_finish`."""

    def __init__(self, question: Question) -> None:
        self._question = question
        self._team = Team()
        self._ranks = Ranks()
        self._loaders = Loaders()
        self._doubts: list[str] = []
        self._said: set[str] = set()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._team = join_team(trainer, first=self._is_first(trainer, OutputCallback))

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._ranks = Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)
        self._loaders, self._doubts = Loaders(trainer), []
        self._start(trainer, pl_module)

    def on_validation_batch_start(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int | None = None,
    ) -> None:
        loader, loaders = dataloader_idx or 0, self._loaders
        self._team.finder.begin(
            pl_module, loaders.step_name, self._question, loader, batch_idx, loaders.batches[loader]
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
        loader, finder = dataloader_idx or 0, self._team.finder
        items = self._loaders.items(dataloader_idx, batch_idx)
        finder.end(pl_module, batch, outputs, partial(_as_in_the_step, trainer), items)
        self._reach(loader)
        if self._ranks.error is not None or self._loaders.repeats(batch_idx):
            return
        with self._ranks.guard():
            self._loaders.check_none_skipped(loader, batch_idx)
            captured = finder.find(self._question)
            for doubt in captured.doubts:
                self._doubt(trainer, doubt)
            try:
                self._take(
                    trainer, self._loaders.read(captured, batch, batch_idx, dataloader_idx, items)
                )
            except ShapeError as error:
                if self._question.extract is not None:
                    raise
                raise finder.explain(str(error), self._question) from None

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A rank with no batches in later loaders must still meet the others in the same order.
        for meet in self._team.before_finishing:
            meet()
        try:
            self._finish(trainer, pl_module)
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
        self._team.drawing.finish(quietly=True)

    def _start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _take(self, trainer: Trainer, read: ReadBatch) -> None:
        raise NotImplementedError

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _reach(self, loader: int) -> None:
        """Every rank calls this at each batch, even after an error."""

    def _clear(self) -> None:
        self._team.finder.forget()
        self._loaders = Loaders()

    def _is_first(self, trainer: Any, kind: type) -> bool:
        return next((other for other in trainer.callbacks if isinstance(other, kind)), self) is self

    def _doubt(self, trainer: Trainer, doubt: str) -> None:
        if doubt not in self._doubts:
            self._doubts.append(doubt)
            if doubt not in self._team.doubts:
                self._team.doubts.add(doubt)
                self._warn_once(trainer, doubt)
            self._said.add(doubt)

    def _notes(self) -> list[str]:
        """What any rank has to say of this epoch's batches. The cost of a pass is no such thing."""
        own = [*self._loaders.notes, *(doubt for doubt in self._doubts if doubt != SECOND_PASS)]
        return list(dict.fromkeys(note for notes in self._ranks.share(own) for note in notes))

    def _warn_once(self, trainer: Trainer, message: str) -> None:
        if trainer.is_global_zero and message not in self._said:
            self._said.add(message)
            warn(message)


@contextmanager
def _as_in_the_step(trainer: Trainer) -> Iterator[None]:
    """At the step's precision, and leaving the random generators as they were."""
    device = trainer.strategy.root_device
    devices = [device] if device.type == "cuda" else []
    with torch.random.fork_rng(devices), trainer.precision_plugin.forward_context():
        yield
