"""The budget for batches with many new rows. docs/theory.md has the rule and its proof."""

import math
from bisect import bisect_left
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lightning_econformal.anytime._strategies import batches_left
from lightning_econformal.functional._martingale import Scores, budget_threshold

# The pacing. These decide only the size of the sets, never their validity.
_MOST_OF_ONE_BATCH = 0.2
_BAGS_KEPT = 200
_SPENDS = np.geomspace(1e-7, 1, 141)
# A chance that is too high only spends more of the budget.
_ROUNDED_UP = 1 + 1e-8
_MOST_ROWS = 2**50


def allowed_misses(max_missed: float, new_rows: int) -> int:
    """Return k = ⌊βm⌋, with β read as it was written, so that 0.29 of 100 rows is 29."""
    return math.floor(Fraction(str(max_missed)) * new_rows)


def failure_chances(labelled: int, new: int, allowed: int) -> Scores:
    """Return H(r) for r = 0..n + m: the chance that r rows of the bag hold over k new ones."""
    from scipy.special import gammaln  # slow to load

    def log_choose(total: Scores | int, chosen: int) -> Scores:
        ways: Scores = gammaln(total + 1) - gammaln(chosen + 1) - gammaln(total - chosen + 1)
        return ways

    # The chance that the (k + 1)-th new row has each rank that it can have.
    bag, ranks = labelled + new, np.arange(1.0, labelled + 2) + allowed
    ways = log_choose(ranks - 1, allowed) + log_choose(bag - ranks, new - allowed - 1)
    at_rank = np.exp(ways - log_choose(bag, new))
    chances = np.ones(bag + 1)
    chances[: allowed + 1] = 0
    chances[allowed + 1 : allowed + labelled + 2] = np.minimum(at_rank.cumsum() * _ROUNDED_UP, 1)
    return chances


def _chance_of_all_new(labelled: int, new: int, drawn: int) -> float:
    """Return H(k + 1), for `drawn` = k + 1, in constant memory however many rows are labelled."""
    earlier = np.arange(drawn)
    return float(np.prod((new - earlier) / (labelled + new - earlier))) * _ROUNDED_UP


class Plan(NamedTuple):
    """What is fixed before a batch's scores are seen: τ, j and k, and H for each r."""

    tau: float
    flags: int
    allowed: int
    chances: Scores

    def threshold(self, labelled: Scores) -> float:
        return budget_threshold(labelled, self.tau, self.flags)


@dataclass
class ManyRowBudget:
    """Spend the budget so that no batch ever misses more than `max_missed` of its new rows.

    τ is the lowest score at which the earlier bags would have spent an even share of the budget on
    average. j caps what one odd batch can cost.

    Attributes:
        budget: b, the chance of a failure that is left.
        past: (bags, spends): the lowest τ at which each recent bag would have spent at most each of
            `_SPENDS`. It is infinite where the rows without a label alone cost more.
    """

    budget: float
    horizon: int | None
    max_missed: float
    batches: int = 0
    past: Scores = field(default_factory=lambda: np.zeros((0, len(_SPENDS))))

    def plan(self, labelled: int, new: int) -> Plan:
        allowed = allowed_misses(self.max_missed, new)
        chances = failure_chances(labelled, new, allowed)
        if not labelled or chances[allowed + 1] > self.budget:
            return Plan(math.inf, 0, allowed, chances)
        cap, tau = self._cap_and_tau(float(chances[allowed + 1]))
        flags = int(np.searchsorted(chances, cap, side="right")) - 1 - allowed
        return Plan(tau, flags, allowed, chances)

    def can_afford(self, labelled: int, new: int) -> bool:
        """Return whether the budget can pay for j = 1, without which the sets are full."""
        drawn = allowed_misses(self.max_missed, new) + 1
        return _chance_of_all_new(labelled, new, drawn) <= self.budget

    def labelled_rows_needed(self, new: int) -> int:
        return bisect_left(range(_MOST_ROWS), True, key=lambda rows: self.can_afford(rows, new))

    def _cap_and_tau(self, cheapest: float) -> tuple[float, float]:
        """Return the most that this batch may spend, which is at least `cheapest`, and τ."""
        even_share = self.budget / batches_left(self.horizon, self.batches)
        without_tau = max(even_share, cheapest), -math.inf
        if not len(self.past):
            return without_tau
        # A bag that lacks many labels costs the whole cap at any τ, so those get half of the share.
        blind = np.isinf(self.past[:, np.searchsorted(_SPENDS, even_share)]).mean()
        cap = _MOST_OF_ONE_BATCH * self.budget
        cap = max(min(cap, even_share / 2 / blind) if blind else cap, cheapest)
        if cap <= even_share:
            return without_tau
        # As τ falls under an entry of `past`, that bag's spend rises to the next of the spends.
        rises = np.diff(np.minimum(_SPENDS, cap), append=cap)
        order = np.argsort(-self.past, axis=None, kind="stable")
        spent = np.broadcast_to(rises, self.past.shape).ravel()[order].cumsum() / len(self.past)
        first_too_dear = min(int(np.searchsorted(spent, even_share, side="right")), len(order) - 1)
        tau = float(self.past.ravel()[order[first_too_dear]])
        return (cap, tau) if tau < math.inf else without_tau

    def settle(self, plan: Plan, labelled: Scores, new: Scores, has_failed: bool) -> float:
        """Spend what the bag cost, and return the factor. A new score is NaN if it never came."""
        bag = np.concatenate([labelled, np.where(np.isnan(new), np.inf, new)])
        above = int(np.count_nonzero(bag > plan.tau))
        spend = float(plan.chances[min(plan.flags + plan.allowed, above)]) if plan.flags else 0.0
        factor = (1 - spend / self.budget) / (1 - spend) if spend else 1.0
        if has_failed:  # the promise is spent, and later sets go on from the last budget
            factor = 1 / self.budget
        else:
            self.budget *= factor
        most_above = np.searchsorted(plan.chances, _SPENDS, side="right") - 1
        lowest = np.append(np.sort(bag)[::-1], -np.inf)[most_above]
        self.past = np.vstack([self.past, lowest])[-_BAGS_KEPT:]
        self.batches += 1
        return factor
