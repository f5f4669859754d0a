"""Section 4 of the paper: sets against the votes of CIFAR-10H's annotators."""

from collections import defaultdict

import numpy as np
import torch
from matplotlib.figure import Figure

from lightning_econformal import functional
from lightning_econformal._core.errors import InputError
from lightning_econformal._tables.containers import Arrays
from lightning_econformal.calibration import calibrate
from lightning_econformal.data import ambiguous_rows
from lightning_econformal.experiments._common import (
    Result,
    estimate,
    load_experiment_outputs,
    progress,
)
from lightning_econformal.report._page.figures import new_figure

DEFAULT_RUNS = 200
_ALPHA = 0.3
_CALIBRATION_SHARE = 0.3
_FEWEST_ROWS = 30
_VOTES = (1, 20)
_METHODS = {
    "e": ("e", _ALPHA),
    "p": ("p", _ALPHA),
    "p at alpha/2": ("p", _ALPHA / 2),
    "rank_e": ("rank_e", _ALPHA),
}
# Coverage and size with the paper's own EfficientNet.
_PAPER = {
    ("e", 1): "0.899, 3.78",
    ("e", 20): "0.900, 3.71",
    ("p", 1): "0.698, 1.48",
    ("p", 20): "0.702, 1.49",
}

# For each method and m: each split's coverage and mean size.
Runs = dict[tuple[str, int], list[tuple[float, float]]]


def reproduce(arrays: Arrays, runs: int, rng: np.random.Generator) -> Result:
    preds, inputs, counts = load_experiment_outputs(arrays, "votes_per_class", "distribution")
    chosen = ambiguous_rows(counts)
    preds = preds[np.flatnonzero(chosen).tolist()]
    counts = counts[chosen].astype(np.float64)
    if len(preds) < _FEWEST_ROWS:
        raise InputError(
            f"The experiment needs {_FEWEST_ROWS} ambiguous rows, but there are {len(preds)}."
        )
    shares = counts / counts.sum(axis=1, keepdims=True)
    scores = functional.label_scores(preds, inputs=inputs)
    done: Runs = defaultdict(list)
    guarantees = {}
    for _ in progress(runs, "ambiguous"):
        held, test = np.split(rng.permutation(len(preds)), [int(_CALIBRATION_SHARE * len(preds))])
        for count in _VOTES:
            votes = rng.multinomial(1, shares[held, None], size=(len(held), count)).argmax(axis=2)
            calibration = calibrate(preds[held], votes, inputs=inputs, target_type="votes")
            by_annotator = functional.summarize(scores[held].gather(1, torch.from_numpy(votes)))
            for name, (method, alpha) in _METHODS.items():
                sets = calibration.predict(preds[test], alpha, method).numpy()
                if method == "e":
                    sets = functional.prediction_sets(scores[test], by_annotator, alpha).numpy()
                done[name, count].append(
                    ((sets * shares[test]).sum(axis=1).mean(), sets.sum(axis=1).mean())
                )
                guarantees[name, count] = calibration.guarantee(alpha, method)
    return Result(
        f"Ambiguous labels: alpha = {_ALPHA}, {len(preds)} rows of which {len(held)} calibrate, "
        f"{runs} splits",
        [
            {
                "method": name,
                "m": str(count),
                "guaranteed": f">= {guarantees[name, count]:.2f}",
                "the paper": _PAPER.get((name, count), "-"),
                "coverage": estimate([coverage for coverage, _ in pairs]),
                "its sd over splits": f"{np.std([coverage for coverage, _ in pairs]):.3f}",
                "mean size": estimate([size for _, size in pairs]),
            }
            for (name, count), pairs in sorted(done.items())
        ],
        [
            "The paper's column is the coverage and size that its own EfficientNet gives.",
            "Here e is the paper's mean over annotators. Its guarantee assumes that an image's "
            "votes are independent draws from one distribution, as these simulated ones are.",
        ],
        {f"coverage_and_size_{name}": _histograms(done, name) for name in ("e", "p", "rank_e")},
    )


def _histograms(done: Runs, name: str) -> Figure:
    figure, axes = new_figure(columns=2)
    for column, (ax, label) in enumerate(zip(axes, ("coverage", "mean set size"), strict=True)):
        values = {count: [pair[column] for pair in done[name, count]] for count in _VOTES}
        edges = np.histogram_bin_edges(np.concatenate(list(values.values())), 25).tolist()
        for count, splits in values.items():
            ax.hist(splits, edges, alpha=0.6, label=f"m = {count}")
        ax.set(xlabel=label, ylabel="splits", title=f"method {name}")
        ax.legend(frameon=False)
    return figure
