"""Read the `sets` and `target` that several metrics take."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal._shortcuts import PLAIN
from lightning_econformal.functional.input_faults import InputFaults
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.targets import (
    WeightedTruth,
    flatten_outputs,
    flatten_rows,
    read_truth,
)
from lightning_econformal.functional.tensors import as_tensor, on_host
from lightning_econformal.metrics._base import ConformalMetric


class SetMetric(ConformalMetric):
    """A metric of prediction sets, or of intervals.

    Args:
        target_type: "labels", "votes" or "distribution", as in `calibrate`.
        ignore_index: the label of rows to skip, or the mark of a missing vote.
        task: "classification" for bool sets (N, K, ...), or "regression" for intervals (N, 2).
        kwargs: for `torchmetrics.Metric`.
    """

    def __init__(
        self,
        *,
        target_type: str | None = None,
        ignore_index: int | None = None,
        task: str = "classification",
        **kwargs: Any,
    ) -> None:
        settings = make_settings(task=task, target_type=target_type, ignore_index=ignore_index)
        super().__init__(settings, **kwargs)
        self._settings: ScoreSettings = settings
        self._plain = settings == PLAIN

    def _takes_shortcut(self, total: Tensor) -> bool:
        """Whether `total` can grow in place through NumPy, which an inference tensor allows too."""
        # A total that was merged or loaded has no class count to check a batch against.
        first = self._classes_seen is None
        return self._plain and on_host(total) and first == (total.numel() == 0)

    def _in_place(self, name: str, length: int, sets: Tensor) -> NDArray[np.int64]:
        if self._classes_seen is None:
            self._note({}, sets.shape[1], sets.device)
            self._grow(name, sets.new_zeros(length, dtype=torch.int64))
        total: Tensor = vars(self)[name]
        return total.numpy()

    def _read(self, sets: Any, target: Any, **more: Tensor) -> tuple[Tensor, WeightedTruth | None]:
        """Give (rows, K) sets and their truth, which the caller may have checked already."""
        settings, found = self._settings, InputFaults(more)
        if target is None or isinstance(target, WeightedTruth):
            sets = flatten_outputs(as_tensor(sets, "sets"), "sets")
        else:
            sets, target = flatten_rows(sets, target, settings, "sets")
        if settings.regression:
            if sets.shape[1] != 2 or not sets.is_floating_point():
                raise InputError(f"Expected float intervals (N, 2), but got {tuple(sets.shape)}.")
            found["non_finite"] = sets.isnan().any()
        elif sets.shape[1] < 2:
            raise InputError(f"Expected `sets` shaped (N, K), but got {tuple(sets.shape)}.")
        elif sets.dtype != torch.bool:
            found["not_mask"] = (sets.bool() != sets).any()
            sets = sets.bool()
        num_classes = 0 if settings.regression else sets.shape[1]
        if isinstance(target, Tensor):
            target = read_truth(target, num_classes, settings)
            found |= target.findings
        self._note(found, num_classes, sets.device)
        return sets, target

    def _read_labelled(
        self, sets: Any, target: Any, **more: Tensor
    ) -> tuple[Tensor, WeightedTruth]:
        if target is None:
            raise InputError(f"{type(self).__name__} needs a `target`.")
        sets, truth = self._read(sets, target, **more)
        assert truth is not None
        return sets, truth

    def _check_classification(self) -> None:
        if self._settings.regression:
            raise InputError(f"{type(self).__name__} is for classification, not for regression.")


def kept(values: Tensor, truth: WeightedTruth | None) -> Tensor:
    """Zero the (..., rows) values of ignored rows."""
    if truth is None or truth.keep is None:
        return values
    return torch.where(truth.keep, values, values.new_zeros(()))


def row_weights(sets: Tensor, truth: WeightedTruth | None) -> Tensor:
    """1 for each row that counts, and 0 for the others."""
    if truth is None or truth.keep is None:
        return torch.ones(len(sets), dtype=torch.int64, device=sets.device)
    return truth.keep.long()
