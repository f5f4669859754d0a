"""The sections of a report, in order. The printed table and the page both loop over them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from lightning_econformal.report._fields import Results
from lightning_econformal.report._text import (
    accepting,
    advice,
    agreement,
    fixed_size,
    online,
    wording,
)
from lightning_econformal.report._text import terms as _terms
from lightning_econformal.report._text.part_tables import all_class_rows, all_stratum_rows
from lightning_econformal.report._text.shortfalls import Shortfalls, other_methods_sentence
from lightning_econformal.report._text.task_words import words_of

Rows = Sequence[Sequence[str]]

_ONE_POSITION = (
    "Each set is that of one position. For a typical row that is usually its first position, whose "
    "set can be far from typical."
)


class Section(NamedTuple):
    """One statistic of the report, as its reader sees it.

    Attributes:
        title: gives the heading.
        applies: gives a true value if the report has this statistic.
        rows: gives a table whose first row is its header. Its second argument is true for the
            page, which has room for more rows than a terminal.
        text: gives the sentences under the table.
        figure: the name of a plot in `figures.report_figures`, and a description of it.
        printed: whether the printed table shows the section too, and not only the page.
        terms: a line on each term that first appears in this section.
        is_open: whether the page shows the section without a click.
        widget: what the page shows above the text: "levels" or "gallery".
        all_rows: gives a table that the page lets its reader sort and search, in place of `rows`.
    """

    title: Callable[[Results], str]
    applies: Callable[[Results], object]
    rows: Callable[[Results, bool], Rows] = lambda report, on_page: []
    text: Callable[[Results], Sequence[str | None]] = lambda report: []
    figure: tuple[str, str] | None = None
    printed: bool = True
    terms: Sequence[str] = ()
    is_open: bool = False
    widget: str | None = None
    all_rows: Callable[[Results, Shortfalls], Rows] | None = None


def _level_name(on_page: bool) -> str:
    return "α̃" if on_page else "alpha~"


def _fixed_size_rows(report: Results, on_page: bool) -> Rows:
    facts = wording.fixed_size_facts(report, _level_name(on_page))
    return [["statistic", "value", "standing"], *facts]


def _class_rows(report: Results, on_page: bool) -> Rows:
    printed, paged = (3, 10) if words_of(report).has_classes else (10, 24)
    return wording.worst_class_rows(report, paged if on_page else printed)


def _choice_sentences(report: Results) -> list[str]:
    sentences = [
        "If you pick α after seeing these figures, only e-values keep a guarantee: when each miss "
        "counts 1/α, the misses average at most 1. That is weaker than a coverage of 1 − α, which "
        "every method gives at an α that was fixed in advance."
    ]
    if caveat := report.claim.for_method("tight_e").caveat:
        sentences = [caveat] if report.claim.is_void else [*sentences, caveat]
    if report.unit is not None:  # a version 1 report measured every row
        sentences.append(
            f"Away from α = {report.setup.alpha:g}, the figures are observed on a sample of at "
            "most 2,048 examples."
        )
    return sentences


def _is_calibrated(report: Results) -> bool:
    return bool(report.evaluation_rows) and report.online is None


SECTIONS = [
    Section(
        title=lambda report: f"Coverage and {wording.size_name(report)} over time",
        applies=lambda report: report.online,
        text=online.over_time_sentences,
        figure=("over_time", "Observed coverage and mean size in each stretch of the period"),
        terms=[_terms.ALPHA, _terms.COVERAGE],
        is_open=True,
    ),
    Section(
        title=lambda report: "A stretch of the series",
        applies=lambda report: report.online and report.online.stretch,
        text=lambda report: ["These are the last rows of the first series, at its last step."],
        figure=("stretch", "The true values, and the band of their intervals"),
        is_open=True,
        printed=False,
    ),
    Section(
        title=lambda report: "By step",
        applies=lambda report: report.online and len(report.online.delays) > 1,
        rows=lambda report, on_page: online.step_rows(report, 8 if on_page else 4),
        figure=("by_step", "Observed coverage and mean size at each step of the forecast"),
        is_open=True,
    ),
    Section(
        title=lambda report: "Choose α",
        applies=lambda report: report.curve,
        text=_choice_sentences,
        printed=False,
        is_open=True,
        widget="levels",
    ),
    Section(
        title=wording.classes_title,
        applies=lambda report: report.classes,
        rows=_class_rows,
        text=lambda report: [wording.classes_sentence(report)],
        figure=("by_class", "The coverage of each label or column"),
        is_open=True,
        all_rows=all_class_rows,
    ),
    Section(
        title=lambda report: "Worst-covered strata",
        applies=lambda report: report.strata,
        rows=lambda report, on_page: wording.stratum_rows(report, 50 if on_page else 10),
        text=lambda report: [wording.strata_sentence(report)],
        terms=[_terms.STRATUM],
        is_open=True,
        all_rows=all_stratum_rows,
    ),
    Section(
        title=lambda report: "Coverage by how far the annotators agree",
        applies=lambda report: report.agreement,
        rows=lambda report, _: agreement.agreement_rows(report),
        text=lambda report: [f"Disputed examples are usually covered less. {agreement.REMEDY}"],
        is_open=True,
    ),
    Section(
        title=lambda report: "Some of the evaluated rows",
        applies=lambda report: report.shown,
        rows=lambda report, _: wording.shown_rows(report),
        text=lambda report: [
            "Rows count from 0, in the order of the data. The typical ones are drawn at random.",
            *([_ONE_POSITION] if report.sequential and report.unit != "position" else []),
        ],
        printed=False,
        figure=("intervals", "The intervals of these rows, with their true values"),
        is_open=True,
        widget="gallery",
    ),
    Section(
        title=lambda report: "Predictions that you may use unchecked",
        applies=lambda report: report.accepted,
        rows=lambda report, on_page: accepting.class_rows(report, 5),
        text=accepting.details,
        figure=("accepted", "The share of predictions that each limit on the error accepts"),
        is_open=True,
        all_rows=lambda report, _: accepting.class_rows(report),
    ),
    Section(
        title=lambda report: "The methods side by side",
        applies=_is_calibrated,
        rows=lambda report, _: wording.method_rows(report),
        text=lambda report: [
            wording.miss_sentence(report),
            other_methods_sentence(report),
            wording.methods_sentence(report),
        ],
        terms=[_terms.ALPHA, _terms.COVERAGE, _terms.SCORE, _terms.E_VALUE],
    ),
    Section(
        title=lambda report: f"Coverage and {wording.size_name(report)} against α",
        applies=lambda report: report.curve,
        figure=("against_alpha", "Observed coverage and mean size at each level"),
        printed=False,
    ),
    Section(
        title=lambda report: "Set sizes",
        applies=lambda report: report.methods[0].size_counts,
        figure=("set_sizes", "The share of rows, and the coverage, at each set size"),
        printed=False,
    ),
    Section(
        title=wording.fixed_size_title,
        applies=lambda report: report.fixed_size,
        rows=_fixed_size_rows,
        terms=[_terms.ALPHA_TILDE],
        figure=("alpha_tilde", "The distribution of alpha tilde, and the miss rate against it"),
    ),
    Section(
        title=lambda report: "How often those sets miss, by their level",
        applies=lambda report: report.fixed_size and report.fixed_size.ranges,
        rows=lambda report, on_page: fixed_size.range_rows(report, _level_name(on_page)),
        text=lambda report: [fixed_size.meaning_sentence(report)],
    ),
    Section(
        title=lambda report: "The martingale",
        applies=lambda report: report.anytime,
        text=lambda report: [
            wording.anytime_sentence(report.anytime) if report.anytime else None,
            advice.advice_on_stream(report),
        ],
        figure=("martingale", "The path of log M against log 1/alpha, and each batch's set size"),
        terms=[_terms.MARTINGALE],
    ),
    Section(
        title=lambda report: "Does the calibration still fit?",
        applies=_is_calibrated,
        text=lambda report: [
            wording.model_sentence(report),
            wording.fit_sentence(report),
            wording.drift_sentence(report.drift) if report.drift else None,
        ],
        figure=("drift", "The path of the drift alarm against its limit"),
    ),
]
