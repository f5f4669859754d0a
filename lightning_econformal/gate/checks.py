"""Choose the checks that the rules ask for, and share the false-alarm rate between them."""

import math
from collections.abc import Callable
from functools import partial

from lightning_econformal._errors import InputError
from lightning_econformal._storage.files import PathLike
from lightning_econformal.gate import verdicts
from lightning_econformal.gate.result import FAIL, UNSURE, GateResult, Verdict
from lightning_econformal.gate.rules import Rules
from lightning_econformal.gate.verdicts import Finding, Measure, at_most
from lightning_econformal.report.model import Report
from lightning_econformal.report.wording import number

Check = Callable[[float], Finding]

# As `verdicts.COVERAGE_RESOLUTION`. That of the size is a share of its ceiling.
_FIT_RESOLUTION = 0.5
_SIZE_RESOLUTION = 0.25
_ALPHA_TILDE_RESOLUTION = 0.05


def check(
    report: PathLike | Report,
    baseline: PathLike | Report | None = None,
    *,
    rules: PathLike | Rules | None = None,
) -> GateResult:
    """What `econformal check` does. Bad input raises `InputError`.

    Args:
        report: a report, or its folder.
        baseline: the same for the release to compare with.
        rules: `gate.Rules`, or a YAML file of them.
    """
    if not isinstance(rules, Rules):
        rules = Rules() if rules is None else Rules.load(rules)
    report = _read(report)
    baseline = None if baseline is None else _read(baseline)
    if baseline is not None:
        _check_comparable(report, baseline)
    rate = rules.false_alarm_rate
    if report.diverged:
        return GateResult(
            [Verdict("outputs", FAIL, "the model's outputs held NaN or infinity")], rate
        )
    if not report.evaluation_rows:
        return GateResult([Verdict("rows", UNSURE, "the report has no evaluation rows")], rate)
    checks = _own_checks(report, rules)
    if baseline is not None:
        checks |= _baseline_checks(report, baseline, rules)
    if not checks:
        raise InputError("The rules switch every check off.")
    level = rate / len(checks)  # Bonferroni
    return GateResult([Verdict(name, *run(level)) for name, run in checks.items()], rate)


def _read(report: PathLike | Report) -> Report:
    return report if isinstance(report, Report) else Report.load(report)


def _check_comparable(report: Report, baseline: Report) -> None:
    for name, value in vars(report.setup).items():
        if value != (other := getattr(baseline.setup, name)):
            raise InputError(
                f"The reports were made with different {name}: {value!r} here, and {other!r} in "
                "the baseline. Evaluate both in the same way."
            )
    if baseline.diverged or (baseline.evaluation_rows and math.isnan(baseline.coverage)):
        raise InputError("The baseline holds NaN, so nothing can be compared with it.")
    names = [r.classes.names for r in (report, baseline) if r.classes and r.classes.names]
    if len(names) == 2 and names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
        raise InputError("The reports have the same classes in a different order.")


def _size(report: Report, scale: float = 1) -> Measure:
    return Measure(report.set_size * scale, report.set_size_error * scale)


def _alpha_tilde(report: Report, shift: float = 0) -> Measure:
    error = report.fixed_size.alpha_tilde_error if report.fixed_size else math.nan
    return Measure(report.alpha_tilde + shift, error)


def _unless(thin: Finding | None, checks: dict[str, Check]) -> dict[str, Check]:
    return checks if thin is None else dict.fromkeys(checks, lambda _: thin)


def _own_checks(report: Report, rules: Rules) -> dict[str, Check]:
    exact: dict[str, Check] = {}
    checks: dict[str, Check] = {}
    if rules.coverage_tolerance is not None:
        exact["coverage"] = partial(
            verdicts.coverage, report, report.guarantee - rules.coverage_tolerance
        )
    if rules.min_coverage is not None:
        exact["coverage limit"] = partial(verdicts.coverage, report, rules.min_coverage)
    if rules.fit_tolerance is not None:
        fit, ceiling = (
            Measure(report.mean_e_value, report.mean_e_value_error),
            1 + rules.fit_tolerance,
        )
        checks["calibration fit"] = partial(
            at_most, fit, Measure(ceiling), " (mean e-value)", _FIT_RESOLUTION
        )
    if (size := rules.max_set_size) is not None:
        checks["set size limit"] = partial(
            at_most, _size(report), Measure(size), "", _SIZE_RESOLUTION * size
        )
    if rules.max_alpha_tilde is not None:
        if report.fixed_size is None:
            raise InputError("`max_alpha_tilde` needs a report that was made with a `max_size`.")
        limit = Measure(rules.max_alpha_tilde)
        checks["alpha~ limit"] = partial(
            at_most, _alpha_tilde(report), limit, "", _ALPHA_TILDE_RESOLUTION
        )
    if rules.min_class_coverage is not None:
        if report.classes is None:
            raise InputError("`min_class_coverage` needs a report on classification.")
        checks["class coverage limit"] = partial(
            verdicts.class_floor, report.classes, rules.min_class_coverage
        )
    return exact | _unless(verdicts.too_thin(report, "the report"), checks)


def _baseline_checks(report: Report, baseline: Report, rules: Rules) -> dict[str, Check]:
    if not baseline.evaluation_rows:
        return {"baseline": lambda _: (UNSURE, "the baseline has no evaluation rows")}
    checks: dict[str, Check] = {}
    if (tolerance := rules.set_size_tolerance) is not None:
        ceiling = _size(baseline, 1 + tolerance)
        origin = f" (the baseline's {number(baseline.set_size)} + {100 * tolerance:g}%)"
        checks["set size"] = partial(
            at_most, _size(report), ceiling, origin, _SIZE_RESOLUTION * ceiling.value
        )
    shapes = [
        r.fixed_size and (r.fixed_size.max_size, r.fixed_size.grid) for r in (report, baseline)
    ]
    if (tolerance := rules.alpha_tilde_tolerance) is not None and any(shapes):
        if shapes[0] != shapes[1]:
            raise InputError(
                f"The reports were made with different max_size or grid: {shapes[0]} here, and "
                f"{shapes[1]} in the baseline. Match them, or switch alpha_tilde_tolerance off."
            )
        origin = f" (the baseline's {number(baseline.alpha_tilde)} + {tolerance:g})"
        ceiling = _alpha_tilde(baseline, tolerance)
        checks["alpha~"] = partial(
            at_most, _alpha_tilde(report), ceiling, origin, _ALPHA_TILDE_RESOLUTION
        )
    if (
        (tolerance := rules.worst_class_tolerance) is not None
        and report.classes
        and baseline.classes
    ):
        checks["worst class"] = partial(
            verdicts.worst_class, report.classes, baseline.classes, tolerance
        )
    thin = verdicts.too_thin(report, "the report") or verdicts.too_thin(baseline, "the baseline")
    return _unless(thin, checks)
