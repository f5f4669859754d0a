"""Read users' arrays and ids with NumPy alone, and the messages for outputs that do not fit.

`Calibration` and `Thresholds` share these, so that both take the same input in the same way.
"""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError

NON_FINITE = "The model's outputs or their scores hold NaN or infinity. Has training diverged?"
NOT_PROBS = (
    "inputs='probs' needs rows that lie in [0, 1] and sum to 1, and these outputs do not. "
    "If they are logits or log-probabilities, pass inputs='logits'."
)
LOOKS_LIKE_PROBS = (
    "The outputs look like probabilities, but they are read as logits. "
    "If they are probabilities, pass inputs='probs'."
)
ARE_PROBS = (
    "This calibration was made with inputs='logits', but these outputs are probabilities. Pass "
    "logits, or calibrate with inputs='probs'."
)
BAD_SCALE = "Expected a positive scale in the outputs' second column, but got 0 or less."
NO_ERROR_LIMIT = (
    "This calibration was made without `max_error`. Calibrate again with a limit, such as "
    "max_error=0.02."
)
NO_POSITIONS = (
    "`max_error` needs independent rows, and the positions of one sequence or image are not. "
    "Leave it out, or pass outputs shaped (N, K)."
)
NO_LABELS_IN_REGRESSION = "An interval has no labels. Call `predict` for its ends."
_NEEDS_STRATA = "This calibration has a threshold for each stratum. Pass each row's as `strata`."
_NAMES_SHOWN = 5

# Only this many rows are looked at to tell whether logits are really probabilities.
INPUT_KIND_ROWS = 64
# Fewer rows than this could be logits that sum to 1 by chance.
ROWS_TO_REFUSE = 8
# One logit may lie in [0, 1] by chance, so it takes more than this many to look like a probability.
INDEPENDENT_VALUES = 32
# Stands for a label that never came, as it does in torch's losses.
NO_LABEL = -100
# Wide enough for a softmax that was rounded to bfloat16.
SUM_TOLERANCE = 0.021
_ROUNDED_SUM_TOLERANCE = 0.5
# The relative rounding error of bfloat16, the coarsest dtype that probabilities are stored in.
_HALF_PRECISION = 2**-8


def as_array(values: Any, name: str) -> NDArray[Any]:
    """Return an array, a table or nested lists of numbers as an array."""
    try:
        array = np.asarray(values)
    except (ValueError, TypeError) as error:
        raise InputError(f"Expected `{name}` to be a rectangular array of numbers.") from error
    if array.dtype.kind == "O":
        kinds = set(map(type, array.flat))
        if all(issubclass(kind, (Real, np.bool_)) for kind in kinds):
            whole = all(issubclass(kind, (Integral, np.bool_)) for kind in kinds)
            array = array.astype(np.int64 if whole else np.float64)
    if array.dtype.kind not in "biuf":
        text = next((value for value in array.flat if isinstance(value, (str, bytes))), None)
        if text is not None:
            raise InputError(
                f"Expected numbers in `{name}`, but got strings such as {str(text)!r}. "
                "Map each class name to its column, 0..K-1."
            )
        raise InputError(f"Expected numbers in `{name}`, but got {type(values).__name__}.")
    return array


def sums_to_one_but_for_printing(rows: Any, distance: Any) -> Any:
    """Return which rows of an array or a tensor are only `distance` from 1 since they were rounded.

    Probabilities that were printed with two or three decimals each lose up to 0.005, and with four
    up to 0.00005. They may have been stored in half precision afterwards.
    """
    excused = distance < 0
    for steps, loss in ((1000, 0.005), (10_000, 0.00005)):
        scaled = rows * steps
        is_rounded = (abs(scaled.round() - scaled) - scaled * _HALF_PRECISION < 1e-3).all(1)
        allowed = min(loss * rows.shape[1] + SUM_TOLERANCE, _ROUNDED_SUM_TOLERANCE)
        excused = excused | (is_rounded & (distance <= allowed))
    return excused


def check_is_no_label(is_float: bool, columns: int, dtype: object) -> None:
    if not is_float and columns == 1:
        raise InputError(
            f"Expected logits or probabilities, but got one {dtype} value for each row. Are these "
            "predicted labels?"
        )


def check_class_count(calibrated: int, columns: int) -> None:
    """Raise if outputs with this many columns have other classes. One column stands for two."""
    if (given := max(columns, 2)) != calibrated:
        hint = " For a single example, pass shape (1, K)." if columns == 1 else ""
        raise InputError(
            f"The calibration is for {calibrated} classes, but these outputs have {given}.{hint}"
        )


def check_column_count(calibrated: int, columns: int) -> None:
    if columns != calibrated:
        raise InputError(
            f"The calibration is for regression with {calibrated} output(s) in each row, but these "
            f"outputs have {columns} columns."
        )


def check_strata_are_given(strata: object, expected: bool) -> None:
    if expected and strata is None:
        raise InputError(_NEEDS_STRATA)
    if not expected and strata is not None:
        raise InputError("This calibration was made without `strata`, so it takes none.")


def unseen_strata(names: list[str]) -> str:
    listed = ", ".join(map(repr, sorted(names)[:_NAMES_SHOWN]))
    more = ", ..." if len(names) > _NAMES_SHOWN else ""
    return (
        f"Calibration never saw the stratum {listed}{more}, so its rows get every label, or an "
        "infinite interval."
    )


def other_unit(calibrated_on_sequences: bool) -> str:
    """Return the warning for outputs that have positions if the calibration's had none, or not."""
    if calibrated_on_sequences:
        return (
            "This calibration was made on whole sequences or images, but these outputs have no "
            "positions. The guarantee is for the share of an example's positions that are covered."
        )
    return (
        "This calibration was made on single rows, but these outputs are sequences or images, to "
        "which its guarantee does not carry over. Calibrate on outputs of this form."
    )


def check_id_count(count: int, rows: int, argument: str) -> None:
    if count != rows:
        raise InputError(
            f"Expected one id in `{argument}` for each of {rows} rows, but got {count}."
        )


def ids_as_numbers(
    given: Any, rows: int, argument: str, names: dict[int, str] | None = None
) -> NDArray[np.int64]:
    """Return an int64 for each row. A string becomes its hash, and `names` gains it under that."""
    ids = np.asarray(given).reshape(-1)
    check_id_count(len(ids), rows, argument)
    if ids.dtype.kind == "f" and rows:
        raise InputError(f"Expected integers or strings in `{argument}`, but got {ids.dtype}.")
    if ids.dtype.kind not in "USO":
        return ids.astype(np.int64)
    values = ids.tolist()
    numbers = {value: _number(value, argument) for value in set(values)}
    if names is not None:
        names.update((number, _text(value)) for value, number in numbers.items())
    return np.fromiter(map(numbers.__getitem__, values), np.int64, rows)


def _text(value: object) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


@lru_cache(maxsize=2**16)
def _number(value: object, argument: str) -> int:
    if isinstance(value, (int, np.integer)) and abs(int(value)) < 2**63:
        return int(value)
    if value is None or isinstance(value, float):
        raise InputError(f"Expected integers or strings in `{argument}`, but got {value!r}.")
    # Python's own hash differs from process to process.
    digest = hashlib.blake2b(_text(value).encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def list_class_names(names: Any) -> list[str] | None:
    """Return the names by column, from a list or a dict such as {0: "owl"} or {"owl": 0}."""
    if names is None:
        return None
    if isinstance(names, (str, set, frozenset)):
        kind = "one string" if isinstance(names, str) else "a set, which has no order"
        raise InputError(f"Expected `class_names` to be a list of names, but got {kind}.")
    if not isinstance(names, Mapping):
        return [name.decode() if isinstance(name, bytes) else str(name) for name in names]
    pairs = list(names.items())
    for is_index in (_is_whole, lambda value: str(value).isdecimal()):  # JSON's keys are strings
        for ordered in (pairs, [(value, key) for key, value in pairs]):
            if all(is_index(index) for index, _ in ordered):
                by_index = {int(index): str(name) for index, name in ordered}
                if sorted(by_index) == list(range(len(pairs))):
                    return [by_index[index] for index in range(len(pairs))]
    raise InputError(
        f"Expected the keys or the values of `class_names` to be the columns 0..{len(pairs) - 1}, "
        f"each once, but got entries such as {pairs[0]}."
    )


def _is_whole(value: object) -> bool:
    return isinstance(value, Integral)


def not_with_weights(choice: str) -> str:
    return (
        f"{choice} has no guarantee here under `weights` or `class_weights`. With those, you can "
        "have the sets of independent examples by method 'p', 'e' or 'tight_e'."
    )


def bad_weights(name: str) -> str:
    return f"Expected `{name}` to be finite and at least 0, but some are negative, NaN or infinite."


def check_weight_count(shape: Sequence[int], count: int, name: str) -> None:
    if len(shape) == 0 or shape[0] != count or any(length != 1 for length in shape[1:]):
        each = "row" if name == "weights" else "class"
        raise InputError(
            f"Expected `{name}` shaped ({count},), one for each {each}, but got {tuple(shape)}."
        )


def check_weights_are_given(weights: object, expected: bool) -> None:
    if expected and weights is None:
        raise InputError(
            "This calibration was made with `weights`, so each new row needs its own. Pass "
            "`weights`, on the same scale as those of the calibration rows."
        )
    if weights is not None and not expected:
        raise InputError(
            "This calibration was made without `weights`, so it cannot use those of new rows. "
            "Calibrate with `weights`, or leave them out."
        )


def outward_limits(limits: Sequence[float], float_bytes: int) -> tuple[float, float]:
    """Return limits that floats of this size can hold, rounded so that a value on one is inside."""
    low, high = limits
    if float_bytes == 8:
        return low, high
    return -_float32_at_or_above(-low), _float32_at_or_above(high)


def _float32_at_or_above(value: float) -> float:
    """In plain Python, since torch.compile would trace NumPy's operations into its graph."""
    if not value or math.isinf(value):
        return value
    spacing = 2.0 ** (math.frexp(value)[1] - 24)
    return math.ceil(value / spacing) * spacing
