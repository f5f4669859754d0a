"""Look inside a batch or a returned value: a tensor, a tuple, a list, a dict or an object."""

import dataclasses
import pkgutil
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from lightning_econformal._core.errors import InputError, as_plain

Field = str | int | Callable[[Any], Any]
_DEEPEST, _LONGEST = 4, 64


@dataclasses.dataclass(frozen=True)
class Attribute:
    """A step of a path that is taken with a dot, where others are taken with brackets."""

    name: str


Path = tuple[str | int | Attribute, ...]


def _parts(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, (Tensor, nn.Module, str, bytes, type)) or value is None:
        return []
    if isinstance(value, (list, tuple)):
        names = getattr(value, "_fields", None)  # the documented field names of a named tuple
        keys = range(min(len(value), _LONGEST)) if names is None else map(Attribute, names)
        return list(zip(keys, value, strict=False))
    if callable(getattr(value, "keys", None)) and hasattr(value, "__getitem__"):
        return [(key, value[key]) for key in list(value.keys()) if type(key) in (str, int)]
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
    else:
        names = list(getattr(value, "__dict__", ()))
    public = (name for name in names if name.isidentifier() and not name.startswith("_"))
    return [(Attribute(name), getattr(value, name, None)) for name in public]


def walk(value: Any, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Yield the value and all that it holds, each with its path, outermost first."""
    yield path, value
    if len(path) < _DEEPEST:
        for key, part in _parts(value):
            yield from walk(part, (*path, key))


def tensors_in(value: Any) -> list[tuple[Path, Tensor]]:
    return [(path, part) for path, part in walk(value) if isinstance(part, Tensor)]


def follow(value: Any, path: Path) -> Any:
    """Return what lies at `path`, or None."""
    try:
        for key in path:
            if isinstance(value, Tensor):
                return None
            value = getattr(value, key.name) if isinstance(key, Attribute) else value[key]
    except (LookupError, AttributeError, TypeError):
        return None
    return value


def spell(path: Path) -> str:
    return "".join(f".{key.name}" if isinstance(key, Attribute) else f"[{key!r}]" for key in path)


def last_name(path: Path) -> str | None:
    key = path[-1] if path else None
    return key.name if isinstance(key, Attribute) else key if isinstance(key, str) else None


def describe(value: Any) -> str:
    """Return a value's structure in words, without its contents."""
    if isinstance(value, Tensor):
        return f"a {str(value.dtype).removeprefix('torch.')} tensor {tuple(value.shape)}"
    if isinstance(value, Mapping):
        return f"a dict with the keys {list(value)}"
    if isinstance(value, (list, tuple)) and 0 < len(value) <= 6:
        return f"[{', '.join(map(describe, value))}]"
    return "nothing" if value is None else f"a {type(value).__name__}"


def check_field(argument: str, field: Field | None) -> Field | None:
    field = as_plain(field)
    if field is None or callable(field) or isinstance(field, (str, int)):
        return field
    raise InputError(
        f"Expected `{argument}` to say where the batch holds the ids: a key, a position or a "
        f"function of the batch. But got {describe(field)}."
    )


def read_field(batch: Any, field: Field, argument: str) -> Any:
    """Return the field that a user named by key, by position, or by a function or its path."""
    if isinstance(field, str) and "." in field and follow(batch, (field,)) is None:
        with suppress(ImportError, AttributeError, ValueError):
            field = pkgutil.resolve_name(field)
    if callable(field):
        return field(batch)
    try:
        named = isinstance(field, str) and not isinstance(batch, Mapping)
        return getattr(batch, str(field)) if named else batch[field]
    except (LookupError, AttributeError, TypeError) as error:
        raise InputError(
            f"`{argument}` asks for {field!r}, but the batch is {describe(batch)}."
        ) from error
