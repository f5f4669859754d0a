"""Stand in for a module's methods during one step, and leave the module as it was."""

import copy
import sys
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from types import MethodType
from typing import Any

import torch
from torch import nn
from torchmetrics import Metric
from torchmetrics.aggregation import BaseAggregator

from lightning_econformal._capture._tracing import fast_paths, replays
from lightning_econformal._capture._tracing.step import FORWARD, ModuleCall, Step
from lightning_econformal._capture._tracing.tracer import OperationTracer
from lightning_econformal._capture.structure import tensors_in


class _MethodWrapper:
    """Takes a method's place. A forward hook would miss `self.forward(x)`."""

    def __init__(self, name: str, run: Callable[..., Any]) -> None:
        self.name = name
        self.run = run
        self.wrap(None)

    def wrap(self, method: Any) -> None:
        self.method = self.__wrapped__ = method
        # A bound method is a new object each time, for which torch 2.6 would compile again.
        bound = isinstance(method, MethodType)
        self._function = method.__func__ if bound else method
        self._owner = method.__self__ if bound else None

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        method = self._function if self._owner is None else partial(self._function, self._owner)
        return self.run(self.name, method, args, kwargs)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        return copy.deepcopy(self.method, memo)


class ModuleCallRecorder:
    """Records the step's calls of the module and its children, which costs next to nothing.

    Attributes:
        trace: whether to trace the step's operations too.
        usual: how often a step calls each module. Tracing starts at any call beyond those.
        after_call: listeners, which get the number of the first call, and of each call that
            follows a change of the weights.
    """

    def __init__(self) -> None:
        self.trace = False
        self.usual: Counter[str] | None = None
        self.after_call: list[Callable[[int], None]] = []
        self._calls: list[ModuleCall] = []
        self._tracer: OperationTracer | None = None
        self._in_call = self._in_step = False
        self._weight_writes = -1
        self._error: Exception | None = None
        self._module: nn.Module | None = None
        self._networks: list[tuple[str, nn.Module]] = []
        # The layers that run unwatched in this step, by the name of their wrapper.
        self._unwatched: dict[str, nn.Module] = {}
        self._eager_stance = ExitStack()
        # They last from epoch to epoch, since a new object would make a compiled step recompile.
        self._wrappers: dict[str, _MethodWrapper] = {}
        self._replaced: list[tuple[nn.Module, str, Any]] = []
        self._until_step_ends = ExitStack()

    def begin(self, module: nn.Module, step_name: str) -> None:
        """Start recording a step. Several callbacks may call this for the same batch."""
        if self._replaced:
            return
        if module is not self._module:
            self._module = module
            self._networks = list(_networks(module))
        self.trace = False
        self.usual = None
        self.after_call = []
        self._weight_writes = -1
        self._drop_step()
        self._replace(module, step_name, step_name, self._run_step)
        for name, network in self._networks:
            self._replace(network, "forward", name, self._run_network)

    def end(self, module: nn.Module, batch: Any, returned: Any) -> Step:
        self._restore()
        step = Step(module, batch, returned, list(self._calls))
        if self._tracer is not None:
            step.traced = True
            step.provenance = self._tracer.provenance
            step.passed_over = self._tracer.passed_over
            step.disturbed = self._tracer.disturbed
            with self._tracer.paused():
                step.comparisons = self._tracer.comparisons()
            step.error = self._tracer.error
        step.error = step.error or self._error
        self._error = None
        self._calls.clear()
        self._tracer = None
        return step

    def forget(self) -> None:
        self._restore()
        self._drop_step()
        self._module = None
        self._networks = []
        self.after_call = []
        for wrapper in self._wrappers.values():
            wrapper.wrap(None)

    def _drop_step(self) -> None:
        self._calls.clear()
        if self._tracer is not None:
            self._tracer.provenance.forget()
        self._tracer = None
        self._in_call = False

    def _replace(self, owner: nn.Module, method: str, name: str, run: Callable[..., Any]) -> None:
        if name not in self._wrappers:
            self._wrappers[name] = _MethodWrapper(name, run)
        wrapper = self._wrappers[name]
        wrapper.run = run
        wrapper.wrap(getattr(owner, method))
        if method.endswith("_step"):  # Lightning unwraps only once to read a step's parameters
            wrapper.__wrapped__ = getattr(wrapper.method, "__wrapped__", wrapper.method)
        self._replaced.append((owner, method, owner.__dict__.get(method)))
        owner.__dict__[method] = wrapper

    def _restore(self) -> None:
        self._unwatched = {}
        while self._replaced:
            owner, method, own = self._replaced.pop()
            owner.__dict__.pop(method, None)
            if own is not None:
                owner.__dict__[method] = own

    def _run_step(self, _: str, step: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        with self._eager_stance, self._until_step_ends:
            if (self.trace or self.after_call) and "torch._dynamo" in sys.modules:
                # Compiled code runs eagerly for this step, and keeps its graphs for the next.
                self._force_eager()
                self._keep_fast_paths()
            if self.trace:
                self._start_tracing()
            self._in_step = True
            try:
                return step(*args, **kwargs)
            finally:
                self._in_step = self._in_call = False

    def _run_network(self, name: str, forward: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        eager = not torch.compiler.is_compiling()
        is_recorded = self._in_step and not self._in_call
        if is_recorded and eager and self._tracer is None and self._is_unusual(name):
            self._start_tracing()
        if eager and name in self._unwatched:
            forward = partial(self._call_unwatched, name, forward)
        if not is_recorded:
            return forward(*args, **kwargs)
        rescue = self._prepare_rescue(name) if eager and self._calls else None
        self._set_in_call(True)
        try:
            result = forward(*args, **kwargs)
        finally:
            self._set_in_call(False)
        self._calls.append(ModuleCall(name, args, kwargs, result))
        if eager:
            try:
                if rescue is not None:
                    rescue()
                self._note_call(self._calls[-1])
            except Exception as error:  # raised after the step, where a callback can judge it
                self._error = error
        return result

    def _prepare_rescue(self, name: str) -> Callable[[], None] | None:
        """Copy what the coming call could write over. Return what to call once it has run."""
        if (place := replays.call_at_risk(self._calls, name)) is None:
            return None
        tracer, earlier = self._tracer, self._calls[place]
        unwatched = nullcontext if tracer is None else tracer.paused
        with unwatched():
            tensors = dict(tensors_in(earlier.result))
            copies = {path: one.detach().clone() for path, one in tensors.items()}
            comparisons = {} if tracer is None else tracer.copied_comparisons(tensors.values())

        def rescue() -> None:
            with unwatched():
                if replays.is_overwritten(earlier, self._calls[-1]):
                    self._calls[place] = earlier._replace(rescued=copies)
                    if tracer is not None:
                        tracer.put_back(comparisons)

        return rescue

    def _set_in_call(self, in_call: bool) -> None:
        self._in_call = in_call
        if self._tracer is not None:
            self._tracer.in_network = in_call

    def _force_eager(self) -> None:
        self._eager_stance.enter_context(torch.compiler.set_stance("force_eager"))

    def _keep_fast_paths(self) -> None:
        """Have each layer that would notice the watching run unwatched, as one operation."""
        assert self._module is not None
        if self._unwatched:
            return
        recorded = {id(network): name for name, network in self._networks}
        for path, layer in fast_paths.layers_with_fast_paths(self._module):
            name = recorded.get(id(layer), f"{path}.forward")
            self._unwatched[name] = layer
            if id(layer) not in recorded:
                self._replace(layer, "forward", name, self._run_inner_layer)

    def _run_inner_layer(
        self, name: str, forward: Callable[..., Any], args: Any, kwargs: Any
    ) -> Any:
        if torch.compiler.is_compiling():
            return forward(*args, **kwargs)
        return self._call_unwatched(name, forward, *args, **kwargs)

    def _call_unwatched(
        self, name: str, forward: Callable[..., Any], /, *args: Any, **kwargs: Any
    ) -> Any:
        layer, tracer = self._unwatched[name], self._tracer
        with ExitStack() as stack:
            if tracer is not None:
                stack.enter_context(tracer.switched_off())
            if fast_paths.differs_when_compiled(layer):
                stack.enter_context(self._compiling())
                # This backend takes the compiled path through the layer, and builds no kernels.
                forward = torch.compile(type(layer).forward, backend="eager")
                result = forward(layer, *args, **kwargs)
            else:
                result = forward(*args, **kwargs)
            if tracer is not None:
                with tracer.paused():
                    _note_unseen(tracer, ModuleCall(name, args, kwargs, result))
        return result

    @contextmanager
    def _compiling(self) -> Iterator[None]:
        self._eager_stance.close()
        try:
            yield
        finally:
            self._force_eager()

    def _is_unusual(self, name: str) -> bool:
        made = sum(call.name == name for call in self._calls)
        return self.usual is not None and made >= self.usual[name]

    def _note_call(self, call: ModuleCall) -> None:
        tracer = self._tracer
        if tracer is None and not self.after_call:
            return
        with ExitStack() as stack:
            if tracer is not None:
                stack.enter_context(tracer.paused())
                _note_unseen(tracer, call)
            writes = 0 if tracer is None else tracer.weight_writes
            if writes != self._weight_writes:
                self._weight_writes = writes
                for listener in self.after_call:
                    listener(len(self._calls) - 1)

    def _start_tracing(self) -> None:
        assert self._module is not None
        self._tracer = tracer = OperationTracer(self._module)
        for call in self._calls:
            _note_unseen(tracer, call)
        for name, metric in self._module.named_modules():
            if isinstance(metric, Metric) and not isinstance(metric, BaseAggregator):
                self._replace(metric, "update", f"{name}.update", partial(self._run_metric, metric))
        self._keep_fast_paths()
        self._until_step_ends.enter_context(tracer)

    def _run_metric(
        self, metric: Metric, _: str, update: Callable[..., Any], args: Any, kwargs: Any
    ) -> Any:
        if self._tracer is None or not self._in_step:
            return update(*args, **kwargs)
        with self._tracer.in_metric(metric, args, kwargs):
            return update(*args, **kwargs)


def _note_unseen(tracer: OperationTracer, call: ModuleCall) -> None:
    given, made = ([t for _, t in tensors_in(side)] for side in (call[1:3], call.result))
    new = [tensor for tensor in made if not any(tensor is other for other in given)]
    tracer.provenance.note_unseen_call(call.name, given, new)


def has_forward(module: nn.Module) -> bool:
    return getattr(type(module).forward, "__qualname__", "") != "LightningModule.forward"


def _networks(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    if has_forward(module):
        yield FORWARD, module
    yield from trained_children(module)


def trained_children(module: nn.Module) -> Iterator[tuple[str, nn.Module]]:
    """Yield each child that has parameters, with the expression that reaches it."""
    for name, child in module.named_children():
        named = [(f"{FORWARD}.{name}", child)]
        if isinstance(child, nn.ModuleList):
            named = [(f"{FORWARD}.{name}[{place}]", part) for place, part in enumerate(child)]
        elif isinstance(child, nn.ModuleDict):
            named = [(f"{FORWARD}.{name}[{key!r}]", part) for key, part in child.items()]
        yield from (pair for pair in named if next(pair[1].parameters(), None) is not None)
