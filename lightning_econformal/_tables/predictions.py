"""Choose the column that predicts a real target, or refuse where several could."""

import re
import shlex
from collections.abc import Collection

import numpy as np

from lightning_econformal._core.errors import InputError, warn
from lightning_econformal._tables.columns import Choice, choose_outputs
from lightning_econformal._tables.containers import Arrays
from lightning_econformal._tables.names import (
    CALENDAR_NAMES,
    OUTPUT_NAMES,
    SCALE_NAMES,
    is_id,
    plain_name,
)

_BOUND = re.compile(r"(?:(.*)_)?(?:(lo|low|lower)|hi|high|upper)(?:_(?:bound|ci))?((?:_?\d+)*)")
_QUANTILE = re.compile(r"(?:.*_)?(?:q|ql|p|quantile)_?\d[\d_]*|0_\d+")
PAIRS = {"quantile": "quantiles", "normalized_residual": "scale"}
_PREDICTION_NAMES = (*OUTPUT_NAMES, "yhat", "forecast")
_MEAN_WORDS = {"mean", "mu", "loc", "median", "yhat", "hat", "forecast", *OUTPUT_NAMES}
# A column of whole numbers is taken for a feature if its error is this many times a model's.
_FAR_WORSE = 3
_MOST_CROSSING = 0.25


def choose_prediction(
    arrays: Arrays, truth: Choice | None, taken: Collection[str], *, pair: str | None
) -> Choice:
    """Return the outputs for a table's one real target. A `pair` is "quantiles" or "scale"."""
    names = [n for n in arrays.names if n not in (*taken, "counted") and not is_id(n)]
    names = [name for name in names if arrays.is_numeric(name)]
    if not names or any(not arrays.text and arrays.with_gaps(name).ndim > 1 for name in names):
        return choose_outputs(arrays, None, None, taken)
    pairs = _pairs_of_bounds(names)
    if pair == "quantiles" and len(pairs) == 1:
        return Choice(arrays, pairs[0])
    if pair == "quantiles" and pairs:
        raise _several(arrays, [",".join(one) for one in pairs], "the two quantiles")
    if pair == "scale" and (by_name := _mean_and_scale(arrays, names)):
        return by_name
    if pair is not None:
        return _two_columns(choose_outputs(arrays, None, None, taken), pair)
    bounds = [name for one in pairs for name in one]
    others = [
        name for name in names if not _is_bound_of_another(name, names) and name not in bounds
    ]
    usual = [name for name in others if plain_name(name) in _PREDICTION_NAMES]
    usual = [name for name in usual if "score" not in plain_name(name)] or usual
    candidates = usual or _could_predict(arrays, truth, others)
    if len(candidates) == 1:
        return Choice(arrays, candidates)
    are_quantiles = all(_QUANTILE.fullmatch(plain_name(name)) for name in candidates)
    if are_quantiles and len(ends := candidates or bounds) == 2:
        raise InputError(
            f"In {arrays.path}, {ends[0]!r} and {ends[1]!r} look like a low and a high quantile, "
            "and no column holds a single prediction. Pass --score quantile."
        )
    raise _several(arrays, candidates or names, "the prediction")


def _is_scale(name: str) -> bool:
    return not set(plain_name(name).split("_")).isdisjoint(SCALE_NAMES)


def _mean_and_scale(arrays: Arrays, names: list[str]) -> Choice | None:
    """Return a prediction and its scale, if their names tell them apart."""
    scales = list(filter(_is_scale, names))
    others = [name for name in names if name not in scales]
    usual = [name for name in others if _MEAN_WORDS & set(plain_name(name).split("_"))]
    means = usual or others
    return Choice(arrays, [*means, *scales]) if len(means) == len(scales) == 1 else None


def lower_bound_first(outputs: Choice) -> Choice:
    """Return two columns of quantiles in the order that most of their rows have."""
    values = outputs.numbers()
    is_reversed = np.mean(values[:, 0] > values[:, 1]) > 0.5
    return outputs._replace(names=outputs.names[::-1]) if is_reversed else outputs


def in_words(outputs: Choice, pair: str | None) -> str:
    """Return what real outputs are read as, and whether only their order said so."""
    if pair != "scale" or len(outputs.names) != 2:
        return "predictions"
    return "a prediction and its scale" + ("" if _is_scale(outputs.names[1]) else ", in that order")


def _pairs_of_bounds(names: list[str]) -> list[list[str]]:
    """Return columns such as yhat_lower and yhat_upper, or Model-lo-90 and Model-hi-90."""
    ends: dict[tuple[str, str], dict[bool, str]] = {}
    for name in names:
        if found := _BOUND.fullmatch(plain_name(name)):
            ends.setdefault((found[1], found[3]), {})[bool(found[2])] = name
    return [[one[True], one[False]] for one in ends.values() if len(one) == 2]


def _is_bound_of_another(name: str, names: list[str]) -> bool:
    found = _BOUND.fullmatch(plain_name(name))
    return found is not None and found[1] in map(plain_name, names)


def _could_predict(arrays: Arrays, truth: Choice | None, names: list[str]) -> list[str]:
    """Leave out whole numbers that are far from the truth, such as a year or a shop's number."""
    columns = {name: arrays.with_gaps(name) for name in names}
    fractional = [name for name, column in columns.items() if (np.nan_to_num(column) % 1).any()]
    if truth is None or not np.isfinite(values := truth.values_with_gaps()).any():
        if len(fractional) == 1 and (whole := _could_be_counts(names, fractional)):
            warn(
                f"In {arrays.path}, {fractional[0]!r} was taken for the prediction, as it alone "
                f"has fractions. If that is {whole[0]!r}, pass --preds {shlex.quote(whole[0])}."
            )
        return fractional or names
    errors = {name: np.nanmean(np.abs(column - values)) for name, column in columns.items()}
    best = min((errors[name] for name in fractional or names), default=0)
    spread = np.nanmean(np.abs(values - np.nanmedian(values)))
    limit = max(min(_FAR_WORSE * best, 1.5 * spread), best)
    return [name for name in names if name in fractional or errors[name] <= limit]


def _could_be_counts(names: list[str], fractional: list[str]) -> list[str]:
    return [n for n in names if n not in fractional and plain_name(n) not in CALENDAR_NAMES]


def _two_columns(found: Choice, pair: str) -> Choice:
    if len(found.names) == 2:
        if pair == "quantiles":
            _check_are_no_two_models(found)
        return found
    wanted = "a low and a high quantile" if pair == "quantiles" else "a prediction and its scale"
    raise InputError(
        f"This score needs two columns, {wanted}, but {found.arrays.path} has {found}. Name the "
        "two with --preds FIRST,SECOND."
    )


def _check_are_no_two_models(found: Choice) -> None:
    """Raise if two columns cross as often as two models' predictions do."""
    first, second = found.values().T
    crossing = min(np.mean(first < second), np.mean(first > second))
    are_named_as_quantiles = all(_QUANTILE.fullmatch(plain_name(name)) for name in found.names)
    if crossing > _MOST_CROSSING and not are_named_as_quantiles:
        raise InputError(
            f"In {found.arrays.path}, {found} cross in {crossing:.0%} of the rows, as two models "
            f"do. Leave out --score, and pass --preds {shlex.quote(found.names[0])}. "
            "If they are one model's quantiles, name them 'lower' and 'upper'."
        )


def _several(arrays: Arrays, options: list[str], wanted: str) -> InputError:
    listed = ", ".join(map(repr, options[:12])) + (", ..." if len(options) > 12 else "")
    return InputError(
        f"In {arrays.path}, any of {listed} could be {wanted}. Choose one, as with --preds "
        f"{shlex.quote(options[0])}."
    )
