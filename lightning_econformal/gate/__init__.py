"""Verdicts on saved reports. None of it needs torch."""

from lightning_econformal.gate._checks import check
from lightning_econformal.gate._result import GateResult, Verdict
from lightning_econformal.gate._rules import Rules

__all__ = ["GateResult", "Rules", "Verdict", "check"]
