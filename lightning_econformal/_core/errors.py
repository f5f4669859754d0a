"""The package's errors and its warning, and the checks of plain arguments that raise them."""

import math
import warnings
from collections.abc import Collection
from numbers import Integral
from typing import Any, TypeVar

_Value = TypeVar("_Value")


class InputError(ValueError):
    """An argument, a tensor or a file is not what the call needs. The message names the cause.

    Examples:
        >>> from lightning_econformal import calibrate
        >>> try:
        ...     calibrate([[2.0, -1.0]], [5])
        ... except InputError as error:
        ...     print(str(error).split(". ")[0])
        Expected labels in 0..1 for 2 classes, but got 5
    """


class NonFiniteError(InputError):
    """The model's outputs hold NaN or infinity, as they do after training diverges."""


class StateError(RuntimeError):
    """A call came too early, or the calibration was made for other model weights.

    Examples:
        >>> from lightning_econformal.metrics import Calibrator
        >>> try:
        ...     Calibrator().calibration()
        ... except StateError as error:
        ...     print(error)
        There is nothing to calibrate on. Call update(preds, target) first.
    """


class EConformalWarning(UserWarning):
    """A warning that a result is probably not what you meant, such as sets that hold every label.

    Examples:
        To turn these warnings into errors, as you might in a test:

        >>> import warnings
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", EConformalWarning)
    """


def warn(message: str) -> None:
    warnings.warn(message, EConformalWarning, stacklevel=3)


def as_plain(value: _Value) -> _Value:
    """Return a NumPy scalar or string as a Python one, which JSON and checkpoints can hold."""
    given: Any = value
    is_numpy_scalar = type(given).__module__ == "numpy" and getattr(given, "ndim", None) == 0
    if is_numpy_scalar:
        # A float32 is read as it is written, since its 0.01 lies just under the level 0.01.
        is_narrow_float = given.dtype.kind == "f" and given.itemsize < 8
        given = float(str(given)) if is_narrow_float else given.item()
    plain: _Value = given
    return plain


def check_choice(name: str, value: object, choices: Collection[object]) -> None:
    if value not in tuple(choices):
        listed = ", ".join(map(repr, choices))
        raise InputError(f"Expected `{name}` to be one of {listed}, but got {value!r}.")


def check_number(
    name: str, value: Any, low: float, high: float = math.inf, *, bounds: str = "()"
) -> float:
    """Return `value` as a float if it lies in the interval; `bounds` is such as "(]"."""
    try:
        number = math.nan if isinstance(value, (bool, str)) else float(as_plain(value))
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    above = number >= low if bounds[0] == "[" else number > low
    below = number <= high if bounds[1] == "]" else number < high
    if not (above and below):
        interval = f"{bounds[0]}{low:g}, {high:g}{bounds[1]}"
        raise InputError(f"Expected `{name}` to be a number in {interval}, but got {value!r}.")
    return number


def check_whole(name: str, value: object, low: int | None = None) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool):
        whole = int(value)
        if low is None or whole >= low:
            return whole
    floor = "" if low is None else f" of at least {low}"
    raise InputError(f"Expected `{name}` to be a whole number{floor}, but got {value!r}.")
