"""When things happen: finding outputs, feeding the metrics, logging. No mathematics."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.callbacks._anytime import AnytimeCallback
from lightning_econformal.callbacks._conformal import EConformalCallback
from lightning_econformal.callbacks._online import OnlineCallback
from lightning_econformal.callbacks._outputs import OutputWriter

__all__ = ["AnytimeCallback", "EConformalCallback", "OnlineCallback", "OutputWriter"]

__getattr__ = old_names_of(__name__)
