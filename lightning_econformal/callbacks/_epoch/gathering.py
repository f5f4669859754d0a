"""Put together the rows that each batch and each rank kept."""

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._core.ranks import Ranks

Columns = dict[str, Tensor]


def rows_in_order(batches: list[Columns], ranks: Ranks) -> Columns:
    """Return all ranks' rows once each, sorted by the column "rows". Every rank must call this.

    The batches are emptied, so that their rows are never in memory more than twice.
    """
    own: Columns = {}
    with ranks.guard():
        own = _join(batches)
    ranks.share()
    if not (whole := _join(ranks.gather(own))):
        return {}
    del own
    rows = whole["rows"].numpy()
    if (np.diff(rows) > 0).all():
        return whole
    first = torch.from_numpy(np.unique(rows, return_index=True)[1])
    return {name: whole.pop(name)[first] for name in list(whole)}


def _join(parts: list[Columns]) -> Columns:
    parts = [part for part in parts if part]
    if len({tuple(values.shape[1:] for _, values in sorted(part.items())) for part in parts}) > 1:
        raise InputError("The batches differ in shape, so they do not fit one file. Pad them.")
    if len(parts) == 1:
        return {name: parts[0].pop(name) for name in list(parts[0])}
    names = list(parts[0]) if parts else []
    return {name: torch.cat([part.pop(name) for part in parts]) for name in names}
