"""Calibrate and evaluate in one pass."""

from collections import defaultdict
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError, NonFiniteError
from lightning_econformal._evaluation import build_report, notes
from lightning_econformal._evaluation.buffer import Chunker, cut
from lightning_econformal._evaluation.collectors.paired import PairedCollector
from lightning_econformal._evaluation.held import BUFFER_SHARE, HeldExamples
from lightning_econformal._evaluation.intake import Run
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.tally import Tally
from lightning_econformal.calibration import Calibration
from lightning_econformal.calibration._calibrate import compact_calibration
from lightning_econformal.functional import _draws
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._value_checks import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.metrics import Calibrator
from lightning_econformal.report import Report

_UNSPLIT_GROUPS = (
    "The rows exceed `max_held_mb`. Group ids on an accelerator cannot be read without a sync, so "
    "every row waits for the epoch's end. Give the ids as strings, use a calibration loader, or "
    "raise `max_held_mb`."
)


class Outcome(NamedTuple):
    """`calibration` is None if the outputs had diverged. `groups` are those that calibrated."""

    report: Report
    calibration: Calibration | None
    groups: Tensor | None = None


class Evaluator(Run):
    """The calibration is `given`, or comes from `calibration_loader`, or from part of each loader.

    Examples are tallied as they come once their calibration is known, and are held until then.

    Attributes:
        names: the text of any string ids of strata, by their numbers.
    """

    def __init__(
        self,
        settings: EvaluationSettings,
        loaders: int,
        ranks: Ranks,
        *,
        calibration_loader: int | None = None,
        given: Calibration | None = None,
        given_groups: Tensor | None = None,
    ) -> None:
        buffer_bytes = settings.split.max_held_bytes * BUFFER_SHARE
        super().__init__(ranks, buffer_bytes)
        self.settings = settings
        self.names: dict[int, str] = {}
        self._source, self._given_groups = calibration_loader, given_groups
        self._splitting = given is None and calibration_loader is None
        self._evaluated = [index for index in range(loaders) if index != calibration_loader]
        self._source_closed = calibration_loader is None
        self._calibrators: dict[int, Calibrator] = {}
        self._held: dict[int, HeldExamples] = {}
        self._unsplit: dict[int, HeldExamples] = {}
        self._sampled: dict[int, HeldExamples] = {}
        self._chunkers: defaultdict[int, Chunker] = defaultdict(lambda: Chunker(buffer_bytes))
        self._paired: defaultdict[int, PairedCollector] = defaultdict(PairedCollector)
        self._tallies = (
            {i: Tally(given, settings, self._paired[i]) for i in self._evaluated} if given else {}
        )

    def read_as(self, inputs: str) -> None:
        """Say, before the first batch, that the outputs are logits or probabilities after all."""
        self.settings = replace(
            self.settings, scoring=replace(self.settings.scoring, inputs=inputs)
        )

    def calibrate_if_ready(self, loader: int | None = None) -> None:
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
        self.calibrate_if_ready()
        self._close(self._evaluated)
        if self._splitting:
            for loader in self._evaluated:
                self._calibrate(loader, [loader])
        sampled = {i: notes.sampled(held) for i, held in self._sampled.items()}
        for names, by_loader in self.ranks.share([list(self.names.items()), list(sampled.items())]):
            self.names |= dict(names)
            sampled |= dict(by_loader)
        if self._source is not None and not self._tallies:
            raise InputError(f"The calibration loader, number {self._source}, gave no rows.")
        return {
            i: self._outcome(i, tally, stage, epoch, sampled.get(i))
            for i, tally in self._tallies.items()
        }

    def _take(self, loader: int, examples: Examples) -> None:
        if loader == self._source or loader in self._tallies:
            for chunk in self._chunkers[loader].add(examples):
                self._use(loader, chunk)
        elif not self._splitting:
            self._holder(self._held, loader).add(examples)
        elif isinstance(examples.groups, Tensor):
            self._holder(self._unsplit, loader).add(examples)
            if self._unsplit[loader].sampled:
                raise InputError(_UNSPLIT_GROUPS)
        else:
            split, owners = self.settings.split, examples.groups
            owners = _draws.row_and_position(examples.ids)[0] if owners is None else owners
            calibrates = _draws.calibrates(owners, split.seed, split.fraction)
            for chunk in self._chunkers[loader].add(examples, np.flatnonzero(calibrates)):
                self._use(loader, chunk)
            self._holder(self._held, loader).add(examples, np.flatnonzero(~calibrates))

    def _holder(self, holders: dict[int, HeldExamples], loader: int) -> HeldExamples:
        if loader not in holders:
            split = self.settings.split
            waiting = len(self._evaluated) if self._source is None else self._source
            holders[loader] = HeldExamples(
                split.max_held_bytes / waiting, self.settings.scoring, split.seed
            )
        return holders[loader]

    def _use(self, loader: int, chunk: Examples) -> None:
        if loader != self._source and loader in self._tallies:
            self._tallies[loader].add(chunk)
            return
        for part in cut(chunk):
            kept = self._calibrator(loader).add(part)
            if self._splitting:
                self._paired[loader].add_calibrating(part, kept, self.settings.scoring.regression)

    def _calibrator(self, loader: int) -> Calibrator:
        if loader not in self._calibrators:
            scoring, tight = self.settings.scoring, self.settings.tight
            options: dict[str, Any] = scoring.describe() | {
                "score": scoring.score,
                "task": scoring.task,
            }
            options |= {
                "stratum_conditional": scoring.stratum_conditional,
                "seed": self.settings.split.seed,
            }
            options.pop("multilabel", None)
            self._calibrators[loader] = Calibrator(
                **options, levels=tight.levels, max_size=tight.max_size
            )
        return self._calibrators[loader]

    def _flush(self, loader: int) -> None:
        for chunk in self._unsplit.pop(loader).release() if loader in self._unsplit else ():
            assert isinstance(chunk.groups, Tensor)
            self._take(loader, chunk._replace(groups=chunk.groups.cpu().numpy()))
        for chunk in self._chunkers[loader].flush():
            self._use(loader, chunk)

    def _discard(self, loader: int) -> None:
        for kept in (self._held, self._calibrators, self._paired):
            kept.pop(loader, None)
        if loader in self._tallies:
            self._tallies[loader] = Tally(
                self._tallies[loader].calibration, self.settings, self._paired[loader]
            )

    def _calibrate(self, source: int, loaders: list[int]) -> None:
        if self.ranks.size > 1:  # a rank with no rows has not seen what the outputs are
            self.read_as(max(self.ranks.share(self.settings.scoring.inputs)))
        calibrator = self._calibrator(source)
        self.ranks.merge(calibrator)
        if not calibrator.scores:
            if self._splitting and any(
                self.ranks.share(source in self._held and len(self._held[source].ids()) > 0)
            ):
                self._calibrate_on_nothing(source, calibrator)
            if not calibrator.scores:
                return
        calibration = calibrator.unchecked_calibration(all_seen_here=self.ranks.size == 1)
        for loader in loaders or [source]:
            self._tallies[loader] = Tally(calibration, self.settings, self._paired[loader])
        with self.ranks.guard():
            for loader in [loader for loader in loaders if loader in self._held]:
                held = self._held.pop(loader)
                self._tallies[loader].curve.expect(held.ids())
                for chunk in held.release():
                    self._tallies[loader].add(chunk)
                if held.sampled:
                    self._sampled[loader] = held

    def _calibrate_on_nothing(self, source: int, calibrator: Calibrator) -> None:
        """No example of a tiny loader calibrated. The sets are full, and the report says so."""
        calibrator.reset()
        if source in self._held and (template := self._held[source].first()) is not None:
            nothing = torch.zeros(
                template.positions, dtype=torch.bool, device=template.outputs.device
            )
            calibrator.add(template.between(0, 1)._replace(counted=nothing))
        self.ranks.merge(calibrator)

    def _outcome(
        self, loader: int, tally: Tally, stage: str, epoch: int | None, sampled: str | None
    ) -> Outcome:
        source = self._calibrators.get(loader if self._source is None else self._source)
        self.ranks.merge(tally.totals)
        sequential = any(self.ranks.share(tally.sequential))
        calibration = tally.calibration
        blank = build_report.blank_report(self.settings, calibration, stage, epoch, sequential)
        try:
            found = [metric.check() for metric in (source, tally.totals) if metric is not None]
        except NonFiniteError:
            return Outcome(build_report.diverged_report(blank), None)
        groups = self._given_groups
        if source is not None:
            calibration = compact_calibration(calibration)
            groups = torch.cat(source.groups).unique().cpu() if source.groups else None
        totals = tally.totals.folded()
        report = build_report.fill_report(
            blank, tally, totals, calibration.rules, self.names, self.ranks
        )
        remarks = [*self.notes, *filter(None, [sampled])]
        remarks += notes.about(
            report, calibration.rules, totals, groups, expects_rows=bool(self._evaluated)
        )
        remarks += [LOOKS_LIKE_PROBS] * any(map(looks_like_probs, found))
        return Outcome(replace(report, notes=list(dict.fromkeys(remarks))), calibration, groups)
