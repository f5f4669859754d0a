"""Anytime-valid set sizes on three data sets and under shift, and the cost of a long stream."""

import math
import time

import numpy as np
import torch
from tqdm.auto import trange

from benchmarks.common import load, machine, show
from lightning_econformal import AnytimePredictor, calibrate
from lightning_econformal import functional as F
from lightning_econformal.experiments._anytime import (
    ALPHA,
    BATCHES,
    Run,
    draw_batches,
    run_stream,
    summarize_runs,
    writers_of,
)
from lightning_econformal.experiments._common import Outputs

RUNS, BATCH_ROWS = 1000, 128
BUDGETS = {
    "budget": {"strategy": "budget"},
    "budget, horizon 50": {"strategy": "budget", "horizon": BATCHES},
}
PRODUCTS = {
    "product, cross-entropy": {"score": "cross_entropy"},
    "product, bet 0.5": {"bet": 0.5},
    "product, adaptive bet": {"bet": "adaptive"},
}


def classical(outputs, batches, alpha):
    sets = []
    for rows in batches:
        calibration = calibrate(
            outputs.preds[rows[1:]], outputs.target[rows[1:]], inputs=outputs.inputs
        )
        sets.append(
            calibration.predict(outputs.preds[rows[:1]], alpha, "p", validate_args=False)[0].numpy()
        )
    return Run(
        np.stack(sets),
        [],
        all(s[outputs.target[rows[0]]] for s, rows in zip(sets, batches, strict=True)),
    )


def hindsight(outputs, drawn):
    """The lowest single threshold that, on these very runs, covers all batches in 1 − α of them."""
    tests = np.array([[rows[0] for rows in batches] for batches in drawn])
    scores = F.label_scores(outputs.preds, inputs=outputs.inputs).numpy()[tests]
    worst = np.take_along_axis(scores, outputs.target[tests][..., None], 2).max(axis=(1, 2))
    threshold = np.quantile(worst, 1 - ALPHA, method="higher")
    return [
        Run(run <= threshold, [], top <= threshold) for run, top in zip(scores, worst, strict=True)
    ]


def compare(title, outputs, draw, extra=False):
    rng = np.random.default_rng(0)
    drawn = [draw(rng) for _ in range(RUNS)]
    results = {}
    for name, options in {"product": {}, **(PRODUCTS if extra else {}), **BUDGETS}.items():
        results[name] = [
            run_stream(outputs, drawn[i], **options) for i in trange(RUNS, desc=name, leave=False)
        ]
    for name, alpha in (
        {"classical": ALPHA, "classical at alpha/50": ALPHA / BATCHES}.items() if extra else ()
    ):
        results[name] = [classical(outputs, batches, alpha) for batches in drawn]
    results["one threshold in hindsight"] = hindsight(outputs, drawn)
    rows = [[name, *summarize_runs(runs).values()] for name, runs in results.items()]
    show(f"{title}: {RUNS} runs", [["method", "all covered", "mean size", "full sets"], *rows])


def random_batches(rows, offset=lambda batch: 0):
    def draw(rng):
        chosen = rng.choice(rows, (BATCHES, BATCH_ROWS), replace=False)
        return [batch + offset(index) for index, batch in enumerate(chosen)]

    return draw


def long_streams():
    table = [["strategy", "log M", "first 10,000 (us a batch)", "last 10,000"]]
    for name, options in {
        "product": {},
        "adaptive": {"bet": "adaptive"},
        "budget": {"strategy": "budget"},
    }.items():
        stream, rng, costs = AnytimePredictor(**options), np.random.default_rng(0), []
        for _ in range(10):
            start = time.perf_counter()
            for scores in rng.exponential(size=(10_000, 100)):
                stream.predict_threshold(scores[1:])
                stream.observe(scores[0])
            costs.append(round((time.perf_counter() - start) * 100))
        assert math.isfinite(stream.log_martingale)
        table.append([name, f"{stream.log_martingale:.1f}", costs[0], costs[-1]])
    show(f"100,000 batches of 100 scores on {machine()}", table)


if __name__ == "__main__":
    femnist = load("femnist_outputs.npz")
    logits, labels = torch.from_numpy(femnist["logits"]), femnist["labels"].astype(np.int64)
    writers = writers_of(femnist["groups"])
    compare(
        "FEMNIST writers",
        Outputs(logits, "logits", labels),
        lambda rng: draw_batches(writers, rng),
        extra=True,
    )
    for name in ("cifar10h", "mnist"):
        arrays = load(f"{name}_outputs.npz")
        outputs = Outputs(
            torch.from_numpy(arrays["probs"]), "probs", arrays["labels"].astype(np.int64)
        )
        compare(f"{name}, random batches", outputs, random_batches(len(outputs.target)))
    noise = 2.5 * torch.randn(logits.shape, generator=torch.Generator().manual_seed(0))
    both = Outputs(torch.cat([logits, logits + noise]), "logits", np.tile(labels, 2))
    for title, period in (
        ("FEMNIST, noisy from batch 26", 25),
        ("FEMNIST, noise on and off every 5 batches", 5),
    ):
        compare(
            title,
            both,
            random_batches(len(labels), lambda batch, p=period: batch // p % 2 * len(labels)),
        )
    long_streams()
