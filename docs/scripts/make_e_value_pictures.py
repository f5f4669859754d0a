"""Draw the pictures of e-values.md, and print its figures. This needs `$ECONFORMAL_DATA`."""

import os
import warnings
from pathlib import Path

import numpy as np
from make_gallery import coverage_and_size

from lightning_econformal import AnytimePredictor, calibrate
from lightning_econformal.data import ambiguous_rows
from lightning_econformal.report._page.figures import COLORS, new_figure

DOCS = Path(__file__).resolve().parents[1]
DATA = Path(os.environ.get("ECONFORMAL_DATA", "data"))
LEVELS = (0.01, 0.05, 0.1)
BATCHES, STREAM_ALPHA, VOTES_ALPHA = 50, 0.15, 0.1


def load(name):
    with np.load(DATA / name) as arrays:
        return dict(arrays)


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


def stream(logits, labels, writers, rng, runs=300):
    rows_of = [np.flatnonzero(writers == writer) for writer in np.unique(writers)]
    held, sizes = np.zeros((2, 2, runs, BATCHES))
    for run in range(runs):
        predictor = AnytimePredictor(STREAM_ALPHA, "budget", BATCHES)
        for batch, writer in enumerate(rng.choice(len(rows_of), BATCHES, replace=False)):
            test, *others = rng.permutation(rows_of[writer])[: len(rows_of[writer]) // 2 + 1]
            calibration = calibrate(logits[others], labels[others])
            (classical,) = calibration.predict(logits[[test]], STREAM_ALPHA, "p").numpy()
            anytime = predictor.predict(logits[others], labels[others], logits[test]).numpy()
            predictor.observe(labels[test])
            held[:, run, batch] = classical[labels[test]], anytime[labels[test]]
            sizes[:, run, batch] = classical.sum(), anytime.sum()
    unbroken, batches = held.cumprod(axis=2).mean(axis=1), np.arange(1, BATCHES + 1)
    figure, (left, right) = new_figure(2)
    for place, (name, color) in enumerate([("classical", "p"), ("anytime-valid", "e")]):
        left.plot(batches, unbroken[place], color=COLORS[color], label=name)
        right.plot(batches, sizes[place].mean(axis=0), color=COLORS[color])
    left.axhline(1 - STREAM_ALPHA, color="black", linestyle="--", linewidth=1)
    left.set(xlabel="writer", ylabel="runs with no miss so far", ylim=(0, 1.03))
    left.legend(frameon=False, loc="center right")
    right.set(xlabel="writer", ylabel="mean set size", ylim=(0, None))
    print("stream:", unbroken[:, [9, -1]].round(3), sizes.mean(axis=(1, 2)).round(2))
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
    stream(*letters, femnist["groups"], rng).savefig(DOCS / "stream.png", dpi=100)
    annotators(*images, rng).savefig(DOCS / "annotators.png", dpi=100)
