"""Calibrate and evaluate in one pass."""

from dataclasses import replace
from typing import NamedTuple

from lightning_econformal._errors import InputError, NonFiniteError
from lightning_econformal._evaluation import results
from lightning_econformal._evaluation.plan import Plan
from lightning_econformal._evaluation.ranks import Ranks
from lightning_econformal._evaluation.rows import Rows
from lightning_econformal._evaluation.run import Run
from lightning_econformal._evaluation.tally import Tally
from lightning_econformal._storage.files import MIB, check_size
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional import _draws
from lightning_econformal.functional.input_faults import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.metrics import Calibrator
from lightning_econformal.metrics._base import ConformalMetric
from lightning_econformal.report import Report


class Outcome(NamedTuple):
    """`calibration` is None if the outputs that calibrated had diverged."""

    report: Report
    calibration: Calibration | None


class ConformalRun(Run):
    """The calibration is `given`, or comes from `calibration_loader`, or from part of each loader.

    Rows are tallied as they come once their calibration is known, and are held until then.
    """

    def __init__(
        self,
        plan: Plan,
        loaders: int,
        ranks: Ranks,
        *,
        calibration_loader: int | None = None,
        given: Calibration | None = None,
    ) -> None:
        super().__init__(ranks)
        self.plan = plan
        self._source = calibration_loader
        self._splitting = given is None and calibration_loader is None
        self._evaluated = [index for index in range(loaders) if index != calibration_loader]
        sources = self._evaluated if self._splitting else [calibration_loader]
        self._calibrators = {index: _calibrator(plan) for index in sources if index is not None}
        self._calibrations: dict[int, Calibration] = {}
        self._held: dict[int, list[Rows]] = {index: [] for index in self._evaluated}
        self._held_bytes = 0
        self._tallies = {index: Tally(given, plan) for index in self._evaluated} if given else {}
        self._source_closed = calibration_loader is None

    def expect(self, loader: int, nbytes: float) -> None:
        """Refuse at once a loader of about this size, if it would not fit the limit later."""
        if self._splitting:
            self._check_held(nbytes * (1 - self.plan.calibration_fraction))
        elif self._source is not None and loader < self._source:
            self._check_held(nbytes)

    def pass_source(self, loader: int | None = None) -> None:
        """Once `loader` lies past the calibration loader, calibrate. Every rank must call this.

        None stands for the end of the epoch.
        """
        if self._source is None or self._source_closed:
            return
        if loader is None or loader > self._source:
            self._source_closed = True
            self._close([self._source])
            self._calibrate(self._source, self._evaluated)

    def finish(self, stage: str, epoch: int | None) -> dict[int, Outcome]:
        """The outcome of each loader that had rows, or else of a lone calibration loader."""
        self.pass_source()
        self._close(self._evaluated)
        if self._splitting:
            for loader in self._evaluated:
                self._calibrate(loader, [loader])
        self.ranks.share()
        self.ranks.merge([metric for tally in self._tallies.values() for metric in tally.metrics])
        if self._source is not None and not self._calibrations:
            raise InputError(f"The calibration loader, number {self._source}, gave no rows.")
        tallies = self._tallies or {i: Tally(c, self.plan) for i, c in self._calibrations.items()}
        return {
            index: self._outcome(index, tally, stage, epoch) for index, tally in tallies.items()
        }

    def _take(self, loader: int, rows: Rows) -> None:
        if loader == self._source:
            self._calibrators[loader].update(rows.outputs, rows.target.squeeze(1), row_ids=rows.ids)
        elif loader in self._tallies:
            self._tallies[loader].update(rows)
        elif self._splitting:
            chosen = _draws.calibrates(rows.ids, self.plan.seed, self.plan.calibration_fraction)
            part = rows.where(chosen)
            self._calibrators[loader].update(part.outputs, part.target.squeeze(1), row_ids=part.ids)
            self._hold(loader, rows.where(~chosen))
        else:
            self._hold(loader, rows.copy())

    def _hold(self, loader: int, rows: Rows) -> None:
        self._held_bytes += rows.nbytes
        self._check_held(self._held_bytes)
        self._held[loader].append(rows._replace(ids=rows.ids[:0].copy()))

    def _check_held(self, nbytes: float) -> None:
        check_size(
            "Holding the evaluation rows until the calibration is known",
            nbytes,
            self.plan.max_held_mb * MIB,
            " Put a calibration loader first and pass calibration_loader_idx=0, which holds "
            "nothing, or raise `max_held_mb`.",
        )

    def _discard(self, loader: int) -> None:
        self._held[loader] = []
        if loader in self._calibrators:
            self._calibrators[loader].reset()
        for metric in self._tallies[loader].metrics if loader in self._tallies else ():
            metric.reset()

    def _calibrate(self, source: int, loaders: list[int]) -> None:
        calibrator = self._calibrators[source]
        self.ranks.merge([calibrator])
        if not calibrator.scores:
            return
        # One process knows the class count without reading the device.
        num_classes = calibrator._classes_seen if self.ranks.size == 1 else None
        if num_classes is None:
            num_classes = calibrator._found()["classes"]
        calibration = calibrator._calibration(num_classes)
        self._calibrations[source] = calibration
        self._tallies |= {loader: Tally(calibration, self.plan) for loader in loaders}
        with self.ranks.guard():
            for loader in loaders:
                while self._held[loader]:
                    self._tallies[loader].update(self._held[loader].pop())

    def _outcome(self, loader: int, tally: Tally, stage: str, epoch: int | None) -> Outcome:
        blank = results.blank_report(self.plan, tally.calibration, stage, epoch)
        source = self._calibrators.get(loader if self._source is None else self._source)
        checked: list[ConformalMetric] = [tally.true_e_values]
        try:
            found = [metric.check() for metric in ([source, *checked] if source else checked)]
        except NonFiniteError:
            return Outcome(results.diverged_report(blank), None)
        notes = [*self.notes, *results.shortfall_notes(self.plan, tally.calibration)]
        if any(map(looks_like_probs, found)):
            notes.append(LOOKS_LIKE_PROBS)
        report = results.fill_report(blank, tally)
        if self._evaluated and not report.evaluation_rows:
            notes.append("No rows were left to evaluate on, so coverage and size are NaN.")
        return Outcome(replace(report, notes=list(dict.fromkeys(notes))), tally.calibration)


def _calibrator(plan: Plan) -> Calibrator:
    return Calibrator(**vars(plan.settings), num_votes=plan.num_votes, seed=plan.seed)
