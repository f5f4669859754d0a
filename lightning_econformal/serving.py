"""A model and its calibration as one module, fit for `torch.export` and `torch.compile`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from lightning_econformal._errors import StateError, warn
from lightning_econformal._storage.fingerprints import fingerprints, same_weights, weights_of
from lightning_econformal.calibration import Calibration
from lightning_econformal.calibration._sets import NewOutputs, strata_of_rows
from lightning_econformal.calibration._state import check_outputs, rule_for_rows
from lightning_econformal.functional._limited import FixedSizeParams, limit_size
from lightning_econformal.functional.fixed_size import Grid
from lightning_econformal.functional.levels import e_values
from lightning_econformal.functional.scored import ClassScores, score_outputs
from lightning_econformal.functional.settings import make_set_settings
from lightning_econformal.functional.summary import for_rows
from lightning_econformal.functional.targets import flatten_outputs
from lightning_econformal.functional.tensors import keeping_dtype, plain


def fixed_size_method(method: str) -> str:
    """Classical sets have no fixed-size form. Their counterpart there is "rank_e"."""
    return "rank_e" if method == "p" else method


class ConformalHead(nn.Module):
    """From a model's outputs to its sets, with every threshold worked out beforehand."""

    threshold: Tensor
    totals: Tensor
    counts: Tensor
    strata: Tensor | None
    size_totals: Tensor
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
        rules, summary, device = (
            calibration.rules,
            calibration.summary,
            calibration.summary.scores.device,
        )
        self.settings, self.num_classes = rules.settings, rules.num_classes
        self.columns, self.outwards = summary.columns, rules.outwards
        self.sets = sets = make_set_settings(
            rules.settings,
            alpha=alpha,
            method=method,
            max_size=max_size,
            grid=grid,
            keep_top=keep_top,
        )
        rule = None
        if sets.max_size is not None:
            rule = rules.size_rule(sets.max_size, sets.fixed_size_method, grid, device)
        grid_levels, grid_thresholds = (rule and rule.grid) or (None, None)
        buffers = {
            "threshold": rules.thresholds(((sets.alpha, 0),), method, device).squeeze(0),
            "totals": summary.totals.to(summary.scores.dtype),
            "counts": summary.counts,
            "strata": summary.strata,
            "size_totals": None if rule is None else rule.totals,
            "grid_levels": grid_levels,
            "grid_thresholds": grid_thresholds,
        }
        for name, values in buffers.items():
            # The clone is a normal tensor, even if calibration ran in inference mode.
            self.register_buffer(name, None if values is None else values.clone())
        self.register_load_state_dict_pre_hook(_read_rank_level)  # type: ignore[no-untyped-call]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ConformalHead":
        """A threshold that was rounded to half precision would lose its guarantee."""
        super()._apply(keeping_dtype(fn), recurse)  # type: ignore[no-untyped-call]
        return self

    def forward(self, preds: Tensor, strata: Any = None) -> dict[str, Tensor]:
        preds = plain(preds)
        rows, keep_top = flatten_outputs(preds), self.sets.keep_top
        scored = score_outputs(rows, self.settings, self.threshold.dtype, outwards=self.outwards)
        check_outputs(self.settings, self.num_classes, self.columns, scored, rows)
        index = strata_of_rows(self.strata, strata, preds, validate=False)
        new = NewOutputs(preds, rows, scored, index, self.settings)
        valid = ~torch.stack(list(scored.bad_rows.values())).any(dim=0).unsqueeze(1)
        result = {"valid": new.as_values(valid)}
        if self.sets.max_size is not None:
            limited = limit_size(
                scored, rule_for_rows(self._size_rule(self.sets.max_size), self.columns, index)
            )
            result["fixed_size_sets"] = new.as_sets(limited.build(), keep_top)
            result["alpha_tilde"] = new.as_values(
                torch.where(valid, limited.alpha_tilde, torch.inf)
            )
        sets = scored.sets(scored.bound(for_rows(self.threshold, self.columns, index)))
        if isinstance(scored, ClassScores):
            totals, counts = (for_rows(v, self.columns, index) for v in (self.totals, self.counts))
            values = e_values(scored.all(), totals, counts)
            result["e_values"] = new.as_values(torch.where(valid, values, 1))
            sets = sets | ~valid
        else:
            everything = torch.cat(
                [sets.new_full((1,), -torch.inf), sets.new_full((1,), torch.inf)]
            )
            sets = torch.where(valid.unsqueeze(2), sets, everything)
        result["sets"] = new.as_sets(sets, keep_top)
        return result

    def _size_rule(self, max_size: float) -> FixedSizeParams:
        grid = None if self.grid_levels is None else Grid(self.grid_levels, self.grid_thresholds)
        method, one_cell = self.sets.fixed_size_method, self.counts.shape[0] == 1
        return FixedSizeParams(method, max_size, self.size_totals, self.counts, grid, one_cell)


def _read_rank_level(head: ConformalHead, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A state dict may hold the α̃ of "rank_e" as `rank_level`, in place of the sums behind it."""
    if (
        head.sets.max_size is None
        or f"{prefix}size_totals" in state
        or f"{prefix}totals" not in state
    ):
        return
    level, totals = state.pop(f"{prefix}rank_level", None), state[f"{prefix}totals"]
    misses = None if level is None else level.double() * (state[f"{prefix}counts"] + 1) - 1
    state[f"{prefix}size_totals"] = totals if misses is None else misses.unsqueeze(0)


class ConformalModel(nn.Module):
    """Run `model`, and return a dict of its conformal predictions.

    The keys are "sets", "e_values" (for classification), "valid" and, with `max_size`,
    "fixed_size_sets" and "alpha_tilde". A graph cannot raise, so a row with bad outputs, such as
    NaN, gets `valid=False`, every label, e-values of 1 and an infinite α̃.
    If the calibration has strata, pass each row's in the call, as `strata=`.

    Args:
        model: returns the outputs that were calibrated, or an object with them as `.logits`.
            It is put in evaluation mode.
        calibration: of this model.
        alpha: the level of "sets".
        method: "e", "tight_e", "rank_e" or "p".
        max_size: the size of "fixed_size_sets", or None to leave them out.
        grid: levels to round α̃ up to.
        keep_top: put the top label in a set that would be empty.
        check_weights: refuse a calibration that the callback made for other weights.
        class_axis: where the model's outputs have their classes: -1 for (N, T, K). Results have
            them on axis 1.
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
        class_axis: int = 1,
    ) -> None:
        super().__init__()
        weights, calibrated = list(weights_of(model).values()), calibration.fingerprint
        if check_weights and calibrated and not same_weights(calibrated, fingerprints(weights)):
            raise StateError(
                "The calibration is stale: it was made for other weights than this model's, or "
                "for them in another dtype. Load the checkpoint that it came with, at the "
                "precision that calibrated, or run trainer.validate on this model."
            )
        self.model, self.class_axis = model, class_axis
        self.head = ConformalHead(calibration, alpha, method, max_size, grid, keep_top)
        if shortfall := calibration.rules.shortfall(self.head.sets.alpha, method):
            warn(shortfall)
        if weights:
            self.head.to(weights[0].device)
        self.eval()

    def forward(self, *args: Any, **kwargs: Any) -> dict[str, Tensor]:
        strata = None if self.head.strata is None else kwargs.pop("strata", None)
        outputs = self.model(*args, **kwargs)
        preds = outputs if isinstance(outputs, Tensor) else outputs.logits
        preds = preds if self.class_axis == 1 else preds.movedim(self.class_axis, 1)
        result: dict[str, Tensor] = self.head(preds, strata)
        return result
