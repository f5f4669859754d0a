"""A report's figures. They use no pyplot state and no window, and hold no users' text."""

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator
from numpy.typing import NDArray

from lightning_econformal._core.methods import FIXED_SIZE_METHODS, METHODS, method_named
from lightning_econformal.report._fields import (
    AcceptedResults,
    AnytimeResults,
    DriftResults,
    FixedSizeResult,
    OnlineResults,
    Results,
    Stretch,
)
from lightning_econformal.report._text import wording
from lightning_econformal.report._text.task_words import words_of

COLORS = {name: method.color for name, method in METHODS.items()}
LIMIT_COLOR = "#b3261e"
ALPHA_TILDE = r"$\tilde\alpha$"
_MOST_BARS, _MOST_SIZE_BARS = 40, 11
# A bar under this share of the rows could not be seen.
_SMALLEST_BAR = 0.002

Histogram = tuple[NDArray[np.int64], NDArray[np.float64]]


def new_figure(columns: int = 1, rows: int = 1, height: float = 2.9) -> tuple[Figure, list[Axes]]:
    # Fixed margins, in inches. A layout engine would draw each figure twice.
    figure = Figure(figsize=(8.6, height))
    margins = {"left": 0.85 / 8.6, "right": 0.985, "bottom": 0.52 / height, "top": 1 - 0.3 / height}
    spacing = {"wspace": 0.27, "hspace": 0.3}
    axes = list(
        figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins | spacing).ravel()
    )
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        # Ticks, and placing text around them, take most of the time of drawing.
        ax.locator_params(nbins=4)
        ax.set_title("", y=1.0)
        ax.xaxis.set_label_coords(0.5, -0.3 * rows / (height - 0.82))
        ax.yaxis.set_label_coords(-0.075 * columns, 0.5)
    return figure, axes


def render(figure: Figure, kind: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=kind, dpi=110, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()


def pixels(figure: Figure) -> NDArray[np.uint8]:
    """Return the figure as (height, width, 3) pixels."""
    figure.set_dpi(110)
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _span(counts: Sequence[int]) -> int:
    return max((index for index, count in enumerate(counts) if count), default=0) + 1


def _merge_bins(counts: Sequence[int], span: int, most: int) -> Histogram:
    width = math.ceil(span / most)
    edges = np.arange(0, span + width, width)
    padded = np.zeros(edges[-1], dtype=np.int64)
    padded[: min(span, len(counts))] = counts[:span]
    return padded.reshape(-1, width).sum(axis=1), edges.astype(np.float64)


def size_histogram(counts: Sequence[int], span: int = 0) -> Histogram:
    """Return counts and edges, with neighbouring sizes merged when there are many."""
    merged, edges = _merge_bins(counts, span or _span(counts), _MOST_BARS)
    return merged, edges - 0.5


def alpha_tilde_histogram(fixed: FixedSizeResult) -> Histogram:
    merged, edges = _merge_bins(fixed.counts, _span(fixed.counts), 100)
    return merged, edges / 1000


def report_figures(report: Results) -> dict[str, Figure]:
    """Return the figures that this report has data for, leaving out the martingale's."""
    figures = {}
    if report.evaluation_rows:
        if report.methods[0].size_counts:
            figures["set_sizes"] = _set_sizes(report)
        if report.curve:
            figures["against_alpha"] = _against_alpha(report)
        if report.fixed_size:
            figures["alpha_tilde"] = _alpha_tilde(report.fixed_size)
        if report.classes and (words_of(report).is_recall or not words_of(report).has_classes):
            figures["by_class"] = _by_class(report)
        if report.shown and not words_of(report).has_classes:
            figures["intervals"] = _intervals(report)
    if report.accepted:
        figures["accepted"] = _accepted(report.accepted)
    if report.online:
        figures |= _online(report, report.online)
    if report.drift:
        figures["drift"] = _drift(report.drift)
    return figures


def _size_groups(report: Results) -> list[tuple[int, int]]:
    """Return the lowest and highest size of each bar, leaving out those that no method fills."""
    span = max(_span(result.size_counts) for result in report.methods)
    shares = np.array([_padded(result.size_counts, span) for result in report.methods], float)
    shares /= shares.sum(axis=1, keepdims=True)
    common = np.flatnonzero(shares.max(axis=0) >= _SMALLEST_BAR / 10)
    low, high = (common[0], common[-1]) if len(common) else (0, span - 1)
    starts = np.arange(low, high + 1)
    if len(starts) > _MOST_SIZE_BARS:  # the bars widen as the sizes grow
        starts = np.unique(np.geomspace(low + 1, high + 1, _MOST_SIZE_BARS).round().astype(int) - 1)
    starts[0] = 0 if shares[:, :low].any() else low
    ends = [*(starts[1:] - 1), span - 1]
    return [
        (int(start), int(end))
        for start, end in zip(starts, ends, strict=True)
        if shares[:, start : end + 1].sum(axis=1).max() >= _SMALLEST_BAR
    ]


def _padded(values: Sequence[float], length: int) -> NDArray[np.float64]:
    return np.pad(np.array(values[:length], float), (0, max(length - len(values), 0)))


def _set_sizes(report: Results) -> Figure:
    figure, (shares, coverage) = new_figure(columns=2)
    groups = _size_groups(report)
    places, width = np.arange(len(groups)), 0.8 / len(report.methods)

    def by_group(values: Sequence[float]) -> NDArray[np.float64]:
        return np.array([sum(values[start : end + 1]) for start, end in groups], float)

    for index, result in enumerate(report.methods):
        heights = by_group(result.size_counts) / sum(result.size_counts)
        starts = places - 0.4 + index * width
        # One outline for all of a method's bars, which draws far faster than a patch for each.
        shares.stairs(
            np.column_stack([heights, np.zeros(len(heights))]).ravel()[:-1],
            np.column_stack([starts, starts + width]).ravel(),
            fill=True,
            linewidth=0,
            color=COLORS[result.method],
            label=wording.METHOD_NAMES[result.method],
        )
    shares.set(xlabel="set size", ylabel="share of rows")
    shares.legend(frameon=False)
    chosen = report.methods[0]
    rows = by_group(chosen.size_counts)
    hits = by_group(
        np.nan_to_num(np.multiply(chosen.size_counts, report.coverage_by_size)).tolist()
    )
    used = rows > 0
    areas = 8 + 110 * rows[used] / rows.max()
    color = COLORS[chosen.method]
    coverage.scatter(places[used], hits[used] / rows[used], areas, color=color, linewidths=0)
    coverage.axhline(report.nominal_coverage, color=LIMIT_COLOR, linestyle="--", label="1 − α")
    coverage.set(
        xlabel="set size (a larger dot has more rows)", ylabel=f"coverage by {chosen.method}"
    )
    coverage.legend(frameon=False)
    names = [str(start) if start == end else f"{start}–{end}" for start, end in groups]
    every = math.ceil(len(names) * max(map(len, names)) / 36)
    for ax in (shares, coverage):
        ax.set_xticks(places[::every], names[::every], fontsize=9)
        ax.set_xlim(-0.6, len(groups) - 0.4)
    return figure


def _against_alpha(report: Results) -> Figure:
    figure, (coverage, size) = new_figure(columns=2)
    for method in dict.fromkeys(point.method for point in report.curve):
        points = [point for point in report.curve if point.method == method]
        alphas = [point.alpha for point in points]
        for ax, values in (
            (coverage, [point.coverage for point in points]),
            (size, [point.set_size for point in points]),
        ):
            style = "steps-post" if method_named(method).has_levels else "default"
            label = wording.METHOD_NAMES[method]
            ax.plot(alphas, values, ".-", color=COLORS[method], label=label, drawstyle=style)
    ends = np.array([0, max(point.alpha for point in report.curve)])
    coverage.plot(ends, 1 - ends, color=LIMIT_COLOR, linestyle="--", linewidth=1, label="1 − α")
    coverage.set(xlabel="α", ylabel="observed coverage")
    coverage.legend(frameon=False)
    size.set(xlabel="α", ylabel=f"mean {wording.size_name(report)}")
    sizes = [point.set_size for point in report.curve if math.isfinite(point.set_size)]
    if sizes and max(sizes) > 20 * min(sizes) > 0:
        size.set_yscale("log")
        size.yaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    for ax in (coverage, size):
        ax.axvline(report.setup.alpha, color="0.8", linewidth=1, zorder=0)
    return figure


def _alpha_tilde(fixed: FixedSizeResult) -> Figure:
    figure, (ax, *beside) = new_figure(2 if fixed.ranges else 1, height=2.4)
    for other in beside:
        _miss_rates(other, fixed)
    filled = np.flatnonzero(fixed.counts) if any(fixed.counts) else [0]
    # Count i is of the values up to (i + 1) / 1000. Most are small, so the bars widen.
    edges = np.unique(np.geomspace(filled[0] + 1, filled[-1] + 2, 25).round().astype(int)) - 1
    counts = np.add.reduceat(_padded(fixed.counts, edges[-1]), edges[:-1])
    ends = np.maximum(edges, 0.5) / 1000
    ax.stairs(counts, ends, fill=True, color=FIXED_SIZE_METHODS[fixed.method].color)
    if fixed.alpha_tilde <= ends[-1]:
        ax.axvline(fixed.alpha_tilde, color="black", linestyle="--", label=f"mean {ALPHA_TILDE}")
    if ends[0] / 3 <= (missed := 1 - fixed.coverage) <= 3 * ends[-1]:
        ax.axvline(missed, color=LIMIT_COLOR, linestyle=":", label="observed miss rate")
    if ends[-1] > 10 * ends[0]:
        ax.set_xscale("log")
        ax.xaxis.set(major_formatter="{x:g}", minor_locator=NullLocator())
    pooled = " (values past 1 are drawn at 1)" if fixed.no_guarantee else ""
    ax.set(xlabel=ALPHA_TILDE + pooled, ylabel="rows")
    if ax.lines:
        _legend_above(ax)
    return figure


def _miss_rates(ax: Axes, fixed: FixedSizeResult) -> None:
    levels, missed, rows = np.array(
        [[part.alpha_tilde, part.miss_rate, part.rows] for part in fixed.ranges or ()]
    ).T
    top = 1.1 * max(levels.max(), missed.max(), 0.01)
    ax.plot([0, top], [0, top], color=LIMIT_COLOR, linestyle="--", linewidth=1, label="equal")
    color = FIXED_SIZE_METHODS[fixed.method].color
    ax.scatter(levels, missed, 20 + 100 * rows / rows.max(), color=color, linewidths=0)
    ax.set(xlabel=f"mean {ALPHA_TILDE} (a larger dot has more rows)", ylabel="observed miss rate")
    _legend_above(ax)


def _intervals(report: Results) -> Figure:
    """Draw the shown rows' first target column, in the order of their true values."""
    rows = sorted(wording.distinct_rows(report.shown), key=lambda row: row.truth[0])
    truth, lower, upper = np.array([[row.truth[0], *row.held[:2]] for row in rows]).T
    figure, (ax,) = new_figure(height=2.6)
    places, limits = np.arange(len(rows)), _finite_limits(truth, lower, upper)
    low, high = (ends.clip(*limits) for ends in (lower, upper))
    ax.vlines(
        places, low, np.maximum(high, low), COLORS["e"], linewidth=9, alpha=0.35, label="interval"
    )
    missed = (truth < lower) | (truth > upper)
    ax.plot(places[~missed], truth[~missed], "o", color="black", markersize=5, label="truth")
    ax.plot(places[missed], truth[missed], "X", color=LIMIT_COLOR, label="missed truth")
    ax.set_xticks(places, [str(row.row) for row in rows])
    ax.set(xlabel="row", ylabel="first column" if report.classes else "value", ylim=limits)
    _legend_above(ax)
    return figure


def _legend_above(ax: Axes) -> None:
    ax.legend(frameon=False, ncols=3, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _finite_limits(*columns: NDArray[np.float64]) -> tuple[float, float]:
    finite = np.concatenate([values[np.isfinite(values)] for values in columns])
    margin = (0.1 * np.ptp(finite) if len(finite) else 0) or 1
    return (finite.min() - margin, finite.max() + 2 * margin) if len(finite) else (-1, 1)


def _by_class(report: Results) -> Figure:
    assert report.classes is not None
    figure, (ax,) = new_figure(height=2.4)
    values = [report.classes.coverage(index) for index in range(len(report.classes.rows))]
    steps = not words_of(report).has_classes
    ax.plot(values, ".-" if steps else "o", color=COLORS[report.setup.method], markersize=5)
    ax.axhline(report.nominal_coverage, color=LIMIT_COLOR, linestyle="--", label="1 − α")
    ax.set(
        xlabel="output column" if steps else "label's column",
        ylabel="coverage" if steps else "recall",
    )
    ax.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    ax.legend(frameon=False)
    return figure


def _accepted(accepted: AcceptedResults) -> Figure:
    figure, (ax,) = new_figure(height=2.4)
    ax.plot(accepted.limits, accepted.shares, ".-", color=COLORS["e"])
    ax.plot(accepted.max_error, accepted.share, "o", color=LIMIT_COLOR, label="your limit")
    ax.set_xscale("log")
    ax.set_xticks([0.001, 0.002, 0.005, 0.01, 0.02, 0.05, 0.1, 0.2])
    ax.xaxis.set(major_formatter=lambda x, _: f"{100 * x:g}%", minor_locator=NullLocator())
    ax.yaxis.set_major_formatter(lambda y, _: f"{y:.0%}")
    ax.set(xlabel="limit on the error", ylabel="share accepted", ylim=(-0.04, 1.04))
    ax.legend(frameon=False, loc="upper left")
    return figure


def _online(report: Results, online: OnlineResults) -> dict[str, Figure]:
    steps = list(range(1, len(online.delays) + 1))
    curves = {"over_time": ("row", online.times, online.time_coverage, online.time_sizes)}
    if len(steps) > 1:
        curves["by_step"] = ("step", [*map(float, steps)], online.step_coverage, online.step_sizes)
    figures = {}
    for name, (label, places, covered, sizes) in curves.items():
        figures[name], (coverage, size) = new_figure(columns=2)
        coverage.plot(places, covered, ".-", color=COLORS["e"])
        coverage.axhline(1 - report.setup.alpha, color=LIMIT_COLOR, linestyle="--", label="1 − α")
        low, high = coverage.get_ylim()
        coverage.set(xlabel=label, ylabel="observed coverage", ylim=(low - 0.02, high + 0.02))
        coverage.legend(frameon=False)
        size.plot(places, sizes, ".-", color=COLORS["e"])
        size.set(xlabel=label, ylabel=f"mean {wording.size_name(report)}", ylim=(0, None))
    if online.stretch is not None:
        figures["stretch"] = _stretch(online.stretch)
    return figures


def _stretch(stretch: Stretch) -> Figure:
    figure, (ax,) = new_figure()
    truth, lower, upper = (np.array(v) for v in (stretch.truth, stretch.lower, stretch.upper))
    rows = stretch.first_row + np.arange(len(truth))
    limits = _finite_limits(truth, lower, upper)
    low, high = (ends.clip(*limits) for ends in (lower, upper))  # an infinite end reaches the frame
    ax.fill_between(rows, low, high, color=COLORS["e"], alpha=0.25, linewidth=0, label="interval")
    ax.plot(rows, truth, color="black", linewidth=1, label="truth")
    missed = (truth < lower) | (truth > upper)
    ax.plot(rows[missed], truth[missed], ".", color=LIMIT_COLOR, label="miss")
    ax.set(xlabel="row", ylabel="value", ylim=limits)
    ax.legend(frameon=False, ncols=3, loc="upper left")
    return figure


def _drift(drift: DriftResults) -> Figure:
    figure, (ax,) = new_figure(height=2.4)
    limit = -math.log(drift.false_alarm_rate)
    if max(drift.log_martingale) > 100:
        ax.set_yscale("symlog", linthresh=10)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.plot([0, *drift.rows], [0, *drift.log_martingale], color=COLORS["e"])
    ax.axhline(limit, color=LIMIT_COLOR, linestyle="--", label="the alarm's limit")
    if drift.fired_at is not None:
        ax.axvline(drift.fired_at, color="0.6", linewidth=1, label="fired")
    ax.set(xlabel="row", ylabel="log M")
    ax.legend(frameon=False)
    return figure


def martingale_figure(anytime: AnytimeResults) -> Figure:
    panels = 3 if anytime.missed_shares else 2
    figure, (path, *middle, sizes) = new_figure(rows=panels, height=1 + 1.5 * panels)
    for ax in (*middle, sizes):
        ax.sharex(path)
    batches = np.arange(1, len(anytime.covered) + 1)
    missed = ~np.array(anytime.covered, dtype=bool)
    path.plot(np.r_[0, batches], np.r_[0, anytime.log_martingale], color=COLORS["e"])
    path.axhline(-math.log(anytime.alpha), color=LIMIT_COLOR, linestyle="--", label="log 1/α")
    path.set(ylabel="log M")
    path.legend(frameon=False)
    for ax in middle:
        limit = anytime.max_missed or 0
        edges = np.r_[0, batches] + 0.5
        ax.stairs(anytime.missed_shares, edges, fill=True, color=COLORS["e"])
        ax.axhline(limit, color=LIMIT_COLOR, linestyle="--", label="max_missed")
        ax.set(ylabel="rows missed", ylim=(0, 1.5 * max(limit, *anytime.missed_shares, 0.01)))
        ax.yaxis.set_major_formatter(lambda y, _: f"{100 * y:.3g}%")
        ax.legend(frameon=False, loc="upper right")
    sizes.plot(
        batches, anytime.set_sizes, color=COLORS["e"], drawstyle="steps-mid", marker=".", ms=3
    )
    if missed.any():
        at_misses = np.array(anytime.set_sizes)[missed]
        sizes.plot(batches[missed], at_misses, "x", color=LIMIT_COLOR, label="miss")
        sizes.legend(frameon=False)
    sizes.set(xlabel="batch", ylabel="set size" if anytime.num_classes else "width", ylim=(0, None))
    sizes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return figure
