"""Images in memory, served a whole batch at a time."""

import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningDataModule
from numpy.typing import NDArray
from PIL import Image
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from tqdm.auto import tqdm

from lightning_econformal._core.errors import InputError, check_whole
from lightning_econformal.data._download import data_root

Columns = dict[str, NDArray[Any]]
Batch = dict[str, Any]


class ImageRows(Dataset[Batch]):
    """`transform` turns a batch of the uint8 "image" column into the model's input."""

    def __init__(self, columns: Columns, transform: Callable[[Tensor], Tensor]) -> None:
        self.columns = columns
        self.transform = transform

    def __len__(self) -> int:
        return len(self.columns["label"])

    def __getitem__(self, index: int) -> Batch:
        return {name: values[0] for name, values in self.__getitems__([index]).items()}

    def __getitems__(self, indices: list[int]) -> Batch:
        batch: Batch = {
            name: values[indices] if values.dtype.kind == "U" else torch.from_numpy(values[indices])
            for name, values in self.columns.items()
        }
        return batch | {"image": self.transform(batch["image"])}


class ImageDataModule(LightningDataModule):
    def __init__(
        self, root: str | Path | None, batch_size: int, num_workers: int, download: bool
    ) -> None:
        super().__init__()
        self.root = data_root(root)
        self.batch_size = check_whole("batch_size", batch_size, 1)
        self.num_workers = check_whole("num_workers", num_workers, 0)
        self.download = download
        self.splits: dict[str, ImageRows] = {}

    def train_dataloader(self) -> DataLoader[Batch]:
        return self._loader("train")

    def val_dataloader(self) -> DataLoader[Batch]:
        return self._loader("val")

    def test_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def predict_dataloader(self) -> DataLoader[Batch]:
        return self._loader("test")

    def _loader(self, split: str) -> DataLoader[Batch]:
        return DataLoader(
            self.splits[split],
            batch_size=self.batch_size,
            shuffle=split == "train",
            num_workers=self.num_workers,
            collate_fn=_already_collated,
        )


def _already_collated(batch: Any) -> Any:
    return batch


def select(columns: Columns, rows: NDArray[Any]) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def decode_images(encoded: Iterable[bytes], count: int, mode: str, name: str) -> NDArray[np.uint8]:
    progress = tqdm(encoded, total=count, desc=f"reading {name}", leave=False, delay=2)
    return np.stack([np.asarray(Image.open(io.BytesIO(data)).convert(mode)) for data in progress])


def check_layout(
    columns: Mapping[str, NDArray[Any]], shape: tuple[int, ...], num_classes: int, name: object
) -> Columns:
    images, labels = columns["image"], columns["label"]
    problem = ""
    if images.shape[1:] != shape or images.dtype != np.uint8 or not len(images):
        problem = f"expected uint8 images {shape}, but got {images.dtype} {images.shape}"
    elif any(values.shape != (len(images),) for key, values in columns.items() if key != "image"):
        problem = "its columns differ in length"
    elif labels.dtype.kind not in "iu" or labels.min() < 0 or labels.max() >= num_classes:
        problem = f"expected labels in 0..{num_classes - 1}"
    if problem:
        raise InputError(f"{name} has the wrong layout: {problem}.")
    return {**columns, "label": labels.astype(np.int64)}
