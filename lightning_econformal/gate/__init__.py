"""Verdicts on saved reports. None of it needs torch."""

from lightning_econformal._deprecated import old_names_of
from lightning_econformal.gate._checks import check
from lightning_econformal.gate._result import GateResult, Verdict
from lightning_econformal.gate._rules import Rules

__all__ = ["GateResult", "Rules", "Verdict", "check"]

__getattr__ = old_names_of(__name__)
