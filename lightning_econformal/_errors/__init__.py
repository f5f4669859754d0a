"""What every folder raises, and the checks of arguments that raise it."""

from lightning_econformal._errors.arguments import check_choice, check_number, check_whole
from lightning_econformal._errors.kinds import (
    EConformalWarning,
    InputError,
    NonFiniteError,
    StateError,
    warn,
)

__all__ = [
    "EConformalWarning",
    "InputError",
    "NonFiniteError",
    "StateError",
    "check_choice",
    "check_number",
    "check_whole",
    "warn",
]
