"""Put together the rows that each batch and each rank kept."""

import numpy as np
import torch
from torch import Tensor

from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import InputError

Columns = dict[str, Tensor]


def rows_in_order(batches: list[Columns], ranks: Ranks) -> Columns:
    """Return all ranks' rows once each, sorted by the column "rows". Every rank must call this."""
    own: Columns = {}
    with ranks.guard():
        own = _join(batches)
    ranks.share()
    if not (whole := _join(ranks.gather(own))):
        return {}
    first = torch.from_numpy(np.unique(whole["rows"].numpy(), return_index=True)[1])
    return {name: values[first] for name, values in whole.items()}


def _join(parts: list[Columns]) -> Columns:
    parts = [part for part in parts if part]
    if len({tuple(values.shape[1:] for _, values in sorted(part.items())) for part in parts}) > 1:
        raise InputError("The batches differ in shape, so they do not fit one file. Pad them.")
    return {name: torch.cat([part[name] for part in parts]) for name in (parts[0] if parts else ())}
