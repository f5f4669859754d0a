"""`OnlinePredictor` on real series, beside split intervals and MAPIE's adaptive method."""

import sys
import time
import warnings

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin

from benchmarks.common import data_file, machine, show
from lightning_econformal import OnlinePredictor, calibrate

ALPHA, PAST, STEPS = 0.1, 96, 24
FIRST_SERIES = ("HUFL", "OT", "AUD", "GBP", "JPY")
CURRENCIES = ("AUD", "GBP", "CAD", "CHF", "CNY", "JPY", "NZD", "SGD")
MAPIE_STEPS = (1, 24)


def all_series():
    table = np.genfromtxt(data_file("ETTh1.csv"), delimiter=",", names=True)
    rates = np.loadtxt(data_file("exchange_rate.txt"), delimiter=",")
    series = {name: table[name] for name in table.dtype.names[1:]}
    series |= dict(zip(CURRENCIES, rates.T, strict=True))
    return {name: series[name] for name in dict.fromkeys([*FIRST_SERIES, *series])}


def ridge_forecasts(values):
    """Fit on the first half. Return (forecasts, truths) of the next 15%, and of the rest."""
    windows = np.lib.stride_tricks.sliding_window_view(values, PAST + STEPS)
    latest = windows[:, PAST - 1 : PAST]
    half, test_start = len(windows) // 2, int(0.65 * len(windows))
    changes = windows - latest
    inputs, outputs = changes[:half, :PAST], changes[:half, PAST:]
    penalty = values[:half].var() * np.eye(PAST)
    weights = np.linalg.solve(inputs.T @ inputs + penalty, inputs.T @ outputs)
    preds, truths = latest + changes[:, :PAST] @ weights, windows[:, PAST:].copy()
    periods = slice(half + STEPS, test_start), slice(test_start + STEPS, None)
    return [(preds[rows], truths[rows]) for rows in periods]


def outcomes(intervals, truths):
    """Whether each interval holds its truth, and its interval score."""
    lower, upper = np.moveaxis(np.asarray(intervals), -1, 0)
    distance = np.maximum(np.maximum(lower - truths, truths - upper), 0)
    return distance == 0, upper - lower + 2 / ALPHA * distance


def beside_the_split():
    table = [["", "split", "its worst 500 rows", "online", "its worst 500 rows", "score ratio"]]
    for name, values in all_series().items():
        val, test = ridge_forecasts(values)
        split = calibrate(*val, task="regression").predict(test[0], ALPHA, "p")
        online = OnlinePredictor(*val, alpha=ALPHA, task="regression", delay="horizon")
        row, scores = [name], []
        for covered, score in (outcomes(one, test[1]) for one in (split, online.replay(*test))):
            worst = np.convolve(covered.mean(axis=1), np.ones(500) / 500, "valid").min()
            row += [f"{covered.mean():.3f}", f"{worst:.2f}"]
            scores.append(score.mean())
        table.append([*row, f"{scores[1] / scores[0]:.3f}"])
    show("Coverage over 24 steps, and the online interval score over the split's", table)


class Forecast(RegressorMixin, BaseEstimator):
    """Its input is its forecast."""

    def fit(self, forecasts, truths):
        self.fitted_ = True
        return self

    def predict(self, forecasts):
        return np.asarray(forecasts)[:, 0]


def mapie_intervals(val, test, delay):
    """Adaptive conformal inference with rolling scores, told each truth as late as we are."""
    from mapie.regression import TimeSeriesRegressor

    model = TimeSeriesRegressor(Forecast().fit(*val), method="aci", cv="prefit")
    model.fit(val[0][:, None], val[1])
    level, intervals = {"confidence_level": 1 - ALPHA}, []
    for row, forecast in enumerate(test[0]):
        if row >= delay:
            known = test[0][row - delay].reshape(1, 1), test[1][row - delay].reshape(1)
            model.adapt_conformal_inference(*known, gamma=0.005, **level)
            model.update(*known)
        _, ends = model.predict(forecast.reshape(1, 1), allow_infinite_bounds=True, **level)
        intervals.append(ends[0, :, 0])
    return np.array(intervals)


def our_intervals(val, test, delay):
    return OnlinePredictor(*val, alpha=ALPHA, task="regression", delay=delay).replay(*test).numpy()


def our_live_intervals(val, test, delay):
    online = OnlinePredictor(*val, alpha=ALPHA, task="regression", delay=delay)
    intervals = []
    for row in range(len(test[0])):
        if row >= delay:
            online.observe([row - delay], test[1][row - delay].reshape(1))
        intervals.append(online.predict(test[0][row].reshape(1)).sets[0].numpy())
    return np.array(intervals)


def beside_mapie():
    warnings.simplefilter("ignore")
    contenders = (our_intervals, our_live_intervals, mapie_intervals)
    table = [
        [
            "",
            "step",
            "coverage: ours, MAPIE",
            "infinite",
            "score ratio",
            "us a row: replay, live, MAPIE",
        ]
    ]
    series = all_series()
    for name in FIRST_SERIES:
        periods = ridge_forecasts(series[name])
        for step in MAPIE_STEPS:
            val, test = ([column[:, step - 1].copy() for column in one] for one in periods)
            results, micros = [], []
            for contender in contenders:
                start = time.perf_counter()
                results.append(outcomes(contender(val, test, step), test[1]))
                micros.append(1e6 * (time.perf_counter() - start) / len(test[1]))
            covered, scores = np.array([results[0], results[2]]).swapaxes(0, 1)
            finite = np.isfinite(scores).all(axis=0)
            table.append(
                [
                    name,
                    step,
                    ", ".join(f"{share:.3f}" for share in covered.mean(axis=1)),
                    ", ".join(f"{share:.2%}" for share in np.isinf(scores).mean(axis=1)),
                    f"{scores[0, finite].mean() / scores[1, finite].mean():.3f}",
                    ", ".join(f"{value:.0f}" for value in micros),
                ]
            )
    show("Beside MAPIE. The score ratio is ours over its, on rows where both are finite", table)


def changed_regimes(rng):
    """Yield each change's name, and the errors of 1,000 rows before it and of 6,000 after."""

    def demand(rows, share):
        return (rng.random(rows) < share) * rng.poisson(4, rows) - 0.001

    outlier = rng.normal(size=6000)
    outlier[100] = 1e30
    yield "errors grow 100-fold", rng.normal(size=1000), 100 * rng.normal(size=6000)
    yield "demand goes from 5% to 30% of days", demand(1000, 0.05), demand(6000, 0.3)
    yield "errors shrink 100-fold", 100 * rng.normal(size=1000), rng.normal(size=6000)
    yield "one error of 1e30", rng.normal(size=1000), outlier


def after_a_change():
    """The best width is that of the true 90% quantile of the later errors."""
    warnings.simplefilter("ignore")
    figures = ["coverage", "infinite", "infinite, later half", "later width", "widest finite"]
    table = [["change", "delay", "by", *figures]]
    for name, before, after in changed_regimes(np.random.default_rng(0)):
        best = 2 * np.quantile(np.abs(after), 1 - ALPHA)
        for delay in MAPIE_STEPS:
            for by, contender in (("us", our_intervals), ("MAPIE", mapie_intervals)):
                intervals = contender((0 * before, before), (0 * after, after), delay)
                widths = np.diff(intervals)[:, 0] / best
                later = widths[len(widths) // 2 :]
                shares = outcomes(intervals, after)[0], np.isinf(widths), np.isinf(later)
                sizes = later[np.isfinite(later)].mean(), widths[np.isfinite(widths)].max()
                cells = [*(f"{one.mean():.2%}" for one in shares), *(f"{one:.3g}" for one in sizes)]
                table.append([name, delay, by, *cells])
    show("After a change. Widths are over the best one", table)


def wide_forecasts():
    truths = np.random.default_rng(0).normal(size=(2000, 96, 21)).astype(np.float32)
    start = time.perf_counter()
    online = OnlinePredictor(0 * truths[:1000], truths[:1000], task="regression", delay="horizon")
    online.replay(0 * truths[1000:], truths[1000:])
    print(f"\n1,000 rows of 96 steps and 21 variables took {time.perf_counter() - start:.1f} s.")


PARTS = {
    "split": beside_the_split,
    "mapie": beside_mapie,
    "changes": after_a_change,
    "wide": wide_forecasts,
}

if __name__ == "__main__":
    print(machine())
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
