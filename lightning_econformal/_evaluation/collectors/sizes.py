"""The sizes of the sets, for the headline statistics."""

from collections.abc import Sequence

import torch

from lightning_econformal._core.tensors import sum_by, tally
from lightning_econformal._evaluation.evaluated_batch import EvaluatedBatch
from lightning_econformal._evaluation.example_means import Means, Totals
from lightning_econformal._scoring.averages import item_sums


def count_sizes(batch: EvaluatedBatch, totals: Totals) -> None:
    """Count the sets of each size, whatever example they belong to."""
    length = batch.examples.num_columns(batch.state.settings) + 1
    keep = batch.tallied
    sizes = batch.sizes.long()
    # Each method counts in a range of its own, so that one operation serves them all.
    offsets = torch.arange(0, len(sizes) * length, length, device=sizes.device).unsqueeze(1)
    kept = None if keep is None else keep.repeat(len(sizes))
    counts = tally((sizes + offsets).flatten(), len(sizes) * length, kept)
    totals.add("size_counts", counts.view(-1, length))
    covered = item_sums(batch.covered[:1], keep, 1)[1]
    totals.add("covered_by_size", sum_by(covered, sizes[0], length))


def with_sampled_sizes(means: Means, sample: Means, names: Sequence[str]) -> Means:
    """Return `means` with the sizes of a smaller sample, which are its last statistics `names`.

    A stratum that has no example in the sample gets a size of NaN.
    """
    means = means._replace(moments=means.moments.with_values_of(sample.moments))
    if means.by_stratum is None or means.strata is None:
        return means
    assert sample.by_stratum is not None and sample.strata is not None
    by_stratum = means.by_stratum.clone()
    places = torch.searchsorted(means.strata, sample.strata)
    mean_sizes = sample.by_stratum[1:] / sample.by_stratum[0]
    by_stratum[-len(names) :, places] = mean_sizes * by_stratum[0, places]
    return means._replace(by_stratum=by_stratum)
