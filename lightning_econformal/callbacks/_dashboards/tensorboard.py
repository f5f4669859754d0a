"""TensorBoard: charts under Custom Scalars, the summary under Text, histograms and figures."""

import re
from importlib.util import find_spec
from typing import Any
from weakref import WeakKeyDictionary

from lightning_econformal.callbacks._dashboards.base import Dashboard, View

_LAYOUT_TAG = "custom_scalars__config__"
# The charts that each logger has been given by these callbacks.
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
            # TensorBoard shows only a run's last layout, so this one must hold the earlier ones.
            writer.flush()
            writer.add_custom_scalars(_stored_layout(self.logger.log_dir) | layout)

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


def _stored_layout(folder: str) -> dict[str, dict[str, list[Any]]]:
    """Return a run's last layout, in the form that a writer takes."""
    if find_spec("tensorboard") is None:  # as with tensorboardX, which reads nothing
        return {}
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
    from tensorboard.plugins.custom_scalar.layout_pb2 import Layout

    events = EventAccumulator(folder, {"tensors": 1, "images": 1, "scalars": 1}).Reload()
    if _LAYOUT_TAG not in events.Tags()["tensors"]:
        return {}
    layout = Layout.FromString(events.Tensors(_LAYOUT_TAG)[-1].tensor_proto.string_val[0])
    return {
        category.title: {chart.title: _as_written(chart) for chart in category.chart}
        for category in layout.category
    }


def _as_written(chart: Any) -> list[Any]:
    if chart.margin.series:
        series = chart.margin.series[0]
        return ["Margin", [series.value, series.lower, series.upper]]
    return ["Multiline", list(chart.multiline.tag)]
