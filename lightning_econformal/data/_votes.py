"""The CIFAR-10H votes, and the paper's filter for ambiguous images."""

from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays, readable


def ambiguous_rows(votes_per_class: NDArray[Any], share: float = 0.1) -> NDArray[np.bool_]:
    """Return which rows have two or more labels that each got more than `share` of the votes.

    The paper's text says "at least", but its 857 rows come from "more than".

    Args:
        votes_per_class: (N, K) counts or shares of the votes.
        share: the share of a row's votes that a label must pass.

    Examples:
        >>> import numpy as np
        >>> ambiguous_rows(np.array([[50, 0], [30, 20]])).tolist()
        [False, True]
    """
    # The margin keeps a share that is stored as 0.10000001 from counting as more than 0.1.
    enough = votes_per_class > (share + 1e-6) * votes_per_class.sum(axis=1, keepdims=True)
    return np.asarray(enough.sum(axis=1) >= 2)


def read_votes(path: Path, name: str) -> NDArray[Any]:
    """Counts or shares, (images, 10). `name` tells the kind of file, and stands in errors."""
    if name.endswith(".npz"):
        votes = Arrays(path)["votes_per_class"]
    else:
        with readable(name), path.open("rb") as file:
            votes = np.lib.format.read_array(file, allow_pickle=False)
    if votes.shape[1:] != (10,) or votes.dtype.kind not in "iuf" or not (votes >= 0).all():
        raise InputError(
            f"{name} has the wrong layout: expected votes of 0 or more, shaped (images, 10), "
            f"but got {votes.dtype} {votes.shape}."
        )
    return votes
