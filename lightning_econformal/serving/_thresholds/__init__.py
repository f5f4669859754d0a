"""A calibration reduced to one α and method, for a service that has NumPy and no torch."""

from lightning_econformal.serving._thresholds.thresholds import THRESHOLDS_FILE, Thresholds

__all__ = ["THRESHOLDS_FILE", "Thresholds"]
