"""Calibrate once, and then predict sets at any level or size."""

from lightning_econformal._scoring.tasks.classification import check_class_count
from lightning_econformal.calibration._calibrate import calibrate
from lightning_econformal.calibration._calibration import Calibration

__all__ = ["Calibration", "calibrate", "check_class_count"]
