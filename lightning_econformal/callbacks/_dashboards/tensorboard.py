"""TensorBoard: charts under Custom Scalars, the summary under Text, histograms and figures."""

import re
from typing import Any
from weakref import WeakKeyDictionary

from lightning_econformal.callbacks._dashboards.base import Dashboard, View

# TensorBoard reads one layout from each run, so every callback and stage must add to the same.
_LAYOUTS: WeakKeyDictionary[Any, dict[str, dict[str, list[Any]]]] = WeakKeyDictionary()


class TensorBoardDashboard(Dashboard):
    def log_charts(self, view: View) -> None:
        writer = self.logger.experiment
        start = self.prefix if view.loader is None else f"{self.prefix}/loader_{view.loader}"
        for name, value in view.extra_scalars().items():
            writer.add_scalar(f"{start}/{name}", value, self.step)
        charts = {
            chart.title: ["Multiline", [f"^{re.escape(start)}/{key}$" for key in chart.scalars]]
            for chart in view.charts()
        }
        layout = _LAYOUTS.setdefault(self.logger, {})
        if charts and layout.get(start) != charts:
            layout[start] = charts
            writer.add_custom_scalars(layout)

    def log_media(self, view: View) -> None:
        writer = self.logger.experiment
        writer.add_text(self.key("summary", view), view.markdown(), self.step)
        for name, (counts, edges) in view.histograms().items():
            centers = (edges[:-1] + edges[1:]) / 2
            writer.add_histogram_raw(
                self.key(f"{name}_histogram", view),
                min=float(edges[0]),
                max=float(edges[-1]),
                num=int(counts.sum()),
                sum=float(counts @ centers),
                sum_squares=float(counts @ centers**2),
                bucket_limits=edges[1:].tolist(),
                bucket_counts=counts.tolist(),
                global_step=self.step,
            )
        for name, pixels in view.figures().items():
            writer.add_image(self.key(f"{name}_figure", view), pixels, self.step, dataformats="HWC")
