"""Released parts of the release check that the package no longer uses. They load no torch."""

from collections.abc import Sequence

from lightning_econformal.gate._baseline import checks_of
from lightning_econformal.gate._by_rows import ModelComparison
from lightning_econformal.gate._rules import Rules
from lightning_econformal.gate._verdicts import Check, Finding, part_floor, worst_part
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._fields import ClassResults, Results


def worst_class(
    classes: ClassResults, baseline: ClassResults, tolerance: float, level: float
) -> Finding:
    return worst_part("class", classes, baseline, tolerance, level)


def class_floor(classes: ClassResults, floor: float, level: float) -> Finding:
    return part_floor("class", classes, floor, level)


def baseline_checks(new: Evidence, old: Evidence, rules: Rules) -> dict[str, Check]:
    return checks_of(ModelComparison(new, old), rules)


def comparison_html(
    report: Results, baseline: Results | None, summary: str, verdicts: Sequence[Sequence[str]]
) -> str:
    """Return a page with the verdicts above the reports. `verdicts` starts with a header row."""
    from lightning_econformal.report._page.html import (  # matplotlib is slow to load
        TEMPLATES,
        side_by_side,
    )

    return TEMPLATES.get_template("comparison.html.jinja").render(
        heading="Release check",
        columns=side_by_side(report, baseline),
        summary=summary,
        verdicts=verdicts,
        whole_page=True,
    )
