"""The few rows that the page shows: the most confident misses, the largest sets, typical ones."""

from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.ranks import Ranks
from lightning_econformal._core.tensors import from_host, pick
from lightning_econformal._evaluation.collectors.base import Collector
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._scoring.examples import Examples
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.report._fields import SHOWN_KINDS, ShownRow

_ROWS_OF_EACH_KIND = 4
_MOST_PIECES = 16
# A priority holds a float32's bits above this many bits of a hash.
_HASH_BITS = 31

# Columns shaped (kinds, rows, ...): "priorities", "ids", "places", "outputs", "target", "strata".
Candidates = dict[str, Tensor]


class ShownRowsCollector(Collector):
    """Keeps each chunk's best rows of each kind on the device, with at most one of each item."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._settings = settings
        self._pieces: list[Candidates] = []
        self._of_unfinished_item: Candidates | None = None
        self._sequential = False

    def add(self, batch: EvaluatedBatch) -> None:
        piece = self._candidates(batch)
        if (earlier := self._of_unfinished_item) is not None:
            is_better = piece["priorities"] > earlier["priorities"]
            piece = {k: torch.where(_like(is_better, v), v, earlier[k]) for k, v in piece.items()}
        self._of_unfinished_item = piece if batch.finished_items is None else None
        if batch.finished_items is None:
            return
        if self._pieces and self._pieces[0]["target"].shape[2] != piece["target"].shape[2]:
            return  # this chunk has another number of votes
        self._pieces.append(piece)
        self._sequential = batch.examples.sequential
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = [self._best()]

    def finish(self, state: CalibrationState, ranks: Ranks) -> dict[str, Any]:
        own = self._describe(state) if self._pieces else []
        if ranks.size > 1:
            shared = ranks.share([(priority, asdict(row)) for priority, row in own])
            own = [(priority, ShownRow(**row)) for rows in shared for priority, row in rows]
        ranked = [row for _, row in sorted(own, key=lambda pair: -pair[0])]
        by_kind = ([row for row in ranked if row.kind == kind] for kind in SHOWN_KINDS)
        return {"shown": [row for rows in by_kind for row in rows[:_ROWS_OF_EACH_KIND]]}

    def _candidates(self, batch: EvaluatedBatch) -> Candidates:
        examples, device = batch.examples, batch.device
        # Each kind has a value for each row, which is 0 where the row must not be shown.
        missed = torch.where(batch.held[0], 0, batch.true_scores.clamp(min=1e-30))
        sizes = batch.sizes[0].float()
        values = torch.stack(
            [batch.truth.average(missed).float(), sizes + 1, torch.ones_like(sizes)]
        )
        if batch.truth.keep is not None:
            values = torch.where(batch.truth.keep, values, 0)
        places = None
        if examples.positions > 1:
            values, places = values.view(len(values), -1, examples.positions).max(dim=2)
        # The bits of a positive float rise with it. A hash breaks ties, and picks the typical rows.
        keys = draws.keys(examples.ids, self._settings.split.seed, draws.Purpose.SAMPLE)
        priorities = values.view(torch.int32).long() << _HASH_BITS
        priorities += from_host(keys >> (62 - _HASH_BITS), device)
        priorities, items = priorities.topk(min(_ROWS_OF_EACH_KIND, len(keys)), dim=1)
        places = torch.zeros_like(items) if places is None else places.gather(1, items)
        rows = items * examples.positions + places
        if "position_index" in examples.per_row:
            places = pick(examples.per_row["position_index"], rows)
        piece = {"priorities": priorities, "places": places}
        piece["ids"] = pick(from_host(examples.ids, device), items)
        for name, source in (("outputs", examples.outputs), ("target", examples.target)):
            piece[name] = source.index_select(0, rows.flatten()).view(*rows.shape, -1)
        if "strata" in examples.per_item:
            piece["strata"] = pick(from_host(examples.per_item["strata"], device), items)
        return piece

    def _best(self) -> Candidates:
        if len(self._pieces) == 1:
            return self._pieces[0]
        whole = {name: torch.cat([p[name] for p in self._pieces], 1) for name in self._pieces[0]}
        count = min(_ROWS_OF_EACH_KIND, whole["ids"].shape[1])
        chosen = whole["priorities"].topk(count, dim=1).indices
        return {k: v.take_along_dim(_like(chosen, v), dim=1) for k, v in whole.items()}

    def _describe(self, state: CalibrationState) -> list[tuple[int, ShownRow]]:
        best = {name: values.flatten(0, 1) for name, values in self._best().items()}
        count = len(best["ids"])
        sets = self._settings.sets
        strata = {"strata": best["strata"]} if "strata" in best else {}
        examples = Examples(
            best["outputs"], np.arange(count), {"target": best["target"]}, {**strata}
        )
        batch = state.apply(examples, sets.keep_top)
        threshold = state.thresholds(((sets.alpha, 0),), sets.method, examples.outputs.device)
        rows = batch.scores.describe_rows(batch.scored.truth, batch.sets(batch.bound(threshold[0])))
        columns = torch.stack([best["priorities"], best["ids"], best["places"]])
        priorities, ids, places = columns.cpu().numpy()
        if state.settings.unit == "position" and self._sequential:
            ids, places = draws.row_and_position(ids)
        described = []
        for number, row in enumerate(rows):
            if priorities[number] >> _HASH_BITS:
                kind = SHOWN_KINDS[number * len(SHOWN_KINDS) // count]
                position = int(places[number]) if self._sequential else None
                shown = ShownRow(kind, int(ids[number]), position, *row)
                described.append((int(priorities[number]), shown))
        return described


def _like(by_row: Tensor, column: Tensor) -> Tensor:
    """Return (kinds, rows) values with as many axes as a column of candidates."""
    return by_row.unsqueeze(2) if column.ndim > 2 else by_row
