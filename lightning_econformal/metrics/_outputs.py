"""Read the `preds` and `target` that `Calibrator` and `Martingale` take."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._core.draws import Ids
from lightning_econformal._core.errors import InputError, check_whole, warn
from lightning_econformal._core.ids import read_ids
from lightning_econformal._core.tensors import as_tensor
from lightning_econformal._scoring.examples import Examples, make_examples
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.value_checks import (
    LOOKS_LIKE_PROBS,
    InputFaults,
    looks_like_probs,
)
from lightning_econformal.metrics._base import ConformalMetric


class OutputMetric(ConformalMetric):
    """A metric that scores a model's outputs, and draws at random by row id."""

    def __init__(self, settings: ScoreSettings, seed: int, more: object, **kwargs: Any) -> None:
        super().__init__((settings, seed, more), **kwargs)
        self.settings = settings
        self._seed = check_whole("seed", seed)
        # A list of one number, because setting an attribute of a module is slow.
        self._rows_seen = [0]
        self._kind_sampled = False

    def restored(self) -> None:
        super().restored()
        scores: Any = self.scores
        self._rows_seen = [sum(map(len, scores))]
        self._kind_sampled = False

    def _examples(self, preds: Any, target: Any, row_ids: Ids | None, **ids: Any) -> Examples:
        preds = as_tensor(preds, "preds")
        count = preds.shape[0] if preds.ndim else 0
        if row_ids is None:
            row_ids = interleave_ranks(np.arange(self._rows_seen[0], self._rows_seen[0] + count))
        elif len(row_ids) != count:
            if not count or len(row_ids) != preds.numel() // preds.shape[1]:
                raise InputError(f"Expected {count} `row_ids`, but got {len(row_ids)}.")
            row_ids = row_ids[:: len(row_ids) // count]  # one was given for each position
        numbers: Any = {k: read_ids(v, count, k) for k, v in ids.items() if v is not None}
        return make_examples(preds, target, self.settings, np.asarray(row_ids, np.int64), **numbers)

    def _note_batch(
        self, examples: Examples, faults: InputFaults, *, sequential: bool = False
    ) -> None:
        """Keep a batch's value checks, and with the first batch those of the outputs' kind."""
        outputs = examples.outputs
        task = self.settings.task_rules
        found: dict[str, Tensor | int] = {**faults}
        if sequential:
            found["sequential"] = 1
        if not self._kind_sampled and (kind := task.input_kind_checks(outputs, self.settings)):
            found |= kind
            self._kind_sampled = True
        if self._classes_seen is None and not task.has_classes:
            found["columns"] = examples.num_columns(self.settings)
        self._note_checks(found, task.num_classes(outputs.shape[1]), outputs.device)
        self._rows_seen[0] += len(examples.ids)

    def _check_and_warn(self) -> dict[str, int]:
        found = self.check()
        if looks_like_probs(found):
            warn(LOOKS_LIKE_PROBS)
        return found


def interleave_ranks(counts: Ids) -> Ids:
    """Turn this rank's counts into ids that no other rank has."""
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        return counts * torch.distributed.get_world_size() + torch.distributed.get_rank()
    return counts
