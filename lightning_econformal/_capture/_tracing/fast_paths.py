"""Find the code that would compute something else if it were watched.

Torch's transformer layers ask whether their operations are overridden, and leave their fast path if
so. Their two paths give padded positions different values, so such a layer must run unwatched.
"""

import inspect
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType

from torch import nn

_QUESTIONS = ("has_torch_function", "_is_torch_function_mode_enabled")
# Code that asks only in order to hand the whole call over computes the same either way.
_HANDS_OVER = "handle_torch_function"


@lru_cache(maxsize=4096)
def _asks_if_watched(code: CodeType) -> bool:
    asks = any(name.startswith(_QUESTIONS) for name in code.co_names)
    return asks and _HANDS_OVER not in code.co_names


def _forward_code(layer: nn.Module) -> list[CodeType]:
    """Return the code of the layer's `forward`, and of those that it overrides."""
    methods = (vars(kind).get("forward") for kind in type(layer).__mro__)
    functions = (inspect.unwrap(method) for method in methods if inspect.isfunction(method))
    return [function.__code__ for function in functions if inspect.isfunction(function)]


def layers_with_fast_paths(module: nn.Module, name: str = "") -> Iterator[tuple[str, nn.Module]]:
    """Yield the outermost layers that ask whether they are watched, with their names."""
    if any(map(_asks_if_watched, _forward_code(module))):
        yield name, module
        return
    for child_name, child in module.named_children():
        yield from layers_with_fast_paths(child, f"{name}.{child_name}".lstrip("."))


def differs_when_compiled(layer: nn.Module) -> bool:
    """Return whether the layer takes another path under `torch.compile`, and was called under it.

    A watched step runs eagerly, but the wrapper of `torch.compile` is still on the stack.
    """
    if not any("is_compiling" in code.co_names for code in _forward_code(layer)):
        return False
    for frame in _frames_of_the_step():
        if frame.f_globals.get("__name__") == "torch._dynamo.eval_frame":
            context = type(frame.f_locals.get("self")).__name__
            if context.endswith("Context"):
                return context != "DisableContext"
    return False


def function_that_asks() -> str | None:
    """Return the name of a function in a running `forward` that asks whether it is watched."""
    asking = None
    for frame in _frames_of_the_step():
        if asking is None and _asks_if_watched(frame.f_code):
            home = str(frame.f_globals.get("__name__"))
            # Outside its layers, torch asks only in order to tell a tracer what it does.
            if not home.startswith("torch.") or home.startswith("torch.nn.modules."):
                asking = f"{home}.{frame.f_code.co_name}"
        if asking is not None and frame.f_code.co_name == "forward":
            return asking
    return None


def _frames_of_the_step() -> Iterator[FrameType]:
    """Yield the frames under `ModuleCallRecorder._run_step`, innermost first."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code.co_name != "_run_step":
        yield frame
        frame = frame.f_back
