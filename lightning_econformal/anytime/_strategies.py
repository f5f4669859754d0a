"""How each martingale bets. A bet may depend on past batches and on n, and on nothing else."""

import math
from dataclasses import dataclass, field

import numpy as np

from lightning_econformal.functional import _martingale
from lightning_econformal.functional._martingale import Scores

_BETS_TRIED = 513

# The pacing of the budget. These decide only the size of the sets, never their validity.
_RESERVED_FLAGS = 2
_SMALLEST_SPENDABLE_SHARE = 0.2
_BATCHES_PAST_HORIZON = 3
_OPEN_ENDED_BATCHES = 50
_FLAGS_PER_ROOT = 0.8
_PRIOR_EXCEEDANCES = 3
_TAIL_KEPT = 1024
_TAIL_FITTED = 20


@dataclass
class Product:
    """F = 1 − λ + λE, for a constant λ."""

    bet: float

    def threshold(self, calibration: Scores, alpha: float, log_wealth: float, _: bool) -> float:
        return _martingale.product_threshold(calibration, alpha, log_wealth, self.bet)

    def settle(self, calibration: Scores, score: float, alpha: float, _: bool) -> float:
        return 1 - self.bet + self.bet * _martingale.e_value(calibration, score)


@dataclass
class AdaptiveProduct(Product):
    """λ maximises the past log factors over [0, γ], to within γ/512. The first λ is γ."""

    max_bet: float
    growth: Scores = field(default_factory=lambda: np.zeros(_BETS_TRIED))

    def settle(self, calibration: Scores, score: float, alpha: float, _: bool) -> float:
        factor = super().settle(calibration, score, alpha, _)
        bets = np.linspace(0, self.max_bet, _BETS_TRIED)
        with np.errstate(divide="ignore"):
            growth = self.growth + np.log1p(bets * (_martingale.e_value(calibration, score) - 1))
        self.growth = growth
        self.bet = float(bets[::-1][growth[::-1].argmax()])  # the largest of equally good bets
        return factor


@dataclass
class Budget:
    """Stake only what it takes to leave a label out. docs/theory.md has the rule and its proof.

    It aims for a miss rate ε that spreads the budget over the batches left, and keeps two flags
    back, since none would mean full sets. τ is the 1 − ε quantile of past scores, and j is small
    enough that one odd batch cannot drain the budget. After two batches in a row with far more
    scores above τ than planned, the stream has shifted and the past is dropped. The tail that is
    fitted for τ suits unbounded scores, and overshoots on bounded ones.

    Attributes:
        budget: b, which is αM until the first miss.
        tail: the largest past scores, largest first, out of `rows` past scores.
        surprise: the tail of the last batch, if more of it lay above τ than planned.
        shifted: whether the past was ever dropped, which also drops the prior.
    """

    budget: float
    horizon: int | None
    batches: int = 0
    rows: float = 0
    tail: Scores = field(default_factory=lambda: np.zeros(0))
    surprise: Scores = field(default_factory=lambda: np.zeros(0))
    surprise_rows: int = 0
    shifted: bool = False

    def threshold(self, calibration: Scores, alpha: float, _: float, log_scores: bool) -> float:
        _rate, tau, flags = self._plan(len(calibration) + 1, alpha, log_scores)
        return _martingale.budget_threshold(calibration, tau, flags)

    def settle(self, calibration: Scores, score: float, alpha: float, log_scores: bool) -> float:
        rate, tau, flags = self._plan(len(calibration) + 1, alpha, log_scores)
        factor = _martingale.budget_factor(calibration, score, self.budget, tau, flags)
        if factor <= 1:  # after a miss, go on from the last budget
            self.budget *= factor
        self._remember(np.append(calibration, score), rate, tau)
        self.batches += 1
        return factor

    def _plan(self, size: int, alpha: float, log_scores: bool) -> tuple[float, float, int]:
        """The miss rate ε to aim for, τ and j, for a bag of `size` scores."""
        affordable = self.budget * size
        if affordable < 1:
            return 0.0, math.inf, 0
        spendable = max(
            self.budget - _RESERVED_FLAGS / size, _SMALLEST_SPENDABLE_SHARE * self.budget
        )
        rate = spendable / batches_left(self.horizon, self.batches)
        prior = _PRIOR_EXCEEDANCES * (self.budget / alpha) ** 2 * (log_scores and not self.shifted)
        evidence = rate * self.rows
        if not prior and not evidence:
            return rate, 0.0, max(1, int(rate * size))
        # A calibrated model's cross-entropy passes −ln ε at a rate near ε.
        tau = (evidence * self._past_quantile(evidence) - prior * math.log(rate)) / (
            evidence + prior
        )
        flags = max(1, _FLAGS_PER_ROOT * math.sqrt(affordable), 2 * rate * size)
        return rate, tau, int(min(flags, affordable))

    def _past_quantile(self, rank: float) -> float:
        """The past score that `rank` others exceed. The few largest are noisy, so fit a tail."""
        if not rank:
            return 0.0
        fitted = min(_TAIL_FITTED, len(self.tail) - 1)
        if rank >= fitted:
            return float(self.tail[min(int(rank), len(self.tail) - 1)])
        base = float(self.tail[fitted])
        return base + (float(self.tail[:fitted].mean()) - base) * math.log(fitted / rank)

    def _remember(self, bag: Scores, rate: float, tau: float) -> None:
        # Against τ = 0, which is no forecast, nothing is a surprise.
        surprising = tau > 0 and np.count_nonzero(bag > tau) > 1 + 2 * rate * len(bag)
        if surprising and self.surprise_rows:
            self.tail = self.surprise
            self.rows = self.surprise_rows
            self.shifted = True
            surprising = False
        elif rate * self.rows > _TAIL_KEPT / 4:  # halve the past, so its tail still reaches ε
            self.tail = self.tail[1::2]
            self.rows = self.rows / 2
        self.surprise = _tail(bag) if surprising else np.zeros(0)
        self.surprise_rows = len(bag) if surprising else 0
        self.tail = _tail(np.concatenate([self.tail, bag]))
        self.rows += len(bag)


def batches_left(horizon: int | None, batches: int) -> int:
    """Return the number of batches over which a budget spreads what is left after `batches`."""
    if horizon is not None and batches < horizon:
        return horizon - batches + _BATCHES_PAST_HORIZON
    return _OPEN_ENDED_BATCHES + batches


def _tail(scores: Scores) -> Scores:
    return np.sort(scores)[: -_TAIL_KEPT - 1 : -1].copy()
