"""A report, or two side by side, as one HTML page that loads nothing else."""

from collections.abc import Sequence

from lightning_econformal.report._fields import Results
from lightning_econformal.report._page.drawings import Drawings
from lightning_econformal.report._page.html import TEMPLATES, page_of, side_by_side


def report_html(report: Results, *, whole_page: bool = True) -> str:
    """Return the report as an HTML page, or as a fragment for a notebook."""
    return page_of(Drawings(report), whole_page=whole_page)


def comparison_html(
    report: Results, baseline: Results | None, summary: str, verdicts: Sequence[Sequence[str]]
) -> str:
    """Return a page with the verdicts above the reports. `verdicts` starts with a header row."""
    return TEMPLATES.get_template("comparison.html.jinja").render(
        heading="Release check",
        columns=side_by_side(report, baseline),
        summary=summary,
        verdicts=verdicts,
        whole_page=True,
    )
