"""The two sides of a dashboard: what there is to show, and a logger that shows it."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.callbacks._logging import loader_suffix

if TYPE_CHECKING:
    from lightning_econformal.report._page.figures import Histogram

Pixels = NDArray[np.uint8]


class Chart(NamedTuple):
    """Scalars to draw on the same axes, as patterns of their keys after the callback's prefix."""

    title: str
    scalars: list[str]


class LoggedTable(NamedTuple):
    """Its cells are numbers, text, pixels or None, so that a logger can sort by them."""

    columns: list[str]
    rows: list[list[Any]]


class View:
    """One loader's results, in the forms that loggers take. Each is made only if asked for.

    Args:
        loader: the loader's index, or None if it is the only one.
    """

    def __init__(self, loader: int | None) -> None:
        self.loader = loader

    def extra_scalars(self) -> dict[str, float]:
        """Return the values that the charts need, and that Lightning does not log."""
        raise NotImplementedError

    def charts(self) -> list[Chart]:
        raise NotImplementedError

    def markdown(self) -> str:
        raise NotImplementedError

    def figures(self) -> Mapping[str, Pixels]:
        raise NotImplementedError

    def tables(self) -> Mapping[str, LoggedTable]:
        raise NotImplementedError

    def histograms(self) -> "Mapping[str, Histogram]":
        return {}

    def page(self) -> str | None:
        return None


class Dashboard:
    """One of the Trainer's loggers, at one step."""

    def __init__(self, logger: Any, prefix: str, step: int) -> None:
        self.logger = logger
        self.step = step
        own = getattr(logger, "_prefix", "")  # Lightning gives no public way to read it
        self.prefix = f"{own}{logger.LOGGER_JOIN_CHAR}{prefix}" if own else prefix

    @property
    def takes_models(self) -> bool:
        """Whether the logger's `log_model` is on."""
        return bool(getattr(self.logger, "_log_model", False))

    def key(self, name: str, view: View) -> str:
        suffix = "" if view.loader is None else loader_suffix(view.loader)
        return f"{self.prefix}/{name}{suffix}"

    def log_charts(self, view: View) -> None:
        """Log what is cheap enough for every validation."""

    def log_media(self, view: View) -> None:
        """Log what is due every `plot_every_n_epochs`."""
        raise NotImplementedError

    def log_best(self, figures: Mapping[str, float]) -> None:
        """Record the figures of the fit's best validation so far."""

    def upload(self, folder: Path) -> None:
        """Store the best report folder beside the run's model."""
