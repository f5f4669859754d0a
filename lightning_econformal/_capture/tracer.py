"""Watch every torch operation of one step, and keep what its losses and metrics compared."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from lightning_econformal._capture.losses import READERS, Call, Comparison, Priority, read_metric
from lightning_econformal._capture.masks import RowLosses
from lightning_econformal._capture.operations import name_of
from lightning_econformal._capture.provenance import Provenance, Traced, tensor_arguments


class OperationTracer(TorchFunctionMode):
    """Records each operation of a step. Every operation runs unchanged, and no value is read.

    Attributes:
        weight_writes: how often the step has written to a parameter.
    """

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.provenance = Provenance(module)
        self.weight_writes = 0
        self._comparisons: list[Comparison] = []
        self._row_losses = RowLosses()
        self._paused = False
        self._highest_priority = Priority.LOSS

    @property
    def comparisons(self) -> list[Comparison]:
        """The step's comparisons, without arithmetic whose result went on through the network."""
        inner = self.provenance.fed_to_weights
        return [
            replace(comparison, mask=self._row_losses.mask(number))
            for number, comparison in enumerate(self._comparisons)
            if comparison.priority > Priority.ARITHMETIC or number not in inner
        ]

    @contextmanager
    def paused(self) -> Iterator[None]:
        before = self._paused
        self._paused = True
        try:
            yield
        finally:
            self._paused = before

    @contextmanager
    def in_metric(
        self, metric: object, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Iterator[None]:
        """Record a metric's update. A loss that is worked out inside it ranks as a metric."""
        with self.paused():
            self._keep(
                read_metric(metric, Call(type(metric).__name__, args, kwargs, self.provenance))
            )
        before = self._highest_priority
        self._highest_priority = Priority.METRIC
        try:
            yield
        finally:
            self._highest_priority = before

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        if self._paused:
            return function(*args, **kwargs)
        name, in_place = name_of(function)
        written = tensor_arguments(args[:1], {}) if in_place else []
        for tensor in written:
            self._before_writing(self.provenance.of(tensor))
        result = function(*args, **kwargs)
        made = written or tensor_arguments([result], {})
        if made and not any(tensor.is_nested for tensor in made):
            reader = None if in_place else READERS.get(name)
            comparison = reader and reader(Call(name, args, kwargs, self.provenance))
            compared = self._keep(comparison)
            self._row_losses.note_use(Call(name, args, kwargs, self.provenance))
            self.provenance.note_operation(function, args, kwargs, made, compared)
            if comparison and compared and comparison.priority == Priority.LOSS:
                self._row_losses.add(len(self._comparisons) - 1, comparison, made[0])
        return result

    def _keep(self, comparison: Comparison | None) -> frozenset[int]:
        """Keep a comparison if its truth is data, and not a teacher's outputs or a constant."""
        if (
            comparison is None
            or comparison.target.history.learned
            or not comparison.target.history.sources
        ):
            return frozenset()
        self._comparisons.append(
            replace(comparison, priority=min(comparison.priority, self._highest_priority))
        )
        return frozenset({len(self._comparisons) - 1})

    def _before_writing(self, written: Traced) -> None:
        root = written.root
        self.weight_writes += isinstance(root, nn.Parameter)
        for number, comparison in enumerate(self._comparisons):
            if root is comparison.outputs.root or root is comparison.target.root:
                outputs, target = _copied(comparison.outputs), _copied(comparison.target)
                copy = replace(comparison, outputs=outputs, target=target, overwritten=True)
                self._comparisons[number] = copy


def _copied(traced: Traced) -> Traced:
    link = traced.history.link
    link = link and link._replace(parent=_copied(link.parent))
    tensor: Tensor = traced.tensor.detach().clone()
    return Traced(tensor, replace(traced.history, link=link))
