"""The built-in scores of labels, in NumPy and in float64."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core import inputs as _inputs
from lightning_econformal._core.errors import InputError, NonFiniteError, warn
from lightning_econformal.serving._thresholds.rule import Rule

Floats = NDArray[np.float64]
SCORES = ("cross_entropy", "inverse_power", "lac", "margin", "aps", "raps")
# As in `functional.scores`.
_LOG_LIMIT = 64.0
_MASS_UNITS = 2**30


def invalid_rows(outputs: Floats, rule: Rule, *, raises: bool) -> NDArray[np.bool_] | None:
    """Return which rows can have no set, or None if all can. With `raises`, those are errors."""
    if not outputs.size or (rule.inputs == "logits" and _is_finite(outputs)):
        return None
    highest = outputs.max(axis=1)
    is_independent = rule.has_independent_labels or outputs.shape[1] == 1
    invalid = np.isnan(highest) if outputs.shape[1] == 1 else ~(highest < np.inf)
    if not is_independent and rule.inputs == "logits":
        invalid |= highest == -np.inf
    if raises and invalid.any():
        raise NonFiniteError(_inputs.NON_FINITE)
    if rule.inputs == "probs":
        with np.errstate(invalid="ignore"):
            invalid |= _not_probs(outputs, is_independent)
        if raises and invalid.any():
            raise InputError(_inputs.NOT_PROBS)
    return invalid if invalid.any() else None


def _is_finite(values: Floats) -> bool:
    """On one row, `argmax` takes a fraction of the time of `max`. It finds any NaN too."""
    return math.isfinite(values.item(values.argmax()) - values.item(values.argmin()))


def _not_probs(rows: Floats, is_independent: bool) -> NDArray[np.bool_]:
    outside: NDArray[np.bool_] = rows.min(axis=1) < 0
    if is_independent:
        outside |= rows.max(axis=1) > 1
        return outside
    distance = np.abs(rows.sum(axis=1) - 1)
    if (is_off := distance > _inputs.SUM_TOLERANCE).any():
        outside |= is_off & ~_inputs.sums_to_one_but_for_printing(rows, distance)
    return outside


def check_are_logits(outputs: Floats, rule: Rule) -> None:
    """Raise or warn if what should be logits looks like probabilities."""
    if rule.inputs == "probs" or not outputs.size:
        return
    if outputs.item(0) < 0 or outputs.item(outputs[0].argmin()) < 0:  # the usual case
        return
    rows = outputs[: _inputs.INPUT_KIND_ROWS]
    is_independent = rule.has_independent_labels or rows.shape[1] == 1
    says_nothing = rows.size <= _inputs.INDEPENDENT_VALUES or (rows == rows[:1]).all()
    if (is_independent and says_nothing) or _not_probs(rows, is_independent).any():
        return
    if len(rows) >= _inputs.ROWS_TO_REFUSE and not is_independent:
        raise InputError(_inputs.ARE_PROBS)
    warn(_inputs.LOOKS_LIKE_PROBS)


def likelihoods(outputs: NDArray[Any], inputs: str) -> NDArray[Any]:
    """Return (rows, K, ...) values that rise with each label's probability."""
    if outputs.shape[1] > 1:
        return outputs
    pair = (1 - outputs, outputs) if inputs == "probs" else (-outputs, outputs)
    return np.concatenate(pair, axis=1)


def probabilities(outputs: Floats, rule: Rule) -> Floats:
    if rule.inputs == "probs":
        return likelihoods(outputs, "probs").astype(rule.dtype).astype(np.float64)
    if rule.has_independent_labels or outputs.shape[1] == 1:
        return np.exp(-log_losses(outputs, rule))
    probs: Floats = np.exp(_less_the_highest(outputs))
    probs /= _row_sums(probs)
    return probs


# For one row, these two use a scalar, which NumPy applies sooner than a column.
def _row_sums(values: Floats) -> Floats | float:
    if len(values) == 1:
        return float(np.add.reduce(values, None))
    sums: Floats = values.sum(axis=1, keepdims=True)
    return sums


def _less_the_highest(logits: Floats) -> Floats:
    is_one_row = len(logits) == 1
    highest = logits.item(logits.argmax()) if is_one_row else logits.max(axis=1, keepdims=True)
    return logits - highest


def log_losses(outputs: Floats, rule: Rule) -> Floats:
    """Return −ln p of each label, (rows, K)."""
    losses: Floats
    if rule.inputs == "probs":
        with np.errstate(divide="ignore"):
            losses = -np.log(probabilities(outputs, rule))
    elif rule.has_independent_labels or outputs.shape[1] == 1:
        losses = np.logaddexp(0, -likelihoods(outputs, "logits"))
    else:
        shifted = _less_the_highest(outputs)
        losses = np.log(_row_sums(np.exp(shifted))) - shifted
    return losses


def sets(outputs: Floats, thresholds: Floats | float, rule: Rule) -> NDArray[np.bool_]:
    """Return which labels have a score of at most their threshold, (rows, K)."""
    is_softmax = rule.inputs == "logits" and outputs.shape[1] > 1
    has_digits_to_spare = rule.dtype == "float32" and not rule.has_independent_labels
    if is_softmax and has_digits_to_spare and isinstance(thresholds, float):
        # Moving the one threshold to the scale of the outputs spares most of the work.
        if rule.score == "lac":
            weights = np.exp(_less_the_highest(outputs))
            return weights >= (1 - thresholds) * _row_sums(weights)
        if rule.score == "cross_entropy" and thresholds < _LOG_LIMIT:
            shifted = _less_the_highest(outputs)
            lowest: Floats = np.log(_row_sums(np.exp(shifted))) - thresholds
            return shifted >= lowest
    return scores(outputs, rule) <= thresholds


def scores(outputs: Floats, rule: Rule) -> Floats:
    """Return each label's score, (rows, K)."""
    if rule.score == "cross_entropy":
        losses = log_losses(outputs, rule)
        np.minimum(losses, _LOG_LIMIT, out=losses)
        return losses
    if rule.score == "inverse_power":
        exponent = rule.score_parameters["exponent"]
        powers = exponent * log_losses(outputs, rule)
        found: Floats = np.exp(powers.clip(0, _LOG_LIMIT * min(exponent, 1)))
        return found
    probs = probabilities(outputs, rule)
    if rule.score == "lac":
        return 1.0 - probs if rule.inputs == "logits" else np.maximum(1 - probs, 0)
    if rule.score == "margin":
        second, first = np.split(np.partition(probs, -2, axis=1)[:, -2:], 2, axis=1)
        margins: Floats = np.maximum(1 + np.where(probs == first, second, first) - probs, 0)
        return margins
    return _cumulative_scores(probs, rule)


def _cumulative_scores(probs: Floats, rule: Rule) -> Floats:
    """APS and RAPS. Probabilities are added as whole units, and ties go by column.

    These scores crowd near 1, so probabilities that were given are rounded as torch rounds them.
    """
    kind = np.dtype(rule.dtype if rule.inputs == "probs" else np.float64).type
    order = np.argsort(-probs.astype(rule.dtype), axis=1, kind="stable")
    units = np.round(np.take_along_axis(probs, order, axis=1) * _MASS_UNITS)
    mass = units.cumsum(axis=1).astype(kind)
    parameters = rule.score_parameters
    if parameters["randomized"]:
        mass -= _row_uniform(probs, int(parameters["seed"])).astype(kind) * units.astype(kind)
    ranked = mass / kind(_MASS_UNITS)
    if rule.score == "raps":
        excess = np.arange(1, probs.shape[1] + 1) - parameters["free_ranks"]
        ranked += kind(parameters["penalty"]) * excess.clip(min=0).astype(kind)
    found: Floats = np.empty(ranked.shape)
    np.put_along_axis(found, order, ranked, axis=1)
    return found


def _row_uniform(probs: Floats, seed: int) -> Floats:
    word = probs.astype(np.float32).view(np.int32).sum(axis=1, keepdims=True, dtype=np.int64)
    word = (word + seed * 0x9E3779B9 % 2**32) & 0xFFFFFFFF
    for _ in range(3):
        word = (((word >> 16) ^ word) * 0x45D9F3B) & 0xFFFFFFFF
    uniform: Floats = (word >> 8) / 2**24
    return uniform


def with_top_label(sets: NDArray[np.bool_], outputs: Floats, rule: Rule) -> NDArray[np.bool_]:
    """Give each empty set the model's top label."""
    empty = np.flatnonzero(~sets.any(axis=1))
    sets[empty, likelihoods(outputs[empty], rule.inputs).argmax(axis=1)] = True
    return sets


def named_sets(
    sets: NDArray[np.bool_], outputs: NDArray[Any], inputs: str, names: list[str] | None
) -> list[Any]:
    """Return the labels of sets (N, K, ...) as nested lists, the likeliest first.

    Without `names`, a label is its column's number.
    """
    if names is not None and len(names) != sets.shape[1]:
        raise InputError(f"There are {len(names)} class names for {sets.shape[1]} classes.")
    columns = outputs.reshape(len(outputs), 1) if outputs.ndim == 1 else outputs
    ranked = np.moveaxis(likelihoods(columns.astype(np.float64), inputs), 1, -1)
    inside = np.moveaxis(sets, 1, -1).reshape(-1, sets.shape[1])
    rows, labels = np.nonzero(inside)
    order = np.lexsort((-ranked.reshape(inside.shape)[rows, labels], rows))
    listed = labels[order].tolist()
    listed = listed if names is None else [names[label] for label in listed]
    ends = inside.sum(axis=1).cumsum().tolist()
    nested: list[Any] = [listed[start:end] for start, end in zip([0, *ends], ends, strict=False)]
    for length in reversed(sets.shape[2:]):
        nested = [nested[start : start + length] for start in range(0, len(nested), length or 1)]
    return nested
