"""Load what `econformal apply` makes sets with: thresholds if there are any, or a calibration."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from lightning_econformal._core.claims import Claim
from lightning_econformal._core.errors import InputError
from lightning_econformal._storage import files
from lightning_econformal.calibration import Calibration
from lightning_econformal.report import Report
from lightning_econformal.report._fields import SourceColumns
from lightning_econformal.report._json import REPORT_FILE
from lightning_econformal.serving._thresholds import THRESHOLDS_FILE, Thresholds

Call = Callable[..., NDArray[Any]]
FixedSizeCall = Callable[[NDArray[Any], Any], Sequence[NDArray[Any]]]


class Served(NamedTuple):
    """Each call takes outputs and strata, and `predict` weights. `choices` names α and method.

    `fixed_size` is the size and the method of `predict_fixed_size`, if the source has a size.
    """

    predict: Call
    accept: Call | None
    choices: str
    num_classes: int
    columns: int
    class_names: list[str] | None
    inputs: str
    score: str
    strata: list[int] | None
    claim: Claim
    predict_fixed_size: FixedSizeCall
    fixed_size: tuple[float, str] | None
    has_row_weights: bool
    remembered: SourceColumns | None = None


def load_served(source: str, alpha: float | None, method: str | None, score: str | None) -> Served:
    is_as_reported = alpha is None and method is None
    if files.is_folder(source):
        has_report = files.is_file(files.inside(source, REPORT_FILE))
        report = Report.load(source) if has_report else None
        served = _from_folder(source, report, alpha, method, score)
        return served._replace(remembered=report.columns if report else None)
    files.check_is_file(source)
    if files.suffix_of(source) != ".json":
        return _of_calibration(Calibration.load(source, score=score), alpha, method)
    if not is_as_reported:
        raise InputError(
            "A thresholds file holds one α and method. Give its report folder instead."
        )
    return _of_thresholds(Thresholds.load(source))


def _from_folder(
    folder: str, report: Report | None, alpha: float | None, method: str | None, score: str | None
) -> Served:
    thresholds = files.inside(folder, THRESHOLDS_FILE)
    if alpha is None and method is None and files.is_file(thresholds):
        return _of_thresholds(Thresholds.load(thresholds))
    # Without a sound report, a calibration in the folder is that of some earlier epoch.
    report = report or Report.load(files.inside(folder, REPORT_FILE))  # to say that it is missing
    if report.diverged:
        raise InputError(f"The report in {folder} is of a failed validation, so it has no sets.")
    if report.online is not None:
        raise InputError(
            "Online intervals depend on the truths so far. Run `econformal evaluate --delay` with "
            "--calibration, or serve an OnlinePredictor."
        )
    calibration = Calibration.load(files.inside(folder, "calibration.safetensors"), score=score)
    # Up to version 4, only the report knew what was wrong with the calibration rows.
    if report.claim.is_void:
        calibration.rules = calibration.rules.weakened_by(report.claim.reasons)
    level = report.setup.alpha if alpha is None else alpha
    return _of_calibration(calibration, level, method or report.setup.method)


def _of_thresholds(thresholds: Thresholds) -> Served:
    rule = thresholds.rule
    fixed = rule.fixed_size
    return Served(
        lambda outputs, strata, weights: thresholds.predict(
            outputs, strata=strata, weights=weights
        ),
        (lambda outputs, strata: thresholds.accept(outputs, strata=strata))
        if rule.max_error
        else None,
        f"alpha = {rule.alpha:g} by method {rule.method}",
        rule.num_classes,
        len(rule.thresholds[0]),
        rule.class_names,
        rule.inputs,
        rule.score,
        None if rule.strata is None else list(map(int, rule.strata)),
        thresholds.claim,
        lambda outputs, strata: thresholds.predict_fixed_size(outputs, strata=strata),
        (fixed.max_size, fixed.method) if fixed and fixed.max_size else None,
        rule.row_weights is not None,
    )


def _of_calibration(calibration: Calibration, alpha: float | None, method: str | None) -> Served:
    reported = calibration.reported
    level = (reported.alpha if reported else 0.1) if alpha is None else alpha
    chosen = method or (reported.method if reported else "e")
    keep_top = bool(reported and reported.keep_top)

    def predict(outputs: NDArray[Any], strata: Any, weights: Any) -> NDArray[Any]:
        options = {"strata": strata, "weights": weights, "keep_top": keep_top}
        return calibration.predict(outputs, level, chosen, **options).numpy()

    def accept(outputs: NDArray[Any], strata: Any) -> NDArray[Any]:
        return calibration.accept(outputs, strata=strata).numpy()

    size = reported.max_size if reported else calibration.rules.tight.max_size
    usual = calibration.rules.settings.task_rules.fixed_size_method
    fixed_method = reported.fixed_size_method if reported else usual(chosen)

    def predict_fixed_size(outputs: NDArray[Any], strata: Any) -> list[NDArray[Any]]:
        assert size is not None
        found = calibration.predict_fixed_size(
            outputs,
            size,
            fixed_method,
            strata=strata,
            grid=reported.grid if reported else None,
            keep_top=keep_top,
        )
        return [values.numpy() for values in found]

    strata = calibration.summary.strata
    return Served(
        predict,
        accept if calibration.max_error else None,
        f"alpha = {level:g} by method {chosen}",
        calibration.num_classes,
        calibration.summary.columns,
        calibration.class_names,
        calibration.inputs,
        calibration.score.name,
        None if strata is None else strata.tolist(),
        calibration.claim.for_method(chosen),
        predict_fixed_size,
        None if size is None else (size, fixed_method),
        calibration.rules.has_row_weights,
    )
