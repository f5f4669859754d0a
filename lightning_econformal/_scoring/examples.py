"""A batch as examples: its outputs, its target and its ids, flattened to rows.

An *item* is one entry of the data set. It has one row of outputs for each of its *positions*,
such as tokens or pixels. An *example* is an item, or with unit="group" all the items of one id.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.draws import Ids
from lightning_econformal._core.errors import InputError
from lightning_econformal._core.tensors import as_tensor, from_host, on_host, to_device
from lightning_econformal._scoring.settings import ScoreSettings
from lightning_econformal._scoring.targets import (
    check_shapes,
    flatten_outputs,
    flatten_rows,
    read_truth,
)
from lightning_econformal._scoring.tasks.truth import WeightedTruth, shares_of
from lightning_econformal.functional._scores import is_per_variable

# Ids stay on the host if they could be read there, since the split into halves is made there.
IdColumn = Tensor | Ids
_NO_IDS: Ids = np.zeros(0, np.int64)
# Arrays are read this many values at a time, so that their scores need little memory.
_SLICE_VALUES = 2**21


class Examples(NamedTuple):
    """The rows of some items, item by item.

    Attributes:
        outputs: (rows, K).
        ids: (items,) each item's number in the data set, on the host.
        per_row: optional columns with an entry for each row, on the device of the outputs.
            "target" is (rows, columns), as the user gave it. "scored_mask" marks the rows that
            the step scored, and "scored_points" single real targets. After positions were
            sampled, "position_index" holds each row's place in its item, and "position_weight"
            how many positions the row stands for. "is_extra" marks those outside a uniform sample.
        per_item: optional ids with an entry for each item: "groups" and "strata". New rows under
            a known shift also have their "weights" here.
        positions: the number of rows of each item.
        sequential: whether the outputs had an axis of positions, even one of length 1.
        skip_label: a label that the step's own loss ignores.
        model_columns: K, if `outputs` holds something shorter in place of each row of K outputs.
    """

    outputs: Tensor
    ids: Ids
    per_row: dict[str, Tensor]
    per_item: dict[str, IdColumn]
    positions: int = 1
    sequential: bool = False
    skip_label: int | None = None
    model_columns: int | None = None

    @property
    def width(self) -> int:
        """The number of outputs that the model gave for each row."""
        return self.model_columns or self.outputs.shape[1]

    @property
    def target(self) -> Tensor:
        return self.per_row["target"]

    @property
    def nbytes(self) -> int:
        return self.outputs.nbytes + self.target.nbytes

    @property
    def layout(self) -> tuple[object, ...]:
        """All that parts must have in common before `concat` can join them."""
        outputs, target = self.outputs, self.target
        forms = (outputs.shape[1], outputs.dtype, outputs.device, target.shape[1], target.dtype)
        columns = (*self.per_row, *self.per_item, *map(type, self.per_item.values()))
        return (*forms, *columns, self.positions, self.sequential, self.skip_label, self.width)

    def num_columns(self, settings: ScoreSettings) -> int:
        """Return the number of classes, or of real targets."""
        return settings.task_rules.num_columns(self.width, self.target.shape[1])

    def truth(self, settings: ScoreSettings) -> WeightedTruth:
        """Return the target as checked points, without the rows that the step left out."""
        scored = self.per_row.get("scored_mask")
        if self.skip_label is not None:
            target = self.target.long() if self.target.element_size() < 4 else self.target
            has_label = (target != self.skip_label).any(dim=1)
            scored = has_label if scored is None else scored & has_label
        num_classes = settings.task_rules.num_classes(self.width)
        if (points := self.per_row.get("scored_points")) is None:
            return read_truth(self.target, num_classes, settings, scored)
        truth = read_truth(torch.where(points, self.target, 0), num_classes, settings)
        weights, keep = shares_of(points)
        return replace(truth, weights=weights, keep=keep)

    def with_ids(self, **columns: IdColumn | None) -> "Examples":
        """Return these examples with id columns replaced, or dropped where None is given."""
        merged = self.per_item | columns
        return self._replace(per_item={k: v for k, v in merged.items() if v is not None})

    def take(self, chosen: Ids, out: Tensor | None = None) -> "Examples":
        """Return a copy of some items, with the outputs in `out`. A host index needs no sync."""
        index = from_host(chosen, self.outputs.device)
        per_item = {
            name: ids.index_select(0, index) if isinstance(ids, Tensor) else ids[chosen]
            for name, ids in self.per_item.items()
        }
        taken = self.take_rows(index, out) if self.positions == 1 else self._take_runs(index, out)
        return taken._replace(ids=self.ids[chosen], per_item=per_item)

    def _take_runs(self, items: Tensor, out: Tensor | None) -> "Examples":
        """Copy each item's rows as one block, which is far quicker than row by row."""

        def by_item(values: Tensor) -> Tensor:
            return torch.unflatten(values, 0, (len(values) // self.positions, self.positions))

        per_row = {
            name: by_item(values).index_select(0, items).flatten(0, 1)
            for name, values in self.per_row.items()
        }
        room = None if out is None else by_item(out)
        outputs = torch.index_select(by_item(self.outputs), 0, items, out=room)
        return self._replace(outputs=outputs.flatten(0, 1), per_row=per_row)

    def take_rows(self, index: Tensor, out: Tensor | None = None) -> "Examples":
        """Return a copy of some rows. The caller must then say which items they make up."""
        per_row = {name: values.index_select(0, index) for name, values in self.per_row.items()}
        outputs = torch.index_select(self.outputs, 0, index, out=out)
        return self._replace(outputs=outputs, per_row=per_row)

    def between(self, start: int, stop: int) -> "Examples":
        """Return a view of a run of items."""
        per_item = {name: ids[start:stop] for name, ids in self.per_item.items()}
        rows = self.rows_between(start * self.positions, stop * self.positions)
        return rows._replace(ids=self.ids[start:stop], per_item=per_item)

    def rows_between(self, start: int, stop: int) -> "Examples":
        """Return a view of a run of rows. The caller must then say which items they make up."""
        per_row = {name: values[start:stop] for name, values in self.per_row.items()}
        return self._replace(outputs=self.outputs[start:stop], per_row=per_row)

    def copied(self, outputs: Tensor) -> "Examples":
        """Return examples that share no memory with the batch, given a copy of the outputs."""
        per_row = {name: values.clone() for name, values in self.per_row.items()}
        return self._replace(outputs=outputs, per_row=per_row)

    def for_rows(self, values: IdColumn) -> Tensor:
        """Return (items,) values on the device, repeated for each position."""
        on_device = from_host(values, self.outputs.device)
        return on_device if self.positions == 1 else on_device.repeat_interleave(self.positions)


def concat(parts: Sequence[Examples], outputs: Tensor | None = None) -> Examples:
    """Join parts that have one `layout`. Pass `outputs` if those are joined already."""
    first = parts[0]
    if len(parts) == 1:
        return first if outputs is None else first._replace(outputs=outputs)
    return first._replace(
        outputs=torch.cat([part.outputs for part in parts]) if outputs is None else outputs,
        ids=np.concatenate([part.ids for part in parts]),
        per_row={name: torch.cat([part.per_row[name] for part in parts]) for name in first.per_row},
        per_item={name: _join([part.per_item[name] for part in parts]) for name in first.per_item},
    )


def _join(columns: list[Any]) -> IdColumn:
    return torch.cat(columns) if isinstance(columns[0], Tensor) else np.concatenate(columns)


def make_examples(
    preds: Any,
    target: Any,
    settings: ScoreSettings,
    ids: Ids,
    *,
    groups: IdColumn | None = None,
    strata: IdColumn | None = None,
    scored_mask: Tensor | None = None,
    skip_label: int | None = None,
) -> Examples:
    """Flatten a labelled batch, sharing its memory. Items past the length of `ids` are padding.

    Everything is moved to the device of the outputs, wherever the step left it.
    """
    preds = as_tensor(preds, "preds")
    if has_variables_as_columns(preds, settings):
        if scored_mask is not None and scored_mask.numel() < preds.numel():
            scored_mask = scored_mask.reshape(len(preds), 1, *preds.shape[2:]).expand_as(preds)
        scored_mask = None if scored_mask is None else scored_mask.reshape(len(preds), -1)
        preds, target = _as_columns(preds, target, settings)
    outputs, target = flatten_rows(preds, target, settings)
    if skip_label is not None:
        target, skips_rows = settings.task_rules.skip_label(target, skip_label, settings)
        skip_label = skip_label if skips_rows else None
    per_row = {"target": target}
    if scored_mask is not None and scored_mask.numel() == target.numel() > len(target):
        per_row["scored_points"] = to_device(flatten_outputs(scored_mask), outputs.device)
    elif scored_mask is not None:
        per_row["scored_mask"] = to_device(scored_mask.flatten(), outputs.device)
    per_item: dict[str, IdColumn] = {}
    for name, column in (("groups", groups), ("strata", strata)):
        if isinstance(column, Tensor) and column.device != outputs.device:
            moved = to_device(column, outputs.device)
            per_item[name] = moved.numpy() if on_host(moved) else moved
        elif column is not None:
            per_item[name] = column
    positions = math.prod(preds.shape[2:]) if preds.ndim > 2 else 1
    examples = Examples(outputs, ids, per_row, per_item, positions, preds.ndim > 2, skip_label)
    if len(ids) < preds.shape[0]:
        examples = examples.between(0, len(ids))
    if settings.unit == "position" and positions != 1:
        return _positions_as_items(examples)
    return examples


def has_variables_as_columns(preds: Tensor, settings: ScoreSettings) -> bool:
    """Return whether outputs (N, steps, variables) are to be taken as (N, steps × variables)."""
    return preds.ndim > 2 and is_per_variable(settings.score)


def _as_columns(preds: Tensor, target: Any, settings: ScoreSettings) -> tuple[Tensor, Any]:
    if target is not None:
        check_shapes(preds, target := as_tensor(target, "target"), settings)
    return preds.flatten(1), None if target is None else target.flatten(1)


def _positions_as_items(examples: Examples) -> Examples:
    count = examples.positions
    per_item = {
        name: ids.repeat_interleave(count) if isinstance(ids, Tensor) else ids.repeat(count)
        for name, ids in examples.per_item.items()
    }
    ids = draws.token_ids(examples.ids, count)
    return examples._replace(ids=ids, per_item=per_item, positions=1)


def new_examples(
    preds: Tensor,
    settings: ScoreSettings,
    target: Any = None,
    strata: IdColumn | None = None,
    weights: Tensor | None = None,
) -> Examples:
    """Flatten outputs that are to be given sets. They need no ids, so this can be exported."""
    if has_variables_as_columns(preds, settings):
        preds, target = _as_columns(preds, target, settings)
    if target is None:
        outputs = flatten_outputs(preds)
        per_row = {}
    else:
        outputs, columns = flatten_rows(preds, target, settings)
        per_row = {"target": columns}
    per_item = {} if strata is None else {"strata": strata}
    if weights is not None:
        per_item["weights"] = weights
    positions = math.prod(preds.shape[2:])
    return Examples(outputs, _NO_IDS, per_row, per_item, positions, preds.ndim > 2)


def item_slices(shape: Sequence[int]) -> Iterator[slice]:
    """Cut the first axis of an array into slices of a few million values. There is at least one."""
    step = max(_SLICE_VALUES // max(math.prod(shape[1:]), 1), 1)
    return (slice(start, start + step) for start in range(0, shape[0] or 1, step))


def check_ids(settings: ScoreSettings, groups: object, strata: object) -> None:
    """Raise unless `groups` and `strata` are given where the settings need them."""
    if settings.unit == "group" and groups is None:
        raise InputError("unit='group' needs `groups`: the id of each row's patient, say.")
    if settings.unit != "group" and groups is not None:
        raise InputError(
            f"`groups` were given, but unit={settings.unit!r} would not use them. Pass "
            "unit='group' to make the rows of one id one example."
        )
    if settings.stratum_conditional and strata is None:
        raise InputError("A threshold for each stratum needs `strata`: the id of each row's own.")
