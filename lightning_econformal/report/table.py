"""A report as plain text."""

import textwrap
from collections.abc import Sequence

from lightning_econformal.report import wording
from lightning_econformal.report.fields import Results

_WIDTH = 96
_WORST_CLASSES = 3
_WORST_STRATA = 10


def align(rows: Sequence[Sequence[str]], indent: str = "") -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
    return "\n".join(indent + line for line in lines)


def _paragraphs(*texts: str | None) -> str:
    # An argument such as strategy="budget" is never broken across lines.
    wrapper = textwrap.TextWrapper(_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n".join(wrapper.fill(wording.printable(text)) for text in texts if text)


def report_table(report: Results) -> str:
    blocks = [
        _paragraphs(
            f"Conformal report, {wording.title(report)}",
            report.source and f"Source: {report.source}",
        ),
        _paragraphs(wording.guarantee_sentence(report), wording.observed_sentence(report)),
    ]
    if report.evaluation_rows:
        blocks += _evaluated_blocks(report)
    if report.anytime:
        blocks.append(_paragraphs(wording.anytime_sentence(report.anytime)))
    if report.drift:
        blocks.append(_paragraphs(wording.drift_sentence(report.drift)))
    blocks.append(_paragraphs(*(f"Advice: {line}" for line in wording.advice(report))))
    blocks += [_paragraphs(f"Note: {note}") for note in report.notes]
    return "\n\n".join(filter(None, blocks))


def _evaluated_blocks(report: Results) -> list[str]:
    blocks = [
        align(wording.method_rows(report), "  "),
        _paragraphs(wording.miss_sentence(report), wording.methods_sentence(report)),
    ]
    if report.fixed_size:
        facts = align(wording.fixed_size_facts(report), "  ")
        blocks.append(f"{wording.fixed_size_title(report)}\n{facts}")
    if report.classes:
        count = _WORST_CLASSES if report.setup.num_classes else _WORST_STRATA
        worst = align(wording.worst_class_rows(report, count), "  ")
        blocks.append(f"{wording.classes_title(report)}\n{worst}")
    if report.strata:
        worst = align(wording.stratum_rows(report, _WORST_STRATA), "  ")
        blocks.append(
            f"Worst-covered strata\n{worst}\n{_paragraphs(wording.strata_sentence(report))}"
        )
    return [*blocks, _paragraphs(wording.model_sentence(report), wording.fit_sentence(report))]
