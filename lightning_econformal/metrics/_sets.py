"""Read the `sets` and `target` that several metrics take, and average their figures by example."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional._averages import as_means, item_sums, merge_equal
from lightning_econformal.functional._examples import check_ids
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional._value_checks import InputFaults, flagged
from lightning_econformal.functional.settings import ScoreSettings, make_settings
from lightning_econformal.functional.sums import exact_sums, read_sums
from lightning_econformal.functional.targets import (
    WeightedTruth,
    flatten_outputs,
    flatten_rows,
    read_truth,
)
from lightning_econformal.functional.tensors import as_tensor, from_host
from lightning_econformal.metrics._base import ConformalMetric


class ReadSets(NamedTuple):
    """Sets (rows, K) or intervals (rows, D, 2), of which each `positions` rows are one item."""

    sets: Tensor
    truth: WeightedTruth | None
    positions: int
    groups: Tensor | None
    sequential: bool

    @property
    def keep(self) -> Tensor | None:
        return None if self.truth is None else self.truth.keep

    def labelled(self) -> WeightedTruth:
        if self.truth is None:
            raise InputError("This metric needs a `target`.")
        return self.truth

    def covered(self) -> Tensor:
        """The share of each row's truth that its set holds."""
        truth = self.labelled()
        return truth.average(truth.held_by(self.sets))


class SetMetric(ConformalMetric):
    """A metric of prediction sets, or of intervals. Its means are over examples.

    Args:
        target_type: "labels", "votes" or "distribution", as in `calibrate`.
        ignore_index: the label of rows to skip, or the mark of a missing vote.
        task: "classification" or "multilabel" for bool sets (N, K, ...), or "regression" for
            intervals (N, 2) or (N, D, 2).
        unit: as in `calibrate`. With "group", `update` takes each row's id as `groups`.
        kwargs: for `torchmetrics.Metric`.
    """

    # With unit="group": each item's id, and its mass and sums.
    groups: list[Tensor]
    group_sums: list[Tensor]

    def __init__(
        self,
        *,
        target_type: str | None = None,
        ignore_index: int | None = None,
        task: str = "classification",
        unit: str = "example",
        **kwargs: Any,
    ) -> None:
        settings = make_settings(
            task=task, target_type=target_type, ignore_index=ignore_index, unit=unit
        )
        super().__init__(settings, **kwargs)
        self._settings: ScoreSettings = settings
        if unit == "group":
            self._add_lists("groups", "group_sums")

    def _read(
        self, sets: Any, target: Any, groups: Any, faults: InputFaults | None = None
    ) -> ReadSets:
        settings, given, found = self._settings, as_tensor(sets, "sets"), faults or {}
        check_ids(settings, groups, None)
        if settings.regression:
            sets, target, positions = _flatten_intervals(given, target, settings)
            found |= flagged("non_finite", sets.isnan())
        else:
            positions = math.prod(given.shape[2:])
            if target is None:
                sets = flatten_outputs(given, "sets")
            else:
                sets, target = flatten_rows(given, target, settings, "sets")
            if sets.shape[1] < 2:
                raise InputError(f"Expected `sets` shaped (N, K), but got {tuple(sets.shape)}.")
            if sets.dtype != torch.bool:
                found |= flagged("not_mask", sets.bool() != sets)
                sets = sets.bool()
        num_classes = 0 if settings.regression else sets.shape[1]
        truth = None if target is None else read_truth(target, num_classes, settings)
        if groups is not None:
            groups = from_host(read_ids(groups, len(given), "groups"), sets.device)
        self._note(found if truth is None else found | truth.faults, num_classes, sets.device)
        sequential = given.ndim > 2 and settings.unit != "position"
        return ReadSets(sets, truth, max(positions, 1) if sequential else 1, groups, sequential)

    def _add_means(self, name: str, figures: Tensor, read: ReadSets) -> None:
        """Add each example's mean of non-negative (F, rows) figures to the exact sums in `name`."""
        sums = item_sums(figures, read.keep, read.positions)
        if read.groups is None:
            self._grow(name, exact_sums(as_means(sums)))
        else:
            self._append("groups", read.groups)
            self._append("group_sums", sums.T)

    def _means(self, name: str, figures: int = 1) -> Tensor:
        """The mean over examples of each figure, (F,), or NaN if there were none."""
        if self._settings.unit == "group" and self.groups:
            sums = as_means(
                merge_equal(torch.cat(self.group_sums).T, torch.cat(self.groups))[0]
            ).sum(1)
        elif len(getattr(self, name)):
            sums = read_sums(getattr(self, name))
        else:
            return torch.full((figures,), torch.nan, device=self.device)
        return sums.narrow(0, 1, figures) / sums.narrow(0, 0, 1)

    def _check_classification(self) -> None:
        if self._settings.regression:
            raise InputError(f"{type(self).__name__} is for classification, not for regression.")


def _flatten_intervals(
    intervals: Tensor, target: Any, settings: ScoreSettings
) -> tuple[Tensor, Tensor | None, int]:
    """(N, D, ..., 2), or with one target (N, 2, ...), to (rows, D, 2)."""
    shape = tuple(intervals.shape)
    if len(shape) < 2 or 2 not in (shape[1], shape[-1]) or not intervals.is_floating_point():
        raise InputError(f"Expected float intervals (N, 2) or (N, D, 2), but got {shape}.")
    if len(shape) == 2 or shape[-1] != 2:
        intervals = intervals.movedim(1, -1).unsqueeze(1)
    lower, upper = intervals.unbind(dim=-1)
    if target is not None:
        target = flatten_rows(lower, target, settings, "sets")[1]
    rows = torch.stack([flatten_outputs(lower), flatten_outputs(upper)], dim=-1)
    return rows, target, math.prod(lower.shape[2:])
