"""What calibration keeps of each item, and how its scores are pooled within examples."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from lightning_econformal.functional._examples import Examples, sample_positions
from lightning_econformal.functional._ids import runs
from lightning_econformal.functional._value_checks import InputFaults
from lightning_econformal.functional.scored import ClassScores, score_outputs
from lightning_econformal.functional.settings import ScoreSettings
from lightning_econformal.functional.summary import (
    CalibrationScores,
    sort_within,
    stratum_index,
    summarize,
)
from lightning_econformal.functional.targets import WeightedTruth
from lightning_econformal.functional.tensors import (
    from_host,
    on_host,
    sort_columns,
    sum_by,
    summing_device,
    widest_float,
)

# "scores" and "needed", each (items, width), where a negative `needed` marks a gap. Where the
# settings call for them, also "masses", "labels" and "surprises", and (items,) "groups", "strata".
ItemScores = dict[str, Tensor]
COLUMNS = ("scores", "needed", "masses", "labels", "surprises", "groups", "strata")
MOST_POSITIONS = 2048


def score_items(
    examples: Examples, settings: ScoreSettings, tight_size: int | None, seed: int
) -> tuple[ItemScores, InputFaults]:
    """A few scalars for each true label of each item, for a bounded number of its positions."""
    examples, truth = _bounded(examples, examples.truth(settings), settings, seed)
    scored = score_outputs(examples.outputs, settings)
    kept = {"scores": scored.at(truth.points), "needed": scored.needed(truth.points)}
    if tight_size is not None and isinstance(scored, ClassScores):
        kept["surprises"] = scored.surprises(kept["needed"] > tight_size, tight_size)
    if settings.class_conditional or (settings.regression and truth.points.shape[1] > 1):
        kept["labels"] = truth.classes().clone()
    one_label = settings.target_type == "labels" and not settings.multilabel
    if not one_label or settings.unit == "group" or settings.class_conditional:
        kept["masses"] = _masses(examples, truth)
    if truth.keep is not None:
        kept["needed"] = torch.where(truth.keep.unsqueeze(1), kept["needed"], -1)
    if truth.weights is not None:
        kept["needed"] = torch.where(truth.weights > 0, kept["needed"], -1)
    if examples.positions > 1:
        width = examples.positions * truth.points.shape[1]
        kept = {name: values.reshape(len(examples.ids), width) for name, values in kept.items()}
    if settings.target_type != "votes" and kept["needed"].shape[1] > 1:
        kept = _without_gaps(kept)
    if settings.unit == "group" and examples.groups is not None:
        kept["groups"] = from_host(examples.groups, examples.outputs.device)
    if examples.strata is not None:
        kept["strata"] = from_host(examples.strata, examples.outputs.device)
    return kept, truth.faults | scored.faults(truth.keep)


def _bounded(
    examples: Examples, truth: WeightedTruth, settings: ScoreSettings, seed: int
) -> tuple[Examples, WeightedTruth]:
    if not settings.class_conditional:
        most = max(MOST_POSITIONS // truth.points.shape[1], 64)
        return sample_positions(examples, truth, most, seed)
    if truth.points.shape[1] > 1:  # a sample could lose a class that the item has
        return examples, truth
    most = max(MOST_POSITIONS, examples.outputs.shape[1])
    return sample_positions(examples, truth, most, seed, by_class=True)


def _masses(examples: Examples, truth: WeightedTruth) -> Tensor:
    masses = truth.weights
    if masses is None:
        masses = torch.ones_like(truth.points, dtype=torch.float32)
    return masses if examples.worth is None else masses * examples.worth.unsqueeze(1)


def _without_gaps(kept: ItemScores) -> ItemScores:
    """Where looking is free, close the gaps, and cut the columns that then hold nothing."""
    gaps = kept["needed"] < 0
    if not (on_host(gaps) and gaps.any()):
        return kept
    order = gaps.to(torch.uint8).argsort(dim=1, stable=True)[:, : max(int((~gaps).sum(1).max()), 1)]
    return {name: values.gather(1, order) for name, values in kept.items()}


def join_column(name: str, pieces: Sequence[Tensor]) -> Tensor:
    """Join the pieces of one column, filling the narrower ones with gaps."""
    if len(pieces) == 1:
        return pieces[0]
    if pieces[0].ndim == 2 and len(widths := {piece.shape[1] for piece in pieces}) > 1:
        gap = -1 if name == "needed" else 0
        pieces = [pad(piece, (0, max(widths) - piece.shape[1]), value=gap) for piece in pieces]
    return torch.cat(list(pieces))


def item_means(kept: Mapping[str, Tensor], values: Tensor) -> Tensor:
    """Each item's weighted mean of (..., items, width) values, or NaN if it has no score."""
    present = kept["needed"] >= 0
    if present.shape[1] == 1:
        return torch.where(present, values, torch.nan).squeeze(-1)
    masses = present * kept["masses"] if "masses" in kept else present
    return torch.where(present, values.to(widest_float(values.device)) * masses, 0).sum(
        dim=-1
    ) / masses.sum(dim=-1)


def pool(
    kept: Mapping[str, Tensor], settings: ScoreSettings, columns: int
) -> tuple[CalibrationScores, Tensor]:
    """The calibration scores of the items, in `columns` cells for each stratum, and their n.

    Nothing here waits for the device, except to list the strata.
    """
    device = summing_device(kept["scores"].device)
    kept = {name: values.to(device) for name, values in kept.items()}
    known = kept["strata"].unique() if "strata" in kept else None
    places = torch.zeros(len(kept["scores"]), dtype=torch.int64, device=device)
    if known is not None:
        places = stratum_index(known, kept["strata"])
    cells = (places.unsqueeze(1) * columns + kept.get("labels", 0)).expand_as(kept["scores"])
    count, present = columns * (1 if known is None else len(known) + 1), kept["needed"] >= 0
    if present.shape[1] == 1 and "groups" not in kept and on_host(present):
        summary = _unweighted(kept, cells, count, present)
        return replace(summary, strata=known), summary.counts.sum()
    summary, n = _weighted(kept, torch.where(present, cells, count), count)
    if settings.target_type == "votes" and columns == 1 and "groups" not in kept:
        votes = torch.where(present, kept["scores"], torch.nan)
        votes = sort_within(votes, torch.where(present.any(dim=1), places, count))
        summary = replace(summary, votes=votes)
    summary = replace(summary, strata=known)
    return (trim(summary) if on_host(present) else summary), n


def _unweighted(
    kept: Mapping[str, Tensor], cells: Tensor, count: int, present: Tensor
) -> CalibrationScores:
    """Each example has one score, so its weight is 1 and need not be kept."""
    columns = {
        "cells": cells,
        **{k: kept[k] for k in ("scores", "needed", "surprises") if k in kept},
    }
    if not present.all():
        columns = {name: values[present.squeeze(1)] for name, values in columns.items()}
    labels = None if count == 1 else columns["cells"].squeeze(1)
    summary = summarize(columns["scores"], columns["needed"], labels=labels, num_classes=count)
    if "surprises" not in kept:
        return summary
    # Sorted, so that their sum does not depend on the order of the rows.
    surprises = columns["surprises"]
    surprises = sort_columns(surprises) if labels is None else sort_within(surprises, labels)
    return replace(summary, surprises=summary.stratum_sums(surprises.squeeze(1).double()))


def _weighted(
    kept: Mapping[str, Tensor], cells: Tensor, count: int
) -> tuple[CalibrationScores, Tensor]:
    """Give each example a weight of 1 in each cell where it has a score. Gaps go to the last."""
    items, width = cells.shape
    owners = kept.get("groups", torch.arange(items, device=cells.device)).repeat_interleave(width)
    present, cells = cells.flatten() < count, cells.flatten()
    masses = present * (kept["masses"].flatten() if "masses" in kept else present).double()
    scores, needed = (torch.where(present, kept[k].flatten(), 0) for k in ("scores", "needed"))

    order, pairs = runs(owners, cells)
    pair_of = torch.empty_like(pairs).scatter_(0, order, pairs)
    pair_masses = sum_by(masses, pair_of, len(cells))
    pair_cells = torch.full_like(cells, count).scatter_(0, pair_of, cells)
    weights = torch.where(present, masses / pair_masses.index_select(0, pair_of), 0)
    means = sum_by(weights * scores.clamp(min=0), pair_of, len(cells))
    counts = sum_by(torch.ones_like(cells), pair_cells, count + 1)[:-1]
    squares = sum_by(means.square(), pair_cells, count + 1)[:-1].float().double()
    by_owner, numbers = runs(owners)
    n = (sum_by(masses.index_select(0, by_owner), numbers, len(cells)) > 0).sum()

    # Ties are ordered too, so that no sum depends on the order of the rows.
    order = needed.argsort()
    for key in (weights, scores, cells):
        order = order.index_select(0, key.index_select(0, order).argsort(stable=True))
    scores, needed, weights = (v.index_select(0, order) for v in (scores, needed, weights))
    lengths = sum_by(torch.ones_like(cells), cells, count + 1)[:-1]
    summary = CalibrationScores(
        scores.unsqueeze(1), needed.unsqueeze(1), counts, squares, weights, lengths, squares
    )
    summary = replace(summary, totals=summary.stratum_sums(scores.clamp(min=0)).unsqueeze(0))
    if "surprises" in kept:
        surprises = kept["surprises"].flatten().index_select(0, order)
        summary = replace(summary, surprises=summary.stratum_sums(surprises))
    return summary, n


def trim(summary: CalibrationScores) -> CalibrationScores:
    """Drop the gaps, and weights that are all 1. This waits for the device."""
    if summary.weights is None:
        return summary
    length, votes = int(summary.cell_lengths().sum()), summary.votes
    scores, needed, weights = (
        values[:length].clone() for values in (summary.scores, summary.needed, summary.weights)
    )
    if votes is not None:
        votes = votes[: int(summary.counts.sum())].clone()
    summary = replace(summary, scores=scores, needed=needed, weights=weights, votes=votes)
    if length > summary.counts.sum():
        return summary
    return replace(summary, weights=None, lengths=None, squares=None, votes=None)
