"""The callback's `dirpath`."""

from collections.abc import Mapping

from lightning_econformal._errors import InputError
from lightning_econformal._storage import files
from lightning_econformal.calibration import Calibration
from lightning_econformal.callbacks._drawing import Job, Paint
from lightning_econformal.callbacks._shared_state import SharedCallbackState
from lightning_econformal.report import Report
from lightning_econformal.report._json import write_page, write_results


class ReportFolder:
    """`place` is a path or a URL, or None if nothing is to be written."""

    def __init__(self, dirpath: files.PathLike | None) -> None:
        self.place = None if dirpath is None else files.locate(dirpath)
        self._unwritten: dict[int, Calibration | None] = {}

    @property
    def is_behind(self) -> bool:
        return bool(self._unwritten)

    def claim(self, shared: SharedCallbackState) -> None:
        if self.place is not None:
            if files.is_file(self.place):
                raise InputError(f"Expected `dirpath` to be a folder, but {self.place} is a file.")
            shared.claim_folder(self.place)

    def expect(self, calibrations: dict[int, Calibration | None]) -> None:
        self._unwritten = calibrations

    def write(self, reports: Mapping[int, Report]) -> Job | None:
        """Write the results now, and return the slower job of drawing their pages."""
        calibrations, self._unwritten = self._unwritten, {}
        if self.place is None or not reports:
            return None
        pages = []
        for position, (loader, calibration) in enumerate(calibrations.items()):
            folder = (
                files.inside(self.place, f"dataloader_idx_{loader}") if position else self.place
            )
            write_results(reports[loader], folder, calibration)
            pages.append((reports[loader], folder))

        def draw(paint: Paint) -> None:
            for report, folder in pages:
                write_page(paint("page", report)["page"].tobytes(), folder)

        return draw
