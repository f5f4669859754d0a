"""The models of the release check's benchmark: real outputs wherever there are any."""

from typing import NamedTuple

import numpy as np
import torch

from benchmarks.common import data_file, load
from lightning_econformal._evaluation.arrays import evaluate_arrays
from lightning_econformal._evaluation.online import backtest as online
from lightning_econformal._evaluation.settings import make_evaluation_settings
from lightning_econformal._scoring.settings import make_settings

SCORING = ("task", "ignore_index", "unit", "class_conditional", "stratum_conditional")
SCORING += ("target_type", "side")
PAST, STEPS = 96, 24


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
    if method == "online":
        period = online.Period(torch.as_tensor(logits), torch.as_tensor(labels), groups)
        return online.start_from(period, scoring, alpha, options["delay"], 0.5).report
    settings = make_evaluation_settings(
        scoring, alpha=alpha, method=method, seed=seed, curve=False, **options
    )
    outcome = evaluate_arrays(logits, labels, settings, given=given, groups=groups, strata=strata)
    return outcome.calibration if calibration else outcome.report


class Sample(NamedTuple):
    """One draw of rows. `others` holds more models' outputs on them, by name."""

    outputs: np.ndarray
    truth: np.ndarray
    strata: np.ndarray | None = None
    groups: np.ndarray | None = None
    others: dict | None = None


class Source(NamedTuple):
    """`draw(rng)` gives a `Sample`. `kind` says which changes apply to it."""

    kind: str
    draw: object
    options: dict
    methods: tuple = ("e", "tight_e", "p")


def rows_of(outputs, truth, rows, strata=None, others=None):
    """With replacement, two samples are as independent as two new data sets would be."""

    def draw(rng):
        chosen = rng.choice(len(truth), rows)
        return Sample(
            outputs[chosen].astype(np.float32),
            truth[chosen],
            None if strata is None else strata[chosen],
            others=others and {name: v[chosen].astype(np.float32) for name, v in others.items()},
        )

    return draw


def writers_of(femnist):
    members = [np.flatnonzero(femnist["groups"] == g)[::8] for g in np.unique(femnist["groups"])]

    def draw(rng):
        chosen = [members[writer] for writer in rng.choice(len(members), len(members))]
        rows = np.concatenate(chosen)
        groups = np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
        return Sample(femnist["logits"][rows], femnist["labels"][rows], groups=groups)

    return draw


def with_a_rare_class(logits, labels):
    """Digits alone, with so few zeros that 1,000 rows hold about the 9 that a threshold needs."""
    zeros, others = np.flatnonzero(labels == 0), np.flatnonzero((labels > 0) & (labels < 10))
    rows = np.concatenate([zeros[: len(others) * 9 // 1000], others])
    return logits[rows, :10], labels[rows]


def classifiers():
    femnist, tags, roads, emotions, cifar, retrained = (
        load(f"{name}_outputs.npz")
        for name in ("femnist", "ewt", "camvid", "goemotions", "cifar10h", "retrained")
    )
    letters = femnist["logits"], femnist["labels"]
    sites = np.unique(femnist["groups"], return_inverse=True)[1] % 12
    labels = retrained.pop("labels")
    return {
        "labels": Source("labels", rows_of(*letters, 10_000), {}, ("e", "tight_e", "rank_e", "p")),
        "accepting": Source("labels", rows_of(*letters, 10_000), {"max_error": 0.02}, ("tight_e",)),
        "APS": Source("labels", rows_of(*letters, 10_000), {"score": "aps"}, ("p",)),
        "LAC": Source("labels", rows_of(*letters, 10_000), {"score": "lac"}, ("e", "p")),
        "by class": Source("labels", rows_of(*letters, 10_000), {"class_conditional": True}),
        "a rare class": Source(
            "unchanged", rows_of(*with_a_rare_class(*letters), 2000), {"class_conditional": True}
        ),
        "strata": Source("labels", rows_of(*letters, 10_000, sites), {}),
        "groups": Source("labels", writers_of(femnist), {"unit": "group"}),
        "votes": Source(
            "labels",
            rows_of(np.log(cifar["probs"] + 1e-12), cifar["votes_per_class"], 5000),
            {"target_type": "distribution"},
            ("e", "rank_e", "p"),
        ),
        "tokens": Source(
            "labels",
            rows_of(np.moveaxis(tags["logits"][:, :32], -1, 1), tags["labels"][:, :32], 2077),
            {"ignore_index": -100},
        ),
        "pixels": Source(
            "labels",
            rows_of(roads["logits"][..., ::3, ::3], roads["labels"][..., ::3, ::3], 233),
            {"ignore_index": 255},
        ),
        "multi-label": Source(
            "labels", rows_of(emotions["logits"], emotions["labels"], 5427), {"task": "multilabel"}
        ),
        **{
            f"retrains, {rows:,} rows": Source(
                "retrains", rows_of(retrained["seed_0"], labels, rows, others=retrained), {}
            )
            for rows in (800, 3000, 10_000)
        },
    }


def values(rows, units=(1.0,), strata=0, form=None):
    """Generated: a signal that the model knows, and noise with a spread that varies by row."""

    def draw(rng):
        known = 3 * rng.normal(size=(rows, len(units)))
        spread = rng.uniform(0.5, 1.5, (rows, 1))
        ids = None
        scale = np.array(units)
        if strata:  # from about a dozen rows to a third of them, each in its own units
            shares = 1.5 ** -np.arange(strata)
            ids = rng.choice(strata, rows, p=shares / shares.sum())
            scale = scale * 0.6 ** (ids[:, None] % 6)
        truth = (known + spread * rng.standard_t(5, known.shape)) * scale

        def model():  # each retrain learns the signal with an error of its own
            predicted = (known + 0.2 * rng.normal(size=known.shape)) * scale
            return predicted if form is None else form(predicted, spread)

        seeds = {f"seed_{seed}": model() for seed in range(4)}
        return Sample(seeds["seed_0"], truth if form is None else truth[:, 0], ids, others=seeds)

    return draw


def regressors():
    task = {"task": "regression"}
    quantiles = values(3000, form=lambda middle, spread: middle + spread * [-2, 2])
    scales = values(3000, form=lambda middle, spread: np.hstack([middle, spread]))
    return {
        "one value": Source("values", values(3000), task),
        "one value, 800 rows": Source("values", values(800), task),
        "columns": Source("values", values(3000, (1e4, 1, 1e-2)), task),
        "small strata": Source("values", values(3000, strata=12), task),
        "calibrated small strata": Source(
            "values", values(3000, strata=12), task | {"stratum_conditional": True}
        ),
        "upper bound": Source("values", values(3000), task | {"side": "upper"}, ("p",)),
        "quantiles": Source("quantiles", quantiles, {"score": "quantile"}),
        "scales": Source("scales", scales, {"score": "normalized_residual"}),
    }


def forecasts(series, rows, quantiles=False):
    """Ridge forecasts of 24 steps from 96. A retrain fits a random half of the training windows."""
    windows = np.lib.stride_tricks.sliding_window_view(series, PAST + STEPS)
    last = windows[:, PAST - 1 : PAST]
    past, future = np.split((windows - last) / series.std(), [PAST], axis=1)
    half = len(windows) // 2

    def draw(rng):
        start = rng.integers(half + STEPS, len(windows) - rows)
        period = slice(start, start + rows)

        def model():
            x, y = (
                side[:half][chosen]
                for chosen in [rng.random(half) < 0.5]
                for side in (past, future)
            )
            weights = np.linalg.solve(x.T @ x + np.eye(PAST), x.T @ y)
            predicted = past[period] @ weights * series.std() + last[period]
            if not quantiles:
                return predicted
            ends = np.quantile(y - x @ weights, [0.05, 0.95], axis=0) * series.std()
            return predicted[:, None] + ends

        seeds = {f"seed_{seed}": model() for seed in range(4)}
        return Sample(seeds["seed_0"], windows[period, PAST:].copy(), others=seeds)

    return draw


def forecasters():
    table = np.genfromtxt(data_file("ETTh1.csv"), delimiter=",", names=True)
    rate = np.loadtxt(data_file("exchange_rate.txt"), delimiter=",")[:, 0]
    online_ = {"task": "regression", "delay": "horizon"}
    of_quantiles = {"score": "quantile", "delay": "horizon"}
    return {
        "oil temperature": Source("forecasts", forecasts(table["OT"], 4000), online_, ("online",)),
        "exchange rate": Source("forecasts", forecasts(rate, 3000), online_, ("online",)),
        "load quantiles": Source(
            "forecasts", forecasts(table["HUFL"], 4000, True), of_quantiles, ("online",)
        ),
    }


def sources():
    return classifiers() | regressors() | forecasters()
