"""What the two reporting callbacks share: key names, the figure interval, and `ddp_spawn`."""

from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_econformal._capture.types import OutputSpec
from lightning_econformal._errors import InputError, NonFiniteError, check_whole, warn
from lightning_econformal.callbacks._base import OutputCallback
from lightning_econformal.callbacks._drawing import Job
from lightning_econformal.callbacks._spawn import SpawnResultFile
from lightning_econformal.functional._value_checks import NON_FINITE


class ReportingCallback(OutputCallback):
    _default_name: str

    def __init__(
        self, spec: OutputSpec, alpha: float, name: str | None, plot_every_n_epochs: int
    ) -> None:
        super().__init__(spec)
        if name is not None and not (isinstance(name, str) and name):
            raise InputError(f"Expected `name` to be a word for the logged keys, but got {name!r}.")
        self._alpha = alpha
        self._given_name = name
        self._name = name or self._default_name
        self._plot_interval = check_whole("plot_every_n_epochs", plot_every_n_epochs, 0)
        self._validations = 0
        self._spawn_file = SpawnResultFile()

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        super().setup(trainer, pl_module, stage)
        self._receive()
        self._validations = 0
        defaults = self._default_name, f"{self._default_name}_{self._alpha:g}"
        self._name = self._shared.claim_name(
            *([self._given_name] if self._given_name else defaults)
        )

    def teardown(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._shared.drawing.finish()
        if self._spawn_file.in_worker and trainer.is_global_zero:
            self._spawn_file.send(self._results())

    def __getstate__(self) -> dict[str, Any]:
        self._receive()
        return dict(self.__dict__)

    def _receive(self) -> None:
        if (results := self._spawn_file.receive()) is not None:
            self._adopt(results)

    def _results(self) -> dict[str, Any]:
        """Tensors and JSON values, for `_adopt` in the main process."""
        raise NotImplementedError

    def _adopt(self, results: dict[str, Any]) -> None:
        raise NotImplementedError

    def _prefix(self, trainer: Trainer) -> str:
        return f"{stage_of(trainer)}/{self._name}"

    def _plots_due(self) -> bool:
        """Call once for each evaluation. The first of each Trainer call is due."""
        self._validations += 1
        return self._plot_interval > 0 and (self._validations - 1) % self._plot_interval == 0

    def _draw(self, trainer: Trainer, job: Job | None) -> None:
        if job is not None:
            last = 0 <= (trainer.max_epochs or 0) <= trainer.current_epoch + 1
            goes_on = trainer.state.fn == "fit" and not (last and trainer.is_last_batch)
            self._shared.drawing.add(job, training_goes_on=goes_on)

    def _diverged(self, trainer: Trainer) -> None:
        if trainer.state.fn != "fit":
            raise NonFiniteError(NON_FINITE)
        if trainer.is_global_zero:
            warn(f"{NON_FINITE} {self._prefix(trainer)} is NaN for epoch {trainer.current_epoch}.")


def stage_of(trainer: Trainer) -> str:
    return "test" if trainer.testing else "val"


def is_fast_dev_run(trainer: Any) -> bool:
    """Like checkpoints, files are left alone by `fast_dev_run`."""
    return bool(trainer.fast_dev_run)
