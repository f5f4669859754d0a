"""Say where a model got worse: the parts that lost most, and the rows to look at."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.gate._by_blocks import OnlineComparison
from lightning_econformal.gate._by_rows import ModelComparison
from lightning_econformal.gate._parts import Part
from lightning_econformal.gate._result import Table
from lightning_econformal.gate._verdicts import Finding
from lightning_econformal.report._fields import Results
from lightning_econformal.report._packing import rows_of, unpack_sample
from lightning_econformal.report._text.task_words import words_of
from lightning_econformal.report._text.wording import number, percent

_LISTED = 5
# A part is listed if it lost more than this many standard errors, or if its error has doubled.
_ERRORS_TO_BE_LISTED = 2.5


def where_it_got_worse(
    comparison: ModelComparison | OnlineComparison, deciding: dict[str, Finding]
) -> list[Table]:
    """Return the tables that have any rows. `deciding` holds the findings that did not pass."""
    if isinstance(comparison, OnlineComparison):
        tables = _in_time(comparison) if comparison.blocks and comparison.has_same_rows else []
    else:
        tables = [_parts(comparison), _rows(comparison, deciding)] if comparison.has_figures else []
    return [table for table in tables if len(table.rows) > 1]


def _quality(report: Results) -> tuple[str, Callable[[float], str]]:
    words = words_of(report)
    return words.model_figure, percent if words.has_classes else number


def is_listed(part: Part, has_classes: bool) -> bool:
    """Return whether a part lost enough to be pointed out. That is no test."""
    new, old = part.fit
    has_doubled = not has_classes and new.value > 2 * old.value
    return has_doubled or part.loss_in_errors(has_classes) > _ERRORS_TO_BE_LISTED


def _loss(now: float, then: float, has_classes: bool) -> float:
    """Return the points of accuracy lost, or the factor by which an error grew."""
    return then - now if has_classes else now / (then or np.finfo(np.float64).tiny)


def _parts(comparison: ModelComparison) -> Table:
    has_classes = comparison.has_classes
    name, show = _quality(comparison.new.report)
    worse = []
    for part in (*(comparison.classes or ()), *(comparison.strata or ())):
        new, old = part.fit
        loss = _loss(new.value, old.value, has_classes)
        if is_listed(part, has_classes):
            worse.append((loss, [part.name, f"{new.rows:,.0f}", show(old.value), show(new.value)]))
    header = ["part", "rows", f"baseline's {name}", f"candidate's {name}"]
    return Table("Where it lost most", [header, *_largest(worse)])


def _largest(rows: list[tuple[float, list[str]]]) -> list[list[str]]:
    return [row for _, row in sorted(rows, key=lambda pair: -pair[0])[:_LISTED]]


def _rows(comparison: ModelComparison, deciding: dict[str, Finding]) -> Table:
    report, pairs = comparison.new.report, comparison.differences.pairs
    if pairs is None:
        return _worst_rows_alone(report)
    among = np.ones(len(pairs["ids"]), bool)
    sampled = {"worst class": comparison.new.sample_labels}
    sampled["worst stratum"] = comparison.new.sample_strata
    for check, parts in sampled.items():
        figures = deciding[check].figures if check in deciding else None
        if figures is not None and parts is not None and len(deciding) < 3:
            among = parts[pairs["places"]] == figures.part
    by_score = comparison.has_classes or comparison.by_interval_score
    return _most_changed(report, pairs, among, "score" if by_score else "fit")


def _most_changed(
    report: Results, pairs: dict[str, NDArray[Any]], among: NDArray[np.bool_], figure: str
) -> Table:
    """List the examples whose `figure` grew most. Those that became wrong come first."""
    new, old = pairs[figure]
    has_classes = words_of(report).has_classes
    fits = pairs["fit"]
    became_wrong = fits[0] < fits[1] if has_classes else np.zeros(len(new), bool)
    order = np.lexsort((old - new, ~became_wrong))
    chosen = order[(among & ((new > old) | became_wrong))[order]][:_LISTED]
    name, show = _quality(report)
    if not has_classes and (report.classes or (report.online and len(report.online.delays) > 1)):
        name = "mean error"  # over the row's columns
    rows = [[_example_word(report), f"baseline's {name}", f"candidate's {name}"]]
    for index in chosen:
        cells = [show(side[index]) for side in fits[::-1]]
        if has_classes and np.isin(fits, (0, 1)).all():
            rows[0][1:] = "baseline", "candidate"
            cells = ["right" if side[index] else "wrong" for side in fits[::-1]]
        rows.append([_example_name(report, pairs["ids"][index]), *cells])
    return Table("Rows to look at, counted from 0", rows)


def _worst_rows_alone(report: Results) -> Table:
    """On other rows than the baseline's, only the candidate's largest errors can be listed."""
    rows = [[_example_word(report), "candidate's error"]]
    if report.paired is not None and not words_of(report).has_classes:
        ids, errors, _ = unpack_sample(report.paired)
        largest = np.argsort(-errors)[:_LISTED]
        rows += [[_example_name(report, ids[i]), number(float(errors[i]))] for i in largest]
    return Table("Rows to look at, counted from 0", rows)


def _example_word(report: Results) -> str:
    return "group" if report.unit == "group" else "row"


def _example_name(report: Results, example: Any) -> str:
    return str(rows_of(example) if report.unit == "position" else example)


def _in_time(comparison: OnlineComparison) -> list[Table]:
    has_classes = comparison.has_classes
    name, show = _quality(comparison.new)
    worse = []
    for part, (new, old) in comparison.parts().items():
        loss = _loss(new.mean(), old.mean(), has_classes)
        if loss > (0.05 if has_classes else 1.05):
            worse.append((loss, [part, show(old.mean()), show(new.mean())]))
    header = ["part", f"baseline's {name}", f"candidate's {name}"]
    every_row = np.ones(len(comparison.pairs["ids"]), bool)
    figure = "score" if has_classes else "fit"
    return [
        Table("Where it lost most", [header, *_largest(worse)]),
        _most_changed(comparison.new, comparison.pairs, every_row, figure),
    ]
