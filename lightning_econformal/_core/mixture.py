"""A martingale that bets on a change at an unknown time: a mixture over that time, and over bets.

A bettor loses wealth while nothing happens, so row t stakes only a share of it, the prior π_t.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Logs = NDArray[np.float64]

# The prior gives an even chance that the change comes within this many rows.
_PRIOR_ROWS = 1000


class Wealth(NamedTuple):
    """For each bet, the wealth A_t = (A_{t-1} + π_t) × payoff_t is a product times a stake.

    Both are kept as logarithms and advance row by row, so batches change no digit.
    """

    log_product: Logs
    log_stake: Logs

    def advance(self, steps: int, log_payoffs: Logs) -> tuple["Wealth", Logs]:
        """Bet on the rows after `steps`. Return the new wealth, and log A, (bets, rows)."""
        waited = _PRIOR_ROWS + steps + 1.0 + np.arange(log_payoffs.shape[1])
        log_prior = np.log(_PRIOR_ROWS / ((waited - 1) * waited))
        products = np.column_stack([self.log_product, log_payoffs]).cumsum(axis=1)
        stakes = np.column_stack([self.log_stake, log_prior - products[:, :-1]])
        stakes = np.logaddexp.accumulate(stakes, axis=1)
        return Wealth(products[:, -1].copy(), stakes[:, -1].copy()), (products + stakes)[:, 1:]


def log_mixture(log_wealth: Logs, steps: NDArray[np.int64]) -> Logs:
    """Return log M after these numbers of steps: the bets' mean, plus what is not yet staked."""
    mean_wealth = np.logaddexp.reduce(log_wealth, axis=0) - np.log(len(log_wealth))
    path: Logs = np.logaddexp(mean_wealth, np.log(_PRIOR_ROWS / (_PRIOR_ROWS + steps)))
    return path
