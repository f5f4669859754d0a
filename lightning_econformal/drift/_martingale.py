"""A conformal test martingale (Vovk et al., arXiv:2102.10439) over a stream of scores."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lightning_econformal._core import draws
from lightning_econformal._core.mixture import Wealth, log_mixture

_BINS_PER_DOUBLING, _DOUBLINGS = 16, 40
_ONE_SIDE = 2 * _DOUBLINGS * _BINS_PER_DOUBLING + 1
BINS = 2 * _ONE_SIDE + 1
BETS = np.array([-0.8, -0.4, -0.2, -0.1, -0.05, 0.05, 0.1, 0.2, 0.4, 0.8])[:, None]
# Each of these stakes a share on a p-value in the tail, where the scores that break coverage lie.
_TAILS = np.array([0.01, 0.01, 0.1, 0.1, 0.1])[:, None]
_TAIL_STAKES = np.array([0.02, 0.1, 0.02, 0.1, 0.3])[:, None]
_NUM_BETS = len(BETS) + len(_TAILS)
_BLOCK = 128
_SLICE = 2**15
_EARLIER = np.tri(_BLOCK, k=-1, dtype=bool)


def bins_of(scores: NDArray[Any]) -> NDArray[np.int16]:
    """Return each score's bin. The bins are fixed in advance, and rise with the score."""
    with np.errstate(divide="ignore"):
        doublings = np.log2(np.abs(scores.astype(np.float64))).clip(-_DOUBLINGS, _DOUBLINGS)
    steps = np.floor((doublings + _DOUBLINGS) * _BINS_PER_DOUBLING) + 1
    bins: NDArray[np.int16] = (_ONE_SIDE + np.sign(scores) * steps).astype(np.int16)
    return bins


@dataclass
class TestMartingale:
    """Bets on the ranks of new scores. `log_product` and `log_stake` are the bets' `Wealth`.

    Attributes:
        counts: the bag of rows so far, by bin.
        steps: the rows that have been bet on.
    """

    __test__ = False  # its name would have pytest collect it

    counts: NDArray[np.int64]
    seed: int
    steps: int = 0
    log_product: NDArray[np.float64] = field(default_factory=lambda: np.zeros(_NUM_BETS))
    log_stake: NDArray[np.float64] = field(default_factory=lambda: np.full(_NUM_BETS, -np.inf))

    @classmethod
    def start(cls, reference_scores: NDArray[Any], seed: int) -> "TestMartingale":
        return cls(np.bincount(bins_of(reference_scores), minlength=BINS).astype(np.int64), seed)

    def advance(self, scores: NDArray[Any]) -> NDArray[np.float64]:
        """Take in new scores, and return log M after each."""
        slices = (scores[start : start + _SLICE] for start in range(0, len(scores), _SLICE))
        return np.concatenate(
            [np.zeros(0), *(self._bet(self._p_values(bins_of(s))) for s in slices)]
        )

    def _p_values(self, bins: NDArray[np.int16]) -> NDArray[np.float64]:
        numbers = self.steps + np.arange(len(bins))
        bag = self.counts.sum() + 1 + np.arange(len(bins))
        higher, level = np.empty((2, len(bins)), np.int64)
        for start in range(0, len(bins), _BLOCK):
            part = slice(start, start + _BLOCK)
            block = bins[part]
            earlier = _EARLIER[: len(block), : len(block)]
            at_most = self.counts.cumsum()
            higher[part] = (
                at_most[-1] - at_most[block] + ((block > block[:, None]) & earlier).sum(axis=1)
            )
            level[part] = self.counts[block] + 1 + ((block == block[:, None]) & earlier).sum(axis=1)
            self.counts += np.bincount(block, minlength=BINS)
        uniforms = draws.keys(numbers, self.seed, draws.Purpose.DRIFT) / 2.0**62
        p_values: NDArray[np.float64] = (higher + uniforms * level) / bag
        return p_values

    def _bet(self, p_values: NDArray[np.float64]) -> NDArray[np.float64]:
        gains = [BETS * (1 - 2 * p_values), _TAIL_STAKES * ((p_values <= _TAILS) / _TAILS - 1)]
        # An alarm of version 1 has only the bets on the mean rank, and must go on with just those.
        bets = len(self.log_product)
        log_payoffs = np.log1p(np.concatenate(gains)[:bets])
        wealth, path = Wealth(self.log_product, self.log_stake).advance(self.steps, log_payoffs)
        self.log_product, self.log_stake = wealth
        self.steps += len(p_values)
        return log_mixture(path, np.arange(self.steps - len(p_values), self.steps) + 1)
