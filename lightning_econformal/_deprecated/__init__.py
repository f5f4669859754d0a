"""Keep the paths of earlier releases working, in imports, configs, pickles and checkpoints."""

import importlib
import pkgutil
import sys
import warnings
from collections.abc import Callable, Mapping
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from lightning_econformal._deprecated.paths import MOVED_MODULES, MOVED_NAMES

_PREFIX = __name__.removesuffix("_deprecated")


class _OldModules:
    """An import hook that makes each module of `MOVED_MODULES` from its new homes."""

    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        if not name.startswith(_PREFIX) or name.removeprefix(_PREFIX) not in MOVED_MODULES:
            return None
        return ModuleSpec(name, self, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        path = module.__name__.removeprefix(_PREFIX)
        names: dict[str, Any] = {}
        for home in MOVED_MODULES[path].split():
            names |= vars(importlib.import_module(_PREFIX + home))
        moved = (key.partition(":")[2] for key in MOVED_NAMES if key.startswith(f"{path}:"))
        names |= {
            name: pkgutil.resolve_name(_PREFIX + MOVED_NAMES[f"{path}:{name}"]) for name in moved
        }
        vars(module).update({name: v for name, v in names.items() if not name.startswith("__")})
        _warn_of(path, names, stacklevel=2)


def _warn_of(path: str, names: Mapping[str, Any], stacklevel: int) -> None:
    """Warn of a path that was public, and say where its public names are now."""
    if any(part.startswith("_") for part in path.split(".")):
        return
    package = _PREFIX + path.partition(".")[0]
    public = [name for name in getattr(sys.modules[package], "__all__", ()) if name in names]
    advice = f"Import {', '.join(public)} from {package}." if public else ""
    message = f"{_PREFIX}{path} is deprecated, though it keeps working. {advice}".strip()
    internal = f"Only the names that {package} lists in `__all__` are meant for programs."
    warnings.warn(f"{message} {internal}", DeprecationWarning, stacklevel=stacklevel + 1)


def old_names_of(module: str) -> Callable[[str], Any]:
    """Return a `__getattr__` that gives a module's former names and submodules."""
    path = module.removeprefix(_PREFIX)

    def find(name: str) -> Any:
        if f"{path}.{name}" in MOVED_MODULES:
            return importlib.import_module(f"{module}.{name}")
        if f"{path}:{name}" not in MOVED_NAMES:
            raise AttributeError(f"module {module!r} has no attribute {name!r}")
        value = pkgutil.resolve_name(_PREFIX + MOVED_NAMES[f"{path}:{name}"])
        setattr(sys.modules[module], name, value)  # so that it warns once
        _warn_of(f"{path}.{name}", {}, stacklevel=2)
        return value

    return find


def install() -> None:
    """Let the old modules be imported."""
    # First, or a folder that an older checkout left behind would pass for the module.
    sys.meta_path.insert(0, _OldModules())
