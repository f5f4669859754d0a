"""Batch anytime-valid prediction."""

from lightning_econformal.anytime._predictor import AnytimePredictor

__all__ = ["AnytimePredictor"]
