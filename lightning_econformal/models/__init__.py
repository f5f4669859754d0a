"""The paper's two networks. They are ordinary LightningModules that know nothing of callbacks."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.models._networks import EfficientNetB0, LeNet

__all__ = ["EfficientNetB0", "LeNet"]

__getattr__ = old_names_of(__name__)
