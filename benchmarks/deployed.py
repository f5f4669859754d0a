"""The manual's observed figures for method "pac", limits for each class, and weights.

Each data set stands for the population. Calibration rows are drawn from it with replacement, and a
calibration's true coverage is that on the whole of it.
"""

import sys
import warnings

import numpy as np
import torch

from benchmarks.common import load, show
from lightning_econformal import calibrate

CAT, DIGITS = 3, 10


def femnist():
    arrays = load("femnist_outputs.npz")
    return torch.from_numpy(arrays["logits"]), torch.from_numpy(arrays["labels"].astype(np.int64))


def with_error(values, digits=3):
    return f"{np.mean(values):.{digits}f} ± {np.std(values) / len(values) ** 0.5:.{digits}f}"


def pac(draws=1000):
    logits, labels = femnist()
    scores = -logits.log_softmax(1).numpy()
    of_truth, of_all = np.sort(scores[np.arange(len(labels)), labels]), np.sort(scores, axis=None)
    rng = np.random.default_rng(0)
    table = [["n", "alpha", "method", "calibrations under 1 - alpha", "size"]]
    for n, alphas in ((200, [0.1]), (2000, [0.1, 0.01])):
        found = {(alpha, method): [] for alpha in alphas for method in ("p", "pac")}
        for _ in range(draws):
            rows = rng.integers(len(labels), size=n)
            calibration = calibrate(logits[rows], labels[rows])
            for (alpha, method), thresholds in found.items():
                thresholds.append(calibration.thresholds(alpha, method).rule.thresholds[0][0])
        for (alpha, method), thresholds in found.items():
            coverage, size = (
                np.searchsorted(known, np.float32(thresholds), side="right") / len(labels)
                for known in (of_truth, of_all)
            )
            table.append([n, alpha, method, with_error(coverage < 1 - alpha), with_error(size)])
    show(f"FEMNIST at a confidence of 0.9, over {draws} draws", table)


def by_class(draws=400, n=3000, limit=0.05):
    arrays = load("cifar10h_outputs.npz")
    probs, is_cat = arrays["probs"][:, CAT].clip(0, 1), arrays["labels"] == CAT
    says_cat, rng = probs > 0.5, np.random.default_rng(0)
    table = [["error_by", "accepted", "cats missed", "over", "wrong as cats", "over"]]
    for error_by in ("all", "true_class", "predicted_class"):
        results = []
        for _ in range(draws):
            rows = rng.integers(len(probs), size=n)
            options = {"inputs": "probs", "max_error": limit, "error_by": error_by}
            accepted = calibrate(probs[rows], is_cat[rows] * 1, **options).accept(probs).numpy()
            missed = (accepted & ~says_cat)[is_cat].mean()
            as_cats = accepted & says_cat
            wrong = (as_cats & ~is_cat).sum() / max(as_cats.sum(), 1)
            results.append([accepted.mean(), missed, missed > limit, wrong, wrong > limit])
        table.append([error_by, *map(with_error, np.array(results).T)])
    show(f"CIFAR-10, cats against the rest, n = {n}, max_error = {limit}, {draws} draws", table)


def shift(draws=200, n=2000, alpha=0.1):
    logits, labels = femnist()
    ratio = torch.where(torch.arange(logits.shape[1]) < DIGITS, 1.0, 10.0)
    by_entropy = torch.distributions.Categorical(logits=logits).entropy().exp()
    shifts = {
        "letters ten times as common": (ratio[labels], {"class_weights": ratio}),
        "in proportion to exp(entropy)": (by_entropy, None),
    }
    rng = np.random.default_rng(0)
    table = [["shift", "calibration", "method", "coverage", "size", "effective rows"]]
    for name, (weights, by_label) in shifts.items():
        chances, found = (weights.double() / weights.double().sum()).numpy(), {}
        for _ in range(draws):
            old, new = rng.integers(len(labels), size=n), rng.choice(len(labels), n, p=chances)
            ways = {"no weights": {}, "weights": by_label or {"weights": weights[old]}}
            ways |= {"by class": {"class_conditional": True}} if by_label else {}
            for way, options in ways.items():
                calibration = calibrate(logits[old], labels[old], **options)
                own = {"weights": weights[new]} if "weights" in options else {}
                for method in ("p", "tight_e", "e") if way == "weights" else ("p",):
                    sets = calibration.predict(logits[new], alpha, method, **own).numpy()
                    figures = sets[np.arange(n), labels[new]].mean(), sets.sum(1).mean()
                    found.setdefault((way, method), []).append([*figures, calibration.effective_n])
        for key, results in found.items():
            coverage, size, effective = np.array(results).T
            table.append(
                [name, *key, with_error(coverage), with_error(size), int(effective.mean())]
            )
    show(f"FEMNIST under a shift, n = {n}, alpha = {alpha}, {draws} draws", table)


PARTS = {"pac": pac, "by_class": by_class, "shift": shift}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
