"""A model and its calibration as one module, fit for `torch.export` and `torch.compile`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lightning_econformal._errors import StateError
from lightning_econformal._storage.fingerprints import fingerprint, same_weights, weights_of
from lightning_econformal.calibration import Calibration, check_class_count
from lightning_econformal.functional.fixed_size import Grid, check_fixed_size_method
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scored import ClassScores, score_outputs, with_top_label
from lightning_econformal.functional.targets import flatten_outputs, unflatten
from lightning_econformal.functional.tensors import keeping_dtype


def fixed_size_method(method: str) -> str:
    """Classical sets have no fixed-size form. Their counterpart there is "rank_e"."""
    return "rank_e" if method == "p" else method


class ConformalHead(nn.Module):
    """From a model's outputs to its sets, with every threshold worked out beforehand."""

    threshold: Tensor
    totals: Tensor
    counts: Tensor
    rank_level: Tensor | None
    grid_levels: Tensor | None
    grid_thresholds: Tensor

    def __init__(
        self,
        calibration: Calibration,
        alpha: float,
        method: str,
        max_size: float | None,
        grid: Sequence[float] | None,
        keep_top: bool,
    ) -> None:
        super().__init__()
        self.settings = calibration._settings
        self.num_classes = calibration.num_classes
        self.max_size = None if max_size is None else self.settings.check_max_size(max_size)
        self.keep_top = keep_top
        summary, device = calibration.summary, calibration.summary.scores.device
        threshold = calibration._threshold(alpha, method, device)
        check_fixed_size_method(fixed_size_method(method), grid)
        rank_level = None
        if self.max_size is not None and method != "e":
            rank_level = calibration._rank_level(self.max_size, device)
        grid_levels, grid_thresholds = calibration._grid(grid, device) or (None, None)
        buffers = {
            "threshold": threshold,
            "totals": summary.totals.to(threshold.dtype),
            "counts": summary.counts,
            "rank_level": rank_level,
            "grid_levels": grid_levels,
            "grid_thresholds": grid_thresholds,
        }
        for name, values in buffers.items():
            # The clone is a normal tensor, even if calibration ran in inference mode.
            self.register_buffer(name, None if values is None else values.clone())

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ConformalHead":
        """A threshold that was rounded to half precision would lose its guarantee."""
        super()._apply(keeping_dtype(fn), recurse)  # type: ignore[no-untyped-call]
        return self

    def forward(self, preds: Tensor) -> dict[str, Tensor]:
        outputs = flatten_outputs(preds.detach())
        scored = score_outputs(outputs, self.settings, self.threshold.dtype)
        check_class_count(self.num_classes, scored.num_classes, outputs)
        valid = ~torch.stack(list(scored.faults.values())).any(dim=0)
        result = {"valid": valid}
        if self.max_size is not None:
            if self.rank_level is not None:
                sets, alpha_tilde = scored.top(self.max_size), self.rank_level
            else:
                levels = self.grid_levels
                grid = None if levels is None else Grid(levels, self.grid_thresholds)
                sets, alpha_tilde = scored.fixed_size(self.totals, self.counts, self.max_size, grid)
            result["fixed_size_sets"] = self._finish(sets, outputs)
            result["alpha_tilde"] = torch.where(valid, alpha_tilde, torch.inf)
        if isinstance(scored, ClassScores):
            values = e_values(scored.all(), self.totals, self.counts)
            result["e_values"] = torch.where(valid.unsqueeze(1), values, 1)
        sets = self._finish(scored.sets(self.threshold), outputs)
        result["sets"] = torch.where(valid.unsqueeze(1), sets, self._everything(sets))
        return {name: unflatten(values, preds) for name, values in result.items()}

    def _finish(self, sets: Tensor, outputs: Tensor) -> Tensor:
        return with_top_label(sets, outputs, self.settings) if self.keep_top else sets

    def _everything(self, sets: Tensor) -> Tensor:
        if self.settings.regression:
            return torch.cat([sets.new_full((1,), -torch.inf), sets.new_full((1,), torch.inf)])
        return sets.new_ones(())


class ConformalModel(nn.Module):
    """Run `model`, and return a dict of its conformal predictions.

    The keys are "sets", "e_values" (for classification), "valid" and, with `max_size`,
    "fixed_size_sets" and "alpha_tilde". A graph cannot raise, so a row with bad outputs, such as
    NaN, gets `valid=False`, every label, e-values of 1 and an infinite α̃.

    Args:
        model: returns the outputs that were calibrated, or an object with them as `.logits`.
            It is put in evaluation mode.
        calibration: of this model.
        alpha: the level of "sets".
        method: "e", "rank_e" or "p".
        max_size: the size of "fixed_size_sets", or None to leave them out.
        grid: levels to round α̃ up to.
        keep_top: put the top label in a set that would be empty.
        check_weights: refuse a calibration that the callback made for other weights.
    """

    def __init__(
        self,
        model: nn.Module,
        calibration: Calibration,
        *,
        alpha: float = 0.1,
        method: str = "e",
        max_size: float | None = None,
        grid: Sequence[float] | None = None,
        keep_top: bool = False,
        check_weights: bool = True,
    ) -> None:
        super().__init__()
        weights, calibrated = weights_of(model), calibration._fingerprint
        if check_weights and calibrated and not same_weights(calibrated, fingerprint(weights)):
            raise StateError(
                "The calibration is stale: it was made for other weights than this model's. "
                "Load the checkpoint that it came with, or run trainer.validate on this model."
            )
        self.model = model
        self.head = ConformalHead(calibration, alpha, method, max_size, grid, keep_top)
        calibration._warn_if_short(alpha, method)
        if weights:
            self.head.to(weights[0].device)
        self.eval()

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        outputs = self.model(*args, **kwargs)
        result: dict[str, Tensor] = self.head(
            outputs if isinstance(outputs, Tensor) else outputs.logits
        )
        return result
