"""`econformal evaluate --delay`, for saved outputs whose rows are in time order."""

import argparse
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from lightning_econformal._errors import InputError, check_number
from lightning_econformal._evaluation import online
from lightning_econformal._online import OnlinePredictor
from lightning_econformal._saved_outputs.labels import SavedOutputs
from lightning_econformal.calibration import _reported
from lightning_econformal.functional._ids import read_ids
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.targets import check_shapes
from lightning_econformal.functional.tensors import HOST, as_tensor, from_host
from lightning_econformal.report import Report
from lightning_econformal.report._json import PREDICTOR_FILE, FolderContents, write_folder

_SPLIT_FLAGS = (
    "method",
    "max_error",
    "confidence",
    "levels",
    "keep_top",
    "unit",
    "strata",
    "class_conditional",
    "stratum_conditional",
)


def earlier_predictor(arguments: argparse.Namespace) -> OnlinePredictor | None:
    """Return the predictor that `--calibration` names, once the other flags are seen to fit."""
    for name in _SPLIT_FLAGS:
        if getattr(arguments, name) not in (None, False):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(f"{flag} does not apply to sets that --delay tracks over time.")
    if arguments.calibration is None:
        return None
    given = OnlinePredictor.load(arguments.calibration)
    alpha = given.alpha if arguments.alpha is _reported.ALPHA else arguments.alpha
    if (alpha, arguments.delay) != (given.alpha, given.delay):
        raise InputError(
            f"{arguments.calibration} was made with --alpha {given.alpha:g} --delay {given.delay}, "
            "and has to go on with those."
        )
    return given


def track(
    arguments: argparse.Namespace,
    saved: SavedOutputs,
    scoring: ScoreSettings,
    given: OnlinePredictor | None,
    groups: NDArray[Any] | None,
    counted: NDArray[Any] | None,
) -> Report:
    """Write the report and the predictor to the folder, and return the report."""
    preds = as_tensor(saved.preds, "preds")
    target = as_tensor(saved.target, "target")
    check_shapes(preds, target, scoring)
    if counted is not None:
        if counted.shape not in ((len(preds), *preds.shape[2:]), target.shape):
            raise InputError(
                f"Expected `counted` to mark each row or step, but it is shaped {counted.shape}."
            )
        target = online.with_missing(target, as_tensor(counted, "counted").bool())
    if groups is not None:
        groups = from_host(read_ids(groups, len(preds), "groups"), HOST).numpy()
    period, notes = online.earliest_first(online.Period(preds, target, groups))
    if given is None:
        fraction = check_number("calibration_fraction", arguments.calibration_fraction, 0, 1)
        result = online.start_from(period, scoring, arguments.alpha, arguments.delay, fraction)
    else:
        result = online.backtest(given, period)
    report = replace(result.report, stage="evaluate", source=saved.source, notes=notes)
    from lightning_econformal.report.page import report_html  # matplotlib is slow to load

    contents = FolderContents(report, {PREDICTOR_FILE: result.predictor})
    write_folder(contents, report_html(report), arguments.out)
    return report
