"""Streams with many new rows, banded levels, disputed images and the coverage monitor.

Run all parts, or name some: `python -m benchmarks.in_production sites banded disputed monitor`.
"""

import math
import sys
import time
import warnings

import numpy as np
import torch
from scipy.stats import hypergeom

from benchmarks.common import load, machine, show
from lightning_econformal import AnytimePredictor, CoverageMonitor, calibrate

ALPHA, BATCHES = 0.15, 50
RANGES = [(0.01, 0.05), (0.05, 0.1), (0.1, 0.3)]


def writers(data):
    """Return a function that draws 50 batches, each as its labelled rows and its new ones."""
    rows_of = [np.flatnonzero(data["groups"] == one) for one in np.unique(data["groups"])]
    return lambda rng: [
        np.array_split(rng.permutation(rows_of[writer]), 2)
        for writer in rng.choice(len(rows_of), BATCHES, replace=False)
    ]


def at_random(rows, offset=lambda batch: 0):
    def draw(rng):
        chosen = rng.choice(rows, (BATCHES, 200), replace=False)
        return [np.split(batch + offset(index), 2) for index, batch in enumerate(chosen)]

    return draw


def by_stream(labels_come=True, **options):
    def run(preds, labels, batches, share):
        stream = AnytimePredictor(ALPHA, max_missed=share, **options)
        for old, new in batches:
            yield stream.predict(preds[old], labels[old], preds[new]).numpy()
            stream.observe(labels[new] if labels_come else None)

    return run


def by_method(method, **options):
    def run(preds, labels, batches, share):
        for old, new in batches:
            calibration = calibrate(preds[old], labels[old], **options)
            yield calibration.predict(preds[new], share, method).numpy()

    return run


def by_union_bound(preds, labels, batches, share):
    for old, new in batches:
        allowed, ranks = math.floor(share * len(new) + 1e-9), np.arange(1, len(old) + 1)
        chances = hypergeom.sf(allowed, len(old) + len(new), len(new), ranks + allowed)
        level = (np.count_nonzero(chances <= ALPHA / BATCHES) + 0.5) / (len(old) + 1)
        yield calibrate(preds[old], labels[old]).predict(preds[new], level, "p").numpy()


def outcome(way, preds, labels, batches, share):
    """Return whether no batch failed, and the mean size."""
    held, sizes = [], []
    for (_, new), sets in zip(batches, way(preds, labels, batches, share), strict=True):
        if sets.dtype == bool:
            covered, size = sets[np.arange(len(new)), labels[new]], sets.sum(axis=1)
        else:
            covered = (sets[:, 0] <= labels[new]) & (labels[new] <= sets[:, 1])
            size = sets[:, 1] - sets[:, 0]
        held.append(np.count_nonzero(~covered) <= share * len(new) + 1e-9)
        sizes.append(size.mean())
    return all(held), np.mean(sizes)


def sites(runs=200):
    femnist, cifar = load("femnist_outputs.npz"), load("cifar100_outputs.npz")
    logits, labels = femnist["logits"], femnist["labels"]
    noise = np.random.default_rng(0).normal(0, 2.5, logits.shape).astype(logits.dtype)
    noisy = np.concatenate([logits, logits + noise]), np.tile(labels, 2)
    by_writer = logits, labels, writers(femnist)
    shifting = *noisy, at_random(len(labels), lambda batch: (batch >= 25) * len(labels))
    images = cifar["logits"], cifar["labels"], at_random(len(cifar["labels"]))
    pac = by_method("pac", confidence=1 - ALPHA / BATCHES)
    cases = [
        ("FEMNIST writers", by_writer, 0.1, "classical", by_method("p")),
        ("FEMNIST writers", by_writer, 0.1, "pac", pac),
        ("FEMNIST writers", by_writer, 0.1, "union bound", by_union_bound),
        ("FEMNIST writers", by_writer, 0.1, "stream", by_stream()),
        ("FEMNIST writers", by_writer, 0.1, "horizon 50", by_stream(horizon=BATCHES)),
        ("FEMNIST writers", by_writer, 0.1, "no labels come", by_stream(labels_come=False)),
        ("FEMNIST writers", by_writer, 0.2, "stream", by_stream()),
        ("FEMNIST, noisy from 26", shifting, 0.1, "union bound", by_union_bound),
        ("FEMNIST, noisy from 26", shifting, 0.1, "stream", by_stream()),
        ("CIFAR-100", images, 0.1, "union bound", by_union_bound),
        ("CIFAR-100", images, 0.1, "stream", by_stream()),
    ]
    table = [["batches", "max_missed", "sets", "runs in which none fails", "mean size"]]
    for title, (preds, truth, draw), share, name, way in cases:
        rng = np.random.default_rng(0)
        results = [outcome(way, preds, truth, draw(rng), share) for _ in range(runs)]
        table.append([title, share, name, *(f"{mean:.3g}" for mean in np.mean(results, axis=0))])
    show(f"{runs} runs of {BATCHES} batches at alpha = {ALPHA}", table)


def levels_and_misses(data, method, draws=100, n=2000):
    """Return the level and the miss of sets of three labels, pooled over calibrations."""
    logits, labels, rng, found = data["logits"], data["labels"], np.random.default_rng(0), []
    for _ in range(draws):
        old, new = np.split(rng.permutation(len(labels))[:10_000], [n])
        calibration = calibrate(logits[old], labels[old], max_size=3)
        sets, levels = calibration.predict_fixed_size(logits[new], 3, method)
        found.append([levels.numpy(), ~sets.numpy()[np.arange(len(new)), labels[new]]])
    return np.concatenate(found, axis=1)


def banded():
    table = [["data", "method", *(f"{low} to {high}" for low, high in RANGES), "miss / level"]]
    for name in ("femnist", "cifar100"):
        for method in ("tight_e", "banded_e"):
            levels, missed = levels_and_misses(load(f"{name}_outputs.npz"), method)
            parts = ((low < levels) & (levels <= high) for low, high in RANGES)
            cells = (f"{levels[rows].mean():.3f}, {missed[rows].mean():.3f}" for rows in parts)
            table.append([name, method, *cells, f"{np.mean(missed / levels):.2f}"])
    show("Mean level and miss rate of three labels, n = 2,000, 100 draws", table)


def disputed(draws=50):
    data, rng, found = load("cifar10h_outputs.npz"), np.random.default_rng(0), []
    probs, votes = data["probs"], data["votes_per_class"]
    shares = votes / votes.sum(axis=1, keepdims=True)
    is_disputed = shares.max(axis=1) < 0.7
    for _ in range(draws):
        old, new = np.split(rng.permutation(len(votes)), 2)
        for rows in (old, old[is_disputed[old]]):
            options = {"inputs": "probs", "target_type": "distribution"}
            sets = calibrate(probs[rows], votes[rows], **options).predict(probs[new], 0.1, "p")
            covered = (sets.numpy() * shares[new]).sum(axis=1)
            size = sets.sum(dim=1, dtype=torch.float32).mean()
            found.append([covered.mean(), covered[is_disputed[new]].mean(), size])
    means = np.reshape(found, (draws, 2, 3)).mean(axis=0).round(3)
    rows = [[name, *row] for name, row in zip(("all", "disputed"), means, strict=True)]
    header = ["calibrated on", "coverage", "of the disputed", "mean size"]
    show(f"CIFAR-10H by p at alpha = 0.1: {is_disputed.sum()} disputed images", [header, *rows])


def monitor(runs=200, quiet=5000, later=50_000):
    rng, labels = np.random.default_rng(0), np.zeros(quiet + later, int)
    table = [["miss rate", "runs that fired", "median delay"]]
    for rate in (0.05, 0.1, 0.12, 0.15, 0.2, 0.3):
        delays = []
        for _ in range(runs):
            missed = rng.random(quiet + later) < np.repeat([0.1, rate], [quiet, later])
            watch = CoverageMonitor(max_miss_rate=0.12, false_alarm_rate=0.01)
            if watch.update(np.column_stack([~missed, missed]), labels):
                delays.append(watch.fired_at - quiet)
        table.append([rate, len(delays), np.median(delays) if delays else ""])
    show(f"{runs} runs of {quiet:,} rows at 0.1, and then {later:,} more", table)
    sets, labels = rng.random((2**20, 62)) < 0.9, rng.integers(62, size=2**20)
    table = [["batch size", "million rows a second"]]
    for size in (256, 4096, 2**20):
        watch, start = CoverageMonitor(), time.perf_counter()
        for first in range(0, len(labels), size):
            watch.update(sets[first : first + size], labels[first : first + size])
        table.append([size, f"{len(labels) / (time.perf_counter() - start) / 1e6:.2f}"])
    show(f"The monitor on sets of 62 classes, on {machine()}", table)


PARTS = {"sites": sites, "banded": banded, "disputed": disputed, "monitor": monitor}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
