"""Sets for rows in time order, with a bound on their misses that holds for every sequence."""

from lightning_econformal.online._predictor import OnlinePrediction, OnlinePredictor

__all__ = ["OnlinePrediction", "OnlinePredictor"]
