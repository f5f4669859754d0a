"""The hooks that every callback here shares: one stream of batches for validation and test."""

from typing import TYPE_CHECKING, Any

from lightning.pytorch import Callback, LightningModule, Trainer

from lightning_econformal._errors import warn
from lightning_econformal._evaluation.ranks import Ranks
from lightning_econformal.callbacks._batches import cannot_tell
from lightning_econformal.callbacks._finder import Extract, Found, OutputFinder, check_extract
from lightning_econformal.callbacks._loaders import RowCounter, current_loaders
from lightning_econformal.functional._draws import Ids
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


class OutputCallback(Callback, _LegacyCallback):
    """Subclasses fill in `_start`, `_take` and `_finish`."""

    def __init__(self, settings: ScoreSettings, extract: Extract | None) -> None:
        check_extract(extract)
        self._settings = settings
        self._extract = extract
        self._finder = OutputFinder()
        self._ranks = Ranks()
        self._counters: list[RowCounter] = []
        self._batches: list[float] = []
        self._prefer_forward = False
        self._said: set[str] = set()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._finder = self._siblings(trainer)[0]._finder

    def on_validation_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        loaders, self._batches = current_loaders(trainer)
        rank, size = trainer.global_rank, trainer.world_size
        self._ranks = Ranks(rank, size, trainer.strategy.root_device)
        self._counters = [RowCounter(loader, rank, size) for loader in loaders]
        self._start(trainer, loaders)

    def on_validation_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, *args: Any, **kwargs: Any
    ) -> None:
        self._finder.begin(pl_module, watch=self._extract is None)

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        self._finder.release()
        self._reach(dataloader_idx)
        if self._ranks.error is not None:
            return
        with self._ranks.guard():
            found = self._finder.find(
                trainer,
                outputs,
                batch,
                self._settings,
                self._extract,
                self._prefer_forward,
            )
            count = found.preds.shape[0] if found.preds.ndim else 0
            ids = self._counters[dataloader_idx].take(count, batch_idx)
            try:
                self._take(trainer, found, batch, batch_idx, dataloader_idx, ids)
            except ShapeError as error:
                if self._extract is not None:
                    raise
                raise cannot_tell(str(error), batch, outputs) from None

    def on_validation_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # A rank with no batches in later loaders must still meet the others in the same order.
        for sibling in self._siblings(trainer):
            sibling._reach(None)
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

    def _start(self, trainer: Trainer, loaders: list[Any]) -> None:
        raise NotImplementedError

    def _take(
        self, trainer: Trainer, found: Found, batch: Any, batch_idx: int, loader: int, ids: Ids
    ) -> None:
        """Take in a batch, of which only the first `len(ids)` rows are real."""
        raise NotImplementedError

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _reach(self, loader: int | None) -> None:
        """Every rank calls this at each batch, and with None at the end, even after an error."""

    def _clear(self) -> None:
        self._finder.forget()
        self._counters = []
        self._prefer_forward = False

    def _siblings(self, trainer: Any) -> list["OutputCallback"]:
        return [other for other in trainer.callbacks if isinstance(other, OutputCallback)]

    def _loader_notes(self) -> list[str]:
        own = [counter.note for counter in self._counters if counter.note]
        return [note for notes in self._ranks.share(own) for note in notes]

    def _warn_once(self, trainer: Trainer, message: str) -> None:
        if trainer.is_global_zero and message not in self._said:
            self._said.add(message)
            warn(message)
