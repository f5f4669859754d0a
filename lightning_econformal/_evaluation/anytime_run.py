"""A fresh martingale over each loader."""

from lightning_econformal._errors import NonFiniteError
from lightning_econformal._evaluation.ranks import Ranks
from lightning_econformal._evaluation.rows import Rows
from lightning_econformal._evaluation.run import Run
from lightning_econformal.functional.input_faults import LOOKS_LIKE_PROBS, looks_like_probs
from lightning_econformal.metrics import Martingale
from lightning_econformal.report import AnytimeReport


class AnytimeRun(Run):
    """Rows come with group ids. For a loader's own batches, the id is the batch's number."""

    def __init__(self, martingales: list[Martingale], ranks: Ranks) -> None:
        super().__init__(ranks)
        self._martingales = martingales

    def finish(self) -> dict[int, AnytimeReport]:
        self._close(range(len(self._martingales)))
        return dict(enumerate(map(self._report, self._martingales)))

    def _take(self, loader: int, rows: Rows) -> None:
        self._martingales[loader].update(rows.outputs, rows.target, rows.groups, row_ids=rows.ids)

    def _discard(self, loader: int) -> None:
        self._martingales[loader].reset()

    def _report(self, martingale: Martingale) -> AnytimeReport:
        try:
            self.ranks.merge([martingale])
            path = martingale._path()
        except NonFiniteError:
            path = None
        betting, found = martingale._betting, martingale._found()
        if looks_like_probs(found):
            self.notes.append(LOOKS_LIKE_PROBS)
        return AnytimeReport(
            alpha=betting.alpha,
            strategy=betting.strategy,
            horizon=betting.horizon,
            score=str(martingale._settings.score),
            num_classes=found["classes"],
            log_martingale=path.log_martingale.tolist() if path else [],
            set_sizes=path.set_size.tolist() if path else [],
            covered=path.covered.tolist() if path else [],
            first_miss=path.first_miss if path else None,
            diverged=path is None,
        )
