"""What the gate checks, from arguments or a YAML file."""

import difflib
import math
from dataclasses import dataclass, field, fields
from typing import Any

from lightning_econformal._core.errors import InputError, check_choice, check_number
from lightning_econformal._storage.files import MIB, PathLike
from lightning_econformal._storage.text import read_text, with_plain_marks

_OFF = ("off", "null", "none", "false", "~")
_ON = ("on", "true", "yes", "1")
_MAX_BYTES = MIB // 16


class _Default(float):
    """A default that can be told from the same number in a user's rules."""


def _rule(default: float | None, most: float, meaning: str) -> Any:
    return field(default=default, metadata={"most": most, "meaning": meaning})


@dataclass(frozen=True, kw_only=True)
class Rules:
    """The limits and tolerances of a release check. None switches a check off.

    A tolerance says how much worse than the baseline a figure may be, and applies only if there is
    a baseline. A limit such as `max_set_size` needs none. `econformal check --help` explains each
    field. With `strict`, any check that has too little data keeps the model from passing.

    Raises:
        InputError: if a value is out of range, or a rules file names an unknown rule.

    Examples:
        >>> Rules(max_set_size=3, set_size_tolerance=None).max_set_size
        3
    """

    false_alarm_rate: float = _rule(0.05, 0.5, "the chance that a sound model fails any check")
    coverage_tolerance: float | None = _rule(0.0, 1, "how far coverage may be under its guarantee")
    fit_tolerance: float | None = _rule(0.05, math.inf, "how far the mean e-value may be over 1")
    set_size_tolerance: float | None = _rule(
        0.02, math.inf, "the share by which sets may be larger than the baseline's"
    )
    alpha_tilde_tolerance: float | None = _rule(
        0.005, 1, "how far the mean alpha~ may be over the baseline's"
    )
    worst_class_tolerance: float | None = _rule(
        0.05, 1, "how far the worst class's coverage may be under the baseline's"
    )
    worst_stratum_tolerance: float | None = _rule(
        0.05, 1, "how far the worst stratum's coverage may be under the baseline's"
    )
    class_accuracy_tolerance: float | None = _rule(
        _Default(0.4),
        1,
        "how far any one class's accuracy may be under its own in the baseline; if it is not set, "
        "a loss of 0.25 on the same rows does not pass either",
    )
    stratum_accuracy_tolerance: float | None = _rule(
        0.15, 1, "how far any one stratum's accuracy may be under its own in the baseline"
    )
    part_error_tolerance: float | None = _rule(
        0.25, math.inf, "the share by which any column's, step's or stratum's error may grow"
    )
    accuracy_tolerance: float | None = _rule(
        0.001, 1, "how far top-1 accuracy may be under the baseline's"
    )
    error_tolerance: float | None = _rule(
        0.02, math.inf, "the share by which the regression error may be over the baseline's"
    )
    score_tolerance: float | None = _rule(
        0.02, math.inf, "the share by which the mean score or interval score may grow"
    )
    classical_size_tolerance: float | None = _rule(
        0.02, math.inf, "the share by which classical sets may be larger than the baseline's"
    )
    accepted_tolerance: float | None = _rule(
        0.02, 1, "how far the share accepted under max_error may be under the baseline's"
    )
    accepted_error_tolerance: float | None = _rule(
        0.0, 1, "how far the error among accepted predictions may be over max_error"
    )
    min_accepted: float | None = _rule(None, 1, "a floor for the share accepted under max_error")
    min_coverage: float | None = _rule(None, 1, "a floor for coverage")
    max_set_size: float | None = _rule(None, math.inf, "a ceiling for the mean set size or width")
    max_alpha_tilde: float | None = _rule(None, 1, "a ceiling for the mean alpha~")
    min_class_coverage: float | None = _rule(None, 1, "a floor for every class's coverage")
    min_stratum_coverage: float | None = _rule(None, 1, "a floor for every stratum's coverage")
    strict: bool = False

    def __post_init__(self) -> None:
        check_number("false_alarm_rate", self.false_alarm_rate, 1e-12, 0.5, bounds="[)")
        check_choice("strict", self.strict, (False, True))
        for rule in fields(self):
            if rule.metadata and (value := getattr(self, rule.name)) is not None:
                check_number(rule.name, value, 0, rule.metadata["most"], bounds="[)")

    @classmethod
    def load(cls, path: PathLike) -> "Rules":
        """Read `rule: number` lines of YAML. `off` switches a check off."""
        import yaml

        text = with_plain_marks(read_text(path, _MAX_BYTES)).replace("\t", " ")
        try:
            root = yaml.compose(text, yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as error:
            raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
        # An empty file is refused too: it would drop a project's limits without a word.
        if not isinstance(root, yaml.MappingNode):
            raise InputError(f"Expected lines of `rule: number` in {path}.")
        values: dict[str, Any] = {}
        for key, value in root.value:
            try:
                name = rule_name(key.value if isinstance(key, yaml.ScalarNode) else "")
                if name in values:
                    raise InputError(f"The rule `{name}` is given twice.")
                written = value.value if isinstance(value, yaml.ScalarNode) else f"a {value.id}"
                values[name] = parse_value(name, written)
                cls(**values)
            except InputError as error:
                raise InputError(f"{path}, line {key.start_mark.line + 1}: {error}") from error
        return cls(**values)


def rule_name(written: str) -> str:
    names = [rule.name for rule in fields(Rules)]
    name = written.strip().lower().replace("-", "_")
    if name not in names:
        nearest = difflib.get_close_matches(name, names, n=1, cutoff=0)[0]
        raise InputError(f"Unknown rule {written!r}. The nearest is `{nearest}`.")
    return name


def parse_value(name: str, written: str) -> float | None:
    word = written.strip().lower()
    if name == "strict":
        if word not in (*_ON, *_OFF, "no", "0"):
            raise InputError(f"Expected `strict` to be true or false, but got {written!r}.")
        return word in _ON
    if word in _OFF:
        return None
    try:
        return float(written)
    except ValueError:
        raise InputError(
            f"Expected `{name}` to be a number such as 0.05, or `off`, but got {written!r}."
        ) from None
