"""Section 3 of the paper: sets of at most 3 and 5 labels."""

from collections import defaultdict

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter
from torch import Tensor

from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal.calibration import Calibration, calibrate
from lightning_econformal.experiments._common import (
    Result,
    estimate,
    holds,
    load_experiment_outputs,
    progress,
)
from lightning_econformal.functional import PAPER_GRID, approximate_coverage_bound, post_hoc_ratio
from lightning_econformal.report._page.figures import ALPHA_TILDE, COLORS, LIMIT_COLOR, new_figure

DEFAULT_RUNS = 100
_CALIBRATION_ROWS = 2000
_TEST_ROWS = 2000
_SIZES = (3, 5)
_PAPER = "e on the grid (the paper's)"
_METHODS = {_PAPER: ("e", PAPER_GRID), "e, exact": ("e", None), "rank_e": ("rank_e", None)}

# For each size and method: each run's hits and α̃.
Runs = dict[tuple[int, str], list[tuple[Tensor, Tensor]]]


def reproduce(arrays: Arrays, runs: int, rng: np.random.Generator) -> Result:
    preds, inputs, labels = load_experiment_outputs(arrays, "labels")
    if len(preds) <= _CALIBRATION_ROWS:
        raise InputError(
            f"The experiment needs over {_CALIBRATION_ROWS} rows, but there are {len(preds)}."
        )
    done: Runs = defaultdict(list)
    for _ in progress(runs, "fixed-size"):
        held, test = np.split(
            rng.permutation(len(preds))[: _CALIBRATION_ROWS + _TEST_ROWS], [_CALIBRATION_ROWS]
        )
        calibration = calibrate(preds[held], labels[held], inputs=inputs)
        for size in _SIZES:
            for name, (method, grid) in _METHODS.items():
                sets, alpha_tilde = calibration.predict_fixed_size(
                    preds[test], size, method, grid=grid
                )
                done[size, name].append((holds(sets, labels[test]), alpha_tilde))
    return Result(
        f"Fixed-size sets: {_CALIBRATION_ROWS} calibration and {len(test)} test rows, {runs} runs",
        [
            {
                "C": str(size),
                "method": name,
                "the paper": "coverage >= 1 - mean alpha~" if name == _PAPER else "-",
                "coverage": estimate([float(hits.float().mean()) for hits, _ in pairs]),
                "1 - mean alpha~": estimate(
                    [float(approximate_coverage_bound(levels)) for _, levels in pairs]
                ),
                "miss / alpha~": estimate([float(post_hoc_ratio(*pair)) for pair in pairs]),
            }
            for (size, name), pairs in done.items()
        ],
        [
            "The paper draws its results and states no values.",
            "The expectation of miss / alpha~ is guaranteed to be at most 1.",
            "1 - mean alpha~ bounds coverage exactly for rank_e, and only approximately for e.",
        ],
        {
            "one_minus_alpha_tilde": _histograms(done),
            "sets_against_alpha": _example(calibration, preds[test[:1]], int(labels[test[0]])),
        },
    )


def _histograms(done: Runs) -> Figure:
    figure, axes = new_figure(columns=2)
    for ax, size in zip(axes, _SIZES, strict=True):
        hits, levels = (torch.cat(column) for column in zip(*done[size, _PAPER], strict=True))
        by_rank = torch.cat([pair[1] for pair in done[size, "rank_e"]])
        edges = np.arange(0.695, 1.01, 0.01).tolist()
        ax.hist((1 - levels).clamp(min=0.7).numpy(), edges, color=COLORS["e"], alpha=0.6)
        ax.axvline(
            1 - float(levels.mean()), color="black", linestyle="--", label=f"1 − mean {ALPHA_TILDE}"
        )
        ax.axvline(
            1 - float(by_rank.mean()),
            color=COLORS["rank_e"],
            linewidth=3,
            label="the same by rank_e",
        )
        ax.axvline(
            float(hits.float().mean()), color=LIMIT_COLOR, linestyle="--", label="observed coverage"
        )
        ax.set(
            title=f"C = {size}",
            xlabel=f"1 − {ALPHA_TILDE} (0.7 stands for 0.7 or less)",
            ylabel="test rows",
        )
        ax.yaxis.set_major_formatter(EngFormatter(sep=""))  # 40000 would run into the axis's label
        ax.legend(frameon=False, loc="upper left")
    return figure


def _example(calibration: Calibration, row: Tensor, label: int) -> Figure:
    sets = torch.cat([calibration.predict(row, alpha) for alpha in PAPER_GRID]).numpy()
    figure, (ax,) = new_figure(height=4)
    ax.pcolormesh(PAPER_GRID, np.arange(sets.shape[1]), sets.T, cmap="Blues", vmin=0, vmax=1.4)
    ax.axhline(label, color="black", linestyle=":", linewidth=1, label="the true label")
    ax.plot(PAPER_GRID, sets.sum(axis=1), ".-", color=LIMIT_COLOR, label="set size")
    ax.set(xlabel="α", ylabel="label (blue: in the set), and set size")
    ax.legend(loc="upper right")
    return figure
