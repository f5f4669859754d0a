"""Let a package offer names that load only when they are used, since they need torch."""

from collections.abc import Callable, Mapping
from importlib import import_module
from typing import Any

from lightning_econformal._deprecated import old_names_of


def lazy_names(package: str, homes: Mapping[str, str]) -> Callable[[str], Any]:
    """Return a package's `__getattr__`. `homes` has each name's module, from the top package on."""
    old_name = old_names_of(package)

    def find(name: str) -> Any:
        if name not in homes:
            return old_name(name)
        return getattr(import_module(f"{package.partition('.')[0]}.{homes[name]}"), name)

    return find
