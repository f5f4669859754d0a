"""How to read a model's outputs and targets: the arguments that every entry point shares."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from lightning_econformal._errors import InputError, check_choice, check_number, check_whole
from lightning_econformal.functional.scores import (
    AbsoluteResidual,
    CrossEntropy,
    Score,
    ScoreLike,
    resolve_score,
    restore_score,
)

TASKS = ("classification", "regression")


@dataclass(frozen=True)
class ScoreSettings:
    score: Score
    inputs: str = "logits"
    target_type: str = "labels"
    ignore_index: int | None = None
    class_conditional: bool = False

    def __post_init__(self) -> None:
        check_choice("inputs", self.inputs, ("logits", "probs"))
        check_choice("target_type", self.target_type, ("labels", "votes", "distribution"))
        check_choice("class_conditional", self.class_conditional, (False, True))
        if self.ignore_index is not None:
            object.__setattr__(self, "ignore_index", check_whole("ignore_index", self.ignore_index))
        options = (self.inputs, self.target_type, self.ignore_index, self.class_conditional)
        if self.regression and options != ("logits", "labels", None, False):
            raise InputError(
                f"The score {self.score} is for regression, where `inputs`, `target_type`, "
                "`ignore_index` and `class_conditional` do not apply. Leave them out."
            )
        if self.class_conditional and self.target_type != "labels":
            raise InputError(
                "`class_conditional` needs one label for each example, "
                f"but `target_type` is {self.target_type!r}."
            )

    @property
    def regression(self) -> bool:
        return self.score.task == "regression"

    def describe(self) -> dict[str, Any]:
        return {**vars(self), "score": self.score.describe()}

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
    default_score: type[Score] = CrossEntropy,
) -> ScoreSettings:
    """Fill in the score from the task or the task from the score, and check that they agree."""
    if task is not None:
        check_choice("task", task, TASKS)
    if score is None:
        score = AbsoluteResidual() if task == "regression" else default_score()
    resolved = resolve_score(score)
    if task not in (None, resolved.task):
        raise InputError(
            f"The score {resolved} is for {resolved.task}, and does not fit task={task!r}. "
            "Regression takes 'absolute_residual' or 'normalized_residual'."
        )
    return ScoreSettings(resolved, inputs, target_type or "labels", ignore_index, class_conditional)


Settings = ScoreSettings  # a released name
