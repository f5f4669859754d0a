"""An alarm for a deployed model whose calibration no longer applies."""

from lightning_econformal.drift._alarm import DriftAlarm

__all__ = ["DriftAlarm"]
