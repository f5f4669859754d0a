"""Carry results over between the callbacks that a module's `configure_callbacks` makes.

Lightning calls that method anew in each `fit`, `validate`, `test` and `predict`, and drops the
callbacks that it made before.
"""

import traceback
import weakref
from typing import Any

from torch import nn

_RESULTS: weakref.WeakKeyDictionary[nn.Module, dict[str, dict[str, Any]]] = (
    weakref.WeakKeyDictionary()
)


def is_in_configure_callbacks() -> bool:
    frames = traceback.walk_stack(None)
    return any(frame.f_code.co_name == "configure_callbacks" for frame, _ in frames)


def results_by_state_key(module: nn.Module) -> dict[str, dict[str, Any]]:
    """Return the results that this module's earlier callbacks left, kept as long as the module."""
    return _RESULTS.setdefault(module, {})
