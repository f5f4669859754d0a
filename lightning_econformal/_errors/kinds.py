"""The errors and the warning that the package raises."""

import warnings


class InputError(ValueError):
    """An argument, a tensor or a file is not what the call needs."""


class NonFiniteError(InputError):
    """The model's outputs hold NaN or infinity, as they do after training diverges."""


class StateError(RuntimeError):
    """A call came out of order, or the calibration belongs to other weights."""


class EConformalWarning(UserWarning):
    """The result is valid, but probably not what was meant."""


def warn(message: str) -> None:
    warnings.warn(message, EConformalWarning, stacklevel=3)
