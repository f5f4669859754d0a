"""One pass over the loaders: their rows, and the checks of whether those are a fair sample."""

from lightning_econformal._deprecated import old_names_of

__getattr__ = old_names_of(__name__)
