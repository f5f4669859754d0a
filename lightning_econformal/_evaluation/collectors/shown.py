"""The few rows that the page shows: the most confident misses, the largest sets, typical ones."""

import math
from dataclasses import asdict

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal._evaluation.evaluated_batch import Measured, ScoredChunk
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional import _draws
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional.scored import ClassScores, with_top_label
from lightning_econformal.functional.tensors import from_host
from lightning_econformal.report.fields import SHOWN_KINDS, ShownRow

_EACH = 4
_LABELS_LISTED = 8
_MOST_PIECES = 16


class ShownRowsCollector:
    """Keeps each chunk's best rows of each kind on the device, as (kinds, rows, ...) tensors."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._settings = settings
        self._pieces: list[dict[str, Tensor]] = []
        self._sequential = False

    def add(self, chunk: ScoredChunk, measured: Measured) -> None:
        examples, device, keep = chunk.examples, chunk.device, chunk.truth.keep
        values = torch.stack(
            [
                measured.missed.float(),
                measured.sizes.float() + 1,
                torch.ones_like(measured.sizes).float(),
            ]
        )
        values = values if keep is None else torch.where(keep, values, 0)
        best, places = values.unflatten(1, (-1, examples.positions)).max(dim=2)
        # The bits of a positive float rise with it. A hash breaks ties, and picks the typical.
        keys = _draws.keys(examples.ids, self._settings.split.seed, _draws.Purpose.SAMPLE) >> 31
        priorities = (best.view(torch.int32).long() << 31) + from_host(keys, device)
        priorities, items = priorities.topk(min(_EACH, len(keys)), dim=1)
        places = places.gather(1, items)
        rows = (items * examples.positions + places).flatten()
        piece = {"priorities": priorities, "ids": from_host(examples.ids, device).take(items)}
        piece["places"] = (
            places if examples.places is None else examples.places.take(rows).view_as(items)
        )
        for name, source in (("outputs", examples.outputs), ("target", examples.target)):
            piece[name] = source.index_select(0, rows).unflatten(0, items.shape)
        if examples.strata is not None:
            piece["strata"] = from_host(examples.strata, device).take(items)
        if self._pieces and self._pieces[0]["target"].shape[2] != piece["target"].shape[2]:
            return  # another number of votes
        self._pieces.append(piece)
        self._sequential = examples.sequential
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = [self._best()]

    def _best(self) -> dict[str, Tensor]:
        whole = {
            name: torch.cat([p[name] for p in self._pieces], dim=1) for name in self._pieces[0]
        }
        chosen = whole["priorities"].topk(min(_EACH, whole["ids"].shape[1]), dim=1).indices
        return {
            name: values.take_along_dim(chosen.unsqueeze(2) if values.ndim > 2 else chosen, dim=1)
            for name, values in whole.items()
        }

    def finish(self, rules: CalibrationState, ranks: Ranks) -> list[ShownRow]:
        """Every rank must call this. It waits for the device."""
        own = self._describe(rules) if self._pieces else []
        if ranks.size > 1:
            shared = ranks.share([(priority, asdict(row)) for priority, row in own])
            own = [(priority, ShownRow(**row)) for rows in shared for priority, row in rows]
        ranked = [row for _, row in sorted(own, key=lambda pair: -pair[0])]
        return [
            row for kind in SHOWN_KINDS for row in [r for r in ranked if r.kind == kind][:_EACH]
        ]

    def _describe(self, rules: CalibrationState) -> list[tuple[int, ShownRow]]:
        best = {name: values.flatten(0, 1) for name, values in self._best().items()}
        count, sets = len(best["ids"]), self._settings.sets
        examples = Examples(
            best["outputs"], best["target"], np.arange(count), strata=best.get("strata")
        )
        chunk = ScoredChunk(examples, rules, self._settings)
        threshold = rules.thresholds(((sets.alpha, 0),), sets.method, chunk.device)
        made = chunk.scored.sets(chunk.bounds(threshold).squeeze(0))
        if sets.keep_top:
            made = with_top_label(made, examples.outputs, rules.settings)
        points, weights = chunk.truth.points.cpu().numpy(), chunk.truth.weights
        shares = np.ones(points.shape) if weights is None else weights.cpu().numpy()
        order = chunk.scored.all().cpu().numpy() if isinstance(chunk.scored, ClassScores) else None
        numbers, places = best["ids"].cpu().numpy(), best["places"].cpu().numpy()
        if rules.settings.unit == "position" and self._sequential:
            numbers, places = _draws.row_and_position(numbers)
        described = []
        for row, (priority, inside) in enumerate(
            zip(best["priorities"].tolist(), made.cpu().numpy(), strict=True)
        ):
            if priority < 2**31:  # no miss, or a row that does not count
                continue
            if order is None:
                truth, held, size = points[row].tolist(), inside.ravel().tolist(), math.nan
            else:
                likeliest = np.argsort(-shares[row], kind="stable")[: np.count_nonzero(shares[row])]
                truth = list(dict.fromkeys(points[row][likeliest].tolist()))
                labels = np.flatnonzero(inside)
                held, size = labels[order[row][labels].argsort(kind="stable")].tolist(), len(labels)
            shown = ShownRow(
                kind=SHOWN_KINDS[row * len(SHOWN_KINDS) // count],
                row=int(numbers[row]),
                position=int(places[row]) if self._sequential else None,
                truth=[float(value) for value in truth[: _LABELS_LISTED // (1 + (order is None))]],
                held=[float(value) for value in held[:_LABELS_LISTED]],
                size=float(size),
            )
            described.append((priority, shown))
        return described
