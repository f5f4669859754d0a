"""Validate each module twice: as a new user would, and with an `extract` from its source."""

import logging
import math
import os
import sys
import tempfile
import warnings
from importlib.metadata import version

import torch

from compat import forecasting, vision, wrappers
from compat.changed_weights import check_changed_weights
from compat.harness import CASES
from compat.online import check_online
from lightning_econformal import EConformalCallback, EConformalWarning, InputError

__all__ = ["forecasting", "vision", "wrappers"]  # imported for the cases that they register


def report_of(case, **options):
    """The report or the refusal, and the library's warnings."""
    torch.manual_seed(0)
    run, extract = case.build()
    options = {key: extract if value is True else value for key, value in options.items()}
    callback = EConformalCallback(plot_every_n_epochs=0, **case.options, **options)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            callback = run(callback) or callback  # darts trains with a copy
        except InputError as error:
            return error, []
    return callback.report, [
        str(one.message) for one in caught if one.category is EConformalWarning
    ]


def figures(report):
    by_method = [value for one in report.methods for value in (one.coverage, one.set_size)]
    return [report.calibration_rows, report.evaluation_rows, report.quality.score.value, *by_method]


def outcome(case):
    expected, usual = report_of(case, extract=True, **case.told)
    if isinstance(expected, Exception):
        raise expected
    report, warned = report_of(case)
    if isinstance(report, Exception):
        return "refused", str(report)
    pairs = zip(figures(report), figures(expected), strict=True)
    same = all(math.isclose(own, other, rel_tol=2e-3) for own, other in pairs)
    extra = [text for text in warned if text not in usual]
    if same:
        verdict = "the same report, with a warning" if extra else "the same report"
        return verdict, " ".join([report.source, *extra])
    shown = f"{report.source} {figures(report)} {figures(expected)} {extra}"
    return "another report, with a warning" if extra else "SILENTLY WRONG", shown


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    chosen = [
        case
        for case in CASES
        if all(word in f"{case.package} {case.name}" for word in sys.argv[1:])
    ]
    rows, scratch = [], tempfile.TemporaryDirectory()
    os.chdir(scratch.name)  # some packages write into the working folder
    for case in chosen:
        verdict, detail = outcome(case)
        print(f"{case.package}, {case.name}: {verdict}\n    {detail}", file=sys.stderr)
        rows.append((f"{case.package} {version(case.package)}", case.name, verdict))
    print("| package | module | with no `extract` |\n|---|---|---|")
    print("\n".join(f"| {' | '.join(row)} |" for row in rows))
    online_is_right = check_online() if sys.argv[1:] in ([], ["online"]) else True
    all_are_refused = check_changed_weights() if sys.argv[1:] in ([], ["weights"]) else True
    is_wrong = any(verdict == "SILENTLY WRONG" for *_, verdict in rows)
    sys.exit(is_wrong or not online_is_right or not all_are_refused)
