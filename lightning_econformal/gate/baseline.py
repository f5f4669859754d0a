"""The checks of a report against a baseline."""

import math
from dataclasses import asdict
from functools import partial

from lightning_econformal._errors import InputError
from lightning_econformal.gate import verdicts
from lightning_econformal.gate.differences import Differences
from lightning_econformal.gate.evidence import Evidence, Measure
from lightning_econformal.gate.result import FAIL, NOT_MADE, UNSURE
from lightning_econformal.gate.rules import Rules
from lightning_econformal.gate.verdicts import Check, Finding, always, at_most
from lightning_econformal.report._task_words import words_of
from lightning_econformal.report.fields import Results
from lightning_econformal.report.wording import number, percent

# A better model need not have a lower mean of these scores.
_UNORDERED_SCORES = ("aps", "raps", "normalized_residual")
_NEARLY_ALL = 0.98
_OLD_FORMAT = "a version 1 report does not hold this figure; evaluate that model again"
_OTHER_METHOD = "the reports lead with different methods, and hold this figure only for their own"
_INFINITE = "has infinite intervals, as it will if it or a stratum has too few calibration rows"
_SHIFTED = "but the classes' shares differ from the baseline's, which could explain it"


def check_comparable(report: Results, baseline: Results) -> None:
    if baseline.failure is not None:
        raise InputError("The baseline's validation failed, so nothing can be compared with it.")
    own, other = (
        asdict(one.setup) | {"stratum_conditional": one.stratum_conditional}
        for one in (report, baseline)
    )
    if report.unit and baseline.unit:
        own["unit"] = report.unit
        other["unit"] = baseline.unit
    del own["method"]  # each report holds the figures of several
    if report.setup.method == baseline.setup.method == "tight_e":
        own["levels"] = report.levels
        other["levels"] = baseline.levels
    if not report.setup.num_classes:
        own["columns"], other["columns"] = (
            len(r.classes.rows) if r.classes else 1 for r in (report, baseline)
        )
    for name, value in own.items():
        if value != other[name] and (
            name != "columns" or (report.evaluation_rows and baseline.evaluation_rows)
        ):
            raise InputError(
                f"The reports were made with different {name}: {value!r} here, and {other[name]!r} "
                "in the baseline. Evaluate both in the same way."
            )
    if baseline.diverged or (baseline.evaluation_rows and math.isnan(baseline.coverage)):
        raise InputError("The baseline holds NaN, so nothing can be compared with it.")
    names = [r.classes.names for r in (report, baseline) if r.classes and r.classes.names]
    if len(names) == 2 and names[0] != names[1] and sorted(names[0]) == sorted(names[1]):
        raise InputError("The reports have the same classes in a different order.")


def baseline_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    if not old.report.evaluation_rows:
        return {"baseline": always(UNSURE, "the baseline has no evaluation rows")}
    differences = Differences(new, old)
    of_sets = (
        _size_checks(new, old, rules)
        | _level_checks(new, old, rules)
        | _part_checks(new, old, rules)
        | _accepted_checks(new.report, old.report, rules)
    )
    if differences.classes_shifted:
        of_sets = {name: partial(_excused, check) for name, check in of_sets.items()}
    thin = verdicts.too_thin(new.report, "the report") or verdicts.too_thin(
        old.report, "the baseline"
    )
    of_model = _model_checks(new.report, old.report, differences, rules)
    return of_model | verdicts.unless(thin, of_sets)


def _excused(check: Check, level: float) -> Finding:
    finding = check(level)
    if finding.cause == verdicts.BEYOND_CHANCE:
        return Finding(UNSURE, f"{finding[1]}, {_SHIFTED}")
    return finding


def _unless_too_noisy(check: Check, level: float) -> Finding:
    """Leave out a figure that is noisy by its nature, even under strict rules."""
    finding = check(level)
    return Finding(NOT_MADE, finding[1]) if finding.cause == verdicts.TOO_NOISY else finding


def _size_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    checks: dict[str, Check] = {}
    classes = new.report.setup.num_classes
    if (tolerance := rules.set_size_tolerance) is not None:
        checks["set size"] = always(NOT_MADE, _OTHER_METHOD)
        if (then := _size_by_method_of(new, old)) is not None:
            checks["set size"] = _size_check(
                new.size, then, tolerance, classes, "set_size_tolerance"
            )
    if (tolerance := rules.classical_size_tolerance) is not None and new.report.setup.method != "p":
        sides = [(side, side.report.method("p"), side.report.precision) for side in (new, old)]
        errors = [precision.classical_size_error for *_, precision in sides if precision]
        sizes = [
            side.measure(
                result.set_size, precision.classical_size_error if precision else errors[0]
            )
            for side, result, precision in sides
            if result is not None and errors
        ]
        if len(sizes) < 2:
            checks["classical set size"] = always(NOT_MADE, _OLD_FORMAT)
        else:
            check = _size_check(sizes[0], sizes[1], tolerance, classes, "classical_size_tolerance")
            checks["classical set size"] = partial(_unless_too_noisy, check)
    return checks


def _size_by_method_of(new: Evidence, old: Evidence) -> Measure | None:
    """Return the baseline's set size by the new report's leading method, if it has one."""
    method = new.report.setup.method
    if method == old.report.setup.method:
        return old.size
    result = old.report.method(method)
    if result is None or (method == "tight_e" and new.report.levels != old.report.levels):
        return None
    if method == "p" and old.report.precision is not None:
        return old.measure(result.set_size, old.report.precision.classical_size_error)
    # Only a report's leading method has a standard error, so the new one's stands in for it.
    rows = new.report.calibration_rows / max(old.report.calibration_rows, 1)
    return old.measure(result.set_size, new.report.set_size_error * math.sqrt(max(rows, 1)))


def _size_check(now: Measure, then: Measure, tolerance: float, classes: int, rule: str) -> Check:
    if min(now.value, then.value) >= _NEARLY_ALL * (classes or math.inf) and not math.isnan(
        now.value + then.value
    ):
        return lambda _: _saturated("sets hold everything", rule)
    if not classes and math.isinf(then.value) and math.isfinite(now.value):
        return always(UNSURE, f"the baseline {_INFINITE}")
    if not classes and math.isinf(now.value):
        return always(FAIL, f"the report {_INFINITE}")
    ceiling = Measure(then.value * (1 + tolerance), then.error * (1 + tolerance))
    origin = f" (the baseline's {number(then.value)} + {100 * tolerance:g}%)"
    return partial(at_most, now, ceiling, origin, verdicts.SIZE_RESOLUTION * ceiling.value)


def _saturated(what: str, rule: str) -> Finding:
    return Finding(
        UNSURE,
        f"both models' {what}, which is too little to tell; use another method, or set "
        f"{rule} to off",
    )


def _level_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    report = new.report
    fixed = (new.report.fixed_size, old.report.fixed_size)
    shapes = [one and (one.max_size, one.grid) for one in fixed]
    if (tolerance := rules.alpha_tilde_tolerance) is None or not any(shapes):
        return {}
    if fixed[0] and fixed[1] and fixed[0].method != fixed[1].method:
        return {"alpha~": always(NOT_MADE, _OTHER_METHOD)}
    if shapes[0] != shapes[1] or fixed[0] is None or fixed[1] is None:
        raise InputError(
            f"The reports were made with different max_size or grid: {shapes[0]} here, and "
            f"{shapes[1]} in the baseline. Match them, or switch alpha_tilde_tolerance off."
        )
    if 0 < report.setup.num_classes <= fixed[0].max_size:
        return {"alpha~": always(NOT_MADE, "sets of max_size hold every label")}
    if fixed[0].no_guarantee >= _NEARLY_ALL <= fixed[1].no_guarantee:
        return {"alpha~": lambda _: _saturated("alpha~ guarantee nothing", "alpha_tilde_tolerance")}
    origin = f" (the baseline's {number(old.alpha_tilde.value)} + {tolerance:g})"
    ceiling = Measure(old.alpha_tilde.value + tolerance, old.alpha_tilde.error)
    check = partial(at_most, new.alpha_tilde, ceiling, origin, verdicts.ALPHA_TILDE_RESOLUTION)
    return {"alpha~": partial(_unless_too_noisy, check)}


def _accepted_checks(new: Results, old: Results, rules: Rules) -> dict[str, Check]:
    now, then = new.accepted, old.accepted
    if (tolerance := rules.accepted_tolerance) is None or (now is None and then is None):
        return {}
    if now is None or then is None:
        return {"accepted": always(NOT_MADE, "only one of the reports was made with max_error")}
    if (now.max_error, now.confidence) != (then.max_error, then.confidence):
        raise InputError(
            f"The reports were made with different max_error or confidence: {now.max_error:g} and "
            f"{now.confidence:g} here, and {then.max_error:g} and {then.confidence:g} in the "
            "baseline. Match them, or switch accepted_tolerance off."
        )
    share = Measure(now.share, now.share_error)
    floor = Measure(then.share - tolerance, then.share_error)
    origin = f" (the baseline's {percent(then.share)} - {tolerance:g})"
    return {"accepted": partial(verdicts.share_at_least, share, floor, origin)}


def _part_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    checks: dict[str, Check] = {}
    classes = new.report.setup.num_classes
    if (tolerance := rules.worst_class_tolerance) is not None and new.classes and old.classes:
        noun = "class" if classes else "column"
        checks[f"worst {noun}"] = partial(
            verdicts.worst_part, noun, new.classes, old.classes, tolerance
        )
        if classes and min(new.size.value, old.size.value) >= _NEARLY_ALL * classes:
            checks["worst class"] = lambda _: _saturated(
                "sets hold everything", "worst_class_tolerance"
            )
    if (tolerance := rules.worst_stratum_tolerance) is not None and (new.strata or old.strata):
        checks["worst stratum"] = always(NOT_MADE, "only one of the reports has strata")
        if new.strata and old.strata:
            then = verdicts.in_order_of(new.strata, old.strata)
            checks["worst stratum"] = partial(
                verdicts.worst_part, "stratum", new.strata, then, tolerance
            )
    if new.report.setup.method != old.report.setup.method:
        return dict.fromkeys(checks, always(NOT_MADE, _OTHER_METHOD))
    return checks


def _model_checks(
    new: Results, old: Results, differences: Differences, rules: Rules
) -> dict[str, Check]:
    """Return the checks of the model itself, whose faults full sets cannot hide."""
    checks: dict[str, Check] = {}
    if not words_of(new).has_classes:
        if rules.error_tolerance is not None:
            checks["error"] = partial(_grown, differences, "fit", rules.error_tolerance)
    elif rules.accuracy_tolerance is not None:
        checks["accuracy"] = partial(_accuracy, differences, rules.accuracy_tolerance)
    if rules.score_tolerance is not None and new.setup.score != "absolute_residual":
        check = partial(_grown, differences, "score", rules.score_tolerance)
        checks["mean score"] = partial(_unless_too_noisy, check)
        if new.setup.score.partition("(")[0] in _UNORDERED_SCORES or "side=" in new.setup.score:
            reason = f"a better model need not have a lower mean of {new.setup.score}"
            checks["mean score"] = always(NOT_MADE, reason)
    if new.quality is None or old.quality is None:
        return dict.fromkeys(checks, always(NOT_MADE, _OLD_FORMAT))
    return verdicts.unless(verdicts.too_few_evaluated(new, old), checks)


def _accuracy(differences: Differences, tolerance: float, level: float) -> Finding:
    now, then, error, test = differences.of("fit", 1)
    comparison = (
        f"{now:.2%} against a floor of {then - tolerance:.2%} (the baseline's {then:.2%} - "
        f"{tolerance:g}; {test})"
    )
    return verdicts.by_normal_test(
        comparison, then - tolerance - now, error, verdicts.COVERAGE_RESOLUTION, level
    )


def _grown(differences: Differences, name: str, tolerance: float, level: float) -> Finding:
    scale = 1 + math.copysign(tolerance, differences.of(name, 1)[1])
    now, then, error, test = differences.of(name, scale)
    origin = f" (the baseline's {number(then)} + {100 * tolerance:g}%; {test})"
    ceiling = Measure(then * scale)
    return at_most(
        Measure(now, error), ceiling, origin, verdicts.SIZE_RESOLUTION * abs(ceiling.value), level
    )
