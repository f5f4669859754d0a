"""What a callback asks for, and what it gets."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

Extract = Callable[[Any, Any, Any], Any]
# The logarithm of the smallest float32. A probability of 0 or 1 would give an infinite logit.
_WIDEST_LOGIT = 104


@dataclass(frozen=True)
class Signature:
    """How some outputs were made, so that a later stage can look for the same.

    Attributes:
        lineage: the last weight and the operations since, or None if they were not watched.
        from_forward: whether they are just what the module's forward returned.
        classes_last: whether the model put its classes after its positions.
        target_place: where the batch held their target, such as "['label']", if it did.
    """

    lineage: str | None = None
    from_forward: bool = False
    classes_last: bool = False
    target_place: str | None = None


class OutputSpec(NamedTuple):
    """What a callback needs of each batch.

    Attributes:
        task: the name of the callback's task, for messages.
        target_kind: "labels", "multi_hot", "values", or None for any.
        paired_columns: whether the score takes two outputs for each target, such as two quantiles.
        columns: how many the calibrated outputs had.
        keeps_axes: whether those were all the entries of several axes, which are to stay apart.
        calibrated_signature: that of the outputs that were calibrated, in a test or a prediction.
    """

    task: str
    target_kind: str | None
    inputs: str
    target_type: str
    ignore_index: int | None
    extract: Extract | None
    paired_columns: bool = False
    columns: int | None = None
    calibrated_signature: Signature | None = None
    labelled: bool = True
    keeps_axes: bool = False


@dataclass(frozen=True)
class Captured:
    """Outputs (N, K, ...) and their truth, with a row for each example.

    Attributes:
        inputs: whether the outputs are "logits" or "probs".
        source: in words, where they came from.
        counted: (N, ...) which positions the step scored, or None for all. For several real
            targets it may be shaped like the target, and mark each of them.
        skip_label: a label that the step's own loss ignores.
        call: the number of the step's module call that made the outputs, if one did.
        warnings: what the user should be warned of.
        doubts: what keeps the reading from being confirmed, a sentence for each.
        family: as in `LossComparison`, if a loss or a metric showed it.
    """

    preds: Tensor
    target: Any
    inputs: str
    source: str
    groups: Any = None
    counted: Tensor | None = None
    skip_label: int | None = None
    signature: Signature = Signature()
    call: int | None = None
    warnings: tuple[str, ...] = ()
    family: str | None = None
    doubts: tuple[str, ...] = ()

    def as_inputs(self, inputs: str, target_kind: str | None) -> "Captured":
        """Return the outputs as "logits" or as "probs", converting them if they are the other."""
        if inputs == self.inputs:
            return self
        preds = self.preds if self.preds.element_size() >= 4 else self.preds.float()
        if target_kind == "multi_hot" or preds.ndim == 1 or preds.shape[1] == 1:
            preds = preds.sigmoid() if inputs == "probs" else preds.logit()
        else:
            preds = preds.softmax(dim=1) if inputs == "probs" else preds.log()
        return replace(self, preds=preds.clamp(-_WIDEST_LOGIT, _WIDEST_LOGIT), inputs=inputs)

    def with_warnings(self, *warnings: str) -> "Captured":
        return replace(self, warnings=(*self.warnings, *warnings)) if warnings else self

    def with_doubts(self, *doubts: str) -> "Captured":
        return replace(self, doubts=(*self.doubts, *doubts)) if doubts else self
