"""The paper's data sets, as LightningDataModules."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.data._cifar import CIFAR10, CIFAR10H
from lightning_econformal.data._femnist import FEMNIST
from lightning_econformal.data._votes import ambiguous_rows

__all__ = ["CIFAR10", "CIFAR10H", "FEMNIST", "ambiguous_rows"]

__getattr__ = old_names_of(__name__)
