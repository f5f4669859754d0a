"""What the package's callbacks on one Trainer share."""

import weakref
from collections.abc import Callable
from pathlib import Path

from lightning.pytorch import Trainer

from lightning_econformal._capture import OutputFinder
from lightning_econformal._core.errors import InputError
from lightning_econformal.report import AnytimeReport


class SharedCallbackState:
    """What the callbacks share during one call of the Trainer, such as `fit`.

    Attributes:
        before_finishing: collective steps that every rank must take before any callback finishes.
        anytime_reports: the reports of the first `AnytimeCallback`, by loader.
        warned: what one of the callbacks has warned of already.
    """

    def __init__(self) -> None:
        self.finder = OutputFinder()
        self.before_finishing: list[Callable[[], None]] = []
        self.anytime_reports: dict[int, AnytimeReport] = {}
        self.warned: set[str] = set()
        self._names: set[str] = set()
        self._folders: set[Path | str] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return SharedCallbackState, ()

    def claim_name(self, *choices: str) -> str:
        """Return the first of these names that no other callback logs under."""
        for name in choices:
            if name not in self._names:
                self._names.add(name)
                return name
        raise InputError(f"Two callbacks would log as {choices[-1]!r}. Give each a `name`.")

    def claim_folder(self, folder: Path | str) -> None:
        if folder in self._folders:
            raise InputError(f"Two callbacks would write to {folder}. Give each its own.")
        self._folders.add(folder)


_STATES: weakref.WeakKeyDictionary[Trainer, weakref.ref[SharedCallbackState]] = (
    weakref.WeakKeyDictionary()
)


def shared_state_of(trainer: Trainer, *, first: bool) -> SharedCallbackState:
    """Return the state of this Trainer's callbacks. The `first` callback starts a new one."""
    shared = None if first or trainer not in _STATES else _STATES[trainer]()
    shared = shared or SharedCallbackState()
    _STATES[trainer] = weakref.ref(shared)
    return shared
