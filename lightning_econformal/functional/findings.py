"""The released import path of `_input_faults`."""

from lightning_econformal.functional._input_faults import *  # noqa: F403
from lightning_econformal.functional._input_faults import InputFaults

Findings = InputFaults
