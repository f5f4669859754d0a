"""How often the gate fails a sound model, and a worse one, on real outputs of every kind."""

import sys
from itertools import product
from typing import NamedTuple

import numpy as np
from tqdm.auto import trange

from benchmarks.common import load, show
from lightning_econformal import check
from lightning_econformal._evaluation.arrays import evaluate_arrays
from lightning_econformal._evaluation.settings import make_evaluation_settings
from lightning_econformal.functional.settings import make_settings

ROWS, CHECKS, RETRAIN_DRAWS = 20_000, 200, 10
SCORING = ("task", "ignore_index", "unit", "class_conditional", "stratum_conditional")


def report_for(
    logits,
    labels,
    seed,
    method,
    *,
    alpha=0.1,
    score=None,
    given=None,
    calibration=False,
    groups=None,
    strata=None,
    **options,
):
    """What `econformal evaluate` reports, less the curve and martingale, which the gate ignores."""
    scoring = make_settings(
        score, **{name: options.pop(name) for name in SCORING if name in options}
    )
    settings = make_evaluation_settings(
        scoring, alpha=alpha, method=method, seed=seed, curve=False, **options
    )
    outcome = evaluate_arrays(logits, labels, settings, given=given, groups=groups, strata=strata)
    return outcome.calibration if calibration else outcome.report


def noisy(logits, sd, seed):
    return logits + sd * np.random.default_rng(seed).standard_normal(logits.shape, np.float32)


class Source(NamedTuple):
    """`members` lists the rows of each example, if an example has several."""

    logits: np.ndarray
    labels: np.ndarray
    examples: int
    options: dict
    members: list | None = None

    def draw(self, rng, chances=None):
        """With replacement, two samples are as independent as two new data sets would be."""
        chosen = rng.choice(len(self.members or self.labels), self.examples, p=chances)
        if self.members is None:
            return self.logits[chosen], self.labels[chosen], None
        rows = np.concatenate([self.members[group] for group in chosen])
        groups = np.repeat(np.arange(len(chosen)), [len(self.members[group]) for group in chosen])
        return self.logits[rows], self.labels[rows], groups


def with_a_rare_class(logits, labels):
    """Digits alone, with so few zeros that 1,000 rows hold about the 9 that a threshold needs."""
    zeros, others = np.flatnonzero(labels == 0), np.flatnonzero((labels > 0) & (labels < 10))
    rows = np.concatenate([zeros[: len(others) * 9 // 1000], others])
    return logits[rows, :10], labels[rows]


def sources():
    femnist, tags, roads, emotions = (
        load(f"{n}_outputs.npz") for n in ("femnist", "ewt", "camvid", "goemotions")
    )
    letters = femnist["logits"], femnist["labels"]
    writers = [
        np.flatnonzero(femnist["groups"] == one)[::4] for one in np.unique(femnist["groups"])
    ]
    rng = np.random.default_rng(0)
    means = rng.standard_normal((10 * ROWS, 3), np.float32)
    values = means + rng.standard_t(4, means.shape).astype(np.float32)
    return {
        "plain": Source(*letters, ROWS, {}),
        "tied": Source(2 * np.round(letters[0] / 2), letters[1], ROWS, {}),
        "class-conditional": Source(*letters, ROWS, {"class_conditional": True}),
        "a rare class": Source(*with_a_rare_class(*letters), 2000, {"class_conditional": True}),
        "changed class shares": Source(*letters, ROWS, {}),
        "grouped": Source(*letters, 360, {"unit": "group"}, writers),
        "tokens": Source(
            np.moveaxis(tags["logits"], -1, 1).astype(np.float32),
            tags["labels"],
            2077,
            {"ignore_index": -100},
        ),
        "tokens by class": Source(
            np.moveaxis(tags["logits"], -1, 1).astype(np.float32),
            tags["labels"],
            2077,
            {"ignore_index": -100, "class_conditional": True},
        ),
        "pixels": Source(
            roads["logits"][..., ::2, ::2].astype(np.float32),
            roads["labels"][..., ::2, ::2],
            233,
            {"ignore_index": 255},
        ),
        "multi-label": Source(emotions["logits"], emotions["labels"], 5427, {"task": "multilabel"}),
        "regression": Source(means, values, ROWS, {"task": "regression"}),
    }


def rates(name, source, method, **options):
    rng, codes = np.random.default_rng(0), []

    def report(sample, seed, sd=0):
        logits, labels, groups = sample
        logits = noisy(logits, sd, seed) if sd else logits
        return report_for(logits, labels, seed, method, groups=groups, **source.options, **options)

    for seed in trange(CHECKS, desc=name, leave=False, disable=None):
        chances = None
        if name == "changed class shares":
            chances = rng.uniform(0.5, 2, 62)[source.labels]
            chances /= chances.sum()
        sample = source.draw(rng)
        baseline = report(sample, CHECKS + seed)
        others = (
            report(sample, seed),
            report(source.draw(rng, chances), seed),
            report(sample, seed, sd=1),
        )
        codes.append([check(other, baseline).exit_code for other in others])
    return [f"{np.sum(column == 1)} ({np.sum(column == 3)})" for column in np.transpose(codes)]


def error_rates():
    known = sources()
    runs = [(name, method, {}) for name in known for method in ("e", "p")]
    runs += [("plain", "tight_e", {}), ("plain", "e", {"alpha": 0.01})]
    runs += [("plain", "tight_e", {"max_error": 0.02})]
    runs += [
        ("plain", "p", {"score": s}) for s in ("inverse_power", "lac", "margin", "aps", "raps")
    ]
    runs += [("plain", "e", {"score": "aps"})]
    print(f"Of {CHECKS} checks, those that exit 1 (and 3): a new split, fresh rows, noise of sd 1")
    for name, method, options in runs:
        print(
            name,
            method,
            options,
            *rates(name, known[name], method, **options),
            sep=" | ",
            flush=True,
        )


def smallest_loss():
    source, rng = sources()["plain"], np.random.default_rng(0)
    table = [["noise", "points of accuracy lost", "the gate fails", "its accuracy check fails"]]
    for sd in (0.2, 0.3, 0.35, 0.4, 0.45, 0.5, 0.6):
        outcomes = []
        for seed in trange(CHECKS, leave=False, disable=None):
            logits, labels, _ = source.draw(rng)
            worse = noisy(logits, sd, seed)
            result = check(*(report_for(one, labels, seed, "e") for one in (worse, logits)))
            failed = [verdict.check for verdict in result.verdicts if verdict.status == "FAIL"]
            loss = np.mean(logits.argmax(1) == labels) - np.mean(worse.argmax(1) == labels)
            outcomes.append([100 * loss, bool(failed), "accuracy" in failed])
        loss, gate, accuracy = np.mean(outcomes, axis=0)
        table.append([sd, f"{loss:.2f}", f"{gate:.1%}", f"{accuracy:.1%}"])
    show(f"Paired checks on {ROWS:,} FEMNIST rows", table)


def retrained():
    """Four models that differ only in their seed, and two narrower ones, on the same rows."""
    models, rng = load("retrained_outputs.npz"), np.random.default_rng(0)
    labels = models.pop("labels")
    seeds = [name for name in models if name.startswith("seed")]
    table = [
        ["rows", "method", "itself passes", "a retrain passes", "-3 fails", "-5 fails", "-7 fails"]
    ]
    # Two thirds of the way from a retrained model to the narrowest one loses five points.
    is_narrowest = (rng.random(len(labels)) < 2 / 3)[:, None]
    models["mixed"] = np.where(is_narrowest, models["narrowest"], models["seed_0"])
    for rows, method in product((800, 1000, 3000, 10_000), ("e", "tight_e", "p")):
        outcomes = [[] for _ in range(5)]
        for draw in range(RETRAIN_DRAWS):
            chosen = rng.permutation(len(labels))[:rows]
            reports = {
                name: report_for(logits[chosen].astype(np.float32), labels[chosen], draw, method)
                for name, logits in models.items()
            }
            for new, old in product(seeds, seeds):
                outcomes[new != old].append(check(reports[new], reports[old]).exit_code == 0)
            for column, new in enumerate(("narrower", "mixed", "narrowest"), start=2):
                outcomes[column] += [
                    check(reports[new], reports[old]).exit_code == 1 for old in seeds
                ]
        table.append([rows, method, *(f"{np.mean(column):.0%}" for column in outcomes)])
    show("Retrained models, and models that lost about 3, 5 and 7 points of accuracy", table)
    print({name: float(np.mean(one.argmax(1) == labels)) for name, one in models.items()})


if __name__ == "__main__":
    for part in sys.argv[1:] or ("rates", "loss", "retrained"):
        {"rates": error_rates, "loss": smallest_loss, "retrained": retrained}[part]()
