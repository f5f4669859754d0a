"""Make a report folder from saved outputs: `logits` or `probs`, `labels`, and any `groups`."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from lightning_econformal._errors import InputError, NonFiniteError, check_number, check_whole
from lightning_econformal._storage.arrays import DEFAULT_MAX_MB, Arrays
from lightning_econformal._storage.files import MIB
from lightning_econformal._storage.text import read_text
from lightning_econformal.calibration import Calibration
from lightning_econformal.functional.input_faults import NON_FINITE
from lightning_econformal.functional.levels import METHODS
from lightning_econformal.functional.settings import TASKS, ScoreSettings, make_settings

_MAX_NAMES_BYTES = 16 * MIB


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("outputs", metavar="OUTPUTS", help="an .npz, .safetensors or .pt file")
    add("--out", metavar="DIR", required=True, help="the report folder to write")
    add("--alpha", type=float, default=0.1, help="the miss rate allowed (default 0.1)")
    add("--method", choices=METHODS, default="e", help="(default e)")
    add("--max-size", type=_size, default="auto", help="of fixed-size sets, or `none` (default 3)")
    add(
        "--score",
        help="cross_entropy (the default), inverse_power, lac, aps, raps or margin; "
        "absolute_residual or normalized_residual for regression",
    )
    add("--task", choices=TASKS, help="(default: that of the score)")
    add("--seed", type=int, default=0, help="of every random draw (default 0)")
    add("--calibration", metavar="FILE", help="evaluate every row under this earlier calibration")
    add("--calibration-fraction", type=float, default=0.5, metavar="X", help="(default 0.5)")
    add("--class-conditional", action="store_true", default=None, help="calibrate each class apart")
    add("--keep-top", action="store_true", help="put the top label in an empty set")
    add("--class-names", metavar="FILE", help="one name a line (default: the array `class_names`)")
    add(
        "--max-mb",
        type=float,
        default=DEFAULT_MAX_MB,
        metavar="X",
        help="the largest file, unpacked (default %(default)g)",
    )
    add = parser.add_argument_group("arrays").add_argument
    add("--preds", metavar="NAME", help="the outputs (default: logits or probs)")
    add("--inputs", choices=("logits", "probs"), help="what they are (default: by their name)")
    add("--target", metavar="NAME", default="labels", help="the truth (default: labels)")
    add("--target-type", choices=("labels", "votes", "distribution"), help="what it is")
    add("--ignore-index", type=int, metavar="N", help="the label of rows or votes to skip")
    add("--groups", metavar="NAME", help="each row's batch for the martingale (default: groups)")
    add = parser.add_argument_group("the martingale").add_argument
    add("--anytime-alpha", type=float, default=0.15, metavar="X", help="(default 0.15)")
    add("--strategy", choices=("product", "budget"), default="product", help="(default product)")
    add("--horizon", type=int, metavar="N", help="batches over which the budget is spread")
    add("--batch-size", type=int, default=256, metavar="N", help="without groups (default 256)")


def run(arguments: argparse.Namespace) -> int:
    arrays = Arrays(arguments.outputs, check_number("--max-mb", arguments.max_mb, 0))
    preds, inputs = arrays.outputs(arguments.preds, arguments.inputs)
    target = arrays[arguments.target]
    # Late, so that a mistake in the file is reported before torchmetrics has loaded.
    from lightning_econformal._evaluation.plan import make_plan
    from lightning_econformal._evaluation.saved import evaluate_arrays
    from lightning_econformal.metrics import Martingale

    given = None if arguments.calibration is None else Calibration.load(arguments.calibration)
    settings = _settings(arguments, inputs, given)
    plan = make_plan(
        settings,
        alpha=arguments.alpha,
        method=arguments.method,
        max_size=arguments.max_size,
        keep_top=arguments.keep_top,
        calibration_fraction=arguments.calibration_fraction,
        seed=arguments.seed,
        class_names=_class_names(arguments.class_names, arrays),
    )
    martingale = Martingale(
        arguments.anytime_alpha,
        arguments.strategy,
        arguments.horizon,
        score=settings.score if settings.regression else None,
        inputs=inputs,
        target_type=settings.target_type,
        ignore_index=settings.ignore_index,
        seed=arguments.seed,
    )
    if arguments.groups is not None or "groups" in arrays:
        groups = arrays[arguments.groups or "groups"]
    else:
        groups = np.arange(len(preds) if preds.ndim else 0) // check_whole(
            "--batch-size", arguments.batch_size, 1
        )
    report, calibration = evaluate_arrays(
        preds, target, plan, given=given, martingale=martingale, groups=groups
    )
    report.save(arguments.out, calibration)
    if report.diverged:
        raise NonFiniteError(f"{NON_FINITE} The report in {arguments.out} will fail any check.")
    print(f"{report}\n\nWrote {Path(arguments.out) / 'report.html'}")
    return 0


def _size(text: str) -> float | str | None:
    if text in ("none", "auto"):
        return None if text == "none" else text
    try:
        return int(text) if text.isdigit() else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number or `none`, but got {text!r}") from None


def _settings(
    arguments: argparse.Namespace, inputs: str, given: Calibration | None
) -> ScoreSettings:
    names = ("score", "task", "target_type", "ignore_index", "class_conditional")
    chosen: dict[str, Any] = {
        n: getattr(arguments, n) for n in names if getattr(arguments, n) is not None
    }
    chosen["inputs"] = inputs
    if given is None:
        return make_settings(**chosen)
    saved = {**vars(given._settings), "score": given.score.name, "task": given.score.task}
    for name, value in chosen.items():
        if value != saved[name]:
            raise InputError(
                f"{arguments.calibration} was made with {name}={saved[name]!r}, "
                f"which does not fit {name}={value!r} here."
            )
    return given._settings


def _class_names(path: str | None, arrays: Arrays) -> list[str] | None:
    if path is not None:
        lines = (line.strip() for line in read_text(path, _MAX_NAMES_BYTES).split("\n"))
        return [line for line in lines if line]
    return list(map(str, arrays["class_names"].ravel())) if "class_names" in arrays else None
