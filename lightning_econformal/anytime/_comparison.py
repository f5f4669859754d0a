"""Show a user who left `strategy` to its default what the budget would have given."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from lightning_econformal._core.methods import larger_default_warning
from lightning_econformal.anytime._stream import Betting, Stream
from lightning_econformal.functional._martingale import Scores
from lightning_econformal.functional._scores import CrossEntropy, InversePower, Score

_FEWEST_BATCHES = 10


def could_be_far_smaller(sizes: Scores, num_classes: int) -> bool:
    return len(sizes) >= _FEWEST_BATCHES and (not num_classes or float(np.mean(sizes)) > 2)


def default_strategy_warning(sizes: ArrayLike, has_classes: bool) -> str | None:
    """Return a warning if (batches, 2) sizes by the product and the budget are far apart."""
    pairs = np.reshape(sizes, (-1, 2))
    pairs = pairs[np.isfinite(pairs[:, 1])]  # one infinite interval would hide all the others
    if len(pairs) < _FEWEST_BATCHES:
        return None
    product, budget = pairs.mean(axis=0)
    return larger_default_warning("strategy", "product", product, "budget", budget, has_classes)


class BudgetStandIn:
    """Runs the budget on the scores of a product's stream, and gives its thresholds on those."""

    def __init__(self, betting: Betting, score: Score) -> None:
        self._stream = Stream(replace(betting, strategy="budget", bet=1.0))
        # The budget's own default is the cross-entropy, which is the logarithm of this score.
        self._exponent = score.exponent if isinstance(score, InversePower) else None
        self._log_scores = isinstance(score, (InversePower, CrossEntropy))

    def threshold(self, calibration: Scores) -> float:
        threshold = self._stream.threshold(self._own(calibration), self._log_scores)
        return threshold if self._exponent is None else float(np.exp(threshold * self._exponent))

    def advance(self, calibration: Scores, scores: Scores) -> None:
        self._stream.advance(self._own(calibration), self._own(scores), np.inf, self._log_scores)

    def _own(self, scores: Scores) -> Scores:
        return scores if self._exponent is None else np.log(scores.clip(min=1)) / self._exponent
