import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from safetensors import safe_open

from lightning_econformal import AnytimePredictor, InputError, StateError
from lightning_econformal import functional as F
from lightning_econformal.anytime._stream import Betting, Stream
from tests import reference
from tests.helpers import synthetic

STRATEGIES = [
    {},
    {"bet": 0.5},
    {"bet": 0.0},
    {"bet": "adaptive"},
    {"bet": "adaptive", "max_bet": 1.0},
    {"strategy": "budget"},
    {"strategy": "budget", "horizon": 2},
]
every_strategy = pytest.mark.parametrize("options", STRATEGIES, ids=str)
bags = st.lists(
    st.one_of(st.integers(0, 3).map(float), st.floats(0.01, 30)), min_size=1, max_size=30
)


def batches(count=12, rows=60):
    return [synthetic(rows, seed=seed) for seed in range(count)]


def checksum(path):
    with safe_open(path, "pt") as file:
        return file.metadata()["sha256"]


def step(stream, logits, labels):
    sets = stream.predict(logits[1:], labels[1:], logits[0])
    stream.observe(labels[0])
    return sets.tolist(), stream.log_martingale


@every_strategy
@given(st.lists(bags, max_size=4), bags, st.sampled_from([0.05, 0.15, 0.5, 0.75]), st.booleans())
def test_the_factor_averages_at_most_one_and_a_miss_reaches_one_over_alpha(
    options, past, bag, alpha, log_scores
):
    defaults = {"strategy": "product", "horizon": None, "bet": 1.0, "max_bet": 0.5}
    stream = Stream(Betting(alpha, **{**defaults, **options}))

    def advanced(stream, scores, test):
        stream, calibration = copy.deepcopy(stream), np.delete(np.array(scores), test)
        stream.advance(
            calibration, scores[test], stream.threshold(calibration, log_scores), log_scores
        )
        return stream

    for earlier in past:
        stream = advanced(stream, earlier, 0)
    futures = [advanced(stream, bag, test) for test in range(len(bag))]
    factors = [math.exp(future.log_martingale - stream.log_martingale) for future in futures]
    assert np.mean(factors) == pytest.approx(1)
    for future in futures if stream.first_miss is None else ():
        room = -math.log(alpha) - future.log_martingale
        assert room <= 1e-9 if future.first_miss else room >= -1e-9


@pytest.mark.parametrize("bet", [1, 0.5])
def test_the_product_matches_the_paper(bet):
    data = [(logits.double(), labels) for logits, labels in batches(25, 20)]
    scored = [(logits.softmax(1) ** -0.25, labels) for logits, labels in data]
    literal = [
        (s[1:].gather(1, y[1:, None]).flatten().tolist(), s[0].tolist(), y[0]) for s, y in scored
    ]
    stream = AnytimePredictor(alpha=0.4, bet=bet)
    for batch, (expected, wealth) in zip(
        data, reference.product_sets(literal, 0.4, bet), strict=True
    ):
        assert step(stream, *batch) == (expected, pytest.approx(math.log(wealth)))


def test_the_adaptive_bet_is_the_remarks_argmax():
    stream, past, bet = AnytimePredictor(bet="adaptive", max_bet=0.8), [], 0.8
    bets = np.linspace(0, 0.8, 8001)
    for score in (4.0, 0.1, 0.2, 0.1, 3.0, 0.3, 1.5):
        before, e_value = stream.log_martingale, float(reference.e_value([1.0] * 9, score))
        stream.predict_threshold([1.0] * 9)
        stream.observe(score)
        assert math.exp(stream.log_martingale - before) == pytest.approx(
            1 - bet + bet * e_value, abs=3e-3
        )
        past.append(e_value)
        bet = bets[np.log(1 - bets[:, None] + bets[:, None] * past).mean(1).argmax()]


def test_the_budget_by_hand():
    stream = AnytimePredictor(alpha=0.2, strategy="budget")
    assert stream.predict_threshold(np.arange(1.0, 20)) == 19
    assert stream.observe(3.0)
    assert 0.2 * math.exp(stream.log_martingale) == pytest.approx((0.2 - 0.05) / 0.95)
    assert stream.predict_threshold([1.0, 2.0]) == math.inf  # b (n + 1) < 1


@pytest.mark.filterwarnings("ignore:These labelled rows were in an earlier batch")
def test_after_a_miss_the_guarantee_is_spent_and_sets_stay_useful():
    stream = AnytimePredictor(strategy="budget")
    logits, labels = synthetic(400, sharpness=6)
    assert not stream.predict(logits[1:], labels[1:], torch.tensor([40.0, 0, 0, 0, 0, 0]))[1]
    assert stream.observe(1) is False
    assert (stream.spent, stream.first_miss) == (True, 1)
    assert stream.log_martingale == pytest.approx(-math.log(0.15))
    assert 1 <= sum(step(stream, logits, labels)[0]) < 6
    assert (stream.first_miss, stream.batches) == (1, 2)


@pytest.mark.parametrize("horizon", [None, 5])
def test_the_budget_holds_past_its_horizon_under_shift(horizon):
    rng, misses = np.random.default_rng(0), 0
    for _ in range(400):
        stream = Stream(Betting(0.3, "budget", horizon, 1.0, 0.5))
        for batch in range(30):
            scores = rng.exponential(1.3**batch, 40)
            stream.advance(scores[1:], scores[0], stream.threshold(scores[1:], False), False)
        misses += stream.first_miss is not None
    assert 0.2 < misses / 400 < 0.3 + 2.5 * math.sqrt(0.21 / 400)


@every_strategy
def test_a_restarted_stream_continues_identically(options):
    steady, restarted = AnytimePredictor(**options), AnytimePredictor(**options)
    for index, (logits, labels) in enumerate(batches()):
        logits = logits if index < 6 else logits.roll(1, 0) * 2  # a shift, which the budget notes
        expected = step(steady, logits, labels)
        sets = restarted.predict(logits[1:], labels[1:], logits[0])
        restarted.save("stream")
        restarted = AnytimePredictor.load("stream")
        restarted.observe(labels[0])
        restarted.save("stream")
        restarted = AnytimePredictor.load("stream")
        assert (sets.tolist(), restarted.log_martingale) == expected


@pytest.mark.parametrize("options", [{}, {"bet": "adaptive"}, {"strategy": "budget"}], ids=str)
def test_a_long_stream_stays_finite_and_its_state_bounded(options):
    stream, rng, sizes = AnytimePredictor(**options), np.random.default_rng(0), []
    for batch in range(1, 4001):
        scores = rng.poisson(1, 30) * 1.0  # zeros, which would take M to 0
        stream.predict_threshold(scores[1:])
        stream.observe(scores[0])
        if batch in (200, 4000):
            stream.save("stream")
            sizes.append(Path("stream").stat().st_size)
    assert math.isfinite(stream.log_martingale)
    assert sizes[1] < sizes[0] + 500


@every_strategy
def test_with_no_calibration_rows_the_set_is_full_and_the_wealth_stays(options):
    stream = AnytimePredictor(**options)
    assert stream.predict([], [], [3.0, -9.0]).tolist() == [True, True]
    assert stream.observe(1)
    assert stream.log_martingale == 0


@pytest.mark.filterwarnings("ignore:These labelled rows were in an earlier batch")
def test_refused_calls_name_the_cause_and_change_nothing():
    (logits, labels), stream = synthetic(60), AnytimePredictor(strategy="budget")
    step(stream, logits, labels)

    def refused(call, error, message):
        stream.save("before")
        with pytest.raises(error, match=message):
            call()
        stream.save("after")
        assert checksum("before") == checksum("after")

    refused(lambda: stream.observe(0), StateError, r"Call predict\(\)")
    refused(lambda: stream.predict(logits, labels + 1, logits[0]), InputError, "labels in 0..5")
    refused(lambda: stream.predict(logits, labels, logits[:2]), InputError, "one row")
    refused(lambda: stream.predict(logits, labels, logits[0] * math.nan), InputError, "NaN")
    refused(lambda: stream.predict(logits, labels, logits[0, :4]), InputError, "6 columns")
    refused(
        lambda: stream.predict(logits[:, :4], labels % 4, logits[0, :4]),
        InputError,
        "class count changed",
    )
    refused(lambda: stream.predict_threshold([1, -2]), InputError, "non-negative.*-2")
    refused(lambda: stream.predict_threshold([math.nan]), InputError, "finite")
    stream.predict(logits, labels, logits[0])
    refused(lambda: stream.predict(logits, labels, logits[0]), StateError, r"Call observe\(\)")
    refused(lambda: stream.observe(6), InputError, "labels in 0..5")
    refused(lambda: stream.observe([1, 2]), InputError, "one label")
    refused(lambda: stream.observe("cat"), InputError, "strings")
    assert stream.observe(logits[0].argmax())


@pytest.mark.parametrize(
    "options",
    [
        {"alpha": 1},
        {"strategy": "sum"},
        {"horizon": 0},
        {"bet": 2},
        {"bet": "best"},
        {"strategy": "budget", "bet": 0.5},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(InputError, match=list(options)[-1]):
        AnytimePredictor(**options)


def test_raw_scores_give_the_threshold_of_the_same_sets():
    raw, direct = AnytimePredictor(), AnytimePredictor()
    for logits, labels in batches():
        scores = F.label_scores(logits, "inverse_power")
        threshold = raw.predict_threshold(scores[1:].gather(1, labels[1:, None]).flatten())
        raw.observe(scores[0, labels[0]])
        assert step(direct, logits, labels) == (
            (scores[0] <= threshold).tolist(),
            raw.log_martingale,
        )
