"""Every class and every stratum of a report, as tables that a reader can sort and search."""

from functools import cache

from lightning_econformal.report._fields import Results
from lightning_econformal.report._text.guarantees import examples_word
from lightning_econformal.report._text.numbers import coverage_interval, number, percent, printable
from lightning_econformal.report._text.shortfalls import Shortfalls
from lightning_econformal.report._text.task_words import words_of

_SHORT = "short beyond chance"


def all_class_rows(report: Results, found: Shortfalls) -> list[list[str]]:
    """Return a header and a row for each class that has examples, the worst first."""
    classes, words, short = report.classes, words_of(report), set(found.classes)
    assert classes is not None

    @cache  # among thousands of classes, most share their counts with others
    def figures(coverage: float, total: float) -> list[str]:
        return [f"{round(total, 1):,.12g}", percent(coverage), coverage_interval(coverage, total)]

    counted = "rows" if examples_word(report) == "rows" else "examples"
    return [[words.column, counted, f"observed {words.coverage}", "95% interval", "warning"]] + [
        [
            printable(classes.name(index)),
            *figures(classes.coverage(index), classes.rows[index]),
            _SHORT if index in short else "",
        ]
        for index in classes.worst_first()
    ]


def all_stratum_rows(report: Results, found: Shortfalls) -> list[list[str]]:
    """Return a header and a row for each stratum, the worst first."""
    strata, words, short = report.strata, words_of(report), set(found.strata)
    assert strata is not None
    figures = [f"observed {words.coverage}", "95% interval", f"mean {words.size}"]
    return [["stratum", "examples", *figures, "warning"]] + [
        [
            printable(strata.names[index]),
            f"{strata.rows[index]:,.0f}",
            percent(strata.coverage(index)),
            coverage_interval(strata.coverage(index), strata.rows[index]),
            number(strata.set_sizes[index]),
            _SHORT if index in short else "",
        ]
        for index in strata.worst_first()
    ]
