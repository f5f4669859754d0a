"""Which top labels may be used unchecked, in NumPy."""

import numpy as np
from numpy.typing import NDArray

from lightning_econformal.serving._thresholds.classes import Floats, likelihoods, log_losses
from lightning_econformal.serving._thresholds.rule import Rule


def accepted(outputs: Floats, rule: Rule) -> NDArray[np.bool_]:
    """Return which rows are accepted, (rows,)."""
    if rule.accept_by_class is None:
        assert rule.accept_above is not None
        return _top_log_odds(outputs, rule) > rule.accept_above
    thresholds = np.array(rule.accept_by_class)
    top = likelihoods(outputs, rule.inputs).argmax(axis=1)
    if rule.error_by == "predicted_class":
        passes: NDArray[np.bool_] = _top_log_odds(outputs, rule) > thresholds[top]
        return passes
    is_ruled_out = _other_log_odds(outputs, rule) < thresholds
    is_ruled_out[np.arange(len(top)), top] = True
    return np.asarray(is_ruled_out.all(axis=1))


def _top_log_odds(outputs: Floats, rule: Rule) -> Floats:
    """Return ln(p / (1 − p)) of each row's likeliest label, (rows,)."""
    if rule.inputs == "logits" and outputs.shape[1] == 1:
        return np.abs(outputs[:, 0])
    logs = np.sort(outputs if rule.inputs == "logits" else -log_losses(outputs, rule), axis=1)
    odds: Floats = logs[:, -1] - np.logaddexp.reduce(logs[:, :-1], axis=1)
    return odds


def _other_log_odds(outputs: Floats, rule: Rule) -> Floats:
    """Return the log odds of every label, (rows, K). Those of a sure top label lose digits."""
    if rule.inputs == "logits" and outputs.shape[1] == 1:
        return likelihoods(outputs, "logits")
    logs = -log_losses(outputs, rule)
    logs -= logs.max(axis=1, keepdims=True)
    odds = np.exp(logs)
    with np.errstate(divide="ignore"):
        found: Floats = logs - np.log(odds.sum(axis=1, keepdims=True) - odds)
    return found
