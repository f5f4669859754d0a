"""Atomic writes, size limits and format versions, for every file that the package touches."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from lightning_econformal._errors import InputError

PathLike = str | os.PathLike[str]
MIB = 2**20


@contextmanager
def atomic_file(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of `path` only once it is whole and on disk."""
    final = Path(path)
    final.parent.mkdir(parents=True, exist_ok=True)
    partial = final.with_name(f".{final.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("x+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(final)
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    with atomic_file(path) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def check_size(what: object, size: float, limit: float, remedy: str = "") -> None:
    if size > limit:
        raise InputError(
            f"{what} takes {size / MIB:,.1f} MiB, past the limit of {limit / MIB:,.1f} MiB.{remedy}"
        )


def read_limited(path: Path, limit: int) -> bytes:
    if not path.is_file():
        raise InputError(f"There is no file {path}.")
    check_size(path, path.stat().st_size, limit)
    return path.read_bytes()


def check_format(header: object, kind: str, version: int, source: object) -> None:
    """Refuse a header of another kind of file, or of a format newer than `version`."""
    found = header.get("format") if isinstance(header, dict) else None
    if not isinstance(header, dict) or found != kind:
        instead = f": it holds a {found!r}" if found else ""
        raise InputError(f"{source} is not a lightning_econformal {kind} file{instead}.")
    written = header.get("version")
    if type(written) is not int or written < 1:
        raise InputError(f"{source} is damaged: its format version is {written!r}.")
    if written > version:
        raise InputError(
            f"{source} has {kind} format version {written}, newer than the version {version} "
            "that this release reads. Upgrade lightning-econformal."
        )
