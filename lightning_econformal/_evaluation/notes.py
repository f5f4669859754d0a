"""What a user should be told of an evaluation, beside its figures."""

import torch
from torch import Tensor

from lightning_econformal._evaluation.held import HeldExamples
from lightning_econformal._evaluation.totals import FoldedTotals
from lightning_econformal.calibration._sets import other_unit, unseen_strata
from lightning_econformal.calibration._state import CalibrationState
from lightning_econformal.functional.levels import rows_needed
from lightning_econformal.report import Report


def sampled(held: HeldExamples) -> str:
    examples = (
        "each example" if held.share == 1 else f"about {100 * held.share:.2g}% of the examples"
    )
    positions = f", with at most {held.most_positions:,} positions of each" * held.had_positions
    return (
        f"The evaluation rows exceed `max_held_mb`, so the observed figures are from a random "
        f"sample: {examples}{positions}. The calibration is whole, and its guarantee holds. To "
        "evaluate every row, put a calibration loader first and pass calibration_loader_idx=0."
    )


def about(
    report: Report,
    rules: CalibrationState,
    totals: FoldedTotals | None,
    calibration_groups: Tensor | None,
    *,
    expects_rows: bool,
) -> list[str]:
    notes = _shortfalls(report, rules)
    if expects_rows and not report.evaluation_rows:
        notes.append("No rows were left to evaluate on, so coverage and size are NaN.")
    if (
        report.evaluation_rows
        and report.sequential != rules.sequential
        and rules.settings.unit != "position"
    ):
        notes.append(other_unit(rules.sequential))
    if totals is not None and totals.groups is not None and calibration_groups is not None:
        shared = int(torch.isin(totals.groups, calibration_groups).sum())
        if shared:
            notes.append(
                f"{shared:,} of the {len(totals.groups):,} evaluated groups also calibrated, so "
                "the observed coverage is not that of a new group. Keep each group in one loader."
            )
    if (strata := report.strata) is not None and strata.calibration_rows is not None:
        unseen = [
            name for name, n in zip(strata.names, strata.calibration_rows, strict=True) if not n
        ]
        notes += [unseen_strata(unseen)] if unseen else []
    return notes


def _shortfalls(report: Report, rules: CalibrationState) -> list[str]:
    alpha, method, summary = report.setup.alpha, report.setup.method, rules.summary
    if message := rules.shortfall(alpha, method):
        return [message]
    needed = rows_needed(alpha, method, rules.tight.levels)
    counts = summary.counts if summary.strata is None else summary.counts[: -summary.columns]
    if not (short := int((counts < needed).sum())):
        return []
    lack = f"have fewer than the {needed} calibration rows that alpha={alpha:g} needs"
    if summary.strata is None:
        return [f"{short} of {len(counts)} classes {lack}, and so are in every set."]
    cells = "pairs of stratum and class" if summary.by_class else "strata"
    return [f"{short} of {len(counts)} {cells} {lack}, and so leave nothing out."]
