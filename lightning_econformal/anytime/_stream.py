"""A martingale over batches of scores, and the record of its first miss."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import torch

from lightning_econformal._core.arguments import is_omitted, omittable
from lightning_econformal._core.errors import InputError, check_choice, check_number, check_whole
from lightning_econformal.anytime._many_rows import ManyRowBudget
from lightning_econformal.anytime._strategies import AdaptiveProduct, Budget, Product
from lightning_econformal.functional._levels import check_alpha
from lightning_econformal.functional._martingale import Scores, log_factor
from lightning_econformal.functional._scores import CrossEntropy, InversePower, Score

DEFAULT_STRATEGY = omittable("product")


@dataclass(frozen=True)
class Betting:
    """The arguments that choose a martingale."""

    alpha: float
    strategy: str
    horizon: int | None
    bet: float | str
    max_bet: float
    # Not in the repr, from which a metric's saved state knows its own.
    max_missed: float | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        check_choice("strategy", self.strategy, ("product", "budget"))
        implied = is_omitted(self.strategy) and self.max_missed is not None
        object.__setattr__(self, "strategy", "budget" if implied else str(self.strategy))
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
        if self.max_missed is not None:
            checked["max_missed"] = check_number("max_missed", self.max_missed, 0, 1, bounds="[)")
            if self.strategy != "budget":
                raise InputError("`max_missed` needs strategy='budget'. Leave `strategy` out.")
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
        self.strategy: Product | Budget | ManyRowBudget
        if betting.max_missed is not None:
            self.strategy = ManyRowBudget(betting.alpha, betting.horizon, betting.max_missed)
        elif betting.strategy == "budget":
            self.strategy = Budget(betting.alpha, betting.horizon)
        elif isinstance(betting.bet, str):
            self.strategy = AdaptiveProduct(betting.max_bet, betting.max_bet)
        else:
            self.strategy = Product(betting.bet)

    def threshold(self, calibration: Scores, log_scores: bool, new_rows: int = 1) -> float:
        if isinstance(self.strategy, ManyRowBudget):
            return self.strategy.plan(len(calibration), new_rows).threshold(calibration)
        alpha = self.betting.alpha
        return self.strategy.threshold(calibration, alpha, self.log_martingale, log_scores)

    def too_few_rows(self, labelled: int, new: int) -> str | None:
        """Return why the next batch's sets must be full, if it has many new rows and they must."""
        if not isinstance(self.strategy, ManyRowBudget) or self.strategy.can_afford(labelled, new):
            return None
        needed = self.strategy.labelled_rows_needed(new)
        return (
            f"Batch {self.batches + 1} has too few labelled rows, so its sets leave nothing out. "
            f"For {new:,} new rows at max_missed={self.betting.max_missed:g}, it takes at least "
            f"{needed:,} labelled rows, and the batch has {labelled:,}."
        )

    def advance(
        self, calibration: Scores, score: float | Scores, threshold: float, log_scores: bool
    ) -> bool:
        """Take the new rows' scores, and say whether the sets at `threshold` kept the promise.

        With `max_missed` there are many scores, of which one is NaN if its label never came.
        """
        scores = np.atleast_1d(score)
        misses = int(np.count_nonzero(scores > threshold))
        if isinstance(self.strategy, ManyRowBudget):
            plan = self.strategy.plan(len(calibration), len(scores))
            has_failed = misses > plan.allowed
            factor = self.strategy.settle(plan, calibration, scores, has_failed)
        else:
            has_failed = misses > 0
            alpha = self.betting.alpha
            factor = self.strategy.settle(calibration, scores.item(), alpha, log_scores)
        self.log_martingale += log_factor(factor)
        self.batches += 1
        if has_failed and self.first_miss is None:
            self.first_miss = self.batches
        return not has_failed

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
        for name in (one.name for one in fields(stream.strategy)):
            value = state[f"strategy.{name}"]
            setattr(stream.strategy, name, value.numpy() if torch.is_tensor(value) else value)
        return stream
