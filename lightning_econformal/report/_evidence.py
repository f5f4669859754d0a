"""A report's figures with errors that are fit for testing: over examples, not their positions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.report._fields import ClassResults, Results
from lightning_econformal.report._packing import (
    MOST_SAMPLED,
    rows_of,
    unpack_integers,
    unpack_sample,
)


class Estimate(NamedTuple):
    value: float
    error: float = 0.0


class Evidence:
    def __init__(self, report: Results) -> None:
        self.report = report

    @cached_property
    def positions(self) -> float:
        """The mean number of positions in an example if unit="position", and otherwise 1.

        The positions of one example are correlated. The gate assumes the worst case, that they are
        identical: it divides sample sizes by this number and multiplies errors by its square root.
        """
        report = self.report
        if report.unit != "position" or report.paired is None:
            return 1.0
        examples = len(np.unique(rows_of(unpack_sample(report.paired)[0])))
        calibrating = report.calibration_rows + report.fitting_rows
        seen = report.evaluation_rows + calibrating * (report.stage != "test")
        return max(seen / max(examples, 1), 1.0)

    @property
    def has_partial_sample(self) -> bool:
        """Whether the report has too many examples for its sample to hold them all."""
        paired = self.report.paired
        return paired is not None and len(unpack_sample(paired)[0]) > 0.9 * MOST_SAMPLED

    @cached_property
    def sample_labels(self) -> NDArray[np.int32] | None:
        """The class of each example in the report's sample, if each has just one."""
        packed = self.report.paired.labels if self.report.paired else None
        return None if packed is None else unpack_integers(packed)

    @cached_property
    def sample_strata(self) -> NDArray[np.int32] | None:
        """The stratum of each example in the report's sample, as a place in its list, or -1."""
        packed = self.report.paired.strata if self.report.paired else None
        return None if packed is None else unpack_integers(packed)

    def measure(self, value: float, error: float) -> Estimate:
        return Estimate(value, error * math.sqrt(self.positions))

    @property
    def size(self) -> Estimate:
        return self.measure(self.report.set_size, self.report.set_size_error)

    @property
    def alpha_tilde(self) -> Estimate:
        fixed = self.report.fixed_size
        return self.measure(self.report.alpha_tilde, fixed.alpha_tilde_error if fixed else math.nan)

    @property
    def coverage_rows(self) -> tuple[int, int]:
        """The single labels, evaluated and calibrating, that would pin coverage down as well."""
        report, precision = self.report, self.report.precision
        share = self.positions * (precision.variance_shares[0] if precision else 1)
        calibrating = precision.calibration_rows if precision else report.calibration_rows
        return max(round(report.evaluation_rows / share), 1), max(round(calibrating / share), 0)

    @property
    def classes(self) -> ClassResults | None:
        return None if self.report.classes is None else self._thinned(self.report.classes)

    @property
    def classes_across_fits(self) -> ClassResults | None:
        """The classes with the error that fitting an even score adds, for comparing two fits.

        It is taken to be as large as if a class's fitting rows alone had set its threshold. One
        report's own tests leave it out, since the score that was fitted is the one that is served.
        """
        report, classes = self.report, self.report.classes
        if classes is None or not report.fitting_rows or not report.setup.num_classes:
            return self.classes
        rows = np.array(classes.rows)
        coverage = (np.array(classes.covered) + 1) / (rows + 2)
        fitting = rows * report.fitting_rows / report.evaluation_rows
        errors = np.hypot(
            classes.calibration_error, np.sqrt(coverage * (1 - coverage) / (fitting + 2))
        )
        return self._thinned(replace(classes, calibration_error=errors.tolist()))

    @property
    def strata(self) -> ClassResults | None:
        """The strata in the form of classes, so that the same tests serve both."""
        report, strata = self.report, self.report.strata
        if strata is None:
            return None
        ratio = report.calibration_rows / report.evaluation_rows
        spread = report.nominal_coverage * (1 - report.nominal_coverage)
        calibrating: Sequence[float] = strata.calibration_rows or [
            rows * ratio for rows in strata.rows
        ]
        errors = [math.sqrt(spread / (n + 2)) for n in calibrating]
        return self._thinned(ClassResults(strata.names, strata.rows, strata.covered, errors))

    def _thinned(self, classes: ClassResults) -> ClassResults:
        return replace(
            classes,
            rows=[rows / self.positions for rows in classes.rows],
            covered=[covered / self.positions for covered in classes.covered],
            calibration_error=[e * math.sqrt(self.positions) for e in classes.calibration_error],
        )
