"""Sample the positions of long sequences and large images, so that memory stays bounded.

The sample never depends on the scores, so it keeps every guarantee exact.
"""

import torch
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.tensors import (
    from_host,
    places_of_smallest,
    smallest_by,
    sum_by,
    to_device,
    widest_float,
)
from lightning_econformal._scoring.examples import Examples
from lightning_econformal._scoring.tasks.truth import WeightedTruth

# Random keys have this many bits, and a position's turn within its class is put above them.
_KEY_BITS = 40
_MOST_TURNS = 2**21


def sample_positions(
    examples: Examples, truth: WeightedTruth, most: int, seed: int, *, num_classes: int = 1
) -> tuple[Examples, WeightedTruth]:
    """Return at most `most` of each item's positions, preferring those that count.

    With `num_classes` the classes take turns, so that an item keeps every class that it has.
    Sampling a sample again gives what one draw of the smaller number would have given.
    """
    if examples.positions <= most:
        return examples, truth
    keys = _position_keys(examples, seed)
    keep = _kept(keys, truth)
    classes = truth.points.view_as(keys) if num_classes > 1 else None
    if classes is not None:
        turns = _rank_within_class(keys, torch.where(keep, classes, -1))
        keys += turns.clamp_(max=_MOST_TURNS) << _KEY_BITS
    chosen = places_of_smallest(keys.masked_fill_(~keep, draws.NEVER_DRAWN), most)

    return _sampled(examples, truth, chosen, keep, classes, num_classes)


def sample_with_every_class(
    examples: Examples, truth: WeightedTruth, most: int, seed: int, num_classes: int
) -> Examples:
    """Return a uniform sample of positions, to which each class that it lacks adds one.

    So a small object counts in its class as a large one does. The column "is_extra" marks the
    positions that were added. `most` must be over `num_classes`.
    """
    keys = _position_keys(examples, seed)
    keep = _kept(keys, truth)
    classes = truth.points.view_as(keys)
    keys.masked_fill_(~keep, draws.NEVER_DRAWN)
    is_first = keep & (keys == smallest_by(keys, classes, num_classes).gather(1, classes))
    chosen = places_of_smallest(torch.where(is_first, -1, keys), most)
    # In the order of their keys, any first few of them are a uniform sample too.
    drawn_keys, order = keys.gather(1, chosen).sort(dim=1)
    chosen = chosen.gather(1, order)
    last_uniform = drawn_keys.masked_fill(is_first.gather(1, chosen), -1).amax(dim=1, keepdim=True)
    sampled, _ = _sampled(examples, truth, chosen, keep, classes, num_classes)
    is_extra = (drawn_keys > last_uniform).flatten()
    return sampled._replace(per_row=sampled.per_row | {"is_extra": is_extra})


def _kept(keys: Tensor, truth: WeightedTruth) -> Tensor:
    return (
        torch.ones_like(keys, dtype=torch.bool) if truth.keep is None else truth.keep.view_as(keys)
    )


def _sampled(
    examples: Examples,
    truth: WeightedTruth,
    chosen: Tensor,
    keep: Tensor,
    classes: Tensor | None,
    num_classes: int,
) -> tuple[Examples, WeightedTruth]:
    """Return the `chosen` positions, each weighted by how many of its class it stands for."""
    earlier_weights = examples.per_row.get("position_weight")
    masses = keep.float() if earlier_weights is None else keep * earlier_weights.view_as(keep)
    drawn = keep.gather(1, chosen).float()
    if classes is None:
        weights = masses.sum(dim=1, keepdim=True) / drawn.sum(dim=1, keepdim=True).clamp(min=1)
    else:
        drawn_classes = classes.gather(1, chosen)
        drawn_by_class = sum_by(drawn, drawn_classes, num_classes).clamp(min=1)
        # These count positions, so rounding undoes that of any earlier weights.
        by_class = sum_by(masses.to(widest_float(masses.device)), classes, num_classes).round()
        weights = (by_class.float() / drawn_by_class).gather(1, drawn_classes)

    first_rows = examples.positions * torch.arange(len(chosen), device=chosen.device)
    rows = (chosen + first_rows.unsqueeze(1)).flatten()
    sampled = examples.take_rows(rows)
    per_row = sampled.per_row | {"position_weight": weights.expand_as(chosen).flatten()}
    per_row.setdefault("position_index", chosen.flatten())
    return sampled._replace(per_row=per_row, positions=chosen.shape[1]), truth.rows(rows)


def draw_votes(truth: WeightedTruth, ids: draws.Ids, seed: int, count: int) -> WeightedTruth:
    """Return `count` points for each row, drawn by their weights with a hash of the row's id."""
    uniforms = torch.from_numpy(draws.uniforms(ids, seed, draws.Purpose.VOTE, count))
    return truth.drawn(to_device(uniforms, truth.points.device))


def _position_keys(examples: Examples, seed: int) -> Tensor:
    """Return (items, positions) keys. The positions with the lowest keys are drawn first."""
    device = examples.outputs.device
    if "position_index" in examples.per_row:  # a sample lies in the order that it was drawn
        return torch.arange(examples.positions, device=device).repeat(len(examples.ids), 1)
    item_keys = draws.keys(examples.ids, seed, draws.Purpose.POSITION)
    return draws.spread(from_host(item_keys, device), examples.positions)


def _rank_within_class(keys: Tensor, classes: Tensor) -> Tensor:
    """Return each position's rank by key among the item's positions of the same class."""
    ordered, order = ((classes << _KEY_BITS) + keys).sort(dim=1)
    class_starts = torch.searchsorted(ordered, (ordered >> _KEY_BITS) << _KEY_BITS)
    ranks = torch.arange(keys.shape[1], device=keys.device) - class_starts
    return torch.empty_like(ranks).scatter_(1, order, ranks)
