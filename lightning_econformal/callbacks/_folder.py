"""Write the latest report into the callback's `dirpath`."""

import html
from collections.abc import Mapping

from lightning_econformal._errors import InputError
from lightning_econformal._storage import files
from lightning_econformal.callbacks._shared_state import SharedCallbackState
from lightning_econformal.report import Report
from lightning_econformal.report._json import FolderContents, Saveable, write_page, write_results

Attachments = Mapping[str, Saveable]


class ReportFolder:
    """The callback's `dirpath`.

    Attributes:
        place: a path or a URL, or None if nothing is to be written.
    """

    def __init__(self, dirpath: files.PathLike | None) -> None:
        self.place = None if dirpath is None else files.locate(dirpath)
        self._unwritten: dict[int, Attachments] = {}

    @property
    def is_behind(self) -> bool:
        """Whether there are results that have not been written yet."""
        return bool(self._unwritten)

    def claim(self, shared: SharedCallbackState) -> None:
        if self.place is not None:
            if files.is_file(self.place):
                raise InputError(f"Expected `dirpath` to be a folder, but {self.place} is a file.")
            shared.claim_folder(self.place)

    def expect(self, attachments: dict[int, Attachments]) -> None:
        """Note the files that go beside each loader's latest report, for the next write."""
        self._unwritten = attachments

    def write_results(self, reports: Mapping[int, Report]) -> dict[files.PathLike, Report]:
        """Write all but the pages, and return the reports by folder.

        The first loader's report goes into the folder itself, and each other one into a subfolder.
        """
        unwritten = self._unwritten
        self._unwritten = {}
        if self.place is None or not reports:
            return {}
        written: dict[files.PathLike, Report] = {}
        contents: dict[files.PathLike, FolderContents] = {}
        for loader, attachments in unwritten.items():
            folder = files.inside(self.place, f"dataloader_idx_{loader}") if written else self.place
            written[folder] = reports[loader]
            contents[folder] = FolderContents(reports[loader], attachments)
        write_results(contents)
        return written


def draw_page(report: Report, folder: files.PathLike) -> None:
    """Write the report's page. If drawing fails, the page holds only the report's text."""
    try:
        from lightning_econformal.report.page import report_html  # matplotlib is slow to load

        page = report_html(report)
    except Exception:
        write_page(f'<meta charset="utf-8"><pre>{html.escape(str(report))}</pre>', folder)
        raise
    write_page(page, folder)
