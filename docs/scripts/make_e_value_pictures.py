"""Draw the pictures of e-values.md, and print its figures. This needs `$ECONFORMAL_DATA`."""

import warnings
from itertools import pairwise
from pathlib import Path

import numpy as np
from make_gallery import coverage_and_size

from benchmarks import in_production
from benchmarks.common import load
from lightning_econformal import calibrate
from lightning_econformal._core.methods import FIXED_SIZE_METHODS
from lightning_econformal.data import ambiguous_rows
from lightning_econformal.report._page.figures import ALPHA_TILDE, COLORS, new_figure

DOCS = Path(__file__).resolve().parents[1]
LEVELS = (0.01, 0.05, 0.1)
VOTES_ALPHA = 0.1


def choosing_alpha(logits, labels, rng, splits=200):
    """For each row, claim the lowest level whose set has one label, or else the highest level."""
    found = {"p": [], "tight_e": [], "e": []}
    for _ in range(splits):
        old, new = np.split(rng.permutation(len(labels))[:6000], [2000])
        calibration = calibrate(logits[old], labels[old], levels=LEVELS)
        for method, results in found.items():
            sets = calibration.predict(logits[new], LEVELS, method).numpy()
            chosen = (sets.sum(axis=1) > 1).sum(axis=1).clip(max=len(LEVELS) - 1)
            claimed = sets[np.arange(len(new)), :, chosen]
            missed = ~claimed[np.arange(len(new)), labels[new]]
            results.append([np.mean(missed / np.take(LEVELS, chosen)), claimed.sum(axis=1).mean()])
    ratios, sizes = np.mean(list(found.values()), axis=1).T
    figure, (left, right) = new_figure(2)
    colors = [COLORS[method] for method in found]
    for ax, values in ((left, ratios), (right, sizes)):
        ax.bar_label(ax.bar(list(found), values, 0.55, color=colors), fmt="{:.2f}")
        ax.set(ylim=(0, 1.15 * max(values)))
    left.axhline(1, color="black", linestyle="--", linewidth=1)
    left.set(ylabel="mean of miss / claimed α", title="honest claims stay under the line")
    right.set(ylabel="mean set size")
    print("choosing alpha:", list(found), ratios.round(2), sizes.round(2))
    return figure


def stream(data, rng, runs=300, share=0.1):
    logits, labels, draw = data["logits"], data["labels"], in_production.writers(data)
    ways = {"classical": in_production.by_method("p"), "max_missed=0.1": in_production.by_stream()}
    held, sizes = np.zeros((2, 2, runs, in_production.BATCHES))
    for run in range(runs):
        batches = draw(rng)
        for place, way in enumerate(ways.values()):
            for batch, sets in enumerate(way(logits, labels, batches, share)):
                truth = labels[batches[batch][1]]
                held[place, run, batch] = (~sets[range(len(sets)), truth]).mean() <= share
                sizes[place, run, batch] = sets.sum(axis=1).mean()
    unbroken, numbers = held.cumprod(axis=2).mean(axis=1), np.arange(in_production.BATCHES) + 1
    figure, (left, right) = new_figure(2)
    for place, (name, color) in enumerate(zip(ways, ("p", "e"), strict=True)):
        left.plot(numbers, unbroken[place], color=COLORS[color], label=name)
        right.plot(numbers, sizes[place].mean(axis=0), color=COLORS[color])
    left.axhline(1 - in_production.ALPHA, color="black", linestyle="--", linewidth=1)
    left.set(xlabel="writer", ylabel="runs with none over 10% missed", ylim=(0, 1.03))
    left.legend(frameon=False, loc="center right")
    right.set(xlabel="writer", ylabel="mean set size", ylim=(0, None))
    return figure


def levels(data):
    figure, (ax,) = new_figure()
    edges = [0, 0.01, 0.05, 0.1, 0.3]
    for method in ("tight_e", "banded_e"):
        found, missed = in_production.levels_and_misses(data, method)
        ranges = [(low < found) & (found <= high) for low, high in pairwise(edges)]
        means = np.array([[found[rows].mean(), missed[rows].mean()] for rows in ranges]).T
        ax.plot(*means, "o-", color=FIXED_SIZE_METHODS[method].color, label=method)
    ax.plot([0, 0.17], [0, 0.17], color="black", linestyle="--", linewidth=1, label="equal")
    ax.set(xlabel=f"mean {ALPHA_TILDE}", ylabel="observed miss rate")
    ax.legend(frameon=False, loc="upper left")
    return figure


def annotators(probs, labels, votes, rng, splits=200):
    probs, labels, votes = (values[ambiguous_rows(votes)] for values in (probs, labels, votes))
    shares, results = votes / votes.sum(axis=1, keepdims=True), []
    for _ in range(splits):
        old, new = np.array_split(rng.permutation(len(labels)), 2)
        by_label = calibrate(probs[old], labels[old], inputs="probs")
        by_votes = calibrate(probs[old], votes[old], inputs="probs", target_type="distribution")
        ways = [(by_label, "p"), (by_votes, "p"), (by_votes, "tight_e"), (by_votes, "e")]
        sets = np.array([one.predict(probs[new], VOTES_ALPHA, method) for one, method in ways])
        results.append(
            [(sets * shares[new]).sum(axis=2).mean(axis=1), sets.sum(axis=2).mean(axis=1)]
        )
    coverages, sizes = np.mean(results, axis=0)
    print("annotators:", coverages.round(3), sizes.round(2))
    names = ["p on\none label", "p on\nvotes", "tight_e on\nvotes", "e on\nvotes"]
    return coverage_and_size(names, coverages, sizes, 1 - VOTES_ALPHA)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    femnist, cifar = load("femnist_outputs.npz"), load("cifar10h_outputs.npz")
    letters, rng = (femnist["logits"], femnist["labels"]), np.random.default_rng(0)
    images = cifar["probs"], cifar["labels"], cifar["votes_per_class"]
    choosing_alpha(*letters, rng).savefig(DOCS / "choosing-alpha.png", dpi=100)
    stream(femnist, rng).savefig(DOCS / "stream.png", dpi=100)
    levels(femnist).savefig(DOCS / "levels.png", dpi=100)
    annotators(*images, rng).savefig(DOCS / "annotators.png", dpi=100)
