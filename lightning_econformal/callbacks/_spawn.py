"""All that `ddp_spawn` and `ddp_fork` need, since Lightning runs no hook in their main process."""

import gc
import multiprocessing
import os
import secrets
import shutil
import tempfile
import weakref
from collections.abc import Mapping
from multiprocessing.context import get_spawning_popen
from pathlib import Path
from typing import Any

import torch

from lightning_econformal._storage.files import atomic_file


class SpawnResultFile:
    """A file that carries rank zero's results back to the main process.

    Its place is chosen ahead of any run, and nothing is created unless a worker sends results.
    """

    def __init__(self) -> None:
        self._owner = os.getpid()
        self._closed = False
        self._folder = Path(tempfile.gettempdir()) / f"econformal-{secrets.token_hex(16)}"
        weakref.finalize(self, _remove, self._folder, self._owner)

    def __reduce_ex__(self, protocol: Any) -> Any:
        """A worker that is being spawned shares the place. Any other copy gets its own."""
        return super().__reduce_ex__(protocol) if get_spawning_popen() else (SpawnResultFile, ())

    @property
    def in_worker(self) -> bool:
        parent = multiprocessing.parent_process()
        return parent is not None and parent.pid == self._owner

    def send(self, state: Mapping[str, Any]) -> None:
        self._folder.mkdir(mode=0o700, exist_ok=True)
        with atomic_file(self._folder / "state") as file:
            torch.save(dict(state), file)

    def receive(self) -> dict[str, Any] | None:
        """Return any unread results. A forked worker looks only once, for an earlier run's."""
        file = self._folder / "state"
        closed = self._closed
        self._closed = os.getpid() != self._owner
        if closed or not file.exists():
            return None
        state: dict[str, Any] = torch.load(file, weights_only=True)
        _remove(self._folder, self._owner)
        return state


def module_about_to_spawn(callback: object) -> Any:
    """Return the module of the Trainer that is pickling `callback` for its workers, or None."""
    if get_spawning_popen() is None:
        return None
    for trainer in (one for one in gc.get_objects() if _is_a(one, "Trainer")):
        is_running = getattr(getattr(trainer, "state", None), "status", "") == "running"
        if is_running and any(other is callback for other in trainer.callbacks):
            return trainer.lightning_module
    return None


def module_with_id(number: int) -> Any:
    """Return the LightningModule with this `id`, or None. A fork keeps every object's `id`."""
    alike = (one for one in gc.get_objects() if id(one) == number)
    return next((one for one in alike if _is_a(one, "LightningModule")), None)


def _is_a(value: object, name: str) -> bool:
    """Compare by name, since `lightning` and `pytorch_lightning` each have these classes."""
    return any(kind.__name__ == name for kind in type(value).__mro__)


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
