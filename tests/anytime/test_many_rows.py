"""Streams whose batches have many new rows, of which at most a share may be missed."""

import copy
import math
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import hypergeom

from lightning_econformal import (
    AnytimeCallback,
    AnytimePredictor,
    EConformalWarning,
    InputError,
    Report,
)
from lightning_econformal._core import draws
from lightning_econformal.anytime._many_rows import allowed_misses, failure_chances
from lightning_econformal.cli import main
from lightning_econformal.metrics import Martingale
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

allows_few_rows = pytest.mark.filterwarnings("ignore:Batch .* has too few labelled rows")


@pytest.mark.parametrize(("n", "m", "k"), [(0, 3, 1), (5, 1, 0), (7, 6, 2), (900, 400, 40)])
def test_the_chance_of_a_failure_is_the_hypergeometric_tail(n, m, k):
    exact = hypergeom.sf(k, n + m, m, np.arange(n + m + 1))
    assert (failure_chances(n, m, k) >= exact - 1e-15).all()
    assert failure_chances(n, m, k) == pytest.approx(exact, rel=1e-6, abs=1e-15)


def test_the_share_is_read_as_it_was_written():
    assert [allowed_misses(0.29, 100), allowed_misses(0.1, 19), allowed_misses(0, 9)] == [29, 1, 0]


def splits(bag, new):
    for chosen in combinations(range(len(bag)), new):
        yield np.delete(bag, chosen), bag[list(chosen)]


def every_next_stream(stream, bag, new, lost=lambda scores: scores):
    """Yield the stream after each split, and whether it really failed, seen or not."""
    for labelled, scores in splits(np.array(bag, float), new):
        after = copy.deepcopy(stream)
        threshold = after.predict_threshold(labelled, new_rows=new)
        after.observe(lost(scores))
        yield after, (scores > threshold).sum() > math.floor(stream.max_missed * new)


small_bags = st.lists(st.integers(0, 4), min_size=6, max_size=8)
LOSSES = {
    "none": lambda scores: scores,
    "all": lambda scores: None,
    "the worst": lambda scores: np.where(scores == scores.max(), np.nan, scores),
}


@allows_few_rows
@pytest.mark.parametrize("lost", LOSSES)
@given(small_bags, small_bags, st.integers(1, 3), st.sampled_from([0, 0.34, 0.5]), st.booleans())
def test_a_batch_never_gains_on_average_over_its_splits(lost, past, bag, new, share, has_horizon):
    """The chance of a failure, plus the budget that is left otherwise, is at most the budget."""
    stream = AnytimePredictor(0.6, horizon=2 if has_horizon else None, max_missed=share)
    stream.predict_threshold(past[new:], new_rows=new)
    stream.observe([0] * new)
    budget = 0.6 * math.exp(stream.log_martingale)
    outcomes = [
        1 if failed else 0.6 * math.exp(after.log_martingale)
        for after, failed in every_next_stream(stream, bag, new, LOSSES[lost])
    ]
    assert np.mean(outcomes) <= budget + 1e-12


@allows_few_rows
@pytest.mark.parametrize("bags", [[range(5)] * 3, [[0, 1, 1, 2, 3], range(5), [5, 5, 6, 7, 9]]])
def test_over_every_split_of_three_batches_at_most_alpha_of_the_runs_fail(bags):
    def chance_of_failure(stream, bags):
        runs = every_next_stream(stream, bags[0], 2) if bags else [(None, 0)]
        return np.mean(
            [failed or (bags and chance_of_failure(s, bags[1:])) or 0 for s, failed in runs]
        )

    assert 0.05 < chance_of_failure(AnytimePredictor(0.3, horizon=3, max_missed=0.5), bags) <= 0.3


def site(seed, rows=240):
    logits, labels = synthetic(rows, seed=seed, sharpness=4)
    half = rows // 2
    return (logits[:half], labels[:half], logits[half:]), labels[half:]


def test_sets_are_those_of_the_threshold_and_stay_small():
    stream, raw = AnytimePredictor(max_missed=0.2), AnytimePredictor(max_missed=0.2)
    for seed in range(20):
        (logits, labels, new), truth = site(seed)
        own, scores = (-values.log_softmax(1) for values in (logits, new))
        threshold = raw.predict_threshold(own[range(120), labels], new_rows=120)
        sets = stream.predict(logits, labels, new)
        assert torch.equal(sets, scores.double() <= threshold) and sets.sum(1).float().mean() < 3
        is_kept = bool((~sets[range(120), truth]).sum() <= 24)
        assert stream.observe(truth) == raw.observe(scores[range(120), truth]) == is_kept
    assert stream.log_martingale == raw.log_martingale < 0 and stream.batches == 20


def test_too_many_misses_spend_the_promise():
    stream = AnytimePredictor(max_missed=0.1)
    stream.predict_threshold(range(100), new_rows=30)
    assert not stream.observe([0] * 26 + [1000] * 4)
    assert stream.first_miss == 1 and stream.log_martingale == pytest.approx(-math.log(0.15))


@pytest.mark.parametrize("score", ["absolute_residual", "quantile"])
def test_real_values_get_intervals_and_minus_100_is_a_value(score):
    values = torch.randn(300, generator=torch.Generator().manual_seed(0))
    preds = torch.zeros(300) if score != "quantile" else torch.tensor([[-1.0, 1.0]] * 300)
    stream = AnytimePredictor(max_missed=0.1, score=score)
    ends = stream.predict(preds[:200], values[:200], preds[200:])
    assert ends.shape == (100, 2) and 1.6 < ends[0, 1] == -ends[0, 0] < 4
    assert copy.deepcopy(stream).observe([math.nan] * 50 + values[250:].tolist())
    assert not stream.observe([-100.0] * 100)


def test_each_way_to_say_that_a_label_never_came_and_a_restart_give_one_result():
    stream = AnytimePredictor(max_missed=0.2)
    for seed in range(3):
        outputs, truth = site(seed)
        stream.predict(*outputs)
        stream.save("stream.safetensors")
        results = set()
        for gap in (-100, math.nan, None):
            loaded = AnytimePredictor.load("stream.safetensors")
            loaded.observe([gap] * 40 + truth[40:].tolist())
            results.add((loaded.log_martingale, int(loaded.predict(*site(9)[0]).sum())))
        whole, blind = copy.deepcopy(stream), copy.deepcopy(stream)
        assert whole.observe(truth) and blind.observe(None)
        stream.observe(torch.cat([torch.full((40,), -100), truth[40:]]))
        assert results == {
            (stream.log_martingale, int(copy.deepcopy(stream).predict(*site(9)[0]).sum()))
        }
        assert blind.log_martingale <= stream.log_martingale <= whole.log_martingale


def test_a_small_batch_is_told_just_how_many_labelled_rows_it_takes():
    with pytest.warns(EConformalWarning, match="at least 46 labelled rows, and the batch has 45"):
        assert AnytimePredictor(max_missed=0.1).predict_threshold(range(45), new_rows=8) == math.inf
    assert AnytimePredictor(max_missed=0.1).predict_threshold(range(46), new_rows=8) == 45


@pytest.mark.parametrize("options", [{}, {"max_missed": 0.2}])
def test_labelled_rows_that_come_again_are_noticed_even_after_a_restart(options):
    stream, count = AnytimePredictor(**options), 120 if options else 1
    for seed in range(3):
        (logits, labels, new), truth = site(seed)
        stream.predict(logits, labels, new[:count])
        stream.observe(truth[:count])
    stream.save("stream.safetensors")
    stream = AnytimePredictor.load("stream.safetensors")
    (logits, labels, new), truth = site(0)
    grown = torch.cat([new[-9:], logits.flip(0)]), torch.cat([truth[-9:], labels.flip(0)])
    with pytest.raises(EConformalWarning, match="max_missed"):
        stream.predict(*grown, new[:count])
    assert stream.predict(*site(3)[0][:2], new[:count]).any()


@pytest.mark.parametrize("rows", [10, 30, 300])
def test_scores_that_tie_by_nature_are_not_taken_for_the_same_rows(rows):
    stream, rng = AnytimePredictor(), np.random.default_rng(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for days in rng.poisson(9, (200, rows)):
            stream.predict_threshold(days[1:])
            stream.observe(days[0])
    assert not caught


def test_mistakes_are_named_and_lose_nothing():
    with pytest.raises(InputError, match="needs strategy='budget'"):
        AnytimePredictor(strategy="product", max_missed=0.1)
    with pytest.raises(InputError, match="needs strategy='budget'"):
        AnytimeCallback(strategy="product", max_missed=0.1)
    with pytest.raises(InputError, match="max_missed"):
        AnytimePredictor(max_missed=1)
    outputs, truth = site(0)
    with pytest.raises(InputError, match="make the stream with `max_missed`"):
        AnytimePredictor().predict(*outputs)
    stream = AnytimePredictor(max_missed=0.2)
    with pytest.raises(InputError, match="new_rows"):
        stream.predict_threshold([1, 2])
    stream.predict(*outputs)
    for labels, cause in ((truth[1:], "each of 120 new rows"), (truth + 1, "but got 6")):
        with pytest.raises(InputError, match=cause):
            stream.observe(labels)
    assert stream.observe(truth) and stream.batches == 1


def test_the_callback_runs_the_predictors_stream_on_a_random_half_of_each_group():
    logits, labels = synthetic(2400, sharpness=4)
    groups = torch.arange(2400) % 12
    callback = AnytimeCallback(groups=2, max_missed=0.2)
    trainer = make_trainer(callback)
    (logged,) = trainer.validate(Scaled(), loader(logits, labels, groups), verbose=False)
    stream, shares, sizes = AnytimePredictor(max_missed=0.2), [], []
    for group in range(12):
        rows = np.flatnonzero(groups == group)
        new, old = np.split(rows[draws.keys(rows, 0, draws.Purpose.TEST_POINT).argsort()], 2)
        sets = stream.predict(logits[old], labels[old], logits[new])
        stream.observe(labels[new])
        shares.append(1 - sets[range(100), labels[new]].double().mean().item())
        sizes.append(sets.sum(1).double().mean().item())
    report = callback.report
    assert report.missed_shares == pytest.approx(shares) and callback.strategy == "budget"
    assert report.log_martingale[-1] == pytest.approx(stream.log_martingale)
    assert report.set_size == pytest.approx(np.mean(sizes), abs=0.15)
    assert logged["val/anytime/worst_missed_share"] == pytest.approx(max(shares))
    assert "in no batch do more than 20% of the new rows' sets miss" in repr(report)
    metric = Martingale(max_missed=0.2)
    metric.update(logits, labels, groups)
    assert metric.compute()["set_size"].tolist() == report.set_sizes
    assert metric.compute()["missed_share"].tolist() == report.missed_shares


def test_the_callback_says_how_many_rows_its_small_batches_need():
    with pytest.warns(
        EConformalWarning, match="at least 46 labelled rows.*25 batches have too few"
    ):
        report = validate(AnytimeCallback(max_missed=0.1), loader(batch_size=16))
    assert report.set_size == 6 and "at least 46" in repr(report)


def test_evaluate_prints_the_stream_only_when_asked_and_always_keeps_it(capsys):
    logits, labels = synthetic(2400)
    np.savez("outputs.npz", logits=logits, labels=labels)
    assert main(["evaluate", "outputs.npz", "--out", "plain"]) == 0
    assert "nytime" not in capsys.readouterr().out and Report.load("plain").anytime.covered
    assert main(["evaluate", "outputs.npz", "--out", "asked", "--max-missed", "0.2"]) == 0
    assert "Anytime-valid sets (budget)" in capsys.readouterr().out
    assert len(Report.load("asked").anytime.missed_shares) == 10
    assert "the worst had" in Path("asked/report.html").read_text("utf-8")
