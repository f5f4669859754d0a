"""Read a finished tally into a report, with standard errors for the release gate."""

import math
from dataclasses import replace
from typing import Any

import torch

from lightning_econformal._errors import InputError
from lightning_econformal._evaluation.plan import Plan
from lightning_econformal._evaluation.tally import SHIFT, Tally
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional.input_faults import NON_FINITE
from lightning_econformal.functional.levels import rows_needed
from lightning_econformal.functional.summary import relative_error
from lightning_econformal.metrics._moments import mean_and_variance
from lightning_econformal.report.model import (
    ClassResults,
    CurvePoint,
    FixedSizeResult,
    MethodResult,
    Report,
)
from lightning_econformal.serving import fixed_size_method


def blank_report(plan: Plan, calibration: Calibration, stage: str, epoch: int | None) -> Report:
    """The report of no evaluation rows."""
    methods = [
        MethodResult(method, calibration.guarantee(plan.alpha, method), math.nan, math.nan, [])
        for method in plan.methods
    ]
    return Report(plan.setup(calibration.num_classes), stage, epoch, calibration.n, 0, methods)


def diverged_report(blank: Report) -> Report:
    return replace(blank, diverged=True, notes=[NON_FINITE])


def shortfall_notes(plan: Plan, calibration: Calibration) -> list[str]:
    if message := calibration._shortfall(plan.alpha, plan.method):
        return [message]
    needed = rows_needed(plan.alpha, plan.method)
    short = int((calibration.summary.counts < needed).sum())
    if not short:
        return []
    return [
        f"{short} of {calibration.num_classes} classes have fewer than the {needed} calibration "
        f"rows that alpha={plan.alpha:g} needs, and so are in every set."
    ]


def fill_report(blank: Report, tally: Tally) -> Report:
    plan = tally.plan
    if plan.class_names is not None and len(plan.class_names) != blank.setup.num_classes:
        raise InputError(
            f"There are {len(plan.class_names)} class names for {blank.setup.num_classes} classes."
        )
    rows = int(tally.levels[plan.method, plan.alpha][0]._rows())
    if not rows:
        return blank
    points = {
        (method, alpha): CurvePoint(
            method, alpha, float(coverage._exact()), float(size._moments()[0])
        )
        for (method, alpha), (coverage, size) in tally.levels.items()
    }
    methods = [
        replace(
            result,
            coverage=points[result.method, plan.alpha].coverage,
            set_size=points[result.method, plan.alpha].set_size,
            size_counts=tally.levels[result.method, plan.alpha][1].sizes.tolist(),
        )
        for result in blank.methods
    ]
    mean_e_value, mean_e_value_error = _fit(tally, rows)
    return replace(
        blank,
        evaluation_rows=rows,
        methods=methods,
        set_size_error=_size_error(tally, rows),
        mean_e_value=mean_e_value,
        mean_e_value_error=mean_e_value_error,
        coverage_by_size=tally.strata[1]._value().tolist() if tally.strata else [],
        classes=_classes(tally) if tally.strata else None,
        fixed_size=None if plan.max_size is None else _fixed_size(tally, plan.max_size, rows),
        curve=list(points.values()) if plan.curve else [],
    )


def _size_error(tally: Tally, rows: int) -> float:
    plan = tally.plan
    low: Any = tally.shifted[-SHIFT][0]
    high: Any = tally.shifted[SHIFT][0]
    if plan.settings.class_conditional:  # the classes' thresholds err independently
        spread = float((high.counts - low.counts).cpu().double().norm()) / rows
    else:
        spread = float(high._moments()[0] - low._moments()[0])
    variance = float(tally.levels[plan.method, plan.alpha][1]._moments()[1])
    return math.hypot(spread / (2 * SHIFT), math.sqrt(variance / rows))


def _classes(tally: Tally) -> ClassResults:
    by_class: Any = tally.strata[0]
    covered, rows = by_class._counts().tolist()
    spread = tally.shifted[SHIFT][1]._value() - tally.shifted[-SHIFT][1]._value()
    errors = (spread.nan_to_num(0).abs() / (2 * SHIFT)).tolist()
    return ClassResults(tally.plan.class_names, rows, covered, errors)


def _fit(tally: Tally, rows: int) -> tuple[float, float]:
    mean, variance = map(float, tally.true_e_values._value())
    summary, n = tally.calibration._on(torch.device("cpu")), max(tally.calibration.n, 1)
    from_calibration = mean * float((relative_error(summary) * summary.counts / n).norm())
    # Few calibration rows can miss a heavy tail that the evaluation rows show.
    from_calibration = max(from_calibration, math.sqrt(variance / n))
    return mean, math.hypot(from_calibration, math.sqrt(variance / rows))


def _fixed_size(tally: Tally, max_size: float, rows: int) -> FixedSizeResult:
    plan, summary = tally.plan, tally.calibration._on(torch.device("cpu"))
    method, values = fixed_size_method(plan.method), tally.alpha_tilde._value()
    mean, variance = map(float, mean_and_variance(tally.alpha_tilde.level_sums))
    if method == "e":
        # α̃ is nearly proportional to T. Among classes, the least certain are taken to set it.
        errors = relative_error(summary)
        shares = (errors.square() / errors.square().sum()).nan_to_num(0)
        from_calibration = mean * float((shares * errors).norm())
    else:
        from_calibration = math.sqrt(max(mean * (1 - mean), 0) / (int(summary.counts.min()) + 1))
    counts = tally.alpha_tilde.counts
    return FixedSizeResult(
        method=method,
        max_size=float(max_size),
        grid=None if plan.grid is None else list(plan.grid),
        coverage=float(tally.fixed[0]._exact()),
        set_size=float(tally.fixed[1]._moments()[0]),
        alpha_tilde=mean,
        alpha_tilde_error=math.hypot(from_calibration, math.sqrt(variance / rows)),
        q05=round(float(values["q05"]), 3),
        median=round(float(values["median"]), 3),
        q95=round(float(values["q95"]), 3),
        post_hoc_ratio=float(mean_and_variance(tally.alpha_tilde.ratio_sums)[0]),
        no_guarantee=int(counts[-1]) / rows,
        counts=counts[: int(counts.nonzero().max()) + 1].tolist(),
    )
