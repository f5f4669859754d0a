"""The release check as one HTML page, with both models on the same axes."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from lightning_econformal._core.methods import method_named
from lightning_econformal.gate._by_blocks import OnlineComparison
from lightning_econformal.gate._by_rows import ModelComparison
from lightning_econformal.gate._result import GateResult, figure_rows
from lightning_econformal.gate._where import is_listed
from lightning_econformal.report._evidence import Evidence
from lightning_econformal.report._fields import Results
from lightning_econformal.report._packing import unpack_sample
from lightning_econformal.report._page.figures import LIMIT_COLOR, new_figure
from lightning_econformal.report._page.html import TEMPLATES, as_images, side_by_side
from lightning_econformal.report._text.task_words import words_of

_STYLES: tuple[dict[str, Any], ...] = (
    {"label": "candidate", "color": "#1f6fb2", "zorder": 3},
    {"label": "baseline", "color": "#7a8594", "linestyle": "--", "zorder": 4},
)
# An axis is logarithmic if its largest value is this many times its smallest.
_WIDE_RANGE = 30


def check_html(result: GateResult, report: Results, baseline: Results | None) -> str:
    """Return the page. The checks that passed and the whole reports are folded away."""
    has_both = baseline is not None and report.evaluation_rows and baseline.evaluation_rows
    return TEMPLATES.get_template("check.html.jinja").render(
        heading="Release check",
        result=result,
        deciding=figure_rows(result.deciding),
        every_check=figure_rows([*result.deciding, *result.folded], with_reasons=True),
        both_models=as_images(_figures(report, baseline) if baseline and has_both else {}),
        columns=side_by_side(report, baseline),
        summary=None,
        whole_page=True,
    )


def _figures(new: Results, old: Results) -> dict[str, Figure]:
    """Return the figures by their captions."""
    if new.online is not None:
        return _over_time(OnlineComparison(new, old))
    figures: dict[str, Figure] = {}
    if new.paired is not None and old.paired is not None:
        figures |= _of_the_model(ModelComparison(Evidence(new), Evidence(old)))
    return figures | _against_alpha(new, old)


def _add_legend(ax: Axes) -> None:
    """Put it above the axes, where it hides no line."""
    ax.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderaxespad=0)


def _use_log_if_wide(ax: Axes, axis: str, values: list[float]) -> None:
    finite = [value for value in values if math.isfinite(value)]
    if finite and max(finite) > _WIDE_RANGE * min(finite) > 0:
        ax.set(**{f"{axis}scale": "log"})
        ticks = ax.xaxis if axis == "x" else ax.yaxis
        ticks.set(major_formatter="{x:g}", minor_formatter=NullFormatter())


def _of_the_model(model: ModelComparison) -> dict[str, Figure]:
    words = words_of(model.new.report)
    parts = [*(model.classes or ()), *(model.strata or ())]
    figure, axes = new_figure(columns=2 if parts else 1)
    name = "score of the truth" if model.has_classes else "absolute error"
    shown: list[float] = []
    for side, style in zip((model.new, model.old), _STYLES, strict=True):
        assert side.report.paired is not None
        values = np.sort(unpack_sample(side.report.paired)[2 if model.has_classes else 1])[::-1]
        places = np.unique(np.geomspace(1, max(len(values), 1), 200).astype(int))[: len(values)]
        axes[0].plot(places / max(len(values), 1), values[places - 1], **style)
        shown += values[: (len(values) + 1) // 2][[0, -1]].tolist() if len(values) else []
    axes[0].set(xscale="log", xlabel="share of the examples that are worse", ylabel=name)
    if not model.has_classes:
        _use_log_if_wide(axes[0], "y", shown)
    _add_legend(axes[0])
    caption = f"Each example's {name}, from the worst to the best. Lower is better."
    if not parts:
        return {caption: figure}
    now, then = ([part.fit[side].value for part in parts] for side in (0, 1))
    colors = [LIMIT_COLOR if is_listed(part, model.has_classes) else "#1f6fb2" for part in parts]
    ends = [min(*now, *then), max(*now, *then)]
    axes[1].plot(ends, ends, color="0.7", linewidth=1, zorder=0)
    axes[1].scatter(then, now, s=18, c=colors)
    axes[1].set(xlabel=f"baseline's {words.model_figure}", ylabel="candidate's")
    for axis in () if model.has_classes else "xy":
        _use_log_if_wide(axes[1], axis, ends)
    kinds = " or ".join([words.column] * bool(model.classes) + ["stratum"] * bool(model.strata))
    return {f"{caption} On the right, each dot is a {kinds}, and red ones got worse.": figure}


def _against_alpha(new: Results, old: Results) -> dict[str, Figure]:
    methods = list(dict.fromkeys([new.setup.method, "p"]))
    curves = [
        [[point for point in one.curve if point.method == method] for one in (new, old)]
        for method in methods
    ]
    if not all(points for both in curves for points in both):
        return {}
    figure, axes = new_figure(columns=len(methods))
    size = words_of(new).size
    for ax, method, both in zip(axes, methods, curves, strict=True):
        for points, style in zip(both, _STYLES, strict=True):
            drawn = "steps-post" if method_named(method).has_levels else "default"
            alphas, sizes = [one.alpha for one in points], [one.set_size for one in points]
            ax.plot(alphas, sizes, drawstyle=drawn, **style)
        ax.axvline(new.setup.alpha, color="0.8", linewidth=1, zorder=0)
        ax.set(xlabel="α", ylabel=f'mean {size} by "{method}"')
        _use_log_if_wide(ax, "y", [point.set_size for points in both for point in points])
    _add_legend(axes[0])
    return {f"The mean {size} at each level α. Smaller is better.": figure}


def _over_time(comparison: OnlineComparison) -> dict[str, Figure]:
    if comparison.blocks is None or not comparison.has_same_rows:
        return {}
    words = words_of(comparison.new)
    names = words.model_figure, "set size" if comparison.has_classes else "interval score"
    figure, axes = new_figure(columns=2)
    for ax, name, both in zip(axes, names, (comparison.fits, comparison.scores), strict=True):
        for means, style in zip(both, _STYLES, strict=True):
            ax.plot(np.arange(len(means)) + 1, means, marker=".", **style)
        ax.set(xlabel="block of rows, in time order", ylabel=name)
        _use_log_if_wide(ax, "y", both.flatten().tolist())
    _add_legend(axes[0])
    return {f"The mean {names[0]} and {names[1]} in each block of rows.": figure}
