"""Random draws as a hash of (seed, purpose, row id).

A row's draw does not depend on the batch size or the number of ranks, and no global generator is
touched. The draws are made on the host, from ids known there, so they never wait for a device.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

Ids = NDArray[np.int64]

# A row id holds the example's position in its low bits, and a token's position above them.
_EXAMPLE_BITS = 37
_GOLDEN = 0x9E3779B97F4A7C15


class Purpose(IntEnum):
    SPLIT = 1
    TEST_POINT = 2
    VOTE = 3


def _mix(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """The finaliser of SplitMix64 (Steele, Lea and Flood, 2014)."""
    words = (words ^ (words >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    words = (words ^ (words >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return words ^ (words >> np.uint64(31))


def keys(ids: Ids, seed: int, purpose: Purpose) -> Ids:
    """Uniform integers below 2^62, one for each id."""
    offset = _mix(np.array([(seed * _GOLDEN + purpose) % 2**64], dtype=np.uint64))
    words = _mix(ids.astype(np.uint64) * np.uint64(_GOLDEN) + offset)
    return (words >> np.uint64(2)).astype(np.int64)


def uniforms(ids: Ids, seed: int, purpose: Purpose, columns: int = 1) -> NDArray[np.float32]:
    """Independent draws from [0, 1), shaped (ids, columns)."""
    per_column = keys(ids, seed, purpose)[:, None] + np.arange(columns)
    return (keys(per_column, seed, purpose) >> 38).astype(np.float32) / np.float32(2**24)


def token_ids(examples: Ids, tokens: int) -> Ids:
    """The ids of the rows that `examples` flatten to, at `tokens` rows each."""
    if tokens == 1:
        return examples
    return (examples[:, None] + (np.arange(tokens) << _EXAMPLE_BITS)).ravel()


def calibrates(ids: Ids, seed: int, fraction: float) -> NDArray[np.bool_]:
    """Which rows calibrate. The tokens of one example stay together."""
    return keys(ids & (2**_EXAMPLE_BITS - 1), seed, Purpose.SPLIT) < int(fraction * 2**62)
