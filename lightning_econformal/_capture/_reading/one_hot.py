"""Read one-hot targets as the labels that they stand for."""

from dataclasses import replace

from torch import Tensor

from lightning_econformal._capture.types import Captured, OutputSpec
from lightning_econformal._core.errors import InputError

_NO_LONGER_ONE_HOT = (
    "The target was one-hot in the first batch, so it was read as labels, but some later rows are "
    "not one-hot. Pass target_type='distribution' if it holds probabilities or counts, or "
    "task='multilabel' if a row can have several labels."
)


def as_labels(target: Tensor) -> tuple[Tensor, Tensor]:
    """Return the labels of a target (N, K, ...), and which of its rows really are one-hot."""
    is_one = target == 1
    is_one_hot = (is_one.sum(dim=1) == 1) & (is_one | (target == 0)).all(dim=1)
    return is_one.byte().argmax(dim=1), is_one_hot


class OneHotReader:
    """Converts one loader's targets for an epoch, if those of its first batch are one-hot."""

    def __init__(self) -> None:
        self._is_one_hot: bool | None = None
        # Later batches are checked on the device, and the answer is read when the epoch ends.
        self._all_were_one_hot: Tensor | None = None

    def read(self, captured: Captured, spec: OutputSpec) -> Captured:
        if self._is_one_hot is False or not _has_a_column_for_each_class(captured, spec):
            return captured
        labels, is_one_hot = as_labels(captured.target)
        if captured.counted is not None:
            is_one_hot |= ~captured.counted.reshape(labels.shape).to(labels.device)
        if self._is_one_hot is None:
            self._is_one_hot = bool(is_one_hot.all())
        elif self._all_were_one_hot is None:
            self._all_were_one_hot = is_one_hot.all()
        else:
            self._all_were_one_hot = self._all_were_one_hot & is_one_hot.all()
        if not self._is_one_hot:
            return captured
        source = f"{captured.source} That target is one-hot, and is read as labels."
        return replace(captured, target=labels, source=source)

    def check(self) -> None:
        if self._all_were_one_hot is not None and not self._all_were_one_hot:
            raise InputError(_NO_LONGER_ONE_HOT)


def _has_a_column_for_each_class(captured: Captured, spec: OutputSpec) -> bool:
    preds, target = captured.preds, captured.target
    if spec.target_kind != "labels" or spec.target_type != "labels":
        return False
    if not (isinstance(preds, Tensor) and isinstance(target, Tensor)):
        return False
    if captured.family == "binary" and captured.inputs == "probs":
        return False  # the probabilities of separate sigmoids do not sum to 1
    if preds.shape != target.shape or preds.ndim < 2 or preds.shape[1] < 2:
        return False
    counted = captured.counted
    return counted is None or counted.numel() * preds.shape[1] == preds.numel()
