"""What the pages share: their templates, and figures as images inside the page."""

import base64
from collections.abc import Mapping

import jinja2
from matplotlib.figure import Figure

from lightning_econformal.report import wording
from lightning_econformal.report._sections import SECTIONS
from lightning_econformal.report.fields import Results
from lightning_econformal.report.figures import martingale_figure, render, report_figures

TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("lightning_econformal", "report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.globals |= {"wording": wording, "sections": SECTIONS}


def as_images(figures: Mapping[str, Figure]) -> dict[str, str]:
    """Return each figure as an SVG in base64."""
    return {name: base64.b64encode(render(f, "svg")).decode() for name, f in figures.items()}


def images_of(report: Results) -> dict[str, str]:
    figures = report_figures(report)
    if report.anytime and report.anytime.covered:
        figures["martingale"] = martingale_figure(report.anytime)
    return as_images(figures)


def side_by_side(
    report: Results, baseline: Results | None
) -> list[tuple[str, Results, dict[str, str]]]:
    """Return the columns of a page that shows a candidate beside any baseline."""
    named = [("Candidate", report), *([] if baseline is None else [("Baseline", baseline)])]
    return [(name, one, images_of(one)) for name, one in named]
