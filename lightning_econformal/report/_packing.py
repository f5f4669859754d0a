"""The per-example sample as text inside report.json: little-endian arrays, in base64."""

import base64
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal.report._fields import PairedSample

_DTYPES = ("<i8", "<f4", "<f4")
MOST_SAMPLED = 2**15
# The interval score of a row whose interval is infinite.
FULL_SET = -1.0


def rows_of(ids: NDArray[Any]) -> NDArray[Any]:
    """With unit="position", an id holds the row in its low 37 bits and the position above."""
    rows: NDArray[Any] = ids & (2**37 - 1)
    return rows


def pack_sample(*columns: NDArray[Any]) -> PairedSample:
    pairs = zip(columns, _DTYPES, strict=True)
    return PairedSample(
        *(base64.b64encode(v.astype(dtype).tobytes()).decode() for v, dtype in pairs)
    )


def pack_integers(values: NDArray[Any]) -> str:
    return base64.b64encode(values.astype("<i4").tobytes()).decode()


def unpack_integers(text: str) -> NDArray[Any]:
    try:
        return np.frombuffer(base64.b64decode(text, validate=True), "<i4")
    except ValueError as error:
        raise InputError(f"its per-example sample cannot be read ({error})") from error


def unpack_sample(sample: PairedSample) -> list[NDArray[Any]]:
    """The ids, the fits and the scores."""
    pairs = zip((sample.ids, sample.fit, sample.score), _DTYPES, strict=True)
    try:
        columns = [
            np.frombuffer(base64.b64decode(text, validate=True), dtype) for text, dtype in pairs
        ]
    except ValueError as error:
        raise InputError(f"its per-example sample cannot be read ({error})") from error
    if len({len(column) for column in columns}) > 1 or not np.isfinite(columns[1:]).all():
        raise InputError("its per-example sample is incomplete")
    return columns
