"""What each torch operation does to the tensor that it takes first, by the operation's name."""

from enum import Enum, auto
from typing import Any, NamedTuple

import torch
from torch import Tensor


class Effect(Enum):
    CAST = auto()
    RESHAPE = auto()
    PERMUTE = auto()
    SELECT_ROWS = auto()
    SELECT_COLUMNS = auto()
    POINTWISE = auto()
    SOFTMAX = auto()
    LOG_SOFTMAX = auto()
    SIGMOID = auto()
    LOG_SIGMOID = auto()
    LOG = auto()
    EXP = auto()
    ARGMAX = auto()
    THRESHOLD = auto()


class Move(NamedTuple):
    """A change at an end of the second axis, which holds a sequence's positions.

    Attributes:
        kind: "drop_first", "drop_last" or "append".
        label: the value that is appended.
    """

    kind: str
    label: int | None = None


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


_EFFECT_NAMES = {
    Effect.CAST: "to type type_as float double half bfloat16 long int bool cpu cuda contiguous "
    "clone detach data as_subclass as_tensor requires_grad_ "
    "nan_to_num",  # so that a missing target is refused, and not taken for 0
    Effect.RESHAPE: "view view_as reshape reshape_as flatten unflatten ravel squeeze unsqueeze "
    "atleast_1d atleast_2d",
    Effect.PERMUTE: "permute transpose swapaxes swapdims movedim moveaxis t T mT",
    Effect.SELECT_ROWS: "index_select masked_select pack_padded_sequence",
    Effect.SELECT_COLUMNS: "select narrow split chunk unbind tensor_split",
    Effect.POINTWISE: "add sub rsub mul div floordiv floor_divide truediv neg clamp clamp_min "
    "clamp_max clip masked_fill log1p sqrt eq ne lt le",
    Effect.SOFTMAX: "softmax",
    Effect.LOG_SOFTMAX: "log_softmax",
    Effect.SIGMOID: "sigmoid",
    Effect.LOG_SIGMOID: "log_sigmoid",
    Effect.LOG: "log",
    Effect.EXP: "exp",
    Effect.ARGMAX: "argmax",
    Effect.THRESHOLD: "gt ge round",
}
_EFFECTS = {name: effect for effect, names in _EFFECT_NAMES.items() for name in names.split()}
LAYOUT = (Effect.CAST, Effect.RESHAPE, Effect.PERMUTE, Effect.SELECT_ROWS)
# Their results take only a shape or a dtype from the tensors given.
SHAPE_ONLY = _names(
    "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full "
    "rand_like randn_like randint_like"
)
FROM_OUTSIDE = _names("tensor as_tensor asarray new_tensor rand randn randint randperm")
RANDOM = _names("normal bernoulli multinomial poisson uniform rand randn rand_like randn_like")
COMPARISONS = _names("eq ne lt le gt ge isnan isfinite isin")
PRODUCTS = _names("mul multiply rmul and iand logical_and bitwise_and")
# They hand a tensor's values to Python, where nothing can be traced.
TO_PYTHON = _names("tolist numpy array item")
_IN_PLACE = _names("__setitem__ __set__ __iadd__ __isub__ __imul__ __itruediv__ __idiv__")


def name_of(function: Any) -> tuple[str, bool]:
    """Return an operation's name without underscores, and whether it works in place."""
    name: str = getattr(function, "__name__", "")
    if name == "__get__":  # a property, such as Tensor.T
        return getattr(getattr(function, "__self__", None), "__name__", ""), False
    if name in _IN_PLACE:
        return name.strip("_").removeprefix("i"), True
    if name == "requires_grad_":
        return name, False
    return name.strip("_"), name.endswith("_") and not name.endswith("__")


def effect_of(name: str, args: tuple[Any, ...]) -> Effect | None:
    if name == "getitem":
        return _indexing(args[0], args[1] if isinstance(args[1], tuple) else (args[1],))
    return _EFFECTS.get(name)


def _indexing(values: Tensor, index: tuple[Any, ...]) -> Effect | None:
    narrowing = [part for part in index if not _takes_all(part)]
    if not narrowing:
        return Effect.RESHAPE
    if all(type(part) is int for part in narrowing) and _takes_all(index[0]):
        lone = values.shape[-1] == 1 and len(narrowing) == 1 and narrowing[0] is index[-1]
        if lone and (index[0] is Ellipsis or len(index) == values.ndim):
            return Effect.RESHAPE
    if len(narrowing) == 1 and narrowing[0] is index[0] and type(index[0]) is not int:
        return Effect.SELECT_ROWS
    if _is_start_of_one_row(index, narrowing):
        return Effect.SELECT_ROWS
    tensors = [part for part in narrowing if isinstance(part, Tensor)]
    if tensors and all(part.dtype == torch.bool for part in tensors) and len(narrowing) == 1:
        return Effect.SELECT_COLUMNS
    return None if tensors else Effect.SELECT_COLUMNS


def _is_start_of_one_row(index: tuple[Any, ...], narrowing: list[Any]) -> bool:
    """Return whether the index is `[i, :length]`, which cuts the padding off one sequence."""
    if len(narrowing) != 2 or type(index[0]) is not int or not isinstance(index[1], slice):
        return False
    return index[1].start is None and index[1].stop is not None


def move_of(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Move | None:
    """Return the move that an operation makes, if it is one by which a loss shifts its labels."""
    if name == "pad" and args[0].ndim == 2:
        given = dict(zip(("pad", "mode", "value"), args[1:], strict=False)) | kwargs
        is_constant = given.get("mode", "constant") == "constant"
        if is_constant and tuple(given["pad"]) == (0, 1) and type(given.get("value")) is int:
            return Move("append", given["value"])
    if name != "getitem" or not isinstance(index := args[1], tuple):
        return None
    cuts = [place for place, part in enumerate(index) if not _takes_all(part)]
    if len(cuts) != 1 or not isinstance(cut := index[cuts[0]], slice):
        return None
    ends = (cut.start, cut.stop, cut.step)
    if any(part is None for part in index) or any(isinstance(end, Tensor) for end in ends):
        return None
    follows_ellipsis = any(part is Ellipsis for part in index[: cuts[0]])
    axis = args[0].ndim - len(index) + cuts[0] if follows_ellipsis else cuts[0]
    kind = {(1, None, None): "drop_first", (None, -1, None): "drop_last"}.get(ends)
    return Move(kind) if kind and axis == 1 else None


def mask_of(name: str, args: tuple[Any, ...], masked: Tensor) -> tuple[Tensor, bool] | None:
    """Return the tensor by which an operation masks `masked`, and whether true means dropped."""
    others = [arg for arg in args if isinstance(arg, Tensor) and arg is not masked]
    if not others:
        return None
    if name in PRODUCTS or name == "dot":
        return others[0], False
    if name == "masked_fill" and args[0] is masked:
        return others[0], True
    if name == "setitem" and args[1] is others[0] and others[0].dtype == torch.bool:
        index = others[0]
        return index.view(*index.shape, *[1] * (masked.ndim - index.ndim)), True
    if name == "where" and len(args) == 3:
        return others[0], args[2] is masked
    return None


def _takes_all(part: Any) -> bool:
    if isinstance(part, slice):
        return part.start is None and part.stop is None and part.step is None
    return part is None or part is Ellipsis
