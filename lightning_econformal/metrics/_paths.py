"""Run a martingale over an epoch's scored rows. Each group is a batch."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.tensors import rising_order, sum_by, summing_device, to_host
from lightning_econformal.anytime._comparison import BudgetStandIn
from lightning_econformal.anytime._stream import Betting, Stream
from lightning_econformal.functional._martingale import Scores
from lightning_econformal.functional._product_martingale import log_martingale, product_thresholds
from lightning_econformal.metrics._groups import members

# With `max_missed`, a batch's mean size is measured on at most this many of its new rows.
SIZED_ROWS = 16


class Rows(NamedTuple):
    """Each row's id, or -1 if it is ignored, its true label's score and its group."""

    ids: Tensor
    scores: Tensor
    groups: Tensor


class Steps(NamedTuple):
    """An entry for each batch, in the order of their first rows.

    Attributes:
        test_keys: of the new rows whose sets are measured. A batch may have several.
        test_steps: the batch of each of those rows.
        carried: the tensors that were asked to come to the host in the same transfer.
        notes: on the batches that have too few labelled rows.
    """

    log_martingale: Scores
    thresholds: Scores
    covered: NDArray[np.bool_]
    test_keys: draws.Ids
    test_steps: draws.Ids
    missed_shares: Scores
    carried: dict[str, Tensor]
    notes: Sequence[str] = ()


def run_martingale(
    rows: Rows,
    betting: Betting,
    seed: int,
    log_scores: bool,
    carried: dict[str, Tensor] | None = None,
) -> Steps:
    """Return the martingale's steps. `log_scores` says whether the scores are cross-entropies."""
    carried = carried or {}
    if betting.strategy == "product" and not isinstance(betting.bet, str):
        return _all_at_once(rows, betting.alpha, betting.bet, seed, carried)
    return _one_by_one(rows, betting, seed, log_scores)._replace(carried=to_host(carried))


def _all_at_once(
    rows: Rows, alpha: float, bet: float, seed: int, carried: dict[str, Tensor]
) -> Steps:
    """Work on the rows' device, which is waited for to count the batches and to read the result."""
    if summing_device(rows.scores.device) != rows.scores.device:  # it has no float64
        rows = Rows(**to_host(rows._asdict()))
    # Sorted, so that on a CPU no sum depends on which rank had which row.
    order = rising_order(rows.scores)
    scores, ids = rows.scores.index_select(0, order), rows.ids.index_select(0, order)
    names, batches = rows.groups.index_select(0, order).unique(return_inverse=True)
    never = draws.NEVER_DRAWN

    def lowest(values: Tensor, counted: Tensor) -> Tensor:
        start = torch.full_like(names, never, dtype=torch.int64)
        return start.scatter_reduce_(0, batches, values.masked_fill(~counted, never), "amin")

    counted = ids >= 0
    keys = draws.keys_on_device(ids, seed, draws.Purpose.TEST_POINT)
    test_keys = lowest(keys, counted)
    is_drawn = counted & (keys == test_keys.index_select(0, batches))
    is_test = order == lowest(order, is_drawn).index_select(0, batches)
    calibrates = counted & ~is_test
    terms = [scores.masked_fill(~is_test, 0), scores.masked_fill(~calibrates, 0), calibrates]
    sums = sum_by(torch.stack([term.double() for term in terms]), batches, len(names))

    # A batch whose rows are all ignored comes last, and is dropped on the host.
    in_order = lowest(ids, counted).argsort(stable=True)
    test_scores, totals, counts = sums.index_select(1, in_order)
    path = log_martingale(test_scores, totals, counts, bet)
    thresholds = product_thresholds(path, totals, counts, alpha, bet)
    columns = (path, thresholds, test_scores <= thresholds, test_keys.index_select(0, in_order))
    found = to_host({str(place): values for place, values in enumerate(columns)} | carried)
    arrays = [found.pop(str(place)).numpy() for place in range(len(columns))]
    logs, cuts, hits, drawn = (values[arrays[-1] != never] for values in arrays)
    return Steps(logs, cuts, hits, drawn, np.arange(len(drawn)), 1.0 - hits, found)


def _one_by_one(rows: Rows, betting: Betting, seed: int, log_scores: bool) -> Steps:
    """Each bet depends on the batches before it, so this loops over them on the host."""
    stream = Stream(betting)
    steps, test_keys, test_steps, notes = [], [], [], []
    for calibration, new, keys in _batches(rows, seed, halves=betting.max_missed is not None):
        threshold = stream.threshold(calibration, log_scores, len(new))
        if threshold == np.inf and (note := stream.too_few_rows(len(calibration), len(new))):
            notes.append(note)
        sized = keys[np.unique(keys % SIZED_ROWS, return_index=True)[1]].tolist()
        test_keys += sized
        test_steps += [stream.batches] * len(sized)
        covered = stream.advance(calibration, new, threshold, log_scores)
        steps.append((stream.log_martingale, threshold, covered, np.mean(new > threshold)))
    path, thresholds, hits, missed = np.array(steps).reshape(-1, 4).T.copy()
    sized_keys, sized_steps = np.array([test_keys, test_steps], np.int64)
    return Steps(path, thresholds, hits > 0, sized_keys, sized_steps, missed, {}, notes)


def budget_thresholds(rows: Rows, budget: BudgetStandIn, seed: int) -> Scores:
    """Return the thresholds that the budget would have set in the batches of a product."""
    thresholds = []
    for calibration, new, _ in _batches(rows, seed, halves=False):
        thresholds.append(budget.threshold(calibration))
        budget.advance(calibration, new)
    return np.array(thresholds)


def _batches(rows: Rows, seed: int, *, halves: bool) -> Iterator[tuple[Scores, Scores, draws.Ids]]:
    """Yield each batch's labelled scores, and the scores and rising keys of its new rows."""
    on_host = to_host(rows._asdict())
    counted = on_host["ids"].numpy() >= 0
    ids, scores, groups = (values.numpy()[counted] for values in on_host.values())
    scores = scores.astype(np.float64)
    keys = draws.keys(ids, seed, draws.Purpose.TEST_POINT)
    for batch in sorted(members(groups), key=lambda batch: int(ids[batch].min())):
        count = max(len(batch) // 2, 1) if halves else 1
        new, labelled = np.split(batch[keys[batch].argsort(kind="stable")], [count])
        # Sorted, so that their sum does not depend on which rank had which row.
        yield np.sort(scores[labelled]), scores[new], keys[new]
