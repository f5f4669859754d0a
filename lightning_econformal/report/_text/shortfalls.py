"""Tell coverage that is short by chance from coverage that is really short, and warn of that."""

from typing import NamedTuple

from lightning_econformal.report import _statistics
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._fields import ClassResults, Results
from lightning_econformal.report._statistics import FALSE_WARNING_RATE
from lightning_econformal.report._text import accepting
from lightning_econformal.report._text.agreement import disputed_warning
from lightning_econformal.report._text.numbers import percent, printable, promised
from lightning_econformal.report._text.task_words import words_of

_PARTS_NAMED = 3
# With fewer than this many times the rows that α needs, a class's own threshold is far too high.
_ENOUGH_FOR_A_CLASS = 3
_PLURALS = {"class": "classes", "stratum": "strata"}
_DRIFT = (
    "The drift alarm fired: these rows differ from those that calibrated, so do not rely on the "
    "guarantee."
)
_CALIBRATE_AGAIN = "These rows probably differ from those that calibrated, so calibrate again."


class Shortfalls(NamedTuple):
    """What is covered less than the guarantee, beyond chance. The lists hold the worst first."""

    overall: bool
    classes: list[int]
    strata: list[int]


def find_shortfalls(report: Results) -> Shortfalls:
    if report.diverged or not report.evaluation_rows or report.online is not None:
        return Shortfalls(False, [], [])
    evidence, floor = Evidence(report), report.nominal_coverage
    rows, calibration_rows = evidence.coverage_rows
    is_short = report.coverage < floor and report.claim.holds_overall
    if is_short:
        chance = _statistics.coverage_p_value(report.coverage * rows, rows, calibration_rows, floor)
        is_short = chance < FALSE_WARNING_RATE
    return Shortfalls(is_short, _short(evidence.classes, floor), _short(evidence.strata, floor))


def _short(parts: ClassResults | None, floor: float) -> list[int]:
    if parts is None:
        return []
    present = parts.worst_first()
    return [
        index
        for index in present
        if parts.coverage(index) < floor
        and _statistics.class_floor_p_value(
            parts.covered[index], parts.rows[index], parts.calibration_error[index], floor
        )
        < FALSE_WARNING_RATE / len(present)
    ]


def chance_sentence(report: Results, found: Shortfalls) -> str | None:
    """Return a sentence if the coverage is under its guarantee by no more than chance."""
    is_under = report.evaluation_rows and report.coverage < report.nominal_coverage
    if not is_under or found.overall or not report.claim.holds_overall or report.online is not None:
        return None
    scatter = 200 * _statistics.coverage_error(
        *Evidence(report).coverage_rows, report.nominal_coverage
    )
    return (
        f"The gap to {promised(report.nominal_coverage)} is within chance: with this many "
        f"examples, the observed coverage scatters by about {scatter:.2g} points either way."
    )


def other_methods_sentence(report: Results) -> str | None:
    """Return whether chance explains it, if one of the other methods is under its guarantee."""
    under = [one for one in report.methods[1:] if one.coverage < one.guarantee]
    if not under or not report.claim.holds_overall:
        return None
    lowest, evidence = min(under, key=lambda one: one.coverage), Evidence(report)
    rows = max(round(report.effective_rows(report.methods.index(lowest)) / evidence.positions), 1)
    chance = _statistics.coverage_p_value(
        lowest.coverage * rows, rows, evidence.coverage_rows[1], lowest.guarantee
    )
    verdict = "beyond" if chance < FALSE_WARNING_RATE else "within"
    return (
        f"The gap between {promised(lowest.guarantee)} and the {percent(lowest.coverage)} of "
        f"method {printable(lowest.method)} is {verdict} chance."
    )


def warnings_of(report: Results, found: Shortfalls) -> list[str]:
    """Return the warnings that follow from the report's figures, each with its remedy."""
    warnings = [_DRIFT] if report.drift and report.drift.fired_at else []
    if found.overall:
        warnings.append(
            f"The coverage of {percent(report.coverage)} is under "
            f"{promised(report.nominal_coverage)} beyond chance. {_CALIBRATE_AGAIN}"
        )
    words = words_of(report)
    if found.classes and report.classes:
        named = [(report.classes.name(i), report.classes.coverage(i)) for i in found.classes]
        warnings.append(_parts_warning(report, words.column, named, _for_classes(report)))
    if found.strata and report.strata:
        named = [(report.strata.names[i], report.strata.coverage(i)) for i in found.strata]
        remedy = _CALIBRATE_AGAIN if report.stratum_conditional else _for_each(report, "stratum")
        warnings.append(_parts_warning(report, "stratum", named, remedy))
    if disputed := disputed_warning(report):
        warnings.append(disputed)
    return warnings + accepting.warnings_of(report)


def _for_each(report: Results, kind: str) -> str:
    gain = "threshold" if report.claim.is_void else "guarantee"
    return f"For a {gain} in each {kind}, pass {kind}_conditional=True."


def _for_classes(report: Results) -> str:
    setup = report.setup
    if setup.class_conditional or not words_of(report).has_classes:
        return _CALIBRATE_AGAIN
    if should_even_out(report):
        return (
            "Some classes have too few rows to be calibrated on their own, so pass "
            "even_coverage=True. The overall coverage stays guaranteed, and each class's is only "
            "observed."
        )
    remedy = _for_each(report, "class")
    if setup.even_coverage:
        remedy += " Leave even_coverage out."
        if _has_rare_classes(report):
            remedy += (
                " Some classes have too few rows for that, so label more or expect large sets."
            )
    return remedy


def should_even_out(report: Results) -> bool:
    """Return whether `even_coverage` would serve the classes better than `class_conditional`."""
    setup = report.setup
    has_one_label = setup.target_type == "labels" and not words_of(report).is_recall
    return has_one_label and not setup.even_coverage and _has_rare_classes(report)


def _has_rare_classes(report: Results) -> bool:
    if report.classes is None:
        return False
    calibrating = report.calibration_rows + report.fitting_rows
    rarest = min(report.classes.rows) * calibrating / report.evaluation_rows
    return rarest < _ENOUGH_FOR_A_CLASS * report.rows_needed(report.setup.method)


def _parts_warning(report: Results, kind: str, named: list[tuple[str, float]], remedy: str) -> str:
    listed = ", ".join(
        f"'{printable(name)}' ({percent(coverage)})" for name, coverage in named[:_PARTS_NAMED]
    )
    more = f" and {len(named) - _PARTS_NAMED:,} more" if len(named) > _PARTS_NAMED else ""
    plural = _PLURALS.get(kind, f"{kind}s")
    subject = f"One {kind} is" if len(named) == 1 else f"{len(named):,} {plural} are"
    return (
        f"{subject} covered under {promised(report.nominal_coverage)} beyond chance: "
        f"{listed}{more}. {remedy}"
    )
