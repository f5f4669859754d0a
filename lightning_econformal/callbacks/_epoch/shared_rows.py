"""Notice a validation loader that holds rows of the training data."""

import weakref
from collections import defaultdict
from collections.abc import Hashable, Iterator
from contextlib import suppress
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import nn
from torch.utils import data

# The numbers of some rows, by the store that holds them.
Rows = dict[Hashable, NDArray[np.int64]]
_WHOLE_SAMPLERS = (data.SequentialSampler, data.RandomSampler, data.DistributedSampler)


class _Drawn(NamedTuple):
    """The entries of a data set that a loader may draw."""

    dataset: Any
    indices: NDArray[np.int64]


# Lightning forgets the training loaders when `validate` starts. These are weak references to their
# data sets, so they keep no data alive.
_LAST_TRAINED_ON: weakref.WeakKeyDictionary[nn.Module, list[_Drawn]] = weakref.WeakKeyDictionary()


def remember_training_rows(module: nn.Module, loaders: list[Any]) -> None:
    """Note what a fit trains on, for a later `trainer.validate` of the same module."""
    remembered = _LAST_TRAINED_ON[module] = []
    for dataset, indices in _drawn_by(loaders):
        with suppress(TypeError):  # a plain list allows no weak reference
            remembered.append(_Drawn(weakref.ref(dataset), indices))


def shared_rows_notes(
    module: nn.Module, training: list[Any], validation: list[Any]
) -> dict[int, str]:
    """Return a warning for each validation loader that can be seen to hold training rows."""
    drawn = _drawn_by(training)
    if not training:
        earlier = (_Drawn(one.dataset(), one.indices) for one in _LAST_TRAINED_ON.get(module, ()))
        drawn = [one for one in earlier if one.dataset is not None]
    if not (trained := _rows_of(drawn)):
        return {}
    notes = {}
    for number, loader in enumerate(validation):
        name = f"validation loader {number}" if len(validation) > 1 else "the validation loader"
        if note := _note(_rows_of(_drawn_by([loader])), trained, name):
            notes[number] = note
    return notes


def repeated_rows(loader: Any) -> int:
    """Return how many of a loader's rows can be seen to be copies of its others."""
    stores = _rows_of(_drawn_by([loader])).values()
    # All the rows of an expanded tensor start at one place, though they stand for many.
    counts = ((len(rows), len(np.unique(rows))) for rows in stores)
    return sum(total - distinct for total, distinct in counts if distinct > 1)


def _note(own: Rows, trained: Rows, name: str) -> str | None:
    total = sum(map(len, own.values()))
    shared = sum(
        int(np.isin(own[store], trained[store]).sum()) for store in own if store in trained
    )
    # A data set of one entry is a graph or a series, of which each step masks its own part.
    if not shared or total < 2:
        return None
    return (
        f"{shared:,} of the {total:,} rows of {name} are in the training data too. A model fits "
        "its training rows better than new ones, so sets that are calibrated on them are too small "
        "and the guarantee does not hold. Validate on rows that the model was not trained on."
    )


def _drawn_by(loaders: list[Any]) -> list[_Drawn]:
    sampled = zip(loaders, map(_sampled_indices, loaders), strict=True)
    return [_Drawn(loader.dataset, indices) for loader, indices in sampled if indices is not None]


def _rows_of(drawn: list[_Drawn]) -> Rows:
    found = defaultdict(list)
    for dataset, indices in drawn:
        for store, rows in _trace_back(dataset, indices):
            found[store].append(rows)
    return {store: np.concatenate(parts) for store, parts in found.items()}


def _sampled_indices(loader: Any) -> NDArray[np.int64] | None:
    """Return the indices that a loader may draw, or None if only running its sampler would tell."""
    if not isinstance(loader, data.DataLoader):
        return None
    batches = loader.batch_sampler
    if batches is not None and type(batches) is not data.BatchSampler:
        return None
    sampler: Any = loader.sampler if batches is None else batches.sampler
    if type(sampler) in _WHOLE_SAMPLERS:
        count = len(sampler.dataset if hasattr(sampler, "dataset") else sampler.data_source)
        return np.arange(count)
    if type(sampler) is data.WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.cpu().numpy())
    if type(sampler) is data.SubsetRandomSampler:
        return _as_indices(sampler.indices)
    return _as_indices(sampler) if isinstance(sampler, (list, range, np.ndarray)) else None


def _as_indices(given: Any) -> NDArray[np.int64] | None:
    try:
        indices = np.asarray(given.cpu() if hasattr(given, "cpu") else given)
    except (TypeError, ValueError, RuntimeError):
        return None
    return indices.astype(np.int64) if indices.ndim == 1 and indices.dtype.kind in "iu" else None


def _trace_back(
    dataset: Any, indices: NDArray[np.int64]
) -> Iterator[tuple[Hashable, NDArray[np.int64]]]:
    """Yield the stores that these rows of a data set come from, with their numbers there."""
    if isinstance(dataset, data.Subset) and (chosen := _as_indices(dataset.indices)) is not None:
        yield from _trace_back(dataset.dataset, chosen[indices[indices < len(chosen)]])
    elif isinstance(dataset, data.ConcatDataset):
        starts = [0, *dataset.cumulative_sizes]
        for part, start, end in zip(dataset.datasets, starts, starts[1:], strict=False):
            yield from _trace_back(part, indices[(start <= indices) & (indices < end)] - start)
    elif type(dataset) is data.TensorDataset and _is_dense(inputs := dataset.tensors[0]):
        # Slices of one tensor share its memory, in which a row is known by where it starts.
        store = inputs.device, inputs.untyped_storage().data_ptr(), inputs.shape[1:]
        yield store, int(inputs.storage_offset()) + indices * inputs.stride(0)
    elif type(dataset).__module__.startswith("torchvision.datasets") and hasattr(dataset, "root"):
        # Two such objects often read the same files, each with its own transform.
        plain = (str, int, PurePath)
        choices = tuple(pair for pair in vars(dataset).items() if isinstance(pair[1], plain))
        yield (type(dataset).__name__, len(dataset), choices), indices
    else:
        yield id(dataset), indices


def _is_dense(tensor: Any) -> bool:
    return type(tensor) is torch.Tensor and tensor.layout == torch.strided and not tensor.is_nested
