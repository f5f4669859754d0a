"""Find a data file, or fetch it so that only a whole and readable one takes its place."""

import http.client
import os
import urllib.request
from collections.abc import Callable, Sequence
from pathlib import Path

from tqdm.auto import tqdm

from lightning_econformal._core.errors import InputError
from lightning_econformal._storage.files import MIB, atomic_file

_TIMEOUT_SECONDS = 60


def data_root(root: str | Path | None) -> Path:
    return Path(root or os.environ.get("ECONFORMAL_DATA", "data")).expanduser()


def first_present(root: Path, names: Sequence[str]) -> Path | None:
    return next((root / name for name in names if (root / name).exists()), None)


def missing(url: str, path: Path, problem: str = "") -> InputError:
    """Without a `problem`, no download was tried."""
    remedy = f"Get {url} and put it at {path}"
    return InputError(
        f"{problem} {remedy}." if problem else f"No data. {remedy}, or pass download=True."
    )


def fetch(url: str, path: Path, check: Callable[[Path], object]) -> None:
    """`check` raises `InputError` for a file of the wrong layout."""
    try:
        with (
            urllib.request.urlopen(url, timeout=_TIMEOUT_SECONDS) as response,
            atomic_file(path) as file,
        ):
            length = response.headers.get("Content-Length", "")
            expected = int(length) if length.isdigit() else None
            with tqdm(total=expected, desc=path.name, unit="B", unit_scale=True) as bar:
                while block := response.read(MIB):
                    bar.update(file.write(block))
            if expected is not None and file.tell() != expected:
                raise InputError(
                    f"The download is truncated: {file.tell():,} of {expected:,} bytes."
                )
            file.flush()
            check(Path(file.name))
    except InputError as error:
        raise missing(url, path, f"{error} It was not kept.") from error
    except http.client.IncompleteRead as error:
        raise missing(url, path, "The download is truncated. It was not kept.") from error
    except (OSError, http.client.HTTPException) as error:
        raise missing(url, path, f"The download failed ({error}).") from error
