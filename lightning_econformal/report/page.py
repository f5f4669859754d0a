"""A report, or two side by side, as one HTML page that loads nothing else."""

import base64
from collections.abc import Sequence

import jinja2

from lightning_econformal.report import wording
from lightning_econformal.report._sections import SECTIONS
from lightning_econformal.report.fields import Results
from lightning_econformal.report.figures import martingale_figure, render, report_figures

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lightning_econformal", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.globals |= {"wording": wording, "sections": SECTIONS}


def _images(report: Results) -> dict[str, str]:
    figures = report_figures(report)
    if report.anytime and report.anytime.covered:
        figures["martingale"] = martingale_figure(report.anytime)
    return {name: base64.b64encode(render(f, "svg")).decode() for name, f in figures.items()}


def report_html(report: Results, *, whole_page: bool = True) -> str:
    """Return the report as an HTML page, or as a fragment for a notebook."""
    return _TEMPLATES.get_template("page.html.jinja").render(
        heading="Conformal report",
        columns=[("", report, _images(report))],
        summary=None,
        whole_page=whole_page,
    )


def comparison_html(
    report: Results, baseline: Results | None, summary: str, verdicts: Sequence[Sequence[str]]
) -> str:
    """Return a page with the verdicts above the reports. `verdicts` starts with a header row."""
    named = [("Candidate", report), *([] if baseline is None else [("Baseline", baseline)])]
    return _TEMPLATES.get_template("page.html.jinja").render(
        heading="Release check",
        columns=[(name, one, _images(one)) for name, one in named],
        summary=summary,
        verdicts=verdicts,
        whole_page=True,
    )
