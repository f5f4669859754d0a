"""Carry results from rank zero of `ddp_spawn` or `ddp_fork` back to the main process."""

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

from lightning_econformal._storage.state_file import load_state, save_state

_FORMAT, _VERSION = "handoff", 1


class SpawnResultFile:
    """Lightning runs no hook in the main process, so the place is chosen ahead of any run.

    Nothing is created unless a worker sends.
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
        save_state(self._folder / "state", {"format": _FORMAT, "version": _VERSION, **state})

    def receive(self) -> dict[str, Any] | None:
        """A forked worker looks once, for an earlier run's results that nobody has read."""
        file, closed = self._folder / "state", self._closed
        self._closed = os.getpid() != self._owner
        if closed or not file.exists():
            return None
        state = load_state(file, _FORMAT, _VERSION)
        _remove(self._folder, self._owner)
        return state


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)
