"""Move thresholds outwards by as much as torch's rounding can move a score.

The calibration compares scores in its own dtype, and a service compares exact ones. With these
margins, every label that the calibration keeps is kept by the service too.
"""

import numpy as np

from lightning_econformal.serving._thresholds.classes import Floats
from lightning_econformal.serving._thresholds.rule import Rule


def _softmax_error(rule: Rule) -> float:
    """Return the relative error of a softmax's sum. It grows with the number of terms.

    The largest seen are 3.6 epsilons at 62 classes, 21 at 1,000 and 750 at 50,000.
    """
    if rule.inputs == "probs" or rule.has_independent_labels:
        return 0.0
    return (3 + rule.num_classes / 16) * float(np.finfo(rule.dtype).eps)


def widened(thresholds: Floats, rule: Rule) -> Floats:
    """Return the thresholds of labels' scores, each with its margin."""
    epsilon, of_sum = float(np.finfo(rule.dtype).eps), _softmax_error(rule)
    is_moved = np.isfinite(thresholds) & (thresholds >= 0)
    values = np.where(is_moved, thresholds, 0)
    last_digit = np.spacing(values.astype(rule.dtype)).astype(np.float64)
    is_exact = rule.inputs == "probs"
    if rule.score == "cross_entropy":
        margin = of_sum + 2 * epsilon * values
    elif rule.score == "inverse_power":
        logs = np.log(np.maximum(values, 1))
        margin = values * (rule.score_parameters["exponent"] * of_sum + epsilon * (3 * logs + 2))
    elif rule.score == "lac":
        probs = np.maximum(1 - values, last_digit)
        of_probs = 0 if is_exact else probs * (of_sum + epsilon * (2 - np.log(probs.clip(max=1))))
        margin = last_digit / 2 + of_probs
    elif rule.score == "margin":
        margin = np.full_like(values, epsilon + of_sum)
    elif is_exact:  # APS and RAPS of given probabilities are computed to the bit
        margin = np.zeros_like(values)
    else:
        steps = 0.5 + 2 * (rule.score == "raps")
        # Each probability is rounded to a whole unit, which a last digit can tip either way.
        margin = steps * last_digit + of_sum + np.sqrt(rule.num_classes) * 2**-30
    return np.where(is_moved, values + margin, thresholds)


def narrowed(thresholds: Floats | float, rule: Rule) -> Floats:
    """Undo `widened` and go as far again, so that the calibration keeps each label under these."""
    given = np.atleast_2d(thresholds)
    finite = np.where(np.isfinite(given), given, 0)
    # The margin is taken at the widened threshold, so a third one allows for the difference.
    inner: Floats = given - 3 * (widened(finite, rule) - finite)
    return inner


def stricter(log_odds: float, rule: Rule) -> float:
    """Move log odds for accepting, so that no row is accepted that the calibration refuses."""
    if not np.isfinite(log_odds):
        return log_odds
    margin = float(np.finfo(rule.dtype).eps) * (3 + rule.num_classes / 16 + 2 * abs(log_odds))
    return log_odds - 2 * margin if rule.error_by == "true_class" else log_odds + margin
