"""Find the outputs that a step scored, and the target that it scored them against.

`module_calls` and `tracer` record a step. `losses` says what each loss compared, `selection`
chooses among the comparisons, and `finder` decides which batches must be traced. Nothing here
knows of conformal prediction.
"""

from lightning_econformal._capture._reading.errors import NoTargetError
from lightning_econformal._capture._reading.fallback import SECOND_PASS
from lightning_econformal._capture._tracing.module_calls import ModuleCallRecorder
from lightning_econformal._capture.finder import OutputFinder, check_extract
from lightning_econformal._capture.structure import Field, check_field
from lightning_econformal._capture.types import Captured, Extract, OutputSpec, Signature

__all__ = [
    "SECOND_PASS",
    "Captured",
    "Extract",
    "Field",
    "ModuleCallRecorder",
    "NoTargetError",
    "OutputFinder",
    "OutputSpec",
    "Signature",
    "check_extract",
    "check_field",
]
