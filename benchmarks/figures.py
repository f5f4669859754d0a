"""The manual's observed figures for each kind of example, tight_e, accepting and the alarm."""

import sys
import time

import numpy as np
import torch
from torch.utils.data import DataLoader

from benchmarks.common import load, show
from benchmarks.gate_rates import noisy
from benchmarks.scaling import Outputs, quiet_trainer
from lightning_econformal import DriftAlarm, EConformalCallback, calibrate
from lightning_econformal.metrics import Calibrator

METHODS = ("p", "tight_e", "e")


def kinds():
    """Each kind's columns, the example of each row, how many calibrate, and the options."""
    femnist, tags, roads, emotions = (
        load(f"{n}_outputs.npz") for n in ("femnist", "ewt", "camvid", "goemotions")
    )
    writers = np.unique(femnist["groups"], return_inverse=True)[1]
    labelled = emotions["labels"].any(axis=1)
    return {
        "tokens": (
            (np.moveaxis(tags["logits"], -1, 1), tags["labels"]),
            None,
            1000,
            {"ignore_index": -100},
        ),
        "pixels": ((roads["logits"], roads["labels"]), None, 116, {"ignore_index": 255}),
        "writers": (
            (femnist["logits"], femnist["labels"], writers),
            writers,
            180,
            {"unit": "group", "groups": 2},
        ),
        "recall": (
            (emotions["logits"][labelled], emotions["labels"][labelled]),
            None,
            2000,
            {"task": "multilabel"},
        ),
    }


def through_a_trainer(columns, owners, n, options, splits):
    """Each split's coverage and size, by each of METHODS."""
    rng, rows = np.random.default_rng(0), []
    owners = np.arange(len(columns[0])) if owners is None else owners
    for _ in range(splits):
        held = np.isin(owners, rng.permutation(owners.max() + 1)[:n])
        loaders = [
            DataLoader([[torch.from_numpy(c[side]) for c in columns]], None)
            for side in (held, ~held)
        ]
        callback = EConformalCallback(calibration_loader_idx=0, plot_every_n_epochs=0, **options)
        quiet_trainer(callback).validate(Outputs(), loaders, verbose=False)
        results = map(callback.report.method, METHODS)
        rows.append([value for result in results for value in (result.coverage, result.set_size)])
    return np.array(rows)


def examples():
    table = [["", "n", *METHODS]]
    for name, kind in kinds().items():
        means = through_a_trainer(*kind, splits=100).mean(axis=0).reshape(-1, 2)
        table.append([name, kind[2], *(f"{coverage:.3f}, {size:.2f}" for coverage, size in means)])
    show("Coverage and mean size at alpha = 0.1, over 100 splits", table)
    calibrator, logits = Calibrator(), torch.randn(2, 21, 512, 512)
    for _ in range(250):
        calibrator.update(logits, torch.randint(21, (2, 512, 512)))
    states = [
        state if isinstance(state, list) else [state] for state in calibrator.metric_state.values()
    ]
    size = sum(piece.untyped_storage().nbytes() for state in states for piece in state)
    print(f"500 masks of 512 x 512 with 21 classes keep {size / 2**20:.1f} MiB.")


def tight():
    femnist, rng = load("femnist_outputs.npz"), np.random.default_rng(0)
    sizes, levels = [], []
    for _ in range(200):
        held, new = np.split(rng.permutation(len(femnist["labels"]))[:12_000], [2000])
        calibration = calibrate(femnist["logits"][held], femnist["labels"][held], max_size=3)
        logits = femnist["logits"][new]
        sizes.append(
            [
                calibration.predict(logits, [0.01, 0.05, 0.1], m).sum(1).double().mean(0)
                for m in METHODS
            ]
        )
        fixed = [calibration.predict_fixed_size(logits, 3, method)[1] for method in METHODS[1:]]
        levels.append([[one.median(), (one <= 0.01).double().mean()] for one in fixed])
    rows = zip(METHODS, np.mean(sizes, axis=0).round(2), strict=True)
    show(
        "FEMNIST, n = 2000, 200 splits: mean size",
        [["", 0.01, 0.05, 0.1], *([m, *row] for m, row in rows)],
    )
    rows = zip(METHODS[1:], np.mean(levels, axis=0).round(4), strict=True)
    show(
        "At most 3 labels",
        [["", "median alpha~", "share <= 0.01"], *([m, *row] for m, row in rows)],
    )


def accept():
    table = [["", "max_error", "accepted", "best possible", "wrong among accepted", "draws over"]]
    for name, limit in (("femnist", 0.02), ("femnist", 0.05), ("cifar10h", 0.01), ("mnist", 0.005)):
        arrays, rng = load(f"{name}_outputs.npz"), np.random.default_rng(0)
        inputs = "logits" if "logits" in arrays else "probs"
        outputs, labels = torch.from_numpy(arrays[inputs]), torch.from_numpy(arrays["labels"])
        results = []
        for _ in range(400):
            # The whole file is the population, so its error is the one that is promised.
            rows = rng.integers(len(labels), size=2000)
            batches = [(outputs[rows], labels[rows])], [(outputs, labels)]
            callback = EConformalCallback(
                max_size=None,
                inputs=inputs,
                max_error=limit,
                calibration_loader_idx=0,
                plot_every_n_epochs=0,
            )
            loaders = [DataLoader(batch, None) for batch in batches]
            quiet_trainer(callback).validate(Outputs(), loaders, verbose=False)
            results.append((callback.report.accepted.share, callback.report.accepted.error))
        shares, errors = np.array(results).T
        probs = outputs.double().softmax(1) if inputs == "logits" else outputs
        wrong = (probs.argmax(1) != labels.long())[probs.amax(1).argsort(descending=True)].numpy()
        best = np.flatnonzero(wrong.cumsum() <= limit * np.arange(1, len(wrong) + 1)).max() + 1
        figures = shares.mean(), best / len(wrong), np.nanmean(errors), (errors > limit).mean()
        table.append([name, limit, *(f"{value:.3f}" for value in figures)])
    show("2,000 calibration rows, confidence 0.9, 400 draws, through a Trainer", table)


def mislabelled(logits, seed):
    """Shuffling a row's logits does to its label's score what a random label would."""
    rng = np.random.default_rng(seed)
    return np.where(rng.random((len(logits), 1)) < 0.04, rng.permuted(logits, axis=1), logits)


def drift():
    femnist, rng = load("femnist_outputs.npz"), np.random.default_rng(0)

    def fired_at(seed, labelled, change=None):
        rows = rng.integers(len(femnist["labels"]), size=22_000 if change is None else 42_000)
        logits, labels = femnist["logits"][rows], femnist["labels"][rows]
        if change is not None:
            logits[22_000:] = change(logits[22_000:], seed)
        alarm = DriftAlarm(logits[:2000], labels[:2000] if labelled else None, seed=seed)
        alarm.update(logits[2000:], labels[2000:] if labelled else None)
        return alarm.fired_at or np.inf

    table = [["change", "labels", "fired", "median delay"]]
    for labelled in (True, False):
        fired = sum(np.isfinite(fired_at(seed, labelled)) for seed in range(1000))
        table.append(["none", labelled, f"{fired} of 1000", ""])
    for name, labelled, change in [
        ("noise of sd 2.5", True, lambda logits, seed: noisy(logits, 2.5, seed)),
        ("logits x 0.8", False, lambda logits, _: 0.8 * logits),
        ("noise of sd 1", True, lambda logits, seed: noisy(logits, 1, seed)),
        ("4% of rows mislabelled", True, mislabelled),
    ]:
        rows = np.array([fired_at(seed, labelled, change) for seed in range(100)])
        table.append(
            [name, labelled, f"{np.isfinite(rows).sum()} of 100", f"{np.median(rows) - 20_000:.0f}"]
        )
    show("2,000 reference rows and 20,000 quiet ones, then 20,000 changed ones", table)
    rows = rng.integers(len(femnist["labels"]), size=10**6)
    columns = femnist["logits"][rows], femnist["labels"][rows]
    alarm, start = DriftAlarm(femnist["logits"], femnist["labels"]), time.perf_counter()
    alarm.update(*columns)
    print(f"A million rows take {time.perf_counter() - start:.1f} s.")


PARTS = {"examples": examples, "tight": tight, "accept": accept, "drift": drift}

if __name__ == "__main__":
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
