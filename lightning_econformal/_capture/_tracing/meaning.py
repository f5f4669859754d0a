"""What the operations behind a model's outputs show of them: their class axis, and their scale."""

from typing import NamedTuple

from torch import Tensor

from lightning_econformal._capture._tracing.operations import Effect

_KEEP_SUMS = ("mean", "nanmean", "stack", "cat", "interpolate", "flip", "roll")
_KEEP_RANGE = ("max", "amax", "maximum", "min", "amin", "median", "prod", "clamp", "clip")


class Features(NamedTuple):
    """The axis along which the last layer wrote its outputs.

    Attributes:
        size: its length.
        axis: -1 after a linear layer, 1 after a convolution, or None once axes have been moved.
    """

    size: int
    axis: int | None


def features_of(name: str, result: Tensor) -> Features | None:
    """Return the features that an operation with weights writes, if it is a layer that has any."""
    if name in ("linear", "matmul", "addmm", "mm") and result.ndim > 1:
        return Features(result.shape[-1], -1)
    if name.startswith("conv") and result.ndim > 2:
        return Features(result.shape[1], 1)
    return None


def feature_axis(features: Features | None, shape: tuple[int, ...]) -> int | None:
    """Return whether the features lie on axis 1 or on axis -1 of this shape, or None if unknown."""
    if features is None:
        return None
    fitting = [axis for axis in (1, -1) if shape[axis] == features.size]
    if len(fitting) == 2:
        return features.axis
    return fitting[0] if fitting else None


def activation_after(name: str, effect: Effect | None, before: set[Effect | None]) -> Effect | None:
    """Return SOFTMAX or SIGMOID if an operation's result holds probabilities of that kind.

    `before` holds the same for each of its arguments. A maximum of sigmoids is a probability, but
    maxima of softmaxes no longer add up to 1.
    """
    if effect in (Effect.SOFTMAX, Effect.SIGMOID):
        return effect
    if len(before) != 1:
        return None
    if name in _KEEP_SUMS or "avg_pool" in name:
        return next(iter(before))
    if before == {Effect.SIGMOID} and (name in _KEEP_RANGE or "max_pool" in name):
        return Effect.SIGMOID
    return None
