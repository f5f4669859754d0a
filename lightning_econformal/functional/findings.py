"""Released names of the checks of input values, which now live in `_value_checks`."""

from lightning_econformal.functional._value_checks import *  # noqa: F403
from lightning_econformal.functional._value_checks import InputFaults

Findings = InputFaults
