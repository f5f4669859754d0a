"""The user's choices, each read once into a frozen object."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from lightning_econformal._errors import InputError, check_choice, check_number, check_whole
from lightning_econformal.functional.fixed_size import check_fixed_size_method, check_grid
from lightning_econformal.functional.levels import (
    DEFAULT_LEVELS,
    METHODS,
    check_alpha,
    check_levels,
)
from lightning_econformal.functional.scores import (
    AbsoluteResidual,
    CrossEntropy,
    Custom,
    Score,
    ScoreLike,
    resolve_score,
    restore_score,
)

TASKS = ("classification", "multilabel", "regression")
UNITS = ("example", "position", "group")
_DEFAULT_MAX_SIZE = 3
# Described only where they are set, so that the callback's key in a checkpoint stays the same.
_OPTIONAL_FIELDS = ("multilabel", "unit", "stratum_conditional")


@dataclass(frozen=True)
class ScoreSettings:
    """How outputs and targets become an example's scores. A calibration stores these."""

    score: Score
    inputs: str = "logits"
    target_type: str = "labels"
    ignore_index: int | None = None
    class_conditional: bool = False
    multilabel: bool = False
    unit: str = "example"
    stratum_conditional: bool = False

    def __post_init__(self) -> None:
        check_choice("inputs", self.inputs, ("logits", "probs"))
        check_choice("target_type", self.target_type, ("labels", "votes", "distribution"))
        check_choice("class_conditional", self.class_conditional, (False, True))
        check_choice("unit", self.unit, UNITS)
        check_choice("stratum_conditional", self.stratum_conditional, (False, True))
        if self.ignore_index is not None:
            object.__setattr__(self, "ignore_index", check_whole("ignore_index", self.ignore_index))
        options = (self.inputs, self.target_type, self.ignore_index, self.class_conditional)
        if self.regression and options != ("logits", "labels", None, False):
            raise InputError(
                f"The score {self.score} is for regression, where `inputs`, `target_type`, "
                "`ignore_index` and `class_conditional` do not apply. Leave them out."
            )
        if self.multilabel and self.target_type != "labels":
            raise InputError("task='multilabel' takes a multi-hot target. Leave `target_type` out.")
        if self.multilabel and not (self.score.elementwise or isinstance(self.score, Custom)):
            raise InputError(
                f"The score {self.score} needs probabilities that sum to 1, which "
                "task='multilabel' does not have. Use 'cross_entropy', 'inverse_power' or 'lac'."
            )

    @property
    def regression(self) -> bool:
        return self.score.task == "regression"

    @property
    def task(self) -> str:
        return "multilabel" if self.multilabel else self.score.task

    def describe(self) -> dict[str, Any]:
        described = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if field.name not in _OPTIONAL_FIELDS or getattr(self, field.name) != field.default
        }
        return described | {"score": self.score.describe()}

    @classmethod
    def restore(cls, described: Mapping[str, Any], score: ScoreLike | None) -> "ScoreSettings":
        return cls(**{**described, "score": restore_score(described["score"], score)})

    def check_max_size(self, max_size: Any) -> float:
        """A number of labels, or for regression a width."""
        if self.regression:
            return check_number("max_size", max_size, 0)
        whole = isinstance(max_size, float) and max_size.is_integer()  # as YAML parsers give it
        return check_whole("max_size", int(max_size) if whole else max_size, 1)


def make_settings(
    score: ScoreLike | None = None,
    *,
    task: str | None = None,
    inputs: str = "logits",
    target_type: str | None = None,
    ignore_index: int | None = None,
    class_conditional: bool = False,
    unit: str = "example",
    stratum_conditional: bool = False,
    default_score: type[Score] = CrossEntropy,
) -> ScoreSettings:
    """Fill in the score from the task or the task from the score, and check that they agree."""
    if task is not None:
        check_choice("task", task, TASKS)
    if score is None:
        score = AbsoluteResidual() if task == "regression" else default_score()
    resolved = resolve_score(score)
    if task is not None and (task == "regression") != (resolved.task == "regression"):
        raise InputError(
            f"The score {resolved} is for {resolved.task}, and does not fit task={task!r}. "
            "Regression takes 'absolute_residual', 'normalized_residual' or 'quantile'."
        )
    return ScoreSettings(
        resolved,
        inputs,
        target_type or "labels",
        ignore_index,
        class_conditional,
        task == "multilabel",
        unit,
        stratum_conditional,
    )


@dataclass(frozen=True)
class TightSettings:
    """What "tight_e" needs fixed before it sees the data. A calibration stores these too."""

    levels: tuple[float, ...] = DEFAULT_LEVELS
    max_size: int | None = None

    def describe(self) -> dict[str, Any]:
        return asdict(self) | {"levels": list(self.levels)}


def make_tight_settings(
    settings: ScoreSettings, levels: Sequence[float], max_size: float | None
) -> TightSettings:
    size = None if max_size is None else settings.check_max_size(max_size)
    return TightSettings(
        check_levels(levels), None if size is None or settings.regression else int(size)
    )


@dataclass(frozen=True)
class SetSettings:
    """Which sets to make from a calibration."""

    alpha: float
    method: str
    max_size: float | None
    fixed_size_method: str
    grid: tuple[float, ...] | None
    keep_top: bool


def make_set_settings(
    settings: ScoreSettings,
    *,
    alpha: float,
    method: str,
    max_size: float | str | None,
    grid: Sequence[float] | None = None,
    keep_top: bool = False,
) -> SetSettings:
    check_choice("method", method, METHODS)
    check_choice("keep_top", keep_top, (False, True))
    by_ranks = method == "p" or (method == "tight_e" and settings.regression)
    fixed_size_method = "rank_e" if by_ranks else method
    check_fixed_size_method(fixed_size_method, grid)
    if max_size == "auto":
        max_size = None if settings.regression else _DEFAULT_MAX_SIZE
    return SetSettings(
        alpha=check_alpha(alpha),
        method=method,
        max_size=None if max_size is None else settings.check_max_size(max_size),
        fixed_size_method=fixed_size_method,
        grid=None if grid is None else check_grid(grid),
        keep_top=bool(keep_top),
    )


Settings = ScoreSettings  # a released name
