"""A batch as examples: outputs, truth and ids. One label for each is the simplest case.

An *item* is one entry of the data set, and has a row of outputs for each of its positions.
An example is an item, or with unit="group" all the items of one id.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional import _draws
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import WeightedTruth, flatten_rows, read_truth
from lightning_econformal.functional.tensors import as_tensor, from_host, sum_by

_NEVER = 2**62
_ROW_FIELDS = ("target", "counted", "worth", "places")
_ITEM_FIELDS = ("ids", "groups", "strata")


class Examples(NamedTuple):
    """`items` × `positions` rows, item by item.

    Attributes:
        outputs: (rows, K).
        target: (rows, columns), as the user gave it.
        ids: (items,) each item's number in the data set, on the host.
        positions: rows for each item.
        groups: (items,) ids, on the host where they could be read there. So are `strata`.
        counted: (rows,) which rows the step scored, or None for all.
        skip_label: a label that the step's own loss ignores.
        worth: (rows,) how many of the item's positions each stands for, after sampling.
        places: (rows,) each row's position in its item, after sampling.
        sequential: whether the outputs had an axis of positions, even one of length 1.
    """

    outputs: Tensor
    target: Tensor
    ids: Ids
    positions: int = 1
    groups: Tensor | Ids | None = None
    strata: Tensor | Ids | None = None
    counted: Tensor | None = None
    skip_label: int | None = None
    worth: Tensor | None = None
    places: Tensor | None = None
    sequential: bool = False

    @property
    def nbytes(self) -> int:
        return self.outputs.nbytes + self.target.nbytes

    def truth(self, settings: ScoreSettings) -> WeightedTruth:
        counted = self.counted
        if self.skip_label is not None:
            target = self.target.long() if self.target.element_size() < 4 else self.target
            scored = (target != self.skip_label).any(dim=1)
            counted = scored if counted is None else counted & scored
        return read_truth(self.target, max(self.outputs.shape[1], 2), settings, counted)

    def items(self, chosen: Ids, out: Tensor | None = None) -> "Examples":
        """A copy of some items, with the outputs in `out`. The index is on the host: no sync."""
        index = rows = from_host(chosen, self.outputs.device)
        if self.positions > 1:
            offsets = torch.arange(self.positions, device=index.device)
            rows = (index.unsqueeze(1) * self.positions + offsets).flatten()
        groups, strata = (
            ids.index_select(0, index)
            if isinstance(ids, Tensor)
            else None
            if ids is None
            else ids[chosen]
            for ids in (self.groups, self.strata)
        )
        return self.rows(rows, out)._replace(ids=self.ids[chosen], groups=groups, strata=strata)

    def rows(self, index: Tensor, out: Tensor | None = None) -> "Examples":
        """Some rows. The caller says anew which items they make up."""
        target, counted, worth, places = (
            None if values is None else values.index_select(0, index)
            for values in (self.target, self.counted, self.worth, self.places)
        )
        assert target is not None
        outputs = torch.index_select(self.outputs, 0, index, out=out)
        return self._replace(
            outputs=outputs, target=target, counted=counted, worth=worth, places=places
        )

    def between(self, start: int, stop: int) -> "Examples":
        """A view of a run of items."""
        items, rows = slice(start, stop), slice(start * self.positions, stop * self.positions)
        cuts = dict.fromkeys(("outputs", *_ROW_FIELDS), rows) | dict.fromkeys(_ITEM_FIELDS, items)
        present = {name: getattr(self, name) for name in cuts if getattr(self, name) is not None}
        return self._replace(**{name: values[cuts[name]] for name, values in present.items()})

    def copied(self, outputs: Tensor) -> "Examples":
        """With this copy of the outputs, and sharing no other memory with the batch."""
        counted = None if self.counted is None else self.counted.clone()
        return self._replace(outputs=outputs, target=self.target.clone(), counted=counted)

    def for_rows(self, ids: Tensor | Ids) -> Tensor:
        """(items,) values, repeated for each position, on the device."""
        values = from_host(ids, self.outputs.device)
        return values if self.positions == 1 else values.repeat_interleave(self.positions)


def make_examples(
    preds: Any,
    target: Any,
    settings: ScoreSettings,
    ids: Ids,
    *,
    groups: Tensor | Ids | None = None,
    strata: Tensor | Ids | None = None,
    counted: Tensor | None = None,
    skip_label: int | None = None,
) -> Examples:
    """Flatten a batch, sharing its memory. Items past the length of `ids` are padding."""
    preds = as_tensor(preds, "preds")
    outputs, target = flatten_rows(preds, target, settings)
    positions, counted = math.prod(preds.shape[2:]), None if counted is None else counted.flatten()
    examples = Examples(
        outputs,
        target,
        ids,
        positions,
        groups,
        strata,
        counted,
        skip_label,
        sequential=preds.ndim > 2,
    )
    if len(ids) < preds.shape[0]:
        examples = examples.between(0, len(ids))
    if settings.unit != "position" or positions == 1:
        return examples
    groups, strata = (
        given.repeat_interleave(positions)
        if isinstance(given, Tensor)
        else None
        if given is None
        else given.repeat(positions)
        for given in (examples.groups, examples.strata)
    )
    return examples._replace(
        ids=_draws.token_ids(ids, positions), positions=1, groups=groups, strata=strata
    )


def check_ids(settings: ScoreSettings, groups: object, strata: object) -> None:
    if settings.unit == "group" and groups is None:
        raise InputError("unit='group' needs `groups`: the id of each row's patient, say.")
    if settings.unit != "group" and groups is not None:
        raise InputError(
            f"`groups` were given, but unit={settings.unit!r} would not use them. Pass "
            "unit='group' to make the rows of one id one example."
        )
    if settings.stratum_conditional and strata is None:
        raise InputError("A threshold for each stratum needs `strata`: the id of each row's own.")


def join_examples(parts: list[Examples], outputs: Tensor | None = None) -> Examples:
    """Parts of one `layout`, whose `outputs` may be joined already."""
    if len(parts) == 1 and outputs is None:
        return parts[0]
    columns = list(zip(*parts, strict=True))
    joined = [_join(column) for column in columns[1:]]
    return Examples(torch.cat(columns[0]) if outputs is None else outputs, *joined)


def layout(examples: Examples) -> tuple[object, ...]:
    """What parts must share to be joined."""
    outputs, target = examples.outputs, examples.target
    kinds = (type(value) if hasattr(value, "shape") else value for value in examples[3:])
    return (outputs.shape[1], outputs.dtype, target.shape[1], target.dtype, *kinds)


def _join(column: tuple[Any, ...]) -> Any:
    if isinstance(column[0], Tensor):
        return torch.cat(column)
    return np.concatenate(column) if isinstance(column[0], np.ndarray) else column[0]


def sample_positions(
    examples: Examples, truth: WeightedTruth, most: int, seed: int, *, by_class: bool = False
) -> tuple[Examples, WeightedTruth]:
    """At most `most` of each item's positions that count, drawn without a look at the scores.

    With `by_class` the classes take turns, so that an item keeps every class that it has.
    Sampling again gives what one draw of the smaller number would have given.
    """
    items, positions, device = len(examples.ids), examples.positions, examples.outputs.device
    if positions <= most:
        return examples, truth
    if examples.places is None:
        item_keys = from_host(_draws.keys(examples.ids, seed, _draws.Purpose.POSITION), device)
        keys = _draws.spread(item_keys, positions)
    else:  # they are in the order drawn
        keys = torch.arange(positions, device=device).expand(items, positions)
    classes = truth.points.view(items, positions) if by_class else torch.zeros_like(keys)
    keep = (
        torch.ones_like(keys, dtype=torch.bool) if truth.keep is None else truth.keep.view_as(keys)
    )
    if by_class:
        keys = keys + (_turns(keys, torch.where(keep, classes, -1)).clamp(max=2**21) << 40)
    chosen = torch.where(keep, keys, _NEVER).topk(most, dim=1, largest=False).indices
    before = keep.float() if examples.worth is None else keep * examples.worth.view_as(keys)
    kinds, drawn = max(examples.outputs.shape[1], 2) if by_class else 1, classes.gather(1, chosen)
    each = sum_by(before, classes, kinds) / sum_by(
        keep.gather(1, chosen).float(), drawn, kinds
    ).clamp(min=1)
    rows = (chosen + positions * torch.arange(items, device=device).unsqueeze(1)).flatten()
    sampled = examples.rows(rows)
    places = chosen.flatten() if sampled.places is None else sampled.places
    sampled = sampled._replace(positions=most, worth=each.gather(1, drawn).flatten(), places=places)
    return sampled, truth.rows(rows)


def _turns(keys: Tensor, classes: Tensor) -> Tensor:
    """Each position's rank by key among the positions of its class."""
    ordered, order = ((classes << 40) + keys).sort(dim=1)
    firsts = torch.searchsorted(ordered, (ordered >> 40) << 40)
    ranks = torch.arange(keys.shape[1], device=keys.device) - firsts
    return torch.empty_like(ranks).scatter_(1, order, ranks)
