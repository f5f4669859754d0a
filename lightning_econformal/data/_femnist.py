"""FEMNIST (Caldas et al., LEAF, 2018): handwritten characters, grouped by writer."""

import importlib.util
from pathlib import Path

import numpy as np
from torch import Tensor

from lightning_econformal._core.errors import InputError, check_number
from lightning_econformal._tables.containers import Arrays, readable
from lightning_econformal.data._download import fetch, first_present, missing
from lightning_econformal.data._images import (
    Columns,
    ImageDataModule,
    ImageRows,
    check_layout,
    decode_images,
    select,
)

_PARQUET = "train-00000-of-00001.parquet"
_PARQUET_PLACES = (_PARQUET, f"data/{_PARQUET}", f"femnist/data/{_PARQUET}")
_URL = f"https://huggingface.co/datasets/flwrlabs/femnist/resolve/main/data/{_PARQUET}"
_NPZ = ("femnist_train.npz", "femnist_test.npz")


class FEMNIST(ImageDataModule):
    """The handwritten characters of FEMNIST, as a LightningDataModule.

    Batches are dicts of "image" (N, 1, 28, 28), "label" (N,) and "writer". No writer is in two
    splits.

    Args:
        root: a folder with the parquet file of flwrlabs/femnist, or with femnist_train.npz and
            femnist_test.npz. The default is $ECONFORMAL_DATA, or else ./data.
        batch_size: rows in a batch.
        test_fraction: the share of the parquet file's writers held out for the test.
        val_fraction: the share of the other writers held out for validation.
        seed: of the choice of writers.
        num_workers: of each loader.
        download: fetch the parquet file if there is no data.
        url: where from.

    Raises:
        InputError: from `setup`, if the files are missing or have the wrong layout.

    Examples:
        >>> FEMNIST("data", batch_size=128).batch_size  # the files are read when a Trainer starts
        128
    """

    def __init__(
        self,
        root: str | Path | None = None,
        batch_size: int = 512,
        *,
        test_fraction: float = 0.2,
        val_fraction: float = 0.05,
        seed: int = 0,
        num_workers: int = 0,
        download: bool = False,
        url: str = _URL,
    ) -> None:
        super().__init__(root, batch_size, num_workers, download)
        self.test_fraction = check_number("test_fraction", test_fraction, 0, 1)
        self.val_fraction = check_number("val_fraction", val_fraction, 0, 1)
        self.seed = seed
        self.url = url

    def prepare_data(self) -> None:
        if self.download and not self._has_npz() and not first_present(self.root, _PARQUET_PLACES):
            _check_pyarrow()
            fetch(self.url, self.root / _PARQUET, lambda path: _read_parquet(path, _PARQUET, 100))

    def setup(self, stage: str | None = None) -> None:
        if self.splits:
            return
        if self._has_npz():
            rest, test = (_read_npz(self.root / name) for name in _NPZ)
            if np.intersect1d(rest["writer"], test["writer"]).size:
                raise InputError(f"{' and '.join(_NPZ)} in {self.root} share writers.")
        elif path := first_present(self.root, _PARQUET_PLACES):
            rest, test = self._hold_out(_read_parquet(path, str(path)), self.test_fraction)
        else:
            raise missing(self.url, self.root / _PARQUET)
        train, val = self._hold_out(rest, self.val_fraction)
        parts = {"train": train, "val": val, "test": test}
        self.splits = {name: ImageRows(columns, _scale) for name, columns in parts.items()}

    def _has_npz(self) -> bool:
        return all((self.root / name).exists() for name in _NPZ)

    def _hold_out(self, columns: Columns, fraction: float) -> tuple[Columns, Columns]:
        writers, writer_of_row = np.unique(columns["writer"], return_inverse=True)
        count = max(1, round(fraction * len(writers)))
        if count >= len(writers):
            raise InputError(f"Cannot hold out {count} of {len(writers)} writers.")
        held = (np.random.default_rng(self.seed).permutation(len(writers)) < count)[writer_of_row]
        return select(columns, ~held), select(columns, held)


def _scale(images: Tensor) -> Tensor:
    return images.unsqueeze(1) / 255


def _read_npz(path: Path) -> Columns:
    arrays = Arrays(path)
    columns = {
        "image": arrays["images"],
        "label": arrays["labels"],
        "writer": arrays["writers"].astype(str),
    }
    return check_layout(columns, (28, 28), 62, path)


def _check_pyarrow() -> None:
    if importlib.util.find_spec("pyarrow") is None:
        raise InputError("Reading FEMNIST's parquet file needs pyarrow: pip install pyarrow")


def _read_parquet(path: Path, name: str, limit: int | None = None) -> Columns:
    _check_pyarrow()
    import pyarrow.parquet

    with readable(name):
        table = pyarrow.parquet.read_table(path, columns=["image", "writer_id", "character"])[
            :limit
        ]
        encoded = (image["bytes"] for chunk in table["image"].chunks for image in chunk.to_pylist())
        columns = {
            "image": decode_images(encoded, len(table), "L", name),
            "label": table["character"].to_numpy(),
            "writer": np.array(table["writer_id"].to_pylist(), dtype=str),
        }
    return check_layout(columns, (28, 28), 62, name)
