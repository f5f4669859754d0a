"""All that is kept of one loader's evaluated examples."""

import torch

from lightning_econformal._evaluation.buffer import cut
from lightning_econformal._evaluation.collectors.curve import CurveCollector
from lightning_econformal._evaluation.collectors.paired import PairedCollector
from lightning_econformal._evaluation.collectors.shown import ShownRowsCollector
from lightning_econformal._evaluation.evaluated_batch import (
    COUNT_NAMES,
    ScoredChunk,
    headline_thresholds,
    measure,
)
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.totals import EpochTotals
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional.scored import input_kind_findings


class Tally:
    def __init__(
        self, calibration: Calibration, settings: EvaluationSettings, paired: PairedCollector
    ) -> None:
        self.calibration, self.settings, self.paired = calibration, settings, paired
        scoring = settings.scoring
        by_mass = scoring.target_type != "labels" and not scoring.class_conditional
        self.totals = EpochTotals(COUNT_NAMES, by_mass)
        self.curve, self.shown = CurveCollector(settings), ShownRowsCollector(settings)
        self.sequential = False
        self._thresholds: torch.Tensor | None = None

    def add(self, examples: Examples) -> None:
        rules = self.calibration.rules
        self.sequential |= examples.sequential
        for part in cut(examples):
            chunk = ScoredChunk(part, rules, self.settings)
            faults = chunk.truth.faults | chunk.scored.faults(chunk.truth.keep)
            if self._thresholds is None:
                self._thresholds = headline_thresholds(rules, self.settings, chunk.device)
                faults |= input_kind_findings(part.outputs, rules.settings)
            measured = measure(chunk, self._thresholds)
            self.totals.update(measured.figures, faults, rules.num_classes)
            self.paired.add_evaluated(part, measured.figures.item_sums)
            self.shown.add(chunk, measured)
            self.curve.add(part)
