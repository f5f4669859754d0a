"""The reports that users hold: the plain results of `fields`, which can also show and save."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from lightning_econformal._storage.files import PathLike
from lightning_econformal.report import _json
from lightning_econformal.report._fields import (
    AnytimeResults,
    Results,
)
from lightning_econformal.report._text.table import report_summary, report_table
from lightning_econformal.report._text.wording import anytime_sentence

if TYPE_CHECKING:
    from lightning_econformal.calibration import Calibration


@dataclass(frozen=True, repr=False)
class AnytimeReport(AnytimeResults):
    """One run of the martingale, with an entry for each batch. It prints as a sentence.

    Get it from `AnytimeCallback.report`, or from `Report.anytime`.

    Attributes:
        log_martingale: log M after each batch.
        set_sizes: the size of each batch's set.
        covered: whether each set held its label.
        first_miss: the first batch that missed, counted from 1, or None.
        missed_shares: with `max_missed`, the share of each batch's new rows that was missed. A
            batch counts as covered if that is at most `max_missed`.

    Examples:
        >>> import torch
        >>> from lightning.pytorch import LightningModule, Trainer
        >>> from lightning_econformal import AnytimeCallback
        >>> class Model(LightningModule):
        ...     def validation_step(self, batch, batch_idx):
        ...         return {"logits": batch[0], "target": batch[1]}
        >>> rows = [(torch.tensor([2.0, -1.0]), 0)] * 60
        >>> anytime = AnytimeCallback()
        >>> trainer = Trainer(callbacks=[anytime], logger=False, enable_progress_bar=False)
        >>> _ = trainer.validate(Model(), torch.utils.data.DataLoader(rows, 20), verbose=False)
        >>> anytime.report.covered
        [True, True, True]
    """

    def __repr__(self) -> str:
        return anytime_sentence(self)


@dataclass(frozen=True, repr=False)
class Report(Results):
    """The results of one evaluation. It prints as a summary, and shows as a page in a notebook.

    Get a report from `callback.report`, or from a report folder with `Report.load`.

    Attributes:
        coverage: how often the sets held the truth, as observed.
        set_size: the mean number of labels in a set, or the mean width of an interval.
        guarantee: the coverage that is guaranteed for new examples.
        alpha_tilde: the mean level of the fixed-size sets, or NaN if there are none.
        methods: the coverage and size by each method, starting with the chosen one.
        classes: the rows and the coverage of each class.
        accepted: what `max_error` accepts, or None.
        history: an entry for each validation of the fit so far.
        source: which tensors were read as the outputs and the labels.
        notes: what you should know about these figures.

    Examples:
        >>> import numpy as np
        >>> from lightning_econformal.cli import main
        >>> np.savez("outputs.npz", logits=[[3.0, 0.0]] * 100, labels=[0] * 100)
        >>> _ = main(["evaluate", "outputs.npz", "--out", "report"])  # doctest: +ELLIPSIS
        Conformal report...
        >>> Report.load("report").coverage
        1.0
    """

    anytime: AnytimeReport | None = None

    def __repr__(self) -> str:
        return report_summary(self)

    def details(self) -> str:
        """Return the full tables as text, with a line on each term."""
        return report_table(self)

    def _repr_html_(self) -> str:
        from lightning_econformal.report._page.page import report_html  # matplotlib is slow to load

        return report_html(self, whole_page=False)

    def save(self, dirpath: PathLike, calibration: "Calibration | None" = None) -> None:
        """Write a report folder: report.json, report.html, and any calibration and thresholds."""
        from lightning_econformal.report._page.page import report_html

        attachments = _json.files_of(calibration, self)
        _json.write_folder(_json.FolderContents(self, attachments), report_html(self), dirpath)

    @staticmethod
    def load(path: PathLike) -> "Report":
        """Read a report folder, or its report.json.

        Raises:
            InputError: if the file is missing, damaged, of another kind, or from a newer release.
        """
        return _json.read_results(Report, path)
