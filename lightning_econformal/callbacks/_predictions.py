"""Sets for the unlabelled rows of `trainer.predict`."""

from collections import defaultdict
from typing import Any

import numpy as np
import torch
from lightning.pytorch import Trainer
from torch import Tensor

from lightning_econformal._capture.structure import Field
from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError
from lightning_econformal._storage.files import PathLike, inside
from lightning_econformal._storage.state_file import save_state
from lightning_econformal.calibration import Calibration
from lightning_econformal.calibration._sets import read_outputs
from lightning_econformal.callbacks._loaders import ReadBatch
from lightning_econformal.functional.settings import SetSettings
from lightning_econformal.functional.tensors import as_tensor
from lightning_econformal.serving import ConformalHead

_FORMAT, _VERSION = "predictions", 1


class Predictions:
    """Each batch's results are stored on the host, as Lightning keeps the step's own."""

    def __init__(self, calibration: Calibration, sets: SetSettings, strata: Field | None) -> None:
        self._rules, self._sets = calibration.rules, sets
        self._strata = strata if calibration.rules.settings.stratum_conditional else None
        self._head = ConformalHead(
            calibration, sets.alpha, sets.method, sets.max_size, sets.grid, sets.keep_top
        )
        self._batches: defaultdict[int, list[dict[str, Tensor]]] = defaultdict(list)
        self._returned: list[list[Any]] = []

    def notes(self) -> list[str]:
        return list(filter(None, [self._rules.shortfall(self._sets.alpha, self._sets.method)]))

    def add(self, read: ReadBatch) -> None:
        settings, real = self._rules.settings, len(read.ids)
        preds = as_tensor(read.captured.as_inputs(settings.inputs, settings.task).preds, "preds")[
            :real
        ]
        strata = read.field(self._strata, "strata")
        strata = None if strata is None else strata[:real]
        result = self._head.to(preds.device)(preds, strata)
        if not self._batches[read.loader] or strata is not None or not result["valid"].all():
            read_outputs(
                self._rules, preds, strata, validate=True
            )  # raises or warns with the cause
        del result["valid"]
        on_host = {name: values.cpu() for name, values in result.items()}
        self._batches[read.loader].append({"rows": torch.tensor(read.ids), **on_host})

    def finish(self, trainer: Trainer, folder: PathLike | None, loaders: int, ranks: Ranks) -> None:
        ranks.share()
        if folder is not None:
            self._write(folder, loaders, ranks)
            ranks.share()
        if trainer.predict_loop.return_predictions:
            returned = trainer.predict_loop.predictions
            self._returned = [returned] if loaders == 1 else returned

    def attach(self, name: str) -> None:
        """Turn each entry of what `trainer.predict` is about to return into a dict."""
        for loader, entries in enumerate(self._returned):
            for index, (entry, own) in enumerate(zip(entries, self._batches[loader], strict=False)):
                if isinstance(entry, dict) and entry.keys() >= {"output", "rows", "sets"}:
                    entry.update({f"{name}/{key}": values for key, values in own.items()})
                else:
                    entries[index] = {"output": entry, **own}

    def _write(self, folder: PathLike, loaders: int, ranks: Ranks) -> None:
        """One file for each loader, in row order, written by rank zero."""
        for loader in range(loaders):
            own: dict[str, Tensor] = {}
            with ranks.guard():
                own = join(self._batches[loader])
            parts = ranks.gather(own)
            with ranks.guard():
                if ranks.rank == 0 and (whole := join(parts)):
                    first = torch.from_numpy(np.unique(whole["rows"].numpy(), return_index=True)[1])
                    sets, suffix = self._sets, f"_{loader}" * (loader > 0)
                    header = {"alpha": sets.alpha, "method": sets.method, "max_size": sets.max_size}
                    state = {"format": _FORMAT, "version": _VERSION, **header}
                    tensors = {name: values[first] for name, values in whole.items()}
                    save_state(inside(folder, f"predictions{suffix}.safetensors"), state | tensors)


def join(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    parts = [part for part in parts if part]
    if len({tuple(values.shape[1:] for _, values in sorted(part.items())) for part in parts}) > 1:
        raise InputError("The batches differ in shape, so they do not fit one file. Pad them.")
    return {name: torch.cat([part[name] for part in parts]) for name in (parts[0] if parts else ())}
