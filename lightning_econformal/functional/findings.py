"""The released import path of `input_faults`."""

from lightning_econformal.functional.input_faults import *  # noqa: F403
from lightning_econformal.functional.input_faults import InputFaults

Findings = InputFaults
