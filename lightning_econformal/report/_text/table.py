"""A report as plain text."""

import textwrap
from collections.abc import Sequence

from lightning_econformal.report._fields import Results
from lightning_econformal.report._text import wording
from lightning_econformal.report._text.overview import has_figures, overview_of
from lightning_econformal.report._text.sections import SECTIONS

_WIDTH = 100


def align(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Return rows of cells as lines whose columns are aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(indent + line for line in lines)


def _paragraphs(*texts: str | None, indent: str = "") -> str:
    # An argument such as strategy="budget" is never broken across lines.
    wrapper = textwrap.TextWrapper(
        _WIDTH, indent, indent, break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(wrapper.fill(wording.printable(text)) for text in texts if text)


def report_summary(report: Results) -> str:
    """Return the report as it is printed: the four answers, and every warning and note."""
    overview = overview_of(report)
    source = report.source and f"Source: {report.source}"
    blocks = [_paragraphs(f"Conformal report, {wording.title(report)}", source) + "\n"]
    for answer in overview.answers:
        blocks.append(_paragraphs(f"{answer.question} {answer.headline}."))
        sentences = answer.sentences
        if answer is overview.coverage and report.anytime is not None:
            sentences = [*sentences, wording.anytime_sentence(report.anytime)]
        if answer is overview.usefulness and has_figures(report) and report.online is None:
            blocks.append(align(wording.method_rows(report), "  "))
        blocks.append(_paragraphs(*sentences, indent="  "))
    warnings = (f"Warning: {warning}" for warning in overview.warnings)
    notes = (f"Note: {note}" for note in overview.notes)
    blocks.append(
        _paragraphs(*warnings, *notes, "The full tables are on the page, and in report.details().")
    )
    return "\n".join(filter(None, blocks))


def report_headline(report: Results) -> str:
    """Return the report in three lines, for a log."""
    overview = overview_of(report)
    coverage, size = overview.coverage, overview.usefulness
    count = len(overview.warnings) + len(overview.notes)
    more = f"the {count} warnings and notes" if count > 1 else "a warning" if count else "more"
    lines = (
        f"Conformal report, {wording.title(report)}",
        f"  {coverage.question} {coverage.headline}. {size.question} {size.headline}.",
        f"  {overview.next_steps.headline}. Print the callback's `report` for {more}.",
    )
    return "\n".join(lines)


def report_table(report: Results) -> str:
    """Return all of the report's tables as text."""
    source = report.source and f"Source: {report.source}"
    blocks = [
        _paragraphs(f"Conformal report, {wording.title(report)}", source),
        _paragraphs(wording.observed_sentence(report), wording.accepted_sentence(report)),
        _paragraphs(wording.guarantee_sentence(report), wording.lead_term(report)),
        *(_paragraphs(f"Warning: {warning}") for warning in overview_of(report).warnings),
        *(_paragraphs(f"Note: {note}") for note in report.notes),
        _paragraphs(
            *(f"Advice: {line}" for line in wording.advice_on_sets(report)),
            *(f"Next: {line}" for line in wording.next_steps(report)),
        ),
    ]
    for section in SECTIONS:
        if section.printed and section.applies(report):
            rows = align(section.rows(report, False), "  ")
            text = _paragraphs(*section.text(report), *section.terms)
            blocks.append("\n".join(filter(None, (section.title(report), rows, text))))
    return "\n\n".join(filter(None, blocks))
