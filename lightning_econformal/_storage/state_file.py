"""Saved state: tensors in safetensors, with a versioned JSON header. Nothing is pickled."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import safetensors
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.tensors import pack
from lightning_econformal._storage.files import (
    PathLike,
    check_format,
    is_folder,
    local_file,
    write_atomically,
)

_HEADER_KEY = "lightning_econformal"
_LENGTH_BYTES = 8


def _checksum(header: Mapping[str, Any], tensors: Mapping[str, Tensor]) -> str:
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(tensors):
        digest.update(f"{name}{list(tensors[name].shape)}".encode())
        digest.update(tensors[name].cpu().numpy().tobytes())
    return digest.hexdigest()


def save_state(path: PathLike, state: Mapping[str, Any]) -> None:
    """Write a flat mapping of tensors and JSON values."""
    tensors = {name: value for name, value in state.items() if isinstance(value, Tensor)}
    header = {name: value for name, value in state.items() if name not in tensors}
    metadata = {
        _HEADER_KEY: json.dumps(header, allow_nan=False),
        "sha256": _checksum(header, tensors),
    }
    write_atomically(path, pack(tensors, metadata))


def load_state(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    if is_folder(path):
        raise InputError(f"{path} is a folder. Give the path of the {kind} file itself.")
    with local_file(path) as file:
        _check_opening(file, path, kind)
        try:
            with safetensors.safe_open(file, framework="pt") as stored:
                metadata = stored.metadata() or {}
                header = json.loads(metadata.get(_HEADER_KEY, "null"))
                check_format(header, kind, version, path)
                tensors = {name: stored.get_tensor(name).clone() for name in list(stored.keys())}
        except (safetensors.SafetensorError, json.JSONDecodeError) as error:
            raise InputError(f"{path} is truncated or damaged ({error}).") from error
    if metadata.get("sha256") != _checksum(header, tensors):
        raise InputError(f"{path} is damaged: its contents do not match their checksum.")
    return {**header, **tensors}


def _check_opening(file: Path, path: PathLike, kind: str) -> None:
    with file.open("rb") as stream:
        opening = stream.read(_LENGTH_BYTES + 1)
    if len(opening) <= _LENGTH_BYTES:
        raise InputError(f"{path} is truncated: it has only {len(opening)} bytes.")
    if not opening.endswith(b"{"):
        zipped = opening.startswith(b"PK") and kind == "calibration"
        hint = " For a Lightning checkpoint, use Calibration.from_checkpoint." if zipped else ""
        raise InputError(
            f"{path} is not a lightning_econformal {kind} file: not safetensors.{hint}"
        )


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Report a missing or mistyped field of stored state as damage."""
    try:
        yield
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{source} is damaged: bad or missing field ({error}).") from error
