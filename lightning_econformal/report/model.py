"""The reports that users hold: the plain results of `fields`, which can also show and save."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from lightning_econformal._storage.files import PathLike
from lightning_econformal.report import _json
from lightning_econformal.report.fields import (
    AnytimeResults,
    ClassResults,
    ComparedSettings,
    CurvePoint,
    FixedSizeResult,
    MethodResult,
    Results,
)
from lightning_econformal.report.table import report_summary, report_table
from lightning_econformal.report.wording import anytime_sentence

if TYPE_CHECKING:
    from lightning_econformal.calibration import Calibration

Setup = ComparedSettings  # a released name
__all__ = [
    "AnytimeReport",
    "ClassResults",
    "CurvePoint",
    "FixedSizeResult",
    "MethodResult",
    "Report",
    "Setup",
]


@dataclass(frozen=True, repr=False)
class AnytimeReport(AnytimeResults):
    """One run of the martingale, with an entry for each batch. It prints as a sentence."""

    def __repr__(self) -> str:
        return anytime_sentence(self)


@dataclass(frozen=True, repr=False)
class Report(Results):
    """The results of one evaluation. It prints as a summary, and shows as a page in a notebook.

    Its headline figures are `coverage`, `set_size`, `guarantee` and `alpha_tilde`, and `source`
    says where the outputs and labels came from. `report.fields` describes every field.

    Example:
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
        from lightning_econformal.report.page import report_html  # matplotlib is slow to load

        return report_html(self, whole_page=False)

    def save(self, dirpath: PathLike, calibration: "Calibration | None" = None) -> None:
        """Write a report folder: report.json, report.html, and any calibration and thresholds."""
        from lightning_econformal.report.page import report_html

        attachments = _json.files_of(calibration, self)
        _json.write_folder(_json.FolderContents(self, attachments), report_html(self), dirpath)

    @staticmethod
    def load(path: PathLike) -> "Report":
        """Read a report folder, or its report.json."""
        return _json.read_results(Report, path)
