"""Metrics that accumulate on the device and reduce across ranks."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.metrics._alpha_tilde import AlphaTilde
from lightning_econformal.metrics._calibrator import Calibrator
from lightning_econformal.metrics._coverage import ClassCoverage, Coverage, SizeStratifiedCoverage
from lightning_econformal.metrics._martingale import Martingale
from lightning_econformal.metrics._set_size import SetSize

__all__ = [
    "AlphaTilde",
    "Calibrator",
    "ClassCoverage",
    "Coverage",
    "Martingale",
    "SetSize",
    "SizeStratifiedCoverage",
]

__getattr__ = old_names_of(__name__)
