"""The three experiments of arXiv:2503.13050, run on saved outputs through the public functions."""

from lightning_econformal._deprecated import old_names_of

__all__: list[str] = []  # run them with `econformal reproduce`
__getattr__ = old_names_of(__name__)
