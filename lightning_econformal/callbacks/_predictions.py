"""Sets for the unlabelled rows of `trainer.predict`."""

from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._evaluation.plan import Plan
from lightning_econformal._evaluation.ranks import Ranks
from lightning_econformal._storage.envelope import save_state
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional._draws import Ids
from lightning_econformal.serving import ConformalHead

_FORMAT, _VERSION = "predictions", 1


class Predictions:
    """Each batch's results are kept on the host, as Lightning keeps the step's own."""

    def __init__(self, calibration: Calibration, plan: Plan) -> None:
        self._calibration, self._plan = calibration, plan
        self._head = ConformalHead(
            calibration, plan.alpha, plan.method, plan.max_size, plan.grid, plan.keep_top
        )
        self._batches: defaultdict[int, list[dict[str, Tensor]]] = defaultdict(list)

    def add(self, loader: int, preds: Tensor, ids: Ids) -> None:
        preds = preds[: len(ids)]
        result = self._head.to(preds.device)(preds)
        if not self._batches[loader] or not result["valid"].all():
            self._calibration._read(preds, validate=True)  # raises with the cause
        del result["valid"]
        on_host = {name: values.cpu() for name, values in result.items()}
        self._batches[loader].append({"rows": torch.tensor(ids), **on_host})

    def replace(self, returned: list[list[Any]], name: str) -> None:
        """Turn each entry of what `trainer.predict` is about to return into a dict."""
        for loader, entries in enumerate(returned):
            for index, (entry, own) in enumerate(zip(entries, self._batches[loader], strict=False)):
                if isinstance(entry, dict) and entry.keys() >= {"output", "rows", "sets"}:
                    entry.update({f"{name}/{key}": values for key, values in own.items()})
                else:
                    entries[index] = {"output": entry, **own}

    def write(self, folder: Path, loaders: int, ranks: Ranks) -> None:
        """One file for each loader, in row order, written by rank zero."""
        for loader in range(loaders):
            own: dict[str, Tensor] = {}
            with ranks.guard():
                own = join(self._batches[loader])
            parts = ranks.gather(own)
            with ranks.guard():
                if ranks.rank == 0 and (whole := join(parts)):
                    first = torch.from_numpy(np.unique(whole["rows"].numpy(), return_index=True)[1])
                    plan, suffix = self._plan, f"_{loader}" * (loader > 0)
                    header = {"alpha": plan.alpha, "method": plan.method, "max_size": plan.max_size}
                    state = {"format": _FORMAT, "version": _VERSION, **header}
                    tensors = {name: values[first] for name, values in whole.items()}
                    save_state(folder / f"predictions{suffix}.safetensors", state | tensors)


def join(parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    parts = [part for part in parts if part]
    if len({tuple(values.shape[1:] for _, values in sorted(part.items())) for part in parts}) > 1:
        raise InputError("The batches differ in shape, so they do not fit one file. Pad them.")
    return {name: torch.cat([part[name] for part in parts]) for name in (parts[0] if parts else ())}
