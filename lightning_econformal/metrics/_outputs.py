"""Read the `preds` and `target` that `Calibrator` and `Martingale` take."""

from typing import Any

import numpy as np
import torch

from lightning_econformal._errors import InputError, check_whole, warn
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional._examples import Examples, make_examples
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional._value_checks import (
    LOOKS_LIKE_PROBS,
    InputFaults,
    looks_like_probs,
)
from lightning_econformal.functional.scored import input_kind_findings
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import as_tensor
from lightning_econformal.metrics._base import ConformalMetric


class OutputMetric(ConformalMetric):
    """A metric that scores a model's outputs, and draws at random by row id."""

    def __init__(self, settings: ScoreSettings, seed: int, more: object, **kwargs: Any) -> None:
        super().__init__((settings, seed, more), **kwargs)
        self.settings = settings
        self._seed = check_whole("seed", seed)
        # One list, since setting an attribute of a module is slow.
        self._rows_seen = [0]
        self._kind_sampled = False

    def restored(self) -> None:
        super().restored()
        scores: Any = self.scores
        self._rows_seen, self._kind_sampled = [sum(map(len, scores))], False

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

    def _note_batch(self, examples: Examples, faults: InputFaults) -> None:
        outputs = examples.outputs
        kind = {} if self._kind_sampled else input_kind_findings(outputs, self.settings)
        classes = 0 if self.settings.regression else max(outputs.shape[1], 2)
        if self._classes_seen is None:
            columns = examples.target.shape[1] if self.settings.regression else 0
            self._note({**faults, **kind, "columns": columns}, classes, outputs.device)
        else:
            self._note(faults | kind, classes, outputs.device)
        self._rows_seen[0] += len(examples.ids)
        if kind:
            self._kind_sampled = True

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
