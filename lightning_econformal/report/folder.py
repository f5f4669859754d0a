"""The report folder on disk."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING

from lightning_econformal._errors import InputError
from lightning_econformal._storage.files import (
    MIB,
    PathLike,
    check_format,
    read_limited,
    write_atomically,
)
from lightning_econformal.report.codec import decode, encode
from lightning_econformal.report.model import Report

if TYPE_CHECKING:
    from lightning_econformal.calibration import Calibration

_FORMAT, _VERSION = "report", 1
_MAX_BYTES = 64 * MIB


def write_folder(report: Report, dirpath: PathLike, calibration: "Calibration | None") -> None:
    from lightning_econformal.report.page import report_html

    folder, page = Path(dirpath), report_html(report)
    document = {"format": _FORMAT, "version": _VERSION, **encode(report)}
    text = json.dumps(document, allow_nan=False, indent=1)
    if calibration is not None:
        calibration.save(folder / "calibration.safetensors")
    write_atomically(folder / "report.html", page)
    write_atomically(folder / "report.json", text + "\n")


def read_report(path: PathLike) -> Report:
    file = Path(path) if Path(path).is_file() else Path(path) / "report.json"
    content = read_limited(file, _MAX_BYTES)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{file} is truncated, or is not JSON ({error}).") from error
    check_format(document, _FORMAT, _VERSION, file)
    del document["format"], document["version"]
    try:
        report: Report = decode(Report, document, "report")
        _check_ranges(report)
    except InputError as error:
        raise InputError(f"{file} is damaged: {error}.") from error
    return report


def _check_ranges(report: Report) -> None:
    """Refuse numbers that no evaluation gives. NaN is left for the gate to fail."""
    if not report.methods or not 0 < report.setup.alpha < 1 or not 0 <= report.guarantee <= 1:
        raise InputError("it needs a method, with a level and a guarantee between 0 and 1")
    fixed, classes = report.fixed_size, report.classes
    bounded = {
        "calibration_rows": (report.calibration_rows, math.inf),
        "evaluation_rows": (report.evaluation_rows, math.inf),
        "coverage": (report.coverage, 1.001),
        "set_size": (report.set_size, math.inf),
        "set_size_error": (report.set_size_error, math.inf),
        "mean_e_value": (report.mean_e_value, math.inf),
        "mean_e_value_error": (report.mean_e_value_error, math.inf),
        "alpha_tilde": (report.alpha_tilde, math.inf),
        "alpha_tilde_error": (fixed.alpha_tilde_error if fixed else 0, math.inf),
    }
    for name, (value, most) in bounded.items():
        if value < 0 or value > most:
            raise InputError(f"its {name} is {value}")
    if classes is not None:
        columns = (
            classes.rows,
            classes.covered,
            classes.calibration_error,
            classes.names or classes.rows,
        )
        if {len(column) for column in columns} != {report.setup.num_classes}:
            raise InputError("its lists by class do not have num_classes entries")
        counts = zip(classes.covered, classes.rows, classes.calibration_error, strict=True)
        if not all(0 <= hits <= rows < math.inf and error >= 0 for hits, rows, error in counts):
            raise InputError("its counts by class are impossible")
