"""A fresh martingale over each loader."""

from lightning_econformal._distributed import Ranks
from lightning_econformal._errors import NonFiniteError
from lightning_econformal._evaluation.intake import Run
from lightning_econformal.functional._examples import Examples
from lightning_econformal.functional._value_checks import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.metrics import Martingale
from lightning_econformal.report import AnytimeReport


class AnytimeEvaluator(Run):
    """Examples come with group ids. For a loader's own batches, the id is the batch's number."""

    def __init__(self, martingales: list[Martingale], ranks: Ranks) -> None:
        super().__init__(ranks)
        self.martingales = martingales
        self._sequential = False

    def finish(self) -> dict[int, AnytimeReport]:
        self._close(range(len(self.martingales)))
        self._sequential = any(self.ranks.share(self._sequential))
        return dict(enumerate(map(self._report, self.martingales)))

    def _take(self, loader: int, examples: Examples) -> None:
        self._sequential |= examples.sequential
        self.martingales[loader].add(examples)

    def _flush(self, loader: int) -> None:
        """A martingale takes its examples at once."""

    def _discard(self, loader: int) -> None:
        self.martingales[loader].reset()

    def _report(self, martingale: Martingale) -> AnytimeReport:
        try:
            self.ranks.merge(martingale)
            path = martingale.path()
        except NonFiniteError:
            path = None
        betting, settings, found = martingale.betting, martingale.settings, martingale.faults()
        if looks_like_probs(found):
            self.notes.append(LOOKS_LIKE_PROBS)
        drawn = (
            "label" if settings.multilabel else None if settings.target_type == "labels" else "vote"
        )
        if self._sequential:
            drawn = "every position" if settings.unit == "position" else "position"
        return AnytimeReport(
            alpha=betting.alpha,
            strategy=betting.strategy,
            horizon=betting.horizon,
            score=str(settings.score),
            num_classes=found["classes"],
            log_martingale=path.log_martingale.tolist() if path else [],
            set_sizes=path.set_size.tolist() if path else [],
            covered=path.covered.tolist() if path else [],
            first_miss=path.first_miss if path else None,
            diverged=path is None,
            drawn=drawn,
        )
