"""The callback for batch anytime-valid sets."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from lightning.pytorch import LightningModule, Trainer

from lightning_econformal._evaluation.anytime_run import AnytimeRun
from lightning_econformal.callbacks import _logging
from lightning_econformal.callbacks._batches import read_field
from lightning_econformal.callbacks._finder import Extract, Found
from lightning_econformal.callbacks._reporting import ReportingCallback
from lightning_econformal.functional._draws import Ids
from lightning_econformal.functional.scores import ScoreLike
from lightning_econformal.metrics import Martingale
from lightning_econformal.metrics._groups import group_numbers
from lightning_econformal.report import AnytimeReport
from lightning_econformal.report.codec import decode, encode


class AnytimeCallback(ReportingCallback):
    """Run a martingale over the batches of each validation and test epoch, from M = 1 each time.

    It logs `val/anytime/log_martingale`, `val/anytime/set_size` and more.

    Args:
        alpha: the probability allowed of any miss in the whole sequence.
        strategy: "product" (the paper's) or "budget" (far smaller sets).
        horizon: the number of batches over which "budget" spreads alpha.
        groups: where the batch holds each row's group id: a key, a position, or a function of
            the batch. Rows that share an id form one batch. Without it the loader's batches do.
        score: as in `calibrate`. The default suits the strategy.
        inputs: "logits" or "probs".
        extract: a function of (pl_module, outputs, batch) that returns preds, (preds, target)
            or (preds, target, groups).
        task: "classification" or "regression".
        target_type: "labels", "votes" or "distribution". One vote is drawn for each row.
        ignore_index: the label of rows to skip.
        bet: the lambda of "product", in [0, 1], or "adaptive".
        max_bet: the largest adaptive lambda.
        seed: of the draw of each batch's test point.
        max_groups: the most groups there can be, if their ids are on an accelerator.
        name: the middle part of the logged keys.
        plot_every_n_epochs: validations between figures, or 0 for none.
    """

    _default_name = "anytime"

    def __init__(
        self,
        alpha: float = 0.15,
        strategy: str = "product",
        horizon: int | None = None,
        *,
        groups: int | str | Callable[[Any], Any] | None = None,
        score: ScoreLike | None = None,
        inputs: str = "logits",
        extract: Extract | None = None,
        task: str | None = None,
        target_type: str | None = None,
        ignore_index: int | None = None,
        bet: float | str = 1.0,
        max_bet: float = 0.5,
        seed: int = 0,
        max_groups: int = 4096,
        name: str | None = None,
        plot_every_n_epochs: int = 1,
    ) -> None:
        self._options: dict[str, Any] = {
            "alpha": alpha,
            "strategy": strategy,
            "horizon": horizon,
            "score": score,
            "inputs": inputs,
            "task": task,
            "target_type": target_type,
            "ignore_index": ignore_index,
            "bet": bet,
            "max_bet": max_bet,
            "seed": seed,
            "max_groups": max_groups,
        }
        checked = Martingale(**self._options)
        super().__init__(
            checked._settings, extract, checked._betting.alpha, name, plot_every_n_epochs
        )
        self._groups = groups
        self._run: AnytimeRun | None = None
        self._reports: dict[int, AnytimeReport] = {}

    @property
    def report(self) -> AnytimeReport | None:
        """The last epoch's path over the first loader."""
        return next(iter(self.reports.values()), None)

    @property
    def reports(self) -> dict[int, AnytimeReport]:
        """The last epoch's paths, by loader index."""
        self._receive()
        return dict(self._reports)

    @cached_property  # the Trainer reads it at every hook
    def state_key(self) -> str:
        choices = {key: self._options[key] for key in ("alpha", "strategy", "horizon", "seed")}
        return self._generate_state_key(name=self._given_name, **choices)

    def _start(self, trainer: Trainer, loaders: list[Any]) -> None:
        self._run = AnytimeRun([Martingale(**self._options) for _ in loaders], self._ranks)

    def _take(
        self, trainer: Trainer, found: Found, batch: Any, batch_idx: int, loader: int, ids: Ids
    ) -> None:
        assert self._run is not None
        given = found.groups if self._groups is None else read_field(batch, self._groups, "groups")
        if given is None:
            groups: Any = batch_idx * self._ranks.size + self._ranks.rank
        else:
            groups = group_numbers(given, len(found.preds))
        rows = self._finder.rows(found, self._settings, ids).grouped(groups, len(ids))
        self._run.add(loader, rows, may_repeat=self._counters[loader].may_repeat)

    def _finish(self, trainer: Trainer, pl_module: LightningModule) -> None:
        assert self._run is not None
        reports = self._run.finish()
        if trainer.sanity_checking:
            return
        self._reports = reports
        for note in (*self._run.notes, *self._loader_notes()):
            self._warn_once(trainer, note)
        if any(report.diverged for report in reports.values()):
            self._diverged(trainer)
        scalars = {loader: _logging.anytime_scalars(report) for loader, report in reports.items()}
        _logging.log_scalars(pl_module, self._prefix(trainer), scalars)
        with self._ranks.guard():
            if self._plots_due() and trainer.is_global_zero:
                _logging.log_anytime_media(trainer, self._prefix(trainer), reports)
        self._ranks.share()

    def _clear(self) -> None:
        super()._clear()
        self._run = None

    def _results(self) -> dict[str, Any]:
        return {"reports": [[loader, encode(report)] for loader, report in self._reports.items()]}

    def _adopt(self, results: dict[str, Any]) -> None:
        self._reports = {i: decode(AnytimeReport, r, "report") for i, r in results["reports"]}
