"""What a report says, in words and rows that the table and the page share."""

import math
from typing import NamedTuple

from lightning_econformal._core.claims import GUARANTEED
from lightning_econformal._core.methods import FIXED_SIZE_METHODS, METHODS
from lightning_econformal.report._fields import AnytimeResults, DriftResults, Results, ShownRow
from lightning_econformal.report._text import terms
from lightning_econformal.report._text.accepting import accepted_sentence
from lightning_econformal.report._text.advice import advice, advice_on_sets, has_bounded_score
from lightning_econformal.report._text.answer import next_steps, observed_sentence
from lightning_econformal.report._text.guarantees import (
    anytime_promise,
    cells_word,
    examples_word,
    guarantee_sentence,
    miss_sentence,
    standing,
)
from lightning_econformal.report._text.numbers import (
    coverage_interval,
    number,
    percent,
    printable,
    promised,
)
from lightning_econformal.report._text.task_words import words_of

__all__ = [
    "accepted_sentence",
    "advice",
    "advice_on_sets",
    "coverage_interval",
    "guarantee_sentence",
    "miss_sentence",
    "next_steps",
    "number",
    "observed_sentence",
    "percent",
    "printable",
    "promised",
]

METHOD_NAMES = {name: method.title for name, method in METHODS.items()}
OVER_COVERAGE = (
    "E-sets here are larger than classical sets. That is the price of a bound on the misses "
    "that still holds when alpha is chosen after seeing the data."
)
_SHOWN_TITLES = {"miss": "confident miss", "largest": "largest", "typical": "typical"}


class Fact(NamedTuple):
    """One number of a report. `standing` says if it is guaranteed, approximate or observed."""

    name: str
    value: str
    standing: str


def size_name(report: Results) -> str:
    return words_of(report).size


def fit_name(report: Results) -> str:
    return words_of(report).quality


def lead_term(report: Results) -> str | None:
    """Return the line that explains the guarantee's condition, if it has one."""
    return None if report.claim.is_void or report.online else terms.EXCHANGEABLE


def title(report: Results) -> str:
    setup = report.setup
    epoch = "" if report.epoch is None else f", epoch {report.epoch}"
    choices = f"alpha = {setup.alpha:g}, method {setup.method}, score {setup.score}"
    checkpoint = "" if report.checkpoint is None else f", checkpoint {printable(report.checkpoint)}"
    return f"{report.stage}{epoch}: {choices}{checkpoint}"


def method_rows(report: Results) -> list[list[str]]:
    """Return the methods side by side, under a header row."""
    shapes = {"empty": 0, "single": 1, "full": -1} if words_of(report).has_classes else {}
    claim = report.claim.for_method(report.setup.method)
    promise = "promised" if claim.is_void else claim.standing
    if claim.reasons == ["unconfirmed"]:
        promise = "guaranteed (unconfirmed)"
    rows = [["method", promise, "observed", "95% interval", f"mean {size_name(report)}", *shapes]]
    scope = f" in each {cells_word(report)}" if not claim.holds_overall else ""
    for index, result in enumerate(report.methods):
        bound = ">=" if standing(report, result.method) == "guaranteed" else "about"
        rows.append(
            [
                METHOD_NAMES.get(result.method, printable(result.method)),
                "nothing" if claim.is_void else f"{bound} {promised(result.guarantee)}{scope}",
                percent(result.coverage),
                coverage_interval(result.coverage, report.effective_rows(index)),
                number(result.set_size),
                *(percent(result.size_rate(size)) for size in shapes.values()),
            ]
        )
    return rows


def methods_sentence(report: Results) -> str:
    e_sets, classical = report.method("e"), report.method("p")
    if report.claim.is_void:
        return ""
    sentences = (
        [OVER_COVERAGE] if e_sets and classical and e_sets.set_size > classical.set_size else []
    )
    if report.confidence is not None:
        sentences.append(
            f"pac {'holds' if standing(report, 'pac') == GUARANTEED else 'aims to hold'} for this "
            f"very calibration, at {promised(report.confidence)} confidence. The others are on "
            "average over calibrations."
        )
    if report.method("tight_e") and report.levels:
        levels = ", ".join(f"{level:g}" for level in report.levels)
        sentences.append(
            f"tight_e lets alpha be chosen afterwards from {levels}; p needs it fixed in advance."
        )
    return " ".join(sentences)


def fixed_size_title(report: Results) -> str:
    fixed = report.fixed_size
    assert fixed is not None
    if not words_of(report).has_classes:
        return f"Intervals of width at most {fixed.max_size:g}, by method {fixed.method}"
    labels = "label" if fixed.max_size == 1 else "labels"
    return f"Sets of at most {fixed.max_size:g} {labels}, by method {fixed.method}"


def fixed_size_facts(report: Results, level: str = "alpha~") -> list[Fact]:
    """Return the rows on fixed-size sets. `level` spells α̃, which terminals draw badly."""
    fixed = report.fixed_size
    assert fixed is not None
    kind = FIXED_SIZE_METHODS[fixed.method]
    firm = standing(report, fixed.method) == "guaranteed"
    bound = "approximate bound on coverage; it can fail"
    if kind.is_miss_rate and firm:
        bound = "observed; coverage is guaranteed to reach its expectation"
    quantiles = ", ".join(
        ">= 1" if value >= 1 else number(value) for value in (fixed.q05, fixed.median, fixed.q95)
    )
    ratio = f"observed; {'guaranteed' if firm else 'approximately'} at most 1 in expectation"
    if report.claim.is_void:
        ratio = bound = "observed; it has no bound"
    elif not report.claim.holds_overall:
        ratio = f"observed; its bound of 1 holds only within each {cells_word(report)}"
        bound = "observed; no bound on the overall coverage"
    implied = [Fact(f"1 - mean {level}", percent(max(1 - fixed.alpha_tilde, 0)), bound)]
    return [
        Fact("coverage", percent(fixed.coverage), "observed"),
        Fact(f"mean {size_name(report)}", number(fixed.set_size), "observed"),
        Fact(f"mean {level}", number(fixed.alpha_tilde), "observed"),
        Fact(f"{level} at 5%, 50%, 95%", quantiles, "observed, rounded up to 0.001"),
        *(implied if kind.by_score or kind.is_miss_rate else []),  # no bound applies to the others
        Fact(f"mean of miss / {level}", number(fixed.post_hoc_ratio), ratio),
        Fact(
            f"rows with {level} >= 1",
            percent(fixed.no_guarantee),
            "observed; these have no guarantee",
        ),
    ]


def model_sentence(report: Results) -> str:
    if report.quality is None:
        return ""
    fit, words = report.quality.fit.value, words_of(report)
    own = f"The model's {fit_name(report)} is {percent(fit) if words.has_classes else number(fit)}"
    if report.setup.score == "absolute_residual":  # that score is the error
        return f"{own} (observed)."
    score = number(report.quality.score.value)
    return f"{own}, and the mean score of the {words.truth} is {score} (both observed)."


def fit_sentence(report: Results) -> str:
    meaning = (
        "Its expectation is at most 1 while the calibration fits the data, so a value well above 1 "
        "means that the model does worse than it did in calibration."
    )
    if has_bounded_score(report):
        meaning = (
            "Under a bounded score such as this one it can stay near 1 however badly the "
            "calibration fits, so go by the coverage."
        )
    elif standing(report, "e") != "guaranteed" or not report.claim.holds_overall:
        meaning = (
            "A value well above 1 suggests that the model does worse than it did in calibration."
        )
    return (
        f"The mean e-value of the true labels is {number(report.mean_e_value)} (observed; "
        f"approximate standard error {report.mean_e_value_error:.2g}). {meaning}"
    )


def classes_title(report: Results) -> str:
    return words_of(report).columns_title


def worst_class_rows(report: Results, count: int) -> list[list[str]]:
    classes = report.classes
    words = words_of(report)
    assert classes is not None
    counted = "rows" if examples_word(report) == "rows" else "examples"
    rows = [[words.column, counted, "recall" if words.is_recall else "observed", "95% interval"]]
    chosen = classes.worst_first()[:count]
    for index in chosen if words.has_classes else sorted(chosen):
        coverage = classes.coverage(index)
        total = classes.rows[index]
        name = printable(classes.name(index))
        interval = coverage_interval(coverage, total)
        rows.append([name, f"{round(total, 1):,.12g}", percent(coverage), interval])
    return rows


def classes_sentence(report: Results) -> str:
    assert report.classes is not None
    if not words_of(report).has_classes:
        return "Each column has a threshold of its own."
    scope = (
        ""
        if report.setup.class_conditional or report.claim.is_void
        else "The guarantee is over all classes together, not for each one. "
    )
    gap = number(100 * report.classes.gap(report.nominal_coverage))
    return (
        f"{scope}A class's observed coverage lies {gap} points from "
        f"{promised(report.nominal_coverage)}, on average."
    )


def stratum_rows(report: Results, count: int) -> list[list[str]]:
    strata = report.strata
    assert strata is not None
    rows = [["stratum", "examples", "observed", "95% interval", f"mean {size_name(report)}"]]
    for index in strata.worst_first()[:count]:
        coverage = strata.coverage(index)
        total = strata.rows[index]
        figures = (
            percent(coverage),
            coverage_interval(coverage, total),
            number(strata.set_sizes[index]),
        )
        rows.append([printable(strata.names[index]), f"{total:,.0f}", *figures])
    return rows


def strata_sentence(report: Results) -> str:
    if report.stratum_conditional:
        return "Each stratum has a threshold of its own."
    if report.claim.is_void:
        return "All strata share their thresholds."
    return (
        "The guarantee is over all strata together. For one in each, pass stratum_conditional=True."
    )


def sizes_sentence(report: Results) -> str | None:
    """Return how the sizes are spread, and what the other methods would give."""
    chosen, sentences = report.methods[0], []
    if not report.evaluation_rows:
        return None
    if chosen.size_counts:
        sentences.append(f"Observed: {percent(chosen.size_rate(1))} of the sets have one label.")
    if others := [f"{number(one.set_size)} by {one.method}" for one in report.methods[1:]]:
        sentences.append(f"The mean {size_name(report)} would be {', and '.join(others)}.")
    return " ".join(filter(None, [*sentences, model_sentence(report)])) or None


def distinct_rows(shown: list[ShownRow]) -> list[ShownRow]:
    """Return each row once. Where all sets are equally large, the "largest" are just typical."""
    kept: dict[int, ShownRow] = {}
    for row in sorted(shown, key=lambda row: row.kind == "largest"):
        kept.setdefault(row.row, row)
    return [row for row in shown if kept[row.row] is row]


def shown_rows(report: Results) -> list[list[str]]:
    words = words_of(report)
    rows = [["kind", "row", words.truth, words.prediction_set]]
    for shown in distinct_rows(report.shown):
        place = f"{shown.row}" + ("" if shown.position is None else f", position {shown.position}")
        cells = _shown_labels(report, shown) if words.has_classes else _shown_values(shown)
        columns = len(report.classes.rows) if report.classes else 1
        if not words.has_classes and columns > len(shown.truth):
            cells = [f"{cell}; ..." for cell in cells]
        rows.append([_SHOWN_TITLES.get(shown.kind, ""), place, *cells])
    return rows


def _shown_values(shown: ShownRow) -> list[str]:
    ends = list(zip(shown.held[::2], shown.held[1::2], strict=False))
    # Enough digits to tell the ends apart, which timestamps need.
    gap, size = abs(ends[0][1] - ends[0][0]), abs(ends[0][0])
    digits = min(4 + math.ceil(math.log10(size / gap)), 17) if 0 < gap < size < math.inf else 4
    intervals = "; ".join(
        f"{low:.{digits}g} to {high:.{digits}g}" if low <= high else "empty" for low, high in ends
    )
    return ["; ".join(f"{value:.{digits}g}" for value in shown.truth), intervals]


def _shown_labels(report: Results, shown: ShownRow) -> list[str]:
    classes = report.classes
    truth, held = (
        ", ".join(
            printable(classes.name(int(label)) if classes else f"{label:g}") for label in labels
        )
        for labels in (shown.truth, shown.held)
    )
    more = int(shown.size) - len(shown.held)
    return [truth, f"{held} and {more:,} more" if more else held or "empty"]


def anytime_sentence(anytime: AnytimeResults) -> str:
    if anytime.diverged:
        return "No anytime-valid sets: the model's outputs held NaN or infinity."
    opening = f"Anytime-valid sets ({anytime.strategy}). {anytime_promise(anytime)}"
    if not anytime.covered:
        return f"{opening} Observed: nothing, as there were no batches."
    outcome = (
        "none missed"
        if anytime.first_miss is None
        else f"the first miss came at batch {anytime.first_miss}, which spent the guarantee"
    )
    if anytime.missed_shares:
        outcome = f"the worst had {percent(max(anytime.missed_shares))} missed"
        if anytime.first_miss is not None:
            outcome += f", batch {anytime.first_miss} spent the guarantee"
    sentence = (
        f"{opening} Observed over {len(anytime.covered):,} batches: {outcome}, and "
        f"the mean {'size' if anytime.num_classes else 'width'} was {number(anytime.set_size)}."
    )
    return " ".join(filter(None, (sentence, anytime.too_few_rows)))


def drift_sentence(drift: DriftResults) -> str:
    order = "in hashed order" if drift.hashed_order else "in the file's order"
    outcome = "did not fire" if drift.fired_at is None else f"fired at row {drift.fired_at:,}"
    return (
        f"The drift alarm {outcome} of {drift.rows[-1]:,}, taken {order}. Guaranteed: if "
        "these rows are exchangeable with the calibration's, it ever fires with "
        f"probability at most {100 * drift.false_alarm_rate:g}%."
    )
