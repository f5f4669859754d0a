"""Read an epoch's totals into a report."""

import math
from collections.abc import Mapping
from dataclasses import replace

import torch

from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError
from lightning_econformal._evaluation import standard_errors
from lightning_econformal._evaluation.collectors.curve import CurveStats
from lightning_econformal._evaluation.evaluated_batch import CLASS_FIGURES, SHIFT, stat_names
from lightning_econformal._evaluation.settings import EvaluationSettings
from lightning_econformal._evaluation.standard_errors import Moments
from lightning_econformal._evaluation.tally import Tally
from lightning_econformal._evaluation.totals import FoldedTotals
from lightning_econformal.calibration import Calibration
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional._value_checks import NON_FINITE
from lightning_econformal.functional.fixed_size import level_quantile
from lightning_econformal.functional.summary import stratum_index
from lightning_econformal.report import Report, fields


def blank_report(
    settings: EvaluationSettings,
    calibration: Calibration,
    stage: str,
    epoch: int | None,
    sequential: bool,
) -> Report:
    """The report of no evaluation rows."""
    rules, sets = calibration.rules, settings.sets
    scoring = rules.settings
    setup = fields.ComparedSettings(
        alpha=sets.alpha,
        method=sets.method,
        score=str(scoring.score),
        task=scoring.task,
        target_type=scoring.target_type,
        class_conditional=scoring.class_conditional,
        keep_top=sets.keep_top,
        num_classes=rules.num_classes,
    )
    methods = [
        fields.MethodResult(
            method, calibration.guarantee(sets.alpha, method), math.nan, math.nan, []
        )
        for method in settings.methods
    ]
    sequential = sequential or rules.sequential
    return Report(
        setup,
        stage,
        epoch,
        calibration.n,
        0,
        methods,
        unit="example" if scoring.unit == "position" and not sequential else scoring.unit,
        sequential=sequential,
        pooled_votes=rules.pooled_votes,
        stratum_conditional=scoring.stratum_conditional,
        levels=list(rules.tight.levels),
    )


def diverged_report(blank: Report) -> Report:
    return replace(blank, diverged=True, notes=[NON_FINITE])


def fill_report(
    blank: Report,
    tally: Tally,
    totals: FoldedTotals | None,
    rules: CalibrationState,
    stratum_names: Mapping[int, str],
    ranks: Ranks,
) -> Report:
    """Every rank must call this."""
    settings, names = tally.settings, tally.settings.class_names
    classes = rules.num_classes or rules.summary.columns
    if names is not None and len(names) != classes:
        raise InputError(f"There are {len(names)} class names for {classes} classes.")
    if totals is None or not totals.sums[0, 0]:
        return blank
    moments = Moments(stat_names(settings), totals.sums)
    sampled = tally.curve.measure(rules, totals, ranks)
    size_counts = totals.counts.get("size_counts", torch.zeros(len(blank.methods), 0))
    methods = [
        replace(
            result,
            coverage=min(moments.mean[f"covered_{result.method}"], 1.0),
            set_size=moments.mean[f"size_{result.method}"],
            size_counts=counts,
        )
        for result, counts in zip(blank.methods, size_counts.tolist(), strict=True)
    ]
    summary = rules.on(torch.device("cpu"))
    shares = standard_errors.cell_shares(summary, totals)
    by_size = (
        totals.counts["covered_by_size"] / size_counts[0] if rules.num_classes else torch.zeros(0)
    )
    precision = standard_errors.precision(settings, summary, shares, moments, sampled)
    return replace(
        blank,
        evaluation_rows=moments.count,
        methods=methods,
        set_size_error=standard_errors.size_error(settings.sets.method, settings, moments, sampled),
        mean_e_value=moments.mean["e_value"],
        mean_e_value_error=standard_errors.e_value_error(
            summary, shares, moments, int(rules.examples)
        ),
        coverage_by_size=by_size.float().tolist(),
        classes=_classes(totals, names, standard_errors.rank_scale(settings.sets.method, moments)),
        fixed_size=_fixed_size(settings, rules, moments, totals),
        curve=_curve(methods, settings, sampled),
        quality=_quality(moments, totals),
        precision=precision,
        strata=_strata(settings, rules, totals, stratum_names),
        paired=tally.paired.finish(ranks),
        shown=tally.shown.finish(rules, ranks),
    )


def _class_table(totals: FoldedTotals, power: int = 0) -> dict[str, torch.Tensor]:
    assert totals.by_class is not None
    return dict(zip(("rows", *CLASS_FIGURES), totals.by_class[power], strict=True))


def _classes(
    totals: FoldedTotals, names: list[str] | None, scale: float
) -> fields.ClassResults | None:
    if totals.by_class is None:
        return None
    table = _class_table(totals)
    rows, spread = table["rows"], (table["covered_high"] - table["covered_low"]).abs()
    errors = (spread / rows).nan_to_num(0) * scale / (2 * SHIFT)
    return fields.ClassResults(
        names, rows.tolist(), table["covered"].minimum(rows).tolist(), errors.tolist()
    )


def _quality(moments: Moments, totals: FoldedTotals) -> fields.Quality:
    def measure(name: str) -> fields.Measure:
        by_class: list[list[float]] = [[], []]
        if totals.by_class is not None:
            by_class = [_class_table(totals, power)[name].tolist() for power in (0, 1)]
        return fields.Measure(moments.mean[name], moments.error(name), *by_class)

    return fields.Quality(measure("fit"), measure("score"))


def _fixed_size(
    settings: EvaluationSettings, rules: CalibrationState, moments: Moments, totals: FoldedTotals
) -> fields.FixedSizeResult | None:
    sets, mean = settings.sets, moments.mean
    if sets.max_size is None:
        return None
    counts = totals.counts["level_counts"]
    q05, median, q95 = (
        round(float(level_quantile(counts, share)), 3) for share in (0.05, 0.5, 0.95)
    )
    summary = rules.on(torch.device("cpu"))
    return fields.FixedSizeResult(
        method=sets.fixed_size_method,
        max_size=float(sets.max_size),
        grid=None if sets.grid is None else list(sets.grid),
        coverage=min(mean["fixed_covered"], 1.0),
        set_size=mean["fixed_size"],
        alpha_tilde=mean["alpha_tilde"],
        alpha_tilde_error=standard_errors.alpha_tilde_error(sets, summary, moments),
        q05=q05,
        median=median,
        q95=q95,
        post_hoc_ratio=mean["ratio"],
        no_guarantee=mean["no_guarantee"],
        counts=counts[: int(counts.nonzero().max()) + 1].tolist(),
    )


def _curve(
    methods: list[fields.MethodResult], settings: EvaluationSettings, sampled: CurveStats
) -> list[fields.CurvePoint]:
    """At α itself the exact figures stand in for the sample's."""
    points = []
    for result in methods if settings.curve else ():
        own = {
            level: (sampled.coverage[method, level, shift], size)
            for (method, level, shift), size in sampled.size.items()
            if method == result.method and not shift
        }
        own[settings.sets.alpha] = result.coverage, result.set_size
        points += [fields.CurvePoint(result.method, level, *own[level]) for level in sorted(own)]
    return points


def _strata(
    settings: EvaluationSettings,
    rules: CalibrationState,
    totals: FoldedTotals,
    names: Mapping[int, str],
) -> fields.StratumResults | None:
    if totals.strata is None or totals.by_stratum is None:
        return None
    ids, method = totals.strata.tolist(), settings.sets.method
    order = sorted(range(len(ids)), key=lambda i: (names.get(ids[i], ""), ids[i]))
    table = dict(zip(stat_names(settings), totals.by_stratum[:, order], strict=True))
    summary, calibrated = rules.on(torch.device("cpu")), None
    if summary.strata is not None:
        counts = summary.counts.view(-1, summary.columns)
        counts = counts.amax(dim=1) if rules.settings.regression else counts.sum(dim=1)
        calibrated = counts[stratum_index(summary.strata, totals.strata[order])].tolist()
    return fields.StratumResults(
        names=[names.get(ids[i], str(ids[i])) for i in order],
        rows=table["mass"].tolist(),
        covered=table[f"covered_{method}"].minimum(table["mass"]).tolist(),
        set_sizes=(table[f"size_{method}"] / table["mass"]).tolist(),
        calibration_rows=calibrated,
    )
