"""Calibrate from batches, across ranks."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from lightning_econformal._errors import InputError, StateError, check_whole
from lightning_econformal.calibration import Calibration
from lightning_econformal.calibration._calibrate import compact_calibration, pool_calibration
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional._examples import Examples, check_ids
from lightning_econformal.functional._pooling import (
    COLUMNS,
    ItemScores,
    item_means,
    join_column,
    score_items,
)
from lightning_econformal.functional.levels import DEFAULT_LEVELS
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.functional.settings import make_settings, make_tight_settings
from lightning_econformal.functional.tensors import widest_float
from lightning_econformal.metrics._base import figure_and_axes
from lightning_econformal.metrics._outputs import OutputMetric

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Calibrator(OutputMetric):
    """`calibrate`, a batch at a time. It keeps a few floats for each true label.

    `update` takes `preds` and a `target`, and any `groups` and `strata`. The other arguments are
    those of `calibrate`. `calibration()` gives the result, and `compute()` the mean score.

    Example:
        >>> calibrator = Calibrator()
        >>> calibrator.update(torch.tensor([[2.0, -1.0], [0.5, 3.0]]), torch.tensor([0, 1]))
        >>> calibrator.calibration().n
        2
    """

    higher_is_better = False
    scores: list[Tensor]
    groups: list[Tensor]
    strata: list[Tensor]

    def __init__(
        self,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        *,
        target_type: str | None = None,
        task: str | None = None,
        class_conditional: bool = False,
        ignore_index: int | None = None,
        unit: str = "example",
        stratum_conditional: bool | None = None,
        levels: Sequence[float] = DEFAULT_LEVELS,
        max_size: float | None = None,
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
            unit=unit,
            stratum_conditional=bool(stratum_conditional),
        )
        tight = make_tight_settings(settings, levels, max_size)
        super().__init__(settings, seed, tight, **kwargs)
        check_whole("num_votes", num_votes, 1)
        self._tight, self._uses_strata = tight, stratum_conditional is not False
        # The columns and whether they have positions, as this process has seen them.
        self._form: tuple[int, bool] | None = None
        self._add_lists(*COLUMNS)

    def restored(self) -> None:
        super().restored()
        self._form = None

    def update(
        self,
        preds: Any,
        target: Any,
        *,
        groups: Any = None,
        strata: Any = None,
        row_ids: Ids | None = None,
    ) -> None:
        """`row_ids`, on the host, make an example's sample of positions the same in any batch."""
        check_ids(self.settings, groups, strata)
        strata = strata if self._uses_strata else None
        self.add(self._examples(preds, target, row_ids, groups=groups, strata=strata))

    def add(self, examples: Examples) -> ItemScores:
        """Take in examples that were read already, and give what is kept of them."""
        settings = self.settings
        if not self._uses_strata:
            examples = examples._replace(strata=None)
        if self.scores and bool(self.strata) != (examples.strata is not None):
            raise InputError("Pass `strata` with every batch or with none.")
        columns = (
            examples.target.shape[1] if settings.regression else max(examples.outputs.shape[1], 2)
        )
        if settings.regression and self._form and self._form[0] != columns:
            raise InputError(
                f"The columns changed between batches: {self._form[0]}, then {columns}."
            )
        kept, faults = score_items(examples, settings, self._tight.max_size, self._seed)
        self._note_batch(examples, faults)
        if self._form is None or examples.sequential > self._form[1]:
            self._form = columns, examples.sequential
            classes = 0 if settings.regression else columns
            self._note({"sequential": int(examples.sequential)}, classes, examples.outputs.device)
        for name, values in kept.items():
            self._append(name, values)
        return kept

    def calibration(self) -> Calibration:
        """The calibration of all rows so far. Under DDP every rank has to call this."""
        with self._everywhere():
            self._check_and_warn()
            return compact_calibration(self.unchecked_calibration())

    def unchecked_calibration(self, *, all_seen_here: bool = False) -> Calibration:
        """Of the states as they stand. If this process saw every batch, nothing has to sync."""
        if not self.scores:
            raise StateError("There is nothing to calibrate on. Call update(preds, target) first.")
        form = self._form if all_seen_here else None
        if form is None:
            found = self.faults()
            form = found["classes"] or found["columns"] or 1, bool(found["sequential"])
        return pool_calibration(self._joined(), self.settings, self._tight, *form)

    def _joined(self) -> ItemScores:
        lists = {name: getattr(self, name) for name in COLUMNS}
        return {name: join_column(name, pieces) for name, pieces in lists.items() if pieces}

    def _value(self) -> Tensor:
        if not self.scores:
            return torch.full((), torch.nan, device=self.device)
        kept = self._joined()
        scores = kept["scores"].to(widest_float(kept["scores"].device))
        return item_means(kept, scores).nanmean().float()

    def plot(self, val: Any = None, ax: "Axes | None" = None) -> Any:
        """Draw the scores' histogram, or the given means. Returns the figure and the axes."""
        if val is not None:
            return self._plot(val, ax)
        scores = self.calibration().summary.scores.flatten().cpu().numpy()
        figure, ax = figure_and_axes(ax)
        ax.hist(scores, bins=50, log=True)
        ax.set(xlabel="calibration score", ylabel="rows")
        return figure, ax
