"""Where each tensor of a step came from: which data, which weights, and by which operations."""

import itertools
import weakref
import zlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from lightning_econformal._capture._tracing import meaning, operations
from lightning_econformal._capture._tracing.operations import LAYOUT, Effect

# A number for a tensor that the step did not make, then the columns that were cut from it.
Origin = tuple[object, ...]
_REWRITES = (Effect.POINTWISE, Effect.THRESHOLD, Effect.LOG, Effect.EXP, Effect.SIGMOID)


class Link(NamedTuple):
    """How a tensor came from one other. `redo` does the same to a tensor of that one's shape.

    `cut` tells apart the different columns that are selected from one tensor.
    """

    effect: Effect
    parent: "Traced"
    redo: Callable[[Tensor], Tensor]
    axis: int | None = None
    cut: str = ""


class Moved(NamedTuple):
    """The tensor from which another was made by moving its positions along by one."""

    parent: "Traced"
    move: operations.Move


class Factor(NamedTuple):
    """Data that masked or scaled a model's outputs.

    Attributes:
        unmasked: the outputs before that.
        inverted: whether `mask` is true where the outputs were dropped.
    """

    unmasked: "Traced"
    mask: "Traced"
    inverted: bool


@dataclass(frozen=True)
class History:
    """What is known of a tensor without reading it.

    Attributes:
        origins: the data that its values depend on.
        loose_origins: data that it saw only as tokens to embed or as a mask.
        weight: the parameter that it was made from, if no data took part.
        layer: the number of the last operation that combined data with a parameter on the way to
            this tensor, or 0 if there was none. Tensors with one number come from one layer.
        lineage: names that last weight, and the operations since then that changed values.
        sampled: whether a random draw took part since then.
        compared: the comparisons that it was computed from, as a loss is.
        labels: the labels that it spreads over classes, if it is one-hot or smoothed.
        activation: SOFTMAX or SIGMOID, if it holds such probabilities, pooled or not.
        features: the axis that its last layer wrote.
        computed: whether the step worked its values out, and did not only move them.
        decided: whether it comes from the labels that its last layer predicts, as after an argmax.
        factor: set if the last operation masked it.
        moved: set if the last operation dropped or added a position at an end.
    """

    origins: frozenset[Origin] = frozenset()
    loose_origins: frozenset[Origin] = frozenset()
    weight: str | None = None
    layer: int = 0
    lineage: str = ""
    sampled: bool = False
    compared: frozenset[int] = frozenset()
    labels: "Traced | None" = None
    activation: Effect | None = None
    features: meaning.Features | None = None
    computed: bool = False
    decided: bool = False
    factor: Factor | None = None
    moved: Moved | None = None
    link: Link | None = None

    @property
    def learned(self) -> bool:
        return self.layer > 0 or self.weight is not None

    @property
    def sources(self) -> frozenset[Origin]:
        return self.origins or self.loose_origins

    def has_seen(self, truth: "History", *, in_sequence: bool) -> bool:
        """Return whether this tensor depends on the truth.

        With `in_sequence`, tokens that were only embedded do not count, since a sequence model
        reads the tokens that it later predicts.
        """
        if in_sequence:
            return bool(truth.sources) and truth.sources <= self.origins
        own = self.origins | self.loose_origins
        seen = (any(source[: len(origin)] == origin for origin in own) for source in truth.sources)
        return bool(truth.sources) and all(seen)


class Traced(NamedTuple):
    tensor: Tensor
    history: History

    def chain(self, effects: Iterable[Effect]) -> "list[Traced]":
        """Return this tensor, and then each one that it came from by these effects alone."""
        stages = [self]
        allowed = set(effects)
        while (link := stages[-1].history.link) is not None and link.effect in allowed:
            stages.append(link.parent)
        return stages

    @property
    def effect(self) -> Effect | None:
        return None if self.history.link is None else self.history.link.effect

    @property
    def root(self) -> Tensor:
        return self.chain(Effect)[-1].tensor


class Provenance:
    """The history of each tensor of a step. Tensors are held weakly, so they are freed as usual.

    Attributes:
        layers: how many operations have combined data with a parameter.
        fed_to_weights: the comparisons whose results went on through the network.
        selected: the data of which the step chose some rows.
        read_in_python: the data that the step turned into lists, arrays or numbers.
        measured: each layer whose predicted labels met some data, with that data.
        totals: for each scalar that was made from the model's outputs, the data behind it.
    """

    def __init__(self, module: nn.Module | None = None) -> None:
        self.layers = 0
        self.fed_to_weights: set[int] = set()
        self.selected: set[Origin] = set()
        self.read_in_python: set[Origin] = set()
        self.measured: set[tuple[int, Origin]] = set()
        self.totals: set[frozenset[Origin]] = set()
        self._module = module
        self._weight_names: dict[int, str] = {}
        self._known: dict[int, tuple[weakref.ref[Tensor], History]] = {}
        # `as_subclass` gives a new tensor unseen. It is known by the memory that it shares.
        self._by_memory: dict[object, History] = {}
        self._numbers = itertools.count()

    def knows(self, tensor: Tensor) -> bool:
        return id(tensor) in self._known

    def of(self, tensor: Tensor) -> Traced:
        if isinstance(tensor, nn.Parameter):  # a weak reference would keep it from being swapped
            return Traced(tensor, History(weight=self._name_of(tensor)))
        if not self.knows(tensor):
            self.note(tensor, self._by_memory.get(_memory_of(tensor)) or self._outside())
        return Traced(tensor, self._known[id(tensor)][1])

    def note(self, tensor: Tensor, history: History) -> None:
        key = id(tensor)
        known = self._known
        known[key] = weakref.ref(tensor, lambda _: known.pop(key, None)), history
        if history.layer and (memory := _memory_of(tensor)) is not None:
            if memory not in self._by_memory:  # another tensor may get this memory once it is free
                weakref.finalize(tensor.untyped_storage(), self._by_memory.pop, memory, None)
            self._by_memory[memory] = replace(history, link=None, factor=None, moved=None)

    def forget(self) -> None:
        self._known.clear()
        self._by_memory.clear()

    def note_unseen_call(self, name: str, given: list[Tensor], made: list[Tensor]) -> None:
        """Record the results of a network whose operations cannot be traced, as in TorchScript."""
        histories = [self.of(tensor).history for tensor in given]
        for tensor in made:
            if not self.knows(tensor) and not isinstance(tensor, nn.Parameter):
                parts = [*histories, self._outside(), History(weight=name)]
                self.note(tensor, self._combined(name, parts, tensor))

    def note_operation(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        made: list[Tensor],
        compared: frozenset[int],
    ) -> None:
        name, in_place = operations.name_of(function)
        given = [self.of(tensor) for tensor in tensor_arguments(args, kwargs)]
        first = given[0] if args and isinstance(args[0], Tensor) else None
        effect = None if first is None else operations.effect_of(name, args)
        for place, result in enumerate(made):
            if first is not None and result is first.tensor and not in_place:
                continue
            if name == "mean" and first is not None and result.numel() == first.tensor.numel():
                effect = Effect.RESHAPE  # over an ensemble of one
            if name == "pack_padded_sequence" and place:  # the batch sizes, after the rows
                continue
            history = self._history(name, effect, given, result)
            history = replace(
                history,
                compared=history.compared | compared,
                factor=self._factor(name, args, given, result),
                link=None,
                moved=None,
                decided=self._is_decided(name, effect, place, given, history),
            )
            self._note_use(effect, history, result)
            if effect is Effect.SELECT_COLUMNS and not history.learned:
                cut = _cut(args, place)
                history = replace(history, origins=frozenset(o + cut for o in history.origins))
            if first is not None and in_place:
                self._note_overwritten(first, history, effect)
            elif first is not None:
                link = _link(function, args, kwargs, effect, first, result, place)
                if link is not None and effect is Effect.SELECT_COLUMNS:
                    link = link._replace(cut=repr(_cut(args, place)))
                move = operations.move_of(name, args, kwargs)
                moved = None if move is None else Moved(first, move)
                self.note(result, replace(history, link=link, moved=moved))
            else:
                self.note(result, history)

    def _is_decided(
        self, name: str, effect: Effect | None, place: int, given: list[Traced], history: History
    ) -> bool:
        """Return whether a result comes from predicted labels, and note any data that they met."""
        parts = [one.history for one in given]
        if not any(part.decided and part.layer == history.layer for part in parts):
            picks_labels = effect is Effect.ARGMAX or (place == 1 and name in ("max", "topk"))
            return history.layer > 0 and picks_labels
        data = (origin for part in parts if not part.learned for origin in part.sources)
        self.measured |= {(history.layer, origin) for origin in data}
        return True

    def _note_use(self, effect: Effect | None, history: History, result: Tensor) -> None:
        if not history.learned and effect is Effect.SELECT_ROWS:
            self.selected |= history.sources
        if history.learned and not result.ndim:
            self.totals.add(history.origins | history.loose_origins)

    def _factor(
        self, name: str, args: tuple[Any, ...], given: list[Traced], result: Tensor
    ) -> Factor | None:
        made = [one for one in given if one.history.learned]
        if len(made) != 1 or not made[0].history.layer or made[0].tensor.shape != result.shape:
            return None
        if (found := operations.mask_of(name, args, made[0].tensor)) is None:
            return None
        mask = found[0]
        history = self.of(args[1] if name == "setitem" else mask).history
        is_data = mask.ndim and history.sources
        return Factor(made[0], Traced(mask, history), found[1]) if is_data else None

    def _note_overwritten(self, written: Traced, history: History, effect: Effect | None) -> None:
        if written.history.weight is not None and isinstance(written.root, nn.Parameter):
            return
        self.note(written.tensor, history)
        if effect not in LAYOUT:  # a view's base changes with it
            views = (Effect.RESHAPE, Effect.PERMUTE, Effect.SELECT_COLUMNS)
            for base in written.chain(views)[1:]:
                origins = base.history.origins | history.origins
                self.note(
                    base.tensor, replace(base.history, origins=origins, link=None, moved=None)
                )

    def _name_of(self, weight: Tensor) -> str:
        """Return a parameter's name. A sharded module makes new parameters as it runs."""
        if id(weight) not in self._weight_names and self._module is not None:
            for name, other in self._module.named_parameters():
                self._weight_names[id(other)] = name.replace("_orig_mod.", "")
        return self._weight_names.setdefault(id(weight), "")

    def _outside(self) -> History:
        return History(origins=frozenset({(next(self._numbers),)}))

    def _history(
        self, name: str, effect: Effect | None, given: list[Traced], result: Tensor
    ) -> History:
        parts = [one.history for one in given]
        if name in operations.SHAPE_ONLY or not parts:
            drawn = name in operations.RANDOM
            made = self._outside() if drawn or name in operations.FROM_OUTSIDE else History()
            return replace(made, sampled=drawn)
        looks_up = effect is Effect.SELECT_ROWS and not parts[0].sources
        if name == "embedding" or (looks_up and parts[0].weight is not None):
            parts = [_loosened(part) for part in parts]
        elif name == "expand_as" or (effect in (*LAYOUT, Effect.SELECT_COLUMNS) and not looks_up):
            if effect is Effect.PERMUTE and (features := parts[0].features):
                return replace(parts[0], features=features._replace(axis=None))
            return parts[0]  # an index only chooses rows, and a second tensor only lends its form
        elif name in operations.COMPARISONS and len(parts) == 1 and not parts[0].learned:
            return _loosened(parts[0])
        history = self._combined(name, parts, result)
        if history.learned:
            activations = {part.activation for part in parts}
            normalises = effect in (Effect.SOFTMAX, Effect.LOG_SOFTMAX)
            return replace(
                history,
                lineage=parts[0].lineage if normalises else history.lineage,
                activation=meaning.activation_after(name, effect, activations),
            )
        spreads = name == "one_hot" or ((looks_up or name == "scatter") and not parts[0].sources)
        labels = [one for one in given if one.history.sources] if spreads else []
        kept = [part.labels for part in parts if part.labels and name not in ("argmax", "max")]
        return replace(history, labels=next(iter(labels + kept), None), computed=True)

    def _combined(self, name: str, parts: list[History], result: Tensor) -> History:
        origins = frozenset().union(*(part.origins for part in parts))
        loose = frozenset().union(*(part.loose_origins for part in parts))
        compared = frozenset().union(*(part.compared for part in parts))
        weight = next((part.weight for part in parts if part.weight is not None), None)
        if not (origins or loose):
            return History(weight=weight)
        latest = max(parts, key=lambda part: part.layer)
        if weight is not None and (result.ndim > 1 or not compared):
            self.layers += 1
            self.fed_to_weights |= compared
            features = meaning.features_of(name, result) or latest.features
            return History(origins, loose, layer=self.layers, lineage=weight, features=features)
        lineage = f"{zlib.crc32(f'{latest.lineage} {name}'.encode()):08x}" if latest.layer else ""
        sampled = name in operations.RANDOM or any(part.sampled for part in parts)
        return History(
            origins, loose, None, latest.layer, lineage, sampled, compared, features=latest.features
        )


def _memory_of(tensor: Tensor) -> object:
    """Return what two tensors share if they are the same view of the same values, or None."""
    is_wrapper = type(tensor).__torch_dispatch__ is not Tensor.__torch_dispatch__
    if is_wrapper or is_lazy(tensor) or tensor.layout != torch.strided or tensor.is_nested:
        return None
    try:
        storage = id(tensor.untyped_storage())
    except (RuntimeError, NotImplementedError):  # as inside `vmap`
        return None
    return storage, tensor.storage_offset(), tensor.shape, tensor.stride(), tensor.dtype


def tensor_arguments(args: Iterable[Any], kwargs: Mapping[str, Any]) -> list[Tensor]:
    found = []
    for value in (*args, *kwargs.values()):
        if isinstance(value, Tensor):
            found.append(value)
        elif isinstance(value, (list, tuple)):
            found += [item for item in value if isinstance(item, Tensor)]
    return found


def _cut(args: tuple[Any, ...], place: int) -> tuple[str, int]:
    """Return which columns an operation selects, as far as its plain arguments tell."""
    index = args[1] if len(args) == 2 and isinstance(args[1], tuple) else ()
    if any(isinstance(part, Tensor) for part in index):  # printing one would read its values
        return repr([id(part) if isinstance(part, Tensor) else part for part in index]), place
    return repr([arg for arg in args if not isinstance(arg, Tensor)]), place


def _loosened(history: History) -> History:
    if history.learned:
        return history
    return History(loose_origins=history.origins | history.loose_origins)


def _link(
    function: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    effect: Effect | None,
    parent: Traced,
    result: Tensor,
    place: int,
) -> Link | None:
    axis = kwargs.get("dim", kwargs.get("axis", args[1] if len(args) > 1 else None))
    if place == 1 and operations.name_of(function)[0] == "max":
        effect = Effect.ARGMAX
    if not parent.history.learned and effect in _REWRITES:
        effect = Effect.POINTWISE if result.shape == parent.tensor.shape else None
    elif effect is Effect.POINTWISE or (effect is Effect.ARGMAX and type(axis) is not int):
        effect = None
    if effect is None or (effect is Effect.SELECT_ROWS and not parent.history.sources):
        return None
    shape = result.shape
    rest = args[1:]
    device = parent.tensor.device
    has_axis = effect in (Effect.ARGMAX, Effect.SOFTMAX, Effect.LOG_SOFTMAX)

    def redo(values: Tensor) -> Tensor:
        if effect not in (Effect.PERMUTE, Effect.SELECT_ROWS):
            return values.reshape(shape)
        if effect is Effect.SELECT_ROWS:  # the step's index is on the device that it indexed
            values = values.to(device)
        return tensor_arguments([function(values, *rest, **kwargs)], {})[0]

    return Link(effect, parent, redo, axis if has_axis and type(axis) is int else None)
