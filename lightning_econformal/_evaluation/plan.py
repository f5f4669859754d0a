"""The checked arguments of an evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass

from lightning_econformal._errors import InputError, check_choice, check_number, check_whole
from lightning_econformal.functional.fixed_size import check_fixed_size_method, check_grid
from lightning_econformal.functional.levels import METHODS
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.report.model import ComparedSettings
from lightning_econformal.serving import fixed_size_method

_DEFAULT_MAX_SIZE = 3


@dataclass(frozen=True)
class Plan:
    settings: ScoreSettings
    alpha: float
    method: str
    max_size: float | None
    grid: tuple[float, ...] | None
    keep_top: bool
    calibration_fraction: float
    num_votes: int
    seed: int
    class_names: list[str] | None
    max_held_mb: float
    curve: bool

    @property
    def methods(self) -> list[str]:
        """The chosen method, then those shown beside it. On labels, "rank_e" repeats "p"."""
        others = ("e", "p") if self.settings.target_type == "labels" else METHODS
        return list(dict.fromkeys((self.method, *others)))

    def setup(self, num_classes: int) -> ComparedSettings:
        settings = self.settings
        return ComparedSettings(
            alpha=self.alpha,
            method=self.method,
            score=str(settings.score),
            task=settings.score.task,
            target_type=settings.target_type,
            class_conditional=settings.class_conditional,
            keep_top=self.keep_top,
            num_classes=num_classes,
        )


def make_plan(
    settings: ScoreSettings,
    *,
    alpha: float,
    method: str,
    max_size: float | str | None = "auto",
    grid: Sequence[float] | None = None,
    keep_top: bool = False,
    calibration_fraction: float = 0.5,
    num_votes: int = 20,
    seed: int = 0,
    class_names: Sequence[str] | None = None,
    max_held_mb: float = float("inf"),
    curve: bool = True,
) -> Plan:
    check_choice("method", method, METHODS)
    check_choice("keep_top", keep_top, (False, True))
    check_fixed_size_method(fixed_size_method(method), grid)
    if max_size == "auto":
        max_size = None if settings.regression else _DEFAULT_MAX_SIZE
    if isinstance(class_names, str):
        raise InputError("Expected `class_names` to be a list of names, but got one string.")
    return Plan(
        settings=settings,
        alpha=check_number("alpha", alpha, 0, 1),
        method=method,
        max_size=None if max_size is None else settings.check_max_size(max_size),
        grid=None if grid is None else check_grid(grid),
        keep_top=bool(keep_top),
        calibration_fraction=check_number("calibration_fraction", calibration_fraction, 0, 1),
        num_votes=check_whole("num_votes", num_votes, 1),
        seed=check_whole("seed", seed),
        class_names=None if class_names is None else [str(name) for name in class_names],
        max_held_mb=check_number("max_held_mb", max_held_mb, 0, bounds="(]"),
        curve=curve,
    )
