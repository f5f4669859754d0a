"""A case builds a module, and returns how to validate it with a callback, and its `extract`."""

from collections.abc import Callable
from dataclasses import dataclass

import lightning
import pytorch_lightning
import torch
from torch.utils.data import DataLoader

ROWS = 200
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}
CASES = []


@dataclass
class Case:
    """`options` are what any user must pass. `told` is what only the `extract` run is told."""

    package: str
    name: str
    build: Callable
    options: dict
    told: dict


def case(package, name, told=None, **options):
    def register(build):
        CASES.append(Case(package, name, build, options, told or {}))
        return build

    return register


def validation(module, loader):
    package = (
        pytorch_lightning if isinstance(module, pytorch_lightning.LightningModule) else lightning
    )

    def run(callback):
        package.Trainer(callbacks=[callback], **QUIET).validate(module, loader, verbose=False)

    return run


def tuples(*columns):
    return DataLoader(list(zip(*columns, strict=True)), batch_size=16)


def dicts(**columns):
    rows = zip(*columns.values(), strict=True)
    return DataLoader([dict(zip(columns, row, strict=True)) for row in rows], batch_size=16)


def images(channels=3, size=32):
    return torch.randn(ROWS, channels, size, size)


def labels(classes, *shape):
    return torch.randint(classes, (ROWS, *shape))
