"""Decide which top labels may be used unchecked, with a limit on their error.

The rest of the package knows two types. An `AcceptanceRule` says what to keep of a batch, how to
fit thresholds and how to apply them. An `Acceptance` holds the fitted thresholds, and stores them.
"""

from lightning_econformal._scoring.acceptance.base import (
    NOTHING_ACCEPTED,
    Acceptance,
    AcceptanceRule,
)
from lightning_econformal._scoring.acceptance.choices import (
    ERROR_BY,
    check_has_limit,
    make_acceptance_rule,
    restore_acceptance,
)

__all__ = [
    "ERROR_BY",
    "NOTHING_ACCEPTED",
    "Acceptance",
    "AcceptanceRule",
    "check_has_limit",
    "make_acceptance_rule",
    "restore_acceptance",
]
