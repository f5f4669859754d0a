"""Read named arrays from `.npz`, `.safetensors` and `.pt` files, without unpickling anything."""

import zipfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from numpy.typing import NDArray

from lightning_econformal._errors import InputError
from lightning_econformal._storage.checkpoints import load_torch_file
from lightning_econformal._storage.files import MIB, PathLike, check_format, check_size

DEFAULT_MAX_MB = 4096.0
OUTPUTS_VERSION = 1


class Arrays:
    """The arrays of one file, each read when it is asked for."""

    def __init__(self, path: PathLike, max_mb: float = DEFAULT_MAX_MB) -> None:
        self.path = Path(path)
        if not self.path.is_file():
            raise InputError(f"There is no file {path}.")
        readers: dict[str, Callable[[], Any]] = {
            ".npz": self._npz_names,
            ".safetensors": lambda: safetensors.torch.load_file(path),
            ".pt": lambda: load_torch_file(path),
            ".pth": lambda: load_torch_file(path),
        }
        suffix = self.path.suffix.lower()
        if suffix not in readers:
            raise InputError(f"Expected an .npz, .safetensors or .pt file, but got {path}.")
        self._lazy = suffix == ".npz"
        with readable(path):
            check_size(f"Unpacked, {path}", self._unpacked_size(), max_mb * MIB)
            self._contents = readers[suffix]()
        if not isinstance(self._contents, Mapping):
            raise InputError(f"Expected {path} to hold a dict of named tensors.")
        if "format_version" in self:
            header = {"format": "outputs", "version": self["format_version"].tolist()}
            check_format(header, "outputs", OUTPUTS_VERSION, path)

    def __contains__(self, name: str) -> bool:
        return name in self._contents

    def __getitem__(self, name: str) -> NDArray[Any]:
        if name not in self:
            raise self._missing(repr(name))
        with readable(f"The array {name!r} of {self.path}"):
            if self._lazy:
                with self.path.open("rb") as file, np.load(file, allow_pickle=False) as stored:
                    return np.asarray(stored[name])
            values = self._contents[name]
            if isinstance(values, torch.Tensor):
                values = (
                    values.detach().float() if values.dtype == torch.bfloat16 else values.detach()
                )
            return np.asarray(values)

    def outputs(
        self, name: str | None = None, inputs: str | None = None
    ) -> tuple[NDArray[Any], str]:
        """The model's outputs, and whether they are "logits" or "probs"."""
        if name is None:
            name = next((key for key in (inputs, "logits", "probs") if key and key in self), None)
        if name is None:
            raise self._missing("'logits' or 'probs'")
        return self[name], inputs or ("probs" if name == "probs" else "logits")

    def _missing(self, wanted: str) -> InputError:
        present = ", ".join(repr(name) for name in self._contents if name != "format_version")
        return InputError(f"{self.path} has no array {wanted}. It holds: {present or 'nothing'}.")

    def _npz_names(self) -> dict[str, None]:
        with zipfile.ZipFile(self.path) as archive:
            return dict.fromkeys(name.removesuffix(".npy") for name in archive.namelist())

    def _unpacked_size(self) -> int:
        size = self.path.stat().st_size
        if zipfile.is_zipfile(self.path):
            with zipfile.ZipFile(self.path) as archive:
                size = max(size, sum(member.file_size for member in archive.infolist()))
        return size


@contextmanager
def readable(what: object) -> Iterator[None]:
    """Name a damaged file. Each reader has its own errors for one, so all are caught."""
    try:
        yield
    except (InputError, PermissionError):
        raise
    except Exception as error:
        if "allow_pickle" in str(error):
            raise InputError(
                f"{what} holds Python objects, which are never unpickled. "
                "Save numbers, or strings with .astype(str)."
            ) from error
        raise InputError(f"{what} is truncated or has the wrong layout ({error}).") from error
