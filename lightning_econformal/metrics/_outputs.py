"""Read the `preds` and `target` that `Calibrator` and `Martingale` take."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError, check_whole, warn
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.input_faults import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.functional.scored import BatchScores, input_kind_findings, score_outputs
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import WeightedTruth, flatten_rows, read_truth
from lightning_econformal.metrics._base import ConformalMetric


class OutputMetric(ConformalMetric):
    """A metric that scores a model's outputs, and draws at random by row id."""

    def __init__(self, settings: ScoreSettings, seed: int, more: object, **kwargs: Any) -> None:
        super().__init__((settings, seed, more), **kwargs)
        self._settings = settings
        self._seed = check_whole("seed", seed)
        self._rows_seen = 0
        self._kind_sampled = False

    def reset(self) -> None:
        super().reset()
        self._rows_seen, self._kind_sampled = 0, False

    def _read(
        self, preds: Any, target: Any, row_ids: Ids | None
    ) -> tuple[Tensor, BatchScores, WeightedTruth, Ids]:
        outputs, target = flatten_rows(preds, target, self._settings)
        if row_ids is None:
            row_ids = interleave_ranks(self._rows_seen + np.arange(len(outputs), dtype=np.int64))
        elif len(row_ids) != len(outputs):
            raise InputError(f"Expected {len(outputs)} `row_ids`, but got {len(row_ids)}.")
        scored = score_outputs(outputs, self._settings)
        truth = read_truth(target, scored.num_classes, self._settings)
        kind = {} if self._kind_sampled else input_kind_findings(outputs, self._settings)
        found = truth.findings | scored.findings(truth.keep) | kind
        self._note(found, scored.num_classes, outputs.device)
        vars(self).update(
            _rows_seen=self._rows_seen + len(outputs),
            _kind_sampled=self._kind_sampled or bool(kind),
        )
        return outputs, scored, truth, np.asarray(row_ids, dtype=np.int64)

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
