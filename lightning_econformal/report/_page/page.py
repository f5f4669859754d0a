"""A report, or two side by side, as one HTML page that loads nothing else."""

from lightning_econformal.report._fields import Results
from lightning_econformal.report._page.drawings import Drawings
from lightning_econformal.report._page.html import page_of


def report_html(report: Results, *, whole_page: bool = True) -> str:
    """Return the report as an HTML page, or as a fragment for a notebook."""
    return page_of(Drawings(report), whole_page=whole_page)
