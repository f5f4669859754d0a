"""A martingale over batches of scores, and the record of its first miss."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np
import torch

from lightning_econformal._core.errors import InputError, check_choice, check_number, check_whole
from lightning_econformal.anytime._strategies import AdaptiveProduct, Budget, Product
from lightning_econformal.functional._levels import check_alpha
from lightning_econformal.functional._martingale import Scores, log_factor
from lightning_econformal.functional._scores import CrossEntropy, InversePower, Score


@dataclass(frozen=True)
class Betting:
    """The arguments that choose a martingale."""

    alpha: float
    strategy: str
    horizon: int | None
    bet: float | str
    max_bet: float

    def __post_init__(self) -> None:
        check_choice("strategy", self.strategy, ("product", "budget"))
        checked: dict[str, float] = {
            "alpha": check_alpha(self.alpha),
            "max_bet": check_number("max_bet", self.max_bet, 0, 1, bounds="(]"),
        }
        if isinstance(self.bet, str):
            check_choice("bet", self.bet, ("adaptive",))
        else:
            checked["bet"] = check_number("bet", self.bet, 0, 1, bounds="[]")
        if self.horizon is not None:
            checked["horizon"] = check_whole("horizon", self.horizon, 1)
        if self.strategy == "budget" and self.bet != 1:
            raise InputError("`bet` is for strategy='product'. The budget sets its own stakes.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @property
    def default_score(self) -> type[Score]:
        return CrossEntropy if self.strategy == "budget" else InversePower


class Stream:
    """`log_scores` tells the budget that a batch's scores are cross-entropies."""

    def __init__(self, betting: Betting) -> None:
        self.betting = betting
        self.log_martingale = 0.0
        self.batches = 0
        self.first_miss: int | None = None
        self.strategy: Product | Budget
        if betting.strategy == "budget":
            self.strategy = Budget(betting.alpha, betting.horizon)
        elif isinstance(betting.bet, str):
            self.strategy = AdaptiveProduct(betting.max_bet, betting.max_bet)
        else:
            self.strategy = Product(betting.bet)

    def threshold(self, calibration: Scores, log_scores: bool) -> float:
        alpha = self.betting.alpha
        return self.strategy.threshold(calibration, alpha, self.log_martingale, log_scores)

    def advance(
        self, calibration: Scores, score: float, threshold: float, log_scores: bool
    ) -> bool:
        """Take the test point's score, and say whether the set at `threshold` held it."""
        factor = self.strategy.settle(calibration, score, self.betting.alpha, log_scores)
        self.log_martingale += log_factor(factor)
        self.batches += 1
        if score > threshold and self.first_miss is None:
            self.first_miss = self.batches
        return score <= threshold

    def state(self) -> dict[str, Any]:
        strategy = {
            f"strategy.{name}": torch.from_numpy(value.copy())
            if isinstance(value, np.ndarray)
            else value
            for name, value in asdict(self.strategy).items()
        }
        return {
            "betting": asdict(self.betting),
            "log_martingale": self.log_martingale,
            "batches": self.batches,
            "first_miss": self.first_miss,
            **strategy,
        }

    @classmethod
    def restore(cls, state: Mapping[str, Any]) -> "Stream":
        stream = cls(Betting(**state["betting"]))
        stream.log_martingale = state["log_martingale"]
        stream.batches = state["batches"]
        stream.first_miss = state["first_miss"]
        for name in (field.name for field in fields(stream.strategy)):
            value = state[f"strategy.{name}"]
            setattr(stream.strategy, name, value.numpy() if torch.is_tensor(value) else value)
        return stream
