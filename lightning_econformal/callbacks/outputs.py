"""The callback that saves a model's outputs for `econformal evaluate` and `reproduce`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule, Trainer
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._storage.arrays import OUTPUTS_VERSION
from lightning_econformal._storage.files import atomic_file
from lightning_econformal.callbacks._base import OutputCallback
from lightning_econformal.callbacks._batches import read_field
from lightning_econformal.callbacks._finder import Extract, Found
from lightning_econformal.callbacks._predictions import join
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.settings import make_settings
from lightning_econformal.functional.tensors import as_tensor, score_dtype


class OutputWriter(OutputCallback):
    """Save the first loader's outputs after each validation and test epoch. The latest stays.

    The file is an `.npz` of `logits` or `probs`, `labels`, and any `groups` and `extras`. Its
    rows are held on the host until the epoch ends, and under DDP they are gathered.

    Args:
        path: the `.npz` file.
        inputs: "logits" or "probs", which also names the array.
        groups: where the batch holds each row's group id, as in `AnytimeCallback`.
        extras: more keys of the batch to save, such as "votes_per_class".
        extract: as in `EConformalCallback`.
    """

    def __init__(
        self,
        path: str | Path,
        *,
        inputs: str = "logits",
        groups: int | str | Callable[[Any], Any] | None = None,
        extras: Sequence[str] = (),
        extract: Extract | None = None,
    ) -> None:
        super().__init__(make_settings(inputs=inputs), extract)
        self._path = Path(path)
        if self._path.suffix != ".npz":
            raise InputError(f"Expected `path` to end in .npz, but got {path}.")
        self._groups = groups
        self._extras = list(extras)
        self._parts: list[dict[str, Tensor]] = []
        self._names: list[str] = []

    def _start(self, trainer: Trainer, loaders: list[Any]) -> None:
        self._parts, self._names = [], []

    def _take(
        self, trainer: Trainer, found: Found, batch: Any, batch_idx: int, loader: int, ids: Ids
    ) -> None:
        if loader:
            return
        arrays = {self._settings.inputs: found.preds, "labels": found.target}
        arrays |= {key: read_field(batch, key, "extras") for key in self._extras}
        groups = found.groups if self._groups is None else read_field(batch, self._groups, "groups")
        if (
            groups is not None
            and not isinstance(groups, Tensor)
            and any(isinstance(g, str) for g in groups)
        ):
            self._names += map(str, groups[: len(ids)])
        elif groups is not None:
            arrays["groups"] = groups
        part = {"rows": torch.from_numpy(ids)}
        for name, values in arrays.items():
            tensor = as_tensor(values, name)[: len(ids)].to("cpu", copy=True)
            part[name] = tensor.to(score_dtype(tensor)) if tensor.is_floating_point() else tensor
        self._parts.append(part)

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        own: dict[str, Tensor] = {}
        with self._ranks.guard():
            own = join(self._parts)
        names = [name for part in self._ranks.share(self._names) for name in part]
        parts = self._ranks.gather(own)
        with self._ranks.guard():
            if trainer.is_global_zero and not trainer.sanity_checking and (whole := join(parts)):
                arrays: dict[str, Any] = {name: values.numpy() for name, values in whole.items()}
                if names:
                    arrays["groups"] = np.array(names)
                order = arrays.pop("rows").argsort()
                with atomic_file(self._path) as file:
                    ordered = {name: values[order] for name, values in arrays.items()}
                    np.savez(file, **ordered, format_version=OUTPUTS_VERSION)
        self._ranks.share()

    def _clear(self) -> None:
        super()._clear()
        self._parts, self._names = [], []
