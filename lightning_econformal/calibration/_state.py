"""What the rest of the package asks of a calibration: its scoring, thresholds and limits."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from lightning_econformal._errors import InputError
from lightning_econformal.functional import fixed_size, levels
from lightning_econformal.functional._limited import FixedSizeParams
from lightning_econformal.functional.scored import BatchScores, score_outputs
from lightning_econformal.functional.scores import APS, AbsoluteResidual
from lightning_econformal.functional.settings import ScoreSettings, TightSettings
from lightning_econformal.functional.summary import CalibrationScores, for_rows
from lightning_econformal.functional.tensors import to_device

_MAX_CACHED = 256
_Value = TypeVar("_Value")


@dataclass(frozen=True)
class CalibrationState:
    """Calibration scores, with all else that it takes to turn new outputs into sets.

    Attributes:
        examples: n, as a tensor if reading it would wait for the device.
        sequential: whether the outputs had positions, as sequences and images do.
        version: of the format that first held it. Version 1 took every row for an example.
    """

    summary: CalibrationScores
    settings: ScoreSettings
    num_classes: int
    examples: int | Tensor
    tight: TightSettings = field(default_factory=TightSettings)
    sequential: bool = False
    version: int = 2
    _cache: dict[object, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @property
    def outwards(self) -> bool:
        """Whether intervals round outwards. Those of an old file stay as they were."""
        return self.version > 1

    @property
    def pooled_votes(self) -> bool:
        return self.version > 1 or self.settings.target_type != "votes"

    def remembered(self, key: object, make: Callable[[], _Value]) -> _Value:
        if key not in self._cache:
            if len(self._cache) >= _MAX_CACHED:
                self._cache.clear()
            self._cache[key] = make()
        found: _Value = self._cache[key]
        return found

    def on(self, device: torch.device) -> CalibrationScores:
        return self.remembered(device, lambda: self.summary.to(device))

    def score(self, outputs: Tensor) -> BatchScores:
        """Score as the calibration rows were scored, dtype included, so that ties stay ties."""
        dtype = self.on(outputs.device).scores.dtype
        scored = score_outputs(outputs, self.settings, dtype, outwards=self.outwards)
        check_outputs(self.settings, self.num_classes, self.summary.columns, scored, outputs)
        return scored

    def thresholds(
        self, wanted: tuple[tuple[float, float], ...], method: str, device: torch.device
    ) -> Tensor:
        """(L, G), for each (α, shift)."""

        def make() -> Tensor:
            return to_device(
                levels.thresholds(self.summary, wanted, method, self.tight.levels), device
            )

        return self.remembered((wanted, method, device), make)

    def size_rule(
        self, max_size: float, method: str, grid: Sequence[float] | None, device: torch.device
    ) -> FixedSizeParams:
        """With a value for each cell. `rule_for_rows` gives it to a batch."""
        steps = None if grid is None else fixed_size.check_grid(grid)

        def make() -> FixedSizeParams:
            summary = self.on(device)
            made = None if steps is None else fixed_size.make_grid(summary, steps)
            totals = self._size_totals(summary, max_size, method)
            return FixedSizeParams(
                method, max_size, totals, summary.counts, made, len(summary.counts) == 1
            )

        return self.remembered((max_size, method, steps, device), make)

    def _size_totals(self, summary: CalibrationScores, max_size: float, method: str) -> Tensor:
        if method == "e":
            return summary.totals
        if method == "rank_e":
            return fixed_size.top_set_misses(summary, max_size).unsqueeze(0)
        if self.settings.regression:
            raise InputError(
                "Fixed-size sets by 'tight_e' weigh each row by the model's probabilities, which "
                "regression does not have. Use method='rank_e'."
            )
        if summary.surprises is None or max_size != self.tight.max_size:
            raise InputError(
                "Fixed-size sets by 'tight_e' need their size fixed at calibration, which had "
                f"max_size={self.tight.max_size}. Calibrate with max_size={max_size:g}."
            )
        return summary.surprises.unsqueeze(0)

    def shortfall(self, alpha: float, method: str) -> str | None:
        """Say so if no set can leave anything out. This waits for the device."""
        regression, steps, n = self.settings.regression, self.tight.levels, int(self.examples)
        result = "interval is infinite" if regression else "set holds every label"
        if method == "tight_e" and not levels.classical_level(alpha, method, steps):
            return f"Every {result}: alpha={alpha:g} lies under the lowest of `levels`, {steps}."
        if n >= (needed := levels.rows_needed(alpha, method, steps)):
            return None
        rows = "examples" if self.sequential or self.settings.unit == "group" else "rows"
        needs = f"{needed} calibration {rows} by method 'tight_e'"
        if method != "tight_e":
            needs = (
                f"{levels.rows_needed(alpha, 'e')} calibration {rows} by method 'e' and "
                f"{levels.rows_needed(alpha, 'p')} by 'p' or 'rank_e'"
            )
        hint = ""
        if self.sequential and self.settings.unit == "example":
            hint = (
                " A sequence or an image is one example. unit='position' counts each of its "
                "positions, but its coverage is only approximate."
            )
        return f"Every {result}: alpha={alpha:g} needs at least {needs}, but n = {n}.{hint}"

    def saturation(self, alpha: float, method: str) -> str | None:
        """Say so if APS cannot tell labels apart at this level. This waits for the device."""
        score = self.settings.score
        if method == "e" or not isinstance(score, APS) or score.randomized:
            return None
        limits = self.thresholds(((alpha, 0),), method, self.summary.scores.device)
        finite = limits[limits.isfinite()]
        if not len(finite) or (finite - 1).abs().median() > 1e-4:
            return None
        return (
            f"The model's top probabilities round to 1, so {score.name} can hardly tell labels "
            f"apart, and its sets are large. Pass score={type(score).__name__}(randomized=True)."
        )


def rule_for_rows(rule: FixedSizeParams, columns: int, index: Tensor | None) -> FixedSizeParams:
    totals, counts = (for_rows(values, columns, index) for values in (rule.totals, rule.counts))
    return FixedSizeParams(rule.method, rule.max_size, totals, counts, rule.grid, rule.one_cell)


def check_outputs(
    settings: ScoreSettings, num_classes: int, columns: int, scored: BatchScores, outputs: Tensor
) -> None:
    check_class_count(num_classes, scored.num_classes, outputs)
    if isinstance(settings.score, AbsoluteResidual) and outputs.shape[1] != columns:
        raise InputError(
            f"The calibration is for regression with {columns} output(s) in each row, but these "
            f"outputs have {outputs.shape[1]} columns."
        )


def check_class_count(calibrated: int, given: int, outputs: Tensor) -> None:
    if given != calibrated:
        hint = " For a single example, pass shape (1, K)." if outputs.shape[1] == 1 else ""
        raise InputError(
            f"The calibration is for {calibrated} classes, but these outputs have {given}.{hint}"
        )
