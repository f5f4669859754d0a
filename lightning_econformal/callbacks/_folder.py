"""Write the latest report into the callback's `dirpath`."""

import html
from collections.abc import Mapping

from lightning_econformal._errors import InputError
from lightning_econformal._storage import files
from lightning_econformal.calibration import Calibration
from lightning_econformal.callbacks._shared_state import SharedCallbackState
from lightning_econformal.report import Report
from lightning_econformal.report._json import write_page, write_results


class ReportFolder:
    """The callback's `dirpath`.

    Attributes:
        place: a path or a URL, or None if nothing is to be written.
    """

    def __init__(self, dirpath: files.PathLike | None) -> None:
        self.place = None if dirpath is None else files.locate(dirpath)
        self._unwritten: dict[int, Calibration | None] = {}

    @property
    def is_behind(self) -> bool:
        """Whether there are results that have not been written yet."""
        return bool(self._unwritten)

    def claim(self, shared: SharedCallbackState) -> None:
        if self.place is not None:
            if files.is_file(self.place):
                raise InputError(f"Expected `dirpath` to be a folder, but {self.place} is a file.")
            shared.claim_folder(self.place)

    def expect(self, calibrations: dict[int, Calibration | None]) -> None:
        """Note the latest calibration of each loader, for the next `write_results`."""
        self._unwritten = calibrations

    def write_results(self, reports: Mapping[int, Report]) -> list[tuple[Report, files.PathLike]]:
        """Write each report's JSON and calibration, and return the reports with their folders."""
        calibrations = self._unwritten
        self._unwritten = {}
        if self.place is None or not reports:
            return []
        written: list[tuple[Report, files.PathLike]] = []
        for loader, calibration in calibrations.items():
            folder = files.inside(self.place, f"dataloader_idx_{loader}") if written else self.place
            write_results(reports[loader], folder, calibration)
            written.append((reports[loader], folder))
        return written


def draw_page(report: Report, folder: files.PathLike) -> None:
    """Write the report's page. If drawing fails, its text takes the place of any earlier page."""
    try:
        from lightning_econformal.report.page import report_html  # matplotlib is slow to load

        page = report_html(report)
    except Exception:
        write_page(f'<meta charset="utf-8"><pre>{html.escape(str(report))}</pre>', folder)
        raise
    write_page(page, folder)
