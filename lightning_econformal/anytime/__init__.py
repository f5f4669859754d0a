"""Batch anytime-valid prediction."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.anytime._predictor import AnytimePredictor

__all__ = ["AnytimePredictor"]

__getattr__ = old_names_of(__name__)
