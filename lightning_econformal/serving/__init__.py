"""Sets in a service. `Thresholds` needs only NumPy, and `ConformalModel` needs torch."""

from typing import TYPE_CHECKING

from lightning_econformal._core.exports import lazy_names
from lightning_econformal.serving._thresholds import Thresholds

if TYPE_CHECKING:
    from lightning_econformal.serving._model import ConformalModel

__all__ = ["ConformalModel", "Thresholds"]
__getattr__ = lazy_names(__name__, {"ConformalModel": "serving._model"})
