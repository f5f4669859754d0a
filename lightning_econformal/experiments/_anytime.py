"""Section 2 of the paper: anytime-valid sets over 50 writers."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from numpy.typing import NDArray

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal.anytime import AnytimePredictor
from lightning_econformal.experiments._common import (
    Outputs,
    Result,
    RunMean,
    estimate,
    load_experiment_outputs,
    progress,
)
from lightning_econformal.report._page.figures import COLORS, LIMIT_COLOR, new_figure

DEFAULT_RUNS = 100
ALPHA, BATCHES = 0.15, 50
_PAPER = "product (the paper's)"
_TIGHTER = f"budget, horizon {BATCHES}"
_METHODS: dict[str, dict[str, Any]] = {
    _PAPER: {},
    "budget, no horizon": {"strategy": "budget"},
    _TIGHTER: {"strategy": "budget", "horizon": BATCHES},
}
_DRAWN = {_PAPER: COLORS["e"], _TIGHTER: COLORS["rank_e"]}
_PATHS_DRAWN = 20

# Row indices: the test point, then the calibration rows.
Batch = NDArray[np.int64]


class Run(NamedTuple):
    sets: NDArray[np.bool_]
    log_martingale: list[float]
    all_covered: bool


def writers_of(groups: NDArray[Any]) -> list[Batch]:
    _, writer_of_row, counts = np.unique(groups, return_inverse=True, return_counts=True)
    return np.split(np.argsort(writer_of_row.ravel(), kind="stable"), counts.cumsum()[:-1])


def draw_batches(writers: Sequence[Batch], rng: np.random.Generator) -> list[Batch]:
    """Half of each writer's rows calibrate, and one of the others is the test point."""
    chosen = (writers[index] for index in rng.choice(len(writers), BATCHES, replace=False))
    return [rng.permutation(rows)[: len(rows) // 2 + 1] for rows in chosen]


def run_stream(outputs: Outputs, batches: Sequence[Batch], **options: Any) -> Run:
    stream = AnytimePredictor(ALPHA, inputs=outputs.inputs, **options)
    preds = outputs.preds.numpy()
    sets = []
    path = []
    for rows in batches:
        sets.append(
            stream.predict(preds[rows[1:]], outputs.target[rows[1:]], preds[rows[0]]).numpy()
        )
        stream.observe(outputs.target[rows[0]])
        path.append(stream.log_martingale)
    return Run(np.stack(sets), path, not stream.spent)


def summarize_runs(runs: Sequence[Run]) -> dict[str, RunMean]:
    return {
        "all covered": estimate([run.all_covered for run in runs]),
        "mean size": estimate([run.sets.sum(axis=1).mean() for run in runs]),
        "full sets": estimate([run.sets.all(axis=1).mean() for run in runs]),
    }


def reproduce(arrays: Arrays, runs: int, rng: np.random.Generator) -> Result:
    outputs = load_experiment_outputs(arrays, "labels")
    groups = arrays["groups"]
    if groups.size != len(outputs.preds):
        raise InputError(f"Expected one of `groups` for each row, but got shape {groups.shape}.")
    writers = writers_of(groups)
    if len(writers) < BATCHES:
        raise InputError(f"The experiment needs {BATCHES} groups, but there are {len(writers)}.")
    drawn = [draw_batches(writers, rng) for _ in range(runs)]
    results: dict[str, list[Run]] = {name: [] for name in _METHODS}
    for index in progress(runs, "anytime"):
        for name, options in _METHODS.items():
            results[name].append(run_stream(outputs, drawn[index], **options))
    tests = [rows[0] for rows in drawn[0]]
    return Result(
        f"Anytime-valid sets: alpha = {ALPHA}, {BATCHES} of {len(writers)} writers, {runs} runs",
        [
            {
                "method": name,
                "guaranteed": f">= {1 - ALPHA}",
                "the paper": "0.94" if name == _PAPER else "-",
                **summarize_runs(done),
            }
            for name, done in results.items()
        ],
        ["The paper's figure is its share of runs with all sets covered. It states no size."],
        {
            "set_sizes": _sizes(results),
            "set_sizes_by_batch": _sizes_by_batch(results),
            "sequence_of_sets": _sequence(
                results, outputs.target[tests], outputs.preds[tests].argmax(1).numpy()
            ),
            "martingale_paths": _paths(results),
        },
    )


def _size_matrix(runs: Sequence[Run]) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    """The sizes, (runs, batches), and bin edges for them."""
    sets = np.stack([run.sets for run in runs])
    return sets.sum(axis=2), np.arange(sets.shape[2] + 2.0) - 0.5


def _sizes(results: dict[str, list[Run]]) -> Figure:
    figure, axes = new_figure(columns=2)
    for ax, (name, color) in zip(axes, _DRAWN.items(), strict=True):
        sizes, edges = _size_matrix(results[name])
        ax.hist(sizes.ravel(), edges.tolist(), color=color)
        ax.set(title=name, xlabel="set size", ylabel="sets")
    return figure


def _sizes_by_batch(results: dict[str, list[Run]]) -> Figure:
    figure, axes = new_figure(columns=2, height=3.4)
    for ax, name in zip(axes, _DRAWN, strict=True):
        sizes, edges = _size_matrix(results[name])
        batches = np.broadcast_to(np.arange(1, BATCHES + 1), sizes.shape)
        bins = [np.arange(BATCHES + 1) + 0.5, edges]
        image = ax.hist2d(batches.ravel(), sizes.ravel(), bins, norm=LogNorm(1, len(sizes)))[3]
        ax.set(title=name, xlabel="batch (each column is a histogram)", ylabel="set size")
    figure.colorbar(image, ax=axes, label="runs")
    return figure


def _sequence(results: dict[str, list[Run]], labels: NDArray[Any], tops: NDArray[Any]) -> Figure:
    figure, axes = new_figure(columns=2, height=4.6)
    batches = np.arange(1, BATCHES + 1)
    for ax, name in zip(axes, _DRAWN, strict=True):
        sets = results[name][0].sets
        ax.pcolormesh(batches, np.arange(sets.shape[1]), sets.T, cmap="Greys", vmin=0, vmax=2.5)
        ax.plot(batches, tops, "^", color=COLORS["rank_e"], ms=6, label="the model's top label")
        ax.plot(batches, labels, "*", color=LIMIT_COLOR, ms=4, label="the true label")
        ax.set(title=f"{name}, first run", xlabel="batch", ylabel="label (grey: in the set)")
        ax.set_ylim(top=1.2 * sets.shape[1])  # leaves room for the legend
        ax.legend(loc="upper left", frameon=False)
    return figure


def _paths(results: dict[str, list[Run]]) -> Figure:
    figure, axes = new_figure(columns=2)
    for ax, (name, color) in zip(axes, _DRAWN.items(), strict=True):
        for run in results[name][:_PATHS_DRAWN]:
            ax.plot([0, *run.log_martingale], color=color, alpha=0.5, linewidth=1)
        ax.axhline(-math.log(ALPHA), color=LIMIT_COLOR, linestyle="--", label="log 1/α")
        ax.set(title=name, xlabel="batch", ylabel="log M")
        ax.legend(frameon=False, loc="lower left")
    return figure
