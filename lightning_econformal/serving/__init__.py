"""Sets in a service. `ConformalModel` needs torch, and the others need only NumPy."""

from typing import TYPE_CHECKING

from lightning_econformal._core.exports import lazy_names
from lightning_econformal.serving._monitor import CoverageMonitor
from lightning_econformal.serving._thresholds import Thresholds

if TYPE_CHECKING:
    from lightning_econformal.serving._model import ConformalModel

__all__ = ["ConformalModel", "CoverageMonitor", "Thresholds"]
__getattr__ = lazy_names(__name__, {"ConformalModel": "serving._model"})
