"""The checks of a report against a baseline."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from functools import partial

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.methods import method_named
from lightning_econformal.gate import _verdicts
from lightning_econformal.gate._by_rows import OLD_FORMAT, ModelComparison
from lightning_econformal.gate._result import FAIL, NOT_MADE, PASS, UNSURE
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import Check, Figures, Finding, always, at_most
from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Estimate, Evidence
from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.wording import number, percent

_NEARLY_ALL = 0.98
_FAR_IN_SIZE = 1.75
_NO_STRATA = "a report lacks each stratum's accuracy or error, as those up to version 3 do"
_OTHER_METHOD = "the reports lead with different methods, and hold this figure only for their own"
_INFINITE = "has infinite intervals, as it will if it or a stratum has too few calibration rows"
_SHIFTED = "but the classes' shares differ from the baseline's, which could explain it"


def check_comparable(report: Results, baseline: Results) -> None:
    if baseline.failure is not None:
        raise InputError("The baseline's validation failed, so nothing can be compared with it.")
    if (report.online is None) != (baseline.online is None) and not report.diverged:
        raise InputError(
            "Only one of the reports is on rows in time order. Evaluate both in the same way."
        )
    own, other = (
        asdict(one.setup) | {"stratum_conditional": one.stratum_conditional}
        for one in (report, baseline)
    )
    if report.unit and baseline.unit:
        own["unit"] = report.unit
        other["unit"] = baseline.unit
    del own["method"]  # each report holds the figures of several
    method, is_same = (
        method_named(report.setup.method),
        report.setup.method == baseline.setup.method,
    )
    if is_same and method.has_levels:
        own["levels"] = report.levels
        other["levels"] = baseline.levels
    if is_same and method.has_confidence and not report.diverged:
        own["confidence"] = report.confidence
        other["confidence"] = baseline.confidence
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


def checks_of(model: ModelComparison, rules: Rules) -> dict[str, Check]:
    """Return the checks of the model, and then those of its sets."""
    new, old = model.new, model.old
    if not old.report.evaluation_rows:
        return {"baseline": always(UNSURE, "the baseline has no evaluation rows")}
    of_sets = (
        _size_checks(new, old, rules)
        | _level_checks(new, old, rules)
        | _part_checks(new, old, rules)
        | _accepted_checks(new.report, old.report, rules)
    )
    if model.differences.classes_shifted:
        of_sets = {name: partial(_excused, check) for name, check in of_sets.items()}
    thin = _verdicts.too_thin(new.report, "the report") or _verdicts.too_thin(
        old.report, "the baseline"
    )
    checks = model.checks(rules) | _verdicts.unless(thin, of_sets)
    for name in {"worst class", "worst column", "worst stratum"} & set(checks):
        checks[name] = partial(_worst_part, name, checks[name], model, rules)
    return checks


def _worst_part(
    name: str, of_coverage: Check, model: ModelComparison, rules: Rules, level: float
) -> Finding:
    """Join the tests of each part's own accuracy or error with the test of its coverage."""
    by_stratum = name == "worst stratum"
    own = (model.worst_stratum if by_stratum else model.worst_class)(rules, level)
    finding = of_coverage(level)
    if own is None:
        lacks_figures = by_stratum and model.strata is None and finding[0] == PASS
        return finding.changed(reason=f"{finding[1]}; {_NO_STRATA}") if lacks_figures else finding
    rule = "worst_stratum_tolerance" if by_stratum else "worst_class_tolerance"
    is_asked_for = rules.strict or getattr(rules, rule) != getattr(Rules, rule)
    # A better model has smaller sets, so a part that did not improve with it is covered less.
    parts = model.strata if by_stratum else model.classes
    index = finding.figures.part if finding.figures else None
    coverage_fails = finding[0] == FAIL and (is_asked_for or model.part_seems_worse(parts, index))
    if own[0] == FAIL:
        return own
    return finding if coverage_fails or (is_asked_for and own[0] == PASS) else own


def _excused(check: Check, level: float) -> Finding:
    finding = check(level)
    if finding.cause in (_verdicts.BEYOND_CHANCE, _verdicts.FAR_PAST):
        return Finding(UNSURE, f"{finding[1]}, {_SHIFTED}", figures=finding.figures)
    return finding


def _unless_too_noisy(check: Check, level: float) -> Finding:
    """Leave out a figure that is noisy by its nature, even under strict rules."""
    finding = check(level)
    return finding.changed(status=NOT_MADE) if finding.cause == _verdicts.TOO_NOISY else finding


def _size_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    checks: dict[str, Check] = {}
    if (tolerance := rules.set_size_tolerance) is not None:
        checks["set size"] = always(NOT_MADE, _OTHER_METHOD)
        if (then := _size_by_method_of(new, old)) is not None:
            checks["set size"] = _size_check(
                new, old, (new.size, then), tolerance, "set_size_tolerance"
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
            checks["classical set size"] = always(NOT_MADE, OLD_FORMAT)
        else:
            check = _size_check(new, old, sizes, tolerance, "classical_size_tolerance")
            checks["classical set size"] = partial(_unless_too_noisy, check)
    return checks


def _size_by_method_of(new: Evidence, old: Evidence) -> Estimate | None:
    """Return the baseline's set size by the new report's leading method, if it has one."""
    method = new.report.setup.method
    if method == old.report.setup.method:
        return old.size
    result = old.report.method(method)
    if result is None or (
        method_named(method).has_levels and new.report.levels != old.report.levels
    ):
        return None
    if method == "p" and old.report.precision is not None:
        return old.measure(result.set_size, old.report.precision.classical_size_error)
    # Only a report's leading method has a standard error, so the new one's stands in for it.
    rows = new.report.calibration_rows / max(old.report.calibration_rows, 1)
    return old.measure(result.set_size, new.report.set_size_error * math.sqrt(max(rows, 1)))


def _size_check(
    new: Evidence, old: Evidence, sizes: Sequence[Estimate], tolerance: float, rule: str
) -> Check:
    now, then = sizes
    setup = new.report.setup
    classes = setup.num_classes
    if min(now.value, then.value) >= _NEARLY_ALL * (classes or math.inf) and not math.isnan(
        now.value + then.value
    ):
        return lambda _: _saturated("sets hold everything", rule)
    if not classes and math.isinf(then.value) and math.isfinite(now.value):
        return always(UNSURE, f"the baseline {_INFINITE}")
    if not classes and math.isinf(now.value):
        return partial(_infinite, new.report, old.report)
    ceiling = Estimate(then.value * (1 + tolerance), then.error * (1 + tolerance))
    origin = f" (the baseline's {number(then.value)} + {100 * tolerance:g}%)"
    check = partial(at_most, now, ceiling, origin, _verdicts.SIZE_RESOLUTION * ceiling.value)
    is_classical = rule == "classical_size_tolerance" or method_named(setup.method).is_classical
    # Under class_conditional, a rare class is in every set or in few, as chance has it. The width
    # of one bound is its distance from the prediction, which a bias alone can make 0.
    can_be_far = (
        is_classical and not setup.class_conditional and not new.report.score_facts.is_one_sided
    )
    far = _FAR_IN_SIZE * ceiling.value if can_be_far else None
    of_sets = " of classical sets" if rule == "classical_size_tolerance" else ""
    subject = f"the mean {'set size' if classes else 'width'}{of_sets}"
    return _verdicts.described(
        check, Figures(subject, now.value, ceiling.value, then.value, far=far)
    )


def _infinite(new: Results, old: Results, level: float) -> Finding:
    """Fail infinite intervals, unless a small stratum may have lost its few rows by chance."""
    reason = f"the report {_INFINITE}"
    now, then = (
        dict(zip(one.strata.names, one.strata.calibration_rows or (), strict=False))
        if one.strata
        else {}
        for one in (new, old)
    )
    sizes = dict(zip(new.strata.names, new.strata.set_sizes, strict=True)) if new.strata else {}
    infinite = [name for name in now if math.isinf(sizes[name])]
    losses = [(then.get(name, 0) - now[name], then.get(name, 0) + now[name]) for name in infinite]
    p_values = [_statistics.normal_p_value(loss, math.sqrt(both)) for loss, both in losses]
    if p_values and min(p_values) * len(now) > level:
        return Finding(UNSURE, f"{reason}, and the baseline's stratum had about as few")
    return Finding(FAIL, reason)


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
    ceiling = Estimate(old.alpha_tilde.value + tolerance, old.alpha_tilde.error)
    check = partial(at_most, new.alpha_tilde, ceiling, origin, _verdicts.ALPHA_TILDE_RESOLUTION)
    figures = Figures(
        "the mean alpha~", new.alpha_tilde.value, ceiling.value, old.alpha_tilde.value
    )
    return {"alpha~": partial(_unless_too_noisy, _verdicts.described(check, figures))}


def _accepted_checks(new: Results, old: Results, rules: Rules) -> dict[str, Check]:
    now, then = new.accepted, old.accepted
    if (tolerance := rules.accepted_tolerance) is None or (now is None and then is None):
        return {}
    if now is None or then is None:
        return {"accepted": always(NOT_MADE, "only one of the reports was made with max_error")}
    if now.error_by != then.error_by:
        raise InputError(
            f"The reports were made with different error_by: {now.error_by!r} here, and "
            f"{then.error_by!r} in the baseline. Match them, or switch accepted_tolerance off."
        )
    if (now.max_error, now.confidence) != (then.max_error, then.confidence):
        raise InputError(
            f"The reports were made with different max_error or confidence: {now.max_error:g} and "
            f"{now.confidence:g} here, and {then.max_error:g} and {then.confidence:g} in the "
            "baseline. Match them, or switch accepted_tolerance off."
        )
    share = Estimate(now.share, now.share_error)
    floor = Estimate(then.share - tolerance, then.share_error)
    origin = f" (the baseline's {percent(then.share)} - {tolerance:g})"
    check = partial(_verdicts.share_at_least, share, floor, origin)
    figures = Figures("the share accepted", now.share, floor.value, then.share, True, True)
    return {"accepted": _verdicts.described(check, figures)}


def _part_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    checks: dict[str, Check] = {}
    classes = new.report.setup.num_classes
    new_classes, old_classes = new.classes_across_fits, old.classes_across_fits
    if (tolerance := rules.worst_class_tolerance) is not None and new_classes and old_classes:
        noun = "class" if classes else "column"
        checks[f"worst {noun}"] = partial(
            _verdicts.worst_part, noun, new_classes, old_classes, tolerance
        )
        if classes and min(new.size.value, old.size.value) >= _NEARLY_ALL * classes:
            checks["worst class"] = lambda _: _saturated(
                "sets hold everything", "worst_class_tolerance"
            )
    if (tolerance := rules.worst_stratum_tolerance) is not None and (new.strata or old.strata):
        checks["worst stratum"] = always(NOT_MADE, "only one of the reports has strata")
        if new.strata and old.strata:
            then = _verdicts.in_order_of(new.strata, old.strata)
            checks["worst stratum"] = partial(
                _verdicts.worst_part, "stratum", new.strata, then, tolerance
            )
    if new.report.setup.method != old.report.setup.method:
        return dict.fromkeys(checks, always(NOT_MADE, _OTHER_METHOD))
    return checks
