"""What the metrics share: states that size themselves, deferred input checks, safe merging."""

import functools
import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities.distributed import gather_all_tensors

from lightning_econformal.functional import input_faults
from lightning_econformal.functional.tensors import keeping_dtype, to_device
from lightning_econformal.metrics._exchange import Exchange, make_exchange

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

State = Tensor | list[Tensor]
_MOST_PIECES = 24


class ConformalMetric(Metric):
    """A state is an integer total, or a list of per-row tensors.

    A total starts empty and takes its shape from the first batch, so no metric has to be told
    the class count. The stock reductions need equal shapes, hence the overrides here.

    Args:
        settings: whatever makes this metric differ from another of its class.
    """

    is_differentiable = False
    full_state_update = False
    # Lists that stay on their own rank.
    _unshared: tuple[str, ...] = ()
    findings: Tensor

    def __init__(self, settings: object = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._classes_seen: int | None = None
        # MetricCollection merges metrics whose states agree. This one keeps unlike ones apart.
        digest = hashlib.sha256(f"{type(self).__name__}{settings!r}".encode()).digest()[:16]
        self._add_tensor("identity", torch.tensor(list(digest)))
        self._add_tensor("findings", torch.zeros(0, dtype=torch.int64))

    def _wrap_update(self, update: Callable[..., None]) -> Callable[..., None]:
        """The stock wrapper also switches gradients off, which is slow. Inputs are detached."""

        @functools.wraps(update)
        def counted(*args: Any, **kwargs: Any) -> None:
            update(*args, **kwargs)
            vars(self).update(_computed=None, _update_count=self._update_count + 1)
            if self.compute_on_cpu:
                self._move_list_states_to_cpu()

        return counted

    def compute(self) -> Any:
        self.check()
        return self._value()

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        """Update once, and give the value of this batch alone."""
        earlier = dict(vars(self))
        for name, default in self._defaults.items():
            setattr(self, name, [] if isinstance(default, list) else default)
        try:
            self.update(*args, **kwargs)
            with self.sync_context(self.dist_sync_fn, should_sync=self.dist_sync_on_step):
                self._forward_cache = self._value()
        except BaseException:
            vars(self).update(earlier)
            raise
        self._reduce_states(earlier)
        return self._forward_cache

    def reset(self) -> None:
        super().reset()
        self._classes_seen = None

    def check(self) -> dict[str, int]:
        """Raise for any bad input that `update` has seen. This waits for the device."""
        found = self._found()
        input_faults.raise_faults(found, found["classes"])
        return found

    def _value(self) -> Any:
        raise NotImplementedError

    def _found(self) -> dict[str, int]:
        values = self.findings.tolist() or [0] * len(input_faults.NAMES)
        return dict(zip(input_faults.NAMES, values, strict=True))

    def _everywhere(self) -> Any:
        """A context in which the states are those of all ranks, as they are in `compute`."""
        needed = self._to_sync and not self._is_synced
        return self.sync_context(self.dist_sync_fn, should_sync=needed, should_unsync=needed)

    def _add_tensor(self, name: str, default: Tensor) -> None:
        """`add_state` less its slow deep copy, as no default is ever changed in place."""
        self._defaults[name] = vars(self)[name] = default
        self._persistent[name], self._reductions[name] = False, None

    def _add_totals(self, *names: str) -> None:
        for name in names:
            self._add_tensor(name, torch.zeros(0, dtype=torch.int64))

    def _add_lists(self, *names: str) -> None:
        for name in names:
            self.add_state(name, [], "cat")

    def _grow(self, name: str, more: Tensor) -> None:
        # Never in place, which a tensor from inference mode would refuse. Writing to __dict__
        # skips nn.Module's slow __setattr__.
        vars(self)[name] = _combine(getattr(self, name), more, torch.add)

    def _append(self, name: str, rows: Tensor) -> None:
        """Join small pieces now and then. Each one can pin a batch's freed memory in the heap."""
        pieces: list[Tensor] = self.__dict__[name]
        pieces.append(rows)
        if len(pieces) >= _MOST_PIECES and not self.compute_on_cpu:
            start, joined = len(pieces) - 1, rows.shape[0]
            while start and pieces[start - 1].shape[0] <= 2 * joined:
                start -= 1
                joined += pieces[start].shape[0]
            pieces[start:] = [torch.cat(pieces[start:])]

    def _note(
        self, found: Mapping[str, Tensor | int], num_classes: int, device: torch.device
    ) -> None:
        """Keep a batch's findings. Call it before changing any other state, as it may raise."""
        if self._classes_seen is None:
            counts = {
                "classes": num_classes,
                "classes_from_ceiling": input_faults.CLASSES_CEILING - num_classes,
            }
            found = {**found, **counts}
            self._classes_seen = num_classes
        elif num_classes != self._classes_seen:
            raise input_faults.class_count_changed(self._classes_seen, num_classes)
        if found:
            noted = input_faults.as_vector(found, device)
            vars(self)["findings"] = _combine(self.findings, noted, torch.maximum)

    def _reduce_states(self, incoming_state: Mapping[str, Any]) -> None:
        self._computed = None
        for name in self._defaults:
            vars(self)[name] = _merge(name, incoming_state[name], getattr(self, name))

    def _sync_dist(
        self, dist_sync_fn: Callable[..., Any] = gather_all_tensors, process_group: Any = None
    ) -> None:
        group = process_group or self.process_group
        merge_ranks([self], make_exchange(self.device, dist_sync_fn, group))

    def _after_merge(self, exchange: Exchange) -> None:
        """For a metric that needs a second exchange."""

    def _apply(self, fn: Callable[..., Any], exclude_state: Sequence[str] = "") -> torch.nn.Module:
        """A parent's `.to(dtype)` must not round the scores that are kept."""
        return super()._apply(keeping_dtype(fn), exclude_state)


def _combine(first: Tensor, second: Tensor, how: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    if first.shape != second.shape or not first.numel():
        # One is still empty; or the class counts differ, which `check` reports.
        return (first if first.numel() else second).clone()
    return how(to_device(first, second.device), second)


def _merge(name: str, earlier: State, later: State) -> State:
    if isinstance(earlier, list) or isinstance(later, list):
        return [*earlier, *later]
    return _combine(
        earlier, later, torch.maximum if name in ("identity", "findings") else torch.add
    )


def merge_ranks(metrics: Sequence[ConformalMetric], exchange: Exchange) -> None:
    """Replace the metrics' states by those of all ranks, in one exchange."""
    shared = [
        (f"{index}.{name}", metric, name)
        for index, metric in enumerate(metrics)
        for name in metric._defaults
        if name != "identity" and name not in metric._unshared
    ]
    own = {key: getattr(metric, name) for key, metric, name in shared}
    parts = exchange(
        {
            key: torch.cat(state) if isinstance(state, list) else state
            for key, state in own.items()
            if len(state)
        }
    )
    for key, metric, name in shared:
        listed, default = isinstance(own[key], list), metric._defaults[name]
        merged: State = [] if isinstance(default, list) else default
        for part in parts:
            if key in part:
                state = to_device(part[key], metric.device)
                merged = _merge(name, merged, [state] if listed else state)
        vars(metric)[name] = merged
    for metric in metrics:
        metric._computed = None
        metric._after_merge(exchange)


def figure_and_axes(ax: "Axes | None") -> "tuple[Figure, Axes]":
    import matplotlib.pyplot as plt
    from matplotlib.figure import Figure

    if ax is None:
        return plt.subplots()
    figure = ax.get_figure()
    assert isinstance(figure, Figure)
    return figure, ax
