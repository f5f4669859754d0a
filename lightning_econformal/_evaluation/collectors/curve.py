"""Coverage and size at other thresholds, from a hashed sample of the evaluated examples.

The sample is the same for any batch size and number of ranks.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal._evaluation.evaluated_batch import SHIFT, ScoredChunk
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.totals import FoldedTotals
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional import _draws
from lightning_econformal.functional._averages import as_means, item_sums
from lightning_econformal.functional._examples import (
    Examples,
    join_examples,
    layout,
    sample_positions,
)

CURVE_LEVELS = (0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.25, 0.3)
_VALUES, _FEWEST_ROWS, _MOST_ROWS = 2**20, 256, 2048
# A method, a level and a shift.
Point = tuple[str, float, float]


class CurveStats(NamedTuple):
    """`size_spread` is how far the mean size of a method moves for each standard error."""

    coverage: dict[Point, float]
    size: dict[Point, float]
    size_spread: dict[str, float]


class CurveCollector:
    """Holds the outputs of the items with the lowest keys, and measures them at the end."""

    def __init__(self, settings: EvaluationSettings) -> None:
        self._settings = settings
        self._parts: list[Examples] = []
        self._keys = np.zeros(0, np.int64)
        self._expected = self._keys
        self._cutoff = 2**62
        self._capacity = 0

    def expect(self, ids: _draws.Ids) -> None:
        """With all ids known beforehand, no item is copied only to be dropped."""
        self._expected = self._keys_of(ids)

    def _keys_of(self, ids: _draws.Ids) -> _draws.Ids:
        return _draws.keys(ids, self._settings.split.seed, _draws.Purpose.SAMPLE)

    def add(self, examples: Examples) -> None:
        rows = min(max(_VALUES // examples.outputs.shape[1], _FEWEST_ROWS), _MOST_ROWS)
        positions = 1
        if examples.sequential and self._settings.scoring.unit != "position":
            positions = 32 if rows == _MOST_ROWS else 4
        self._capacity = rows // min(positions, 4)
        keys = self._keys_of(examples.ids)
        known = self._expected if len(self._expected) else np.concatenate([self._keys, keys])
        if len(known) > self._capacity:
            self._cutoff = min(self._cutoff, np.partition(known, self._capacity)[self._capacity])
        self._expected = self._keys[:0]
        if len(chosen := np.flatnonzero(keys < self._cutoff)):
            if examples.positions > positions:
                truth, seed = examples.truth(self._settings.scoring), self._settings.split.seed
                examples = sample_positions(examples, truth, positions, seed)[0]
            self._parts.append(examples.items(chosen))
            self._keys = np.concatenate([self._keys, keys[chosen]])
        if len(self._keys) > 1.25 * self._capacity:
            self._drop_beaten()

    def _drop_beaten(self) -> None:
        alike: dict[object, list[Examples]] = {}
        for part in self._parts:
            alike.setdefault(layout(part), []).append(part)
        self._parts = []
        for parts in alike.values():
            whole = join_examples(parts)
            chosen = np.flatnonzero(self._keys_of(whole.ids) < self._cutoff)
            if len(chosen):
                self._parts.append(whole if len(chosen) == len(whole.ids) else whole.items(chosen))
        self._keys = self._keys[self._keys < self._cutoff]

    def measure(self, rules: CalibrationState, totals: FoldedTotals, ranks: Ranks) -> CurveStats:
        """Every rank must call this. It waits for the device."""
        self._drop_beaten()
        points, thresholds = self._points(rules)
        # Many points share a threshold, such as those that admit every label.
        distinct, places = thresholds.unique(dim=0, return_inverse=True)
        parts = [self._figures(part, rules, distinct, thresholds[-4:]) for part in self._parts]
        own = {
            name: torch.cat([part[name] for part in parts]) for name in (parts[0] if parts else ())
        }
        if own:
            own["capacity"] = torch.tensor([self._capacity])
        gathered = [part for part in ranks.gather(own) if part]
        whole = {name: torch.cat([part[name] for part in gathered]) for name in gathered[0]}
        order = torch.from_numpy(self._keys_of(whole["ids"].numpy()).argsort())
        order = order[: int(whole.pop("capacity").min())]
        whole = {name: values[order] for name, values in whole.items()}
        weights = whole["means"][:, 0].double()
        if totals.item_ids is not None and totals.item_shares is not None:
            weights = totals.item_shares[
                torch.searchsorted(totals.item_ids.contiguous(), whole["ids"])
            ]
        weights = (weights / weights.sum()).unsqueeze(1)
        means = torch.where(weights > 0, whole["means"][:, 1:] * weights, 0).sum(dim=0).view(2, -1)
        means = means.round(decimals=9)  # so that the order of the sum does not show
        coverage, size = (dict(zip(points, row[places].tolist(), strict=True)) for row in means)
        alpha, methods = self._settings.sets.alpha, (self._settings.sets.method, "p")
        spreads = [size[method, alpha, SHIFT] - size[method, alpha, -SHIFT] for method in methods]
        if "moved" in whole:  # the classes' thresholds err independently
            spreads = (whole["moved"] * weights.unsqueeze(2)).sum(dim=0).norm(dim=1).tolist()
        return CurveStats(
            coverage, size, {m: s / (2 * SHIFT) for m, s in zip(methods, spreads, strict=True)}
        )

    def _points(self, rules: CalibrationState) -> tuple[list[Point], Tensor]:
        """The curve's points, then the chosen and the classical method's moved down and up."""
        settings, cpu = self._settings, torch.device("cpu")
        groups = [
            (
                method,
                tuple(
                    (level, 0.0)
                    for level in (rules.tight.levels if method == "tight_e" else CURVE_LEVELS)
                ),
            )
            for method in (settings.methods if settings.curve else ())
        ]
        moved = ((settings.sets.alpha, -SHIFT), (settings.sets.alpha, SHIFT))
        groups += [(settings.sets.method, moved), ("p", moved)]
        points = [(method, *pair) for method, wanted in groups for pair in wanted]
        return points, torch.cat(
            [rules.thresholds(wanted, method, cpu) for method, wanted in groups]
        )

    def _figures(
        self, part: Examples, rules: CalibrationState, thresholds: Tensor, moved: Tensor
    ) -> dict[str, Tensor]:
        chunk = ScoredChunk(part, rules, self._settings)
        keep, positions = chunk.truth.keep, part.positions
        held, sizes = chunk.outcomes(thresholds.to(chunk.device))
        rows = torch.cat([chunk.truth.average(held), sizes])
        means = as_means(item_sums(rows, keep, positions)).T.float().cpu()
        figures = {"ids": torch.from_numpy(part.ids), "means": means}
        if rules.settings.class_conditional:
            sets = [
                chunk.scored.sets(bound) for bound in chunk.bounds(moved.to(chunk.device)).unbind()
            ]
            changed = torch.cat([sets[1] ^ sets[0], sets[3] ^ sets[2]], dim=1).T
            shares = as_means(item_sums(changed, keep, positions))[1:].T
            figures["moved"] = shares.half().cpu().unflatten(1, (2, -1))
        return figures
