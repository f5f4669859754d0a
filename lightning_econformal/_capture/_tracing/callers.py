"""Read the library function that an operation runs in, where its arguments say more than it does.

These are plain Python functions, which a torch function mode is never shown. They are found on the
stack, which also works for a function that was imported by name.
"""

import inspect
from collections.abc import Iterator
from dataclasses import replace
from types import FrameType

from torch import Tensor

from lightning_econformal._capture._tracing.losses import Call, LossComparison, read_metric
from lightning_econformal._capture._tracing.provenance import Provenance

_METRICS = ("torchmetrics.functional.classification", "torchmetrics.functional.regression")
_LIBRARIES = ("torch", "torchmetrics", "lightning_econformal")


def _module_of(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _library_frames() -> Iterator[FrameType]:
    """Yield the frames of torch and torchmetrics under the user's code, innermost first."""
    frame = inspect.currentframe()
    while frame is not None and _module_of(frame).partition(".")[0] in _LIBRARIES:
        yield frame
        frame = frame.f_back


def functional_metric() -> FrameType | None:
    """Return the frame of the functional metric that is running, or None."""
    frames = [frame for frame in _library_frames() if _module_of(frame).startswith(_METRICS)]
    return frames[-1] if frames else None


def read_functional_metric(frame: FrameType, provenance: Provenance) -> LossComparison | None:
    """Read a functional metric from its arguments, before it has changed them."""
    given = frame.f_locals
    call = Call(frame.f_code.co_name, (given.get("preds"), given.get("target")), {}, provenance)
    return read_metric(call, _module_of(frame), given.get("ignore_index"))


def in_units_of_the_target(comparison: LossComparison, provenance: Provenance) -> LossComparison:
    """Undo the transforms of a `TransformedDistribution`, if it made this comparison.

    Its `log_prob` maps the target back to the base distribution, and compares it with the location
    there. The prediction in the target's own units is that location, mapped forward.
    """
    for frame in _library_frames() if comparison.family == "values" else ():
        if frame.f_code.co_name != "log_prob" or "transformed_distribution" not in _module_of(
            frame
        ):
            continue
        distribution, target = frame.f_locals["self"], frame.f_locals["value"]
        location: Tensor = comparison.outputs.tensor
        if location.shape != target.shape:
            return comparison
        for transform in distribution.transforms:
            location = transform(location)
        history = comparison.outputs.history
        if location is not comparison.outputs.tensor:
            lineage = f"{history.lineage} transformed"
            provenance.note(
                location, replace(history, lineage=lineage, link=None, factor=None, moved=None)
            )
        comparison = replace(
            comparison, outputs=provenance.of(location), target=provenance.of(target)
        )
    return comparison
