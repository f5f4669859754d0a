"""Make a report folder from saved outputs: logits or probabilities, and their labels."""

import argparse
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._errors import InputError, NonFiniteError, check_number, check_whole, warn
from lightning_econformal._evaluation.settings import list_class_names, make_evaluation_settings
from lightning_econformal._saved_outputs.columns import named
from lightning_econformal._saved_outputs.containers import DEFAULT_MAX_MB, Arrays
from lightning_econformal._saved_outputs.labels import (
    SavedOutputs,
    load_saved_outputs,
    read_class_names,
    read_id_column,
)
from lightning_econformal._saved_outputs.matching import as_known_strata, in_order_of
from lightning_econformal._storage.files import inside
from lightning_econformal.calibration import Calibration, _reported
from lightning_econformal.functional._value_checks import NON_FINITE
from lightning_econformal.functional.levels import DEFAULT_LEVELS, METHODS
from lightning_econformal.functional.scores import Quantile
from lightning_econformal.functional.settings import TASKS, UNITS, ScoreSettings, make_settings

_SCORING = (
    "score",
    "task",
    "target_type",
    "ignore_index",
    "class_conditional",
    "unit",
    "stratum_conditional",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "outputs",
        metavar="OUTPUTS",
        help="an .npz, .npy, .safetensors, .pt, CSV, TSV or Parquet file",
    )
    add("--out", metavar="DIR", required=True, help="the report folder to write")
    add("--alpha", type=float, default=_reported.ALPHA, help="the miss rate allowed (default 0.1)")
    add("--method", choices=METHODS, default=None, help="(default e)")
    add("--levels", type=_levels, nargs="+", metavar="X", help="of tight_e (default 0.01 0.05 0.1)")
    add("--max-size", type=_size, default="auto", help="of fixed-size sets, or `none` (default 3)")
    add(
        "--score",
        help="cross_entropy (the default), inverse_power, lac, aps, raps or margin; "
        "absolute_residual, normalized_residual or quantile for regression",
    )
    add("--task", choices=TASKS, help="(default: that of the score)")
    add("--seed", type=int, default=0, help="of every random draw (default 0)")
    add("--calibration", metavar="FILE", help="evaluate every row under this earlier calibration")
    add(
        "--in-order",
        action="store_true",
        help="with it, the drift alarm takes the rows as a time series",
    )
    add("--calibration-fraction", type=float, default=0.5, metavar="X", help="(default 0.5)")
    add("--unit", choices=UNITS, help="what is exchangeable (default example)")
    add("--class-conditional", action="store_true", default=None, help="calibrate each class apart")
    add("--stratum-conditional", action="store_true", default=None, help="and each stratum")
    add("--keep-top", action="store_true", help="put the top label in an empty set")
    add("--class-names", metavar="FILE", help="one name a line, or JSON (default: the file's own)")
    add(
        "--max-mb",
        type=float,
        default=DEFAULT_MAX_MB,
        metavar="X",
        help="the largest file, unpacked (default %(default)g)",
    )
    add = parser.add_argument_group(
        "arrays or columns", "Name one, a prefix of several, or a list with commas."
    ).add_argument
    add("--preds", metavar="NAME", help="the outputs (default: by the usual names)")
    add("--inputs", choices=("logits", "probs"), help="what they are (default: by their name)")
    add("--labels", metavar="FILE", help="another file, which holds the truth")
    add("--target", metavar="NAME", help="the truth (default: by the usual names)")
    add("--target-type", choices=("labels", "votes", "distribution"), help="what it is")
    add("--ignore-index", type=int, metavar="N", help="the label of rows or votes to skip")
    add(
        "--groups",
        metavar="NAME",
        help="each row's id, for --unit group and the martingale (default: groups)",
    )
    add("--strata", metavar="NAME", help="each row's subgroup, whose coverage is then reported")
    add = parser.add_argument_group("the martingale").add_argument
    add("--anytime-alpha", type=float, default=0.15, metavar="X", help="(default 0.15)")
    add("--strategy", choices=("product", "budget"), default="product", help="(default product)")
    add("--horizon", type=int, metavar="N", help="batches over which the budget is spread")
    add("--batch-size", type=int, default=256, metavar="N", help="without groups (default 256)")


def run(arguments: argparse.Namespace) -> int:
    limit = check_number("--max-mb", arguments.max_mb, 0)
    arrays = Arrays(arguments.outputs, limit)
    labels = None if arguments.labels is None else Arrays(arguments.labels, limit)
    given = None if arguments.calibration is None else Calibration.load(arguments.calibration)
    saved = _read(arguments, arrays, labels, _scoring(arguments, None, given), given)
    scoring = _scoring(arguments, saved.inputs, given)
    choices = {"alpha": arguments.alpha, "method": arguments.method or _reported.METHOD}
    reported = given.reported._asdict() if given is not None and given.reported else {}
    choices, differs = _reported.fill_in(choices, reported, follow=False)
    if differs:
        flags = f"--alpha {reported['alpha']:g} --method {reported['method']}"
        warn(f"The report of {arguments.calibration} used {flags}, and this one does not.")
    levels = [level for part in arguments.levels or () for level in part]
    if given is not None and levels and tuple(sorted(levels)) != given.rules.tight.levels:
        raise InputError(
            f"{arguments.calibration} fixed its levels at {given.rules.tight.levels}. "
            "Leave --levels out."
        )
    settings = make_evaluation_settings(
        scoring,
        **choices,
        max_size=arguments.max_size,
        levels=levels or DEFAULT_LEVELS,
        keep_top=arguments.keep_top,
        calibration_fraction=arguments.calibration_fraction,
        seed=arguments.seed,
        class_names=saved.class_names,
    )
    files = [arrays] if labels is None else [arrays, labels]
    groups = _ids(
        files,
        arguments.groups or "groups",
        needed=bool(arguments.groups) or scoring.unit == "group",
    )
    counted = _ids(files, "counted", needed=False)
    rows = len(saved.preds) if saved.preds.ndim else 0
    # Late, so that a mistake in the file is reported before torchmetrics has loaded.
    from lightning_econformal._evaluation.arrays import evaluate_arrays
    from lightning_econformal._evaluation.sequential import NO_DRIFT_PATH, drift_path

    report, calibration, _ = evaluate_arrays(
        saved.preds,
        saved.target,
        settings,
        given=given,
        groups=groups if scoring.unit == "group" else None,
        strata=_strata(files, arguments.strata, given),
        counted=counted,
        martingale=_martingale(arguments, scoring, saved),
        batches=np.arange(rows) // check_whole("--batch-size", arguments.batch_size, 1)
        if groups is None
        else groups,
    )
    report = replace(report, source=saved.source)
    if given is not None and not report.diverged:
        kept = slice(None) if counted is None or counted.ndim > 1 else counted.astype(bool)
        path = drift_path(
            given,
            saved.preds[kept],
            saved.target[kept],
            arguments.seed,
            in_order=arguments.in_order,
        )
        notes = [*report.notes, NO_DRIFT_PATH] if path is None else report.notes
        report = replace(report, drift=path, notes=notes)
    report.save(arguments.out, calibration)
    if report.diverged:
        raise NonFiniteError(f"{NON_FINITE} The report in {arguments.out} will fail any check.")
    print(f"{report}\n\nWrote {inside(arguments.out, 'report.html')}")
    return 0


def _size(text: str) -> float | str | None:
    if text in ("none", "auto"):
        return None if text == "none" else text
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `none`, but got {text!r}") from None


def _levels(text: str) -> list[float]:
    try:
        return [float(part) for part in text.split(",") if part]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"expected numbers such as 0.01, but got {text!r}"
        ) from None


def _read(
    arguments: argparse.Namespace,
    arrays: Arrays,
    labels: Arrays | None,
    scoring: ScoreSettings,
    given: Calibration | None,
) -> SavedOutputs:
    names: Any = None
    if arguments.class_names is not None:
        names = read_class_names(arguments.class_names)
    elif (own := named(arrays, "class_names")) is not None and not arrays.is_table:
        names = arrays[own].ravel().tolist()
    known_names = None if given is None else given.class_names
    saved = load_saved_outputs(
        arrays,
        labels,
        preds=arguments.preds,
        target=arguments.target,
        inputs=arguments.inputs,
        real_valued=not scoring.task_rules.has_classes,
        class_names=list_class_names(names),
        ignore_index=scoring.ignore_index,
        reserved=list(filter(None, (arguments.groups or "groups", arguments.strata))),
        are_quantiles=isinstance(scoring.score, Quantile),
        usual_names=known_names,
    )
    has_columns = (
        scoring.target_type == "distribution" or scoring.task_rules.target_kind != "labels"
    )
    return in_order_of(known_names, saved, target_has_columns=has_columns)


def _strata(
    files: list[Arrays], name: str | None, given: Calibration | None
) -> NDArray[Any] | None:
    ids = None if name is None else _ids(files, name, needed=True)
    if ids is None or given is None or given.summary.strata is None:
        return ids
    return as_known_strata(ids, given.summary.strata.tolist())


def _ids(files: list[Arrays], name: str, *, needed: bool) -> NDArray[Any] | None:
    holder = next((arrays for arrays in files if named(arrays, name) is not None), None)
    return read_id_column(holder or files[0], name) if holder or needed else None


def _scoring(
    arguments: argparse.Namespace, inputs: str | None, given: Calibration | None
) -> ScoreSettings:
    chosen: dict[str, Any] = {name: getattr(arguments, name) for name in _SCORING} | {
        "inputs": inputs
    }
    chosen = {name: value for name, value in chosen.items() if value is not None}
    if given is None:
        return make_settings(**chosen)
    saved = given.rules.settings
    for name, value in chosen.items():
        if value != (stored := saved.score.name if name == "score" else getattr(saved, name)):
            raise InputError(
                f"{arguments.calibration} was made with {name}={stored!r}, "
                f"which does not fit {name}={value!r} here."
            )
    return saved


def _martingale(arguments: argparse.Namespace, scoring: ScoreSettings, saved: SavedOutputs) -> Any:
    """Return the martingale, or None for several real targets, which have no anytime interval."""
    from lightning_econformal.metrics import Martingale

    has_classes = scoring.task_rules.has_classes
    has_columns = saved.target.ndim == saved.preds.ndim and saved.target.shape[1:2] > (1,)
    if has_columns and not has_classes:
        return None
    return Martingale(
        arguments.anytime_alpha,
        arguments.strategy,
        arguments.horizon,
        score=None if has_classes else scoring.score,
        task=scoring.task,
        inputs=scoring.inputs,
        target_type=scoring.target_type,
        ignore_index=scoring.ignore_index,
        unit="position" if scoring.unit == "position" else "example",
        seed=arguments.seed,
    )
