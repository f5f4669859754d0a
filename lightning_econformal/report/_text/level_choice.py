"""The rows behind the page's control for α: each method's figures at each level."""

import math
from typing import NamedTuple

from lightning_econformal._core.methods import method_named
from lightning_econformal.report._fields import CurvePoint, Results
from lightning_econformal.report._text.guarantees import standing
from lightning_econformal.report._text.numbers import number, percent, printable


class MethodAtLevel(NamedTuple):
    """`bar` is the mean size as a share of the largest in the table, for drawing."""

    name: str
    coverage: str
    size: str
    bar: float
    promise: str
    keeps_guarantee: bool


def methods_by_level(report: Results) -> dict[float, list[MethodAtLevel]]:
    """Return the levels at which every method's figures are known, rising."""
    curves = {
        result.method: [point for point in report.curve if point.method == result.method]
        for result in report.methods
    }
    found = {}
    for level in sorted({point.alpha for point in report.curve}):
        points = [_point_at(report, method, curve, level) for method, curve in curves.items()]
        if all(points):
            known = [point for point in points if point]
            finite = [point.set_size for point in known if math.isfinite(point.set_size)]
            largest = max(finite, default=0) or 1
            found[level] = [_row(report, point, level, largest) for point in known]
    return found


def _point_at(
    report: Results, method: str, curve: list[CurvePoint], level: float
) -> CurvePoint | None:
    if not method_named(method).has_levels or not curve:
        return next((point for point in curve if point.alpha == level), None)
    # Between two of its levels this method takes the lower one, and under them its sets are full.
    full = CurvePoint(method, level, 1.0, report.setup.num_classes or math.inf)
    lower = (point for point in curve if point.alpha <= level)
    return max(lower, key=lambda point: point.alpha, default=full)


def _row(report: Results, point: CurvePoint, level: float, largest: float) -> MethodAtLevel:
    keeps = method_named(point.method).is_post_hoc
    promise = "keeps its guarantee" if keeps else "loses its guarantee"
    if keeps and standing(report, point.method) != "guaranteed":
        promise = "keeps its approximate bound"
    if not keeps and level == report.setup.alpha:
        promise = "holds only if α was fixed in advance"
    if report.claim.is_void:
        promise, keeps = "has no guarantee", False
    return MethodAtLevel(
        printable(method_named(point.method).title),
        percent(point.coverage),
        number(point.set_size),
        min(max(point.set_size / largest, 0), 1),
        promise,
        keeps,
    )
