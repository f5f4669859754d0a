"""Run a martingale over an epoch's scored rows. Each group is a batch with one test point."""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from lightning_econformal._core import draws
from lightning_econformal._core.tensors import rising_order, sum_by, summing_device, to_host
from lightning_econformal.anytime._stream import Betting, Stream
from lightning_econformal.functional._martingale import Scores
from lightning_econformal.functional._product_martingale import log_martingale, product_thresholds
from lightning_econformal.metrics._groups import members


class Rows(NamedTuple):
    """Each row's id, or -1 if it is ignored, its true label's score and its group."""

    ids: Tensor
    scores: Tensor
    groups: Tensor


class Steps(NamedTuple):
    """An entry for each batch, in the order of their first rows."""

    log_martingale: Scores
    thresholds: Scores
    covered: NDArray[np.bool_]
    test_keys: draws.Ids


def run_martingale(rows: Rows, betting: Betting, seed: int, log_scores: bool) -> Steps:
    """Return the martingale's steps. `log_scores` says whether the scores are cross-entropies."""
    if betting.strategy == "product" and not isinstance(betting.bet, str):
        return _all_at_once(rows, betting.alpha, betting.bet, seed)
    return _one_by_one(rows, betting, seed, log_scores)


def _all_at_once(rows: Rows, alpha: float, bet: float, seed: int) -> Steps:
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
    found = to_host({str(place): values for place, values in enumerate(columns)})
    steps = Steps(*(values.numpy() for values in found.values()))
    return Steps(*(values[steps.test_keys != never] for values in steps))


def _one_by_one(rows: Rows, betting: Betting, seed: int, log_scores: bool) -> Steps:
    """Each bet depends on the batches before it, so this loops over them on the host."""
    on_host = to_host(rows._asdict())
    counted = on_host["ids"].numpy() >= 0
    ids, scores, groups = (values.numpy()[counted] for values in on_host.values())
    scores = scores.astype(np.float64)
    keys = draws.keys(ids, seed, draws.Purpose.TEST_POINT)
    stream = Stream(betting)
    steps, test_keys = [], []
    for batch in sorted(members(groups), key=lambda batch: int(ids[batch].min())):
        test = batch[keys[batch].argmin()]
        # Sorted, so that their sum does not depend on which rank had which row.
        calibration = np.sort(scores[batch[batch != test]])
        threshold = stream.threshold(calibration, log_scores)
        covered = stream.advance(calibration, float(scores[test]), threshold, log_scores)
        steps.append((stream.log_martingale, threshold, covered))
        test_keys.append(keys[test])
    path, thresholds, hits = np.array(steps).reshape(-1, 3).T.copy()
    return Steps(path, thresholds, hits > 0, np.array(test_keys, np.int64))
