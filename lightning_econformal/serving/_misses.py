"""The share of each row's truth that its set or interval missed, in NumPy."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.inputs import NO_LABEL
from lightning_econformal.serving._thresholds.thresholds import as_host_array

Shares = NDArray[np.float64]
_KINDS = "bool sets (N, K), float intervals (N, 2), or a list of labels for each row"


def missed_shares(sets: Any, truth: Any) -> Shares:
    """Return (N,) shares from 0 to 1, or NaN for a row that has no truth."""
    if not (hasattr(sets, "__len__") and hasattr(truth, "__len__")) or len(sets) != len(truth):
        raise InputError(f"Expected {_KINDS}, and as many labels or values as rows.")
    if not len(sets):
        return np.zeros(0)
    if _are_listed(sets):
        return _of_listed(sets, truth.tolist() if hasattr(truth, "tolist") else truth)
    sets = as_host_array(sets, "sets")
    if isinstance(truth, (list, tuple)):
        truth = [np.nan if one is None else one for one in truth]
    truth = as_host_array(truth, "labels")
    if sets.ndim < 2 or sets.dtype.kind not in "bf":
        raise InputError(f"Expected {_KINDS}, but got {sets.dtype} shaped {sets.shape}.")
    missed, counted = (_of_masks if sets.dtype.kind == "b" else _of_intervals)(sets, truth)
    misses, points = (v.reshape(len(sets), -1).sum(axis=1) for v in (missed & counted, counted))
    return np.where(points > 0, misses / np.maximum(points, 1), np.nan)


def _are_listed(sets: Any) -> bool:
    """Return whether these are lists of names or class numbers, as `Thresholds.labels` gives."""
    rows = (list, tuple, set)
    if not isinstance(sets, (list, tuple)) or not all(isinstance(row, rows) for row in sets):
        return False
    kinds = {type(label) for row in sets for label in row}
    return bool not in kinds and all(issubclass(kind, (str, Integral)) for kind in kinds)


def _of_listed(sets: Any, labels: Any) -> Shares:
    shares = np.full(len(sets), np.nan)
    for row, (held, label) in enumerate(zip(sets, labels, strict=True)):
        is_name, is_number = isinstance(label, str), isinstance(label, Real)
        if label is None or (is_number and (label == NO_LABEL or math.isnan(label))):
            continue
        is_alike = is_name or (is_number and float(label).is_integer())
        if not is_alike or any(isinstance(one, str) != is_name for one in held):
            raise InputError(
                f"Row {row} has the set {held!r} and the label {label!r}. Give both as names or "
                "both as class numbers. The ends of an interval have to be floats."
            )
        if len(set(held)) < len(held):
            raise InputError(f"Row {row} lists a label twice: {held!r}. Pass a mask as bool.")
        shares[row] = label not in held
    return shares


def _of_masks(sets: NDArray[Any], truth: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return which points were missed, and which count."""
    classes = sets.shape[1]
    if truth.shape == sets.shape:  # a row with several true labels
        if not np.isin(truth, (0, 1)).all():
            raise InputError("Labels that are shaped like the sets have to be 0 or 1.")
        return ~sets, truth == 1
    expected = (len(sets), *sets.shape[2:])
    if truth.shape not in (expected, (len(sets), 1, *sets.shape[2:])):
        raise InputError(f"Expected labels shaped {expected}, but got {truth.shape}.")
    numbers = truth.reshape(expected).astype(np.float64)
    counted = ~np.isnan(numbers) & (numbers != NO_LABEL)
    numbers = np.where(counted, numbers, 0)
    labels = numbers.clip(0, classes - 1).astype(np.intp)
    if len(bad := numbers[labels != numbers]):
        raise InputError(f"Expected labels from 0 to {classes - 1} or -100, but got {bad[0]:g}.")
    return ~np.take_along_axis(sets, labels[:, None], axis=1)[:, 0], counted


def _of_intervals(ends: NDArray[Any], truth: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Take intervals (N, D, ..., 2), or for one target (N, 2, ...), as `predict` gives them."""
    axes = [
        axis
        for axis in {1, ends.ndim - 1}
        if ends.shape[axis] == 2
        and _squeezed(np.delete(ends.shape, axis)) == _squeezed(truth.shape)
    ]
    if not axes:
        raise InputError(f"Intervals shaped {ends.shape} do not fit values shaped {truth.shape}.")
    if np.isnan(ends).any():
        raise InputError("An end of an interval is NaN.")
    # Of two axes that could hold the ends, they lie on the one along which they rise.
    axis = min(axes, key=lambda one: ((ends.take(0, one) > ends.take(1, one)).sum(), -one))
    lower, upper = np.moveaxis(ends, axis, 0)
    values = truth.reshape(lower.shape)
    return (values < lower) | (values > upper), ~np.isnan(values)


def _squeezed(shape: Any) -> list[int]:
    return [length for length in shape if length != 1]
