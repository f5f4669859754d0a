"""Calibrate from batches, across ranks."""

from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_econformal import _shortcuts
from lightning_econformal._errors import InputError, StateError, check_whole
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.rows import calibration_rows, summarize_rows
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import make_settings
from lightning_econformal.functional.tensors import widest_float
from lightning_econformal.metrics._base import figure_and_axes
from lightning_econformal.metrics._outputs import OutputMetric

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROW_STATES = ("scores", "needed", "expected", "labels", "keep")


class Calibrator(OutputMetric):
    """`calibrate`, a batch at a time. It keeps two floats for each row and vote.

    `update` takes `preds` (N, K) and a `target` (N,). The arguments are those of `calibrate`.
    `calibration()` gives the result, and `compute()` the mean score.

    Example:
        >>> calibrator = Calibrator()
        >>> calibrator.update(torch.tensor([[2.0, -1.0], [0.5, 3.0]]), torch.tensor([0, 1]))
        >>> calibrator.calibration().n
        2
    """

    higher_is_better = False
    scores: list[Tensor]
    keep: list[Tensor]

    def __init__(
        self,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        *,
        target_type: str | None = None,
        task: str | None = None,
        class_conditional: bool = False,
        ignore_index: int | None = None,
        num_votes: int = 20,
        seed: int = 0,
        **kwargs: Any,
    ) -> None:
        settings = make_settings(
            score,
            task=task,
            inputs=inputs,
            target_type=target_type,
            ignore_index=ignore_index,
            class_conditional=class_conditional,
        )
        super().__init__(settings, seed, num_votes, **kwargs)
        self._num_votes = check_whole("num_votes", num_votes, 1)
        self._plain = settings == _shortcuts.PLAIN
        self._add_lists(*_ROW_STATES)

    def update(self, preds: Any, target: Any, *, row_ids: Ids | None = None) -> None:
        """`row_ids`, on the host, make the votes drawn for a row independent of its position."""
        if self._plain and self._took_shortcut(preds, target):
            return
        _, scored, truth, ids = self._read(preds, target, row_ids)
        rows = calibration_rows(scored, truth, self._settings, ids, self._seed, self._num_votes)
        if self.scores and self.scores[0].shape[1] != rows["scores"].shape[1]:
            raise InputError(
                f"The number of votes changed between batches: {self.scores[0].shape[1]}, then "
                f"{rows['scores'].shape[1]}. Pad the shorter rows with `ignore_index`."
            )
        for name, values in rows.items():
            self._append(name, values)

    def _took_shortcut(self, preds: Any, target: Any) -> bool:
        rows = _shortcuts.calibration_rows(preds, target, self._classes_seen)
        if rows is None or not (self._kind_sampled or _shortcuts.cannot_be_probs(preds)):
            return False
        if not self._kind_sampled:
            self._note({"unlike_probs": 1}, preds.shape[1], preds.device)
            self._kind_sampled = True
        self._append("scores", rows[0])
        self._append("needed", rows[1])
        vars(self)["_rows_seen"] += preds.shape[0]
        return True

    def calibration(self) -> Calibration:
        """The calibration of all rows so far. Under DDP every rank has to call this."""
        with self._everywhere():
            return self._calibration(self._check_and_warn()["classes"])

    def _calibration(self, num_classes: int) -> Calibration:
        if not self.scores:
            raise StateError("There is nothing to calibrate on. Call update(preds, target) first.")
        rows = {name: torch.cat(getattr(self, name)) for name in _ROW_STATES if getattr(self, name)}
        return Calibration(summarize_rows(rows, num_classes), self._settings, num_classes)

    def _value(self) -> Tensor:
        if not self.scores:
            return torch.full((), torch.nan, device=self.device)
        scores = torch.cat(self.scores).to(widest_float(self.scores[0].device)).mean(dim=1)
        if self.keep:
            scores = torch.where(torch.cat(self.keep), scores, torch.nan)
        return scores.nanmean().float()

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw the scores' histogram, or the given means. Returns the figure and the axes."""
        if val is not None:
            return self._plot(val, ax)
        scores = self.calibration().summary.scores.flatten().cpu().numpy()
        figure, ax = figure_and_axes(ax)
        ax.hist(scores, bins=50, log=True)
        ax.set(xlabel="calibration score", ylabel="rows")
        return figure, ax
