"""The check's one-sided p-values. The report's own warnings share them."""

from lightning_econformal.report._statistics import (
    as_normal_error,
    class_floor_p_value,
    class_share,
    coverage_error,
    coverage_p_value,
    normal_margin,
    normal_p_value,
    student_p_value,
)

__all__ = [
    "as_normal_error",
    "class_floor_p_value",
    "class_share",
    "coverage_error",
    "coverage_p_value",
    "normal_margin",
    "normal_p_value",
    "student_p_value",
]
