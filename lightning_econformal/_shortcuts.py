"""Shorter ways through the commonest batch: float32 logits and int64 labels, on the host.

A pass over a batch empties the CPU's cache, after which each small call costs about ten
microseconds, and the general path makes many. Each function here gives exactly what that path
gives, or None for a batch that is anything but plain and clean. That path then takes the batch,
and names any fault.
"""

import math
import threading
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal.functional.scores import LOG_LIMIT, CrossEntropy
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.tensors import on_host

PLAIN = ScoreSettings(CrossEntropy())

# A larger buffer would not stay in the cache, so it is not kept.
_MOST_VALUES = 2**21
_local = threading.local()


def is_plain(matrix: Any, dtype: torch.dtype, classes: int | None) -> bool:
    """Before the first batch `classes` is None, and any count from 2 will do."""
    if not (on_host(matrix) and matrix.dtype is dtype and len(shape := matrix.shape) == 2):
        return False
    return bool(shape[0] and shape[1] > 1 and classes in (None, shape[1]))


def calibration_rows(logits: Any, labels: Any, classes: int | None) -> tuple[Tensor, Tensor] | None:
    """The "scores" and "needed" of `functional.rows.calibration_rows`."""
    if not is_plain(logits, torch.float32, classes):
        return None
    log_probs, as_array = _log_softmax(logits)
    own = _at_labels(as_array, labels)
    if own is None or math.isnan(lowest := np.minimum.reduce(own)):
        return None
    column = torch.from_numpy(own.reshape(-1, 1))
    needed = log_probs.ge_(column).sum(dim=1, keepdim=True)
    return PLAIN.score.of_all(column) if lowest < -LOG_LIMIT else column.neg_(), needed


def sets(logits: Any, threshold: float, classes: int) -> Tensor | None:
    plain = threshold < LOG_LIMIT and is_plain(logits, torch.float32, classes)
    if not (plain and cannot_be_probs(logits)):
        return None
    log_probs = _log_softmax(logits)[1]
    # Negation is exact, so the threshold can be negated in place of every score.
    mask = log_probs >= -threshold
    return None if math.isnan(np.add.reduce(log_probs[:, 0])) else torch.from_numpy(mask)


def hits(sets: Any, labels: Any, classes: int | None) -> int | None:
    covered = _at_labels(sets.numpy(), labels) if is_plain(sets, torch.bool, classes) else None
    return None if covered is None else int(np.count_nonzero(covered))


def cannot_be_probs(logits: Tensor) -> bool:
    """Whether the first row of a plain batch has a value that no probability rounds to."""
    first_row = (logits.detach() if logits.requires_grad else logits).numpy()[0]
    return any(value < 0 or value > 2 for value in first_row)


def _at_labels(matrix: NDArray[Any], labels: Any) -> NDArray[Any] | None:
    if not (on_host(labels) and labels.dtype is torch.int64 and labels.shape == matrix.shape[:1]):
        return None
    try:
        places = np.ravel_multi_index((np.arange(len(matrix)), labels.numpy()), matrix.shape)
    except ValueError:  # a label out of range
        return None
    return matrix.take(places)


def _log_softmax(logits: Tensor) -> tuple[Tensor, NDArray[np.float32]]:
    """Into a buffer that the thread reuses. A fresh one is seldom in the cache."""
    logits = logits.detach() if logits.requires_grad else logits
    buffer, as_array = getattr(_local, "views", (None, None))
    if as_array is None or as_array.shape != logits.shape:
        if logits.numel() > _MOST_VALUES:
            return (result := logits.log_softmax(1)), result.numpy()
        with torch.inference_mode(False):
            if buffer is None:
                _local.memory = torch.empty(_MOST_VALUES, dtype=torch.float32, device="cpu")
            buffer = _local.memory[: logits.numel()].view(logits.shape)
        _local.views = buffer, as_array = buffer, buffer.numpy()
    return torch.log_softmax(logits, 1, out=buffer), as_array
