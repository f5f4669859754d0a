"""Calibrate once, and then predict sets at any level or size."""

from lightning_econformal.calibration._calibrate import calibrate
from lightning_econformal.calibration._calibration import Calibration
from lightning_econformal.functional._tasks.classification import check_class_count

__all__ = ["Calibration", "calibrate", "check_class_count"]
