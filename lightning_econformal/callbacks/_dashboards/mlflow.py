"""MLflow: the latest figures and page as artifacts, and the best epoch's folder."""

import tempfile
from pathlib import Path

from lightning_econformal.callbacks._dashboards.base import Dashboard, View


class MLflowDashboard(Dashboard):
    def log_media(self, view: View) -> None:
        from lightning_econformal.report._page.drawings import as_png  # matplotlib is slow to load

        with tempfile.TemporaryDirectory() as folder:
            for name, pixels in view.figures().items():
                Path(folder, f"{name}_figure.png").write_bytes(as_png(pixels))
            if (page := view.page()) is not None:
                Path(folder, "report.html").write_text(page, "utf-8")
            place = self.prefix if view.loader is None else f"{self.prefix}/loader_{view.loader}"
            self.logger.experiment.log_artifacts(self.logger.run_id, folder, place)

    def upload(self, folder: Path) -> None:
        self.logger.experiment.log_artifacts(self.logger.run_id, str(folder), f"{self.prefix}/best")
