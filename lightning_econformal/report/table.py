"""A report as plain text."""

import textwrap
from collections.abc import Sequence

from lightning_econformal.report import wording
from lightning_econformal.report._sections import SECTIONS
from lightning_econformal.report.fields import Results

_WIDTH = 96


def align(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    """Return rows of cells as lines whose columns are aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(indent + line for line in lines)


def _paragraphs(*texts: str | None) -> str:
    # An argument such as strategy="budget" is never broken across lines.
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(wording.printable(text)) for text in texts if text)


def report_table(report: Results) -> str:
    """Return the report as it is printed."""
    source = report.source and f"Source: {report.source}"
    blocks = [
        _paragraphs(f"Conformal report, {wording.title(report)}", source),
        _paragraphs(wording.observed_sentence(report), wording.accepted_sentence(report)),
        _paragraphs(wording.guarantee_sentence(report), wording.lead_term(report)),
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
