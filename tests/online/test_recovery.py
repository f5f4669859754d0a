"""The tracker after a change, with few truths, at extreme scores, and from a released file."""

import math
import tracemalloc

import numpy as np
import pytest
import torch

from lightning_econformal import EConformalWarning, OnlineCallback, OnlinePredictor, calibrate
from tests.cases import Replay
from tests.conftest import ROOT
from tests.helpers import Scaled, forecasts, loader, make_trainer, synthetic, validate


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def tracked(before, after, **options):
    online = OnlinePredictor(0 * before, before, task="regression", **options)
    return online.replay(0 * after, after).numpy()


def holds(intervals, truth):
    return (intervals[..., 0] <= truth) & (truth <= intervals[..., 1])


@pytest.mark.parametrize("delay", [1, 24])
@pytest.mark.parametrize("factor", [1e-4, 0.01, 100, 1e4])
def test_intervals_return_to_the_best_width_after_a_change_of_scale(factor, delay, rng):
    after = factor * rng.normal(size=5000)
    later = tracked(rng.normal(size=1000), after, delay=delay)[3000:]
    assert np.diff(later).mean() / (2 * 1.645 * factor) == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("place", [500, 1100])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_score_that_overflows_leaves_later_intervals_as_they_should_be(place, dtype, rng):
    truth, preds = rng.normal(size=3000).astype(dtype), np.zeros(3000, dtype)
    truth[place], preds[place] = np.finfo(dtype).max, np.finfo(dtype).min
    online = OnlinePredictor(preds[:1000], truth[:1000], task="regression")
    widths = np.diff(online.replay(preds[1000:], truth[1000:]))[101:]
    assert 2 < widths.min() <= widths.max() < 6


def test_short_series_borrow_and_then_go_by_their_own_scale(rng):
    scales = 10 ** rng.uniform(-1, 2, 150)
    past, later = (scales * rng.normal(size=(rows, 150)) for rows in (2, 40))
    groups = np.tile(np.arange(150), 40)
    online = OnlinePredictor(0 * past.ravel(), past.ravel(), groups=groups[:300], task="regression")
    sets = (
        online.replay(0 * later.ravel(), later.ravel(), groups=groups).numpy().reshape(40, 150, 2)
    )
    assert holds(sets, later)[:8].mean() > 0.89
    assert holds(sets, later)[8:].mean() == pytest.approx(0.9, abs=0.025)
    assert np.median(np.diff(sets[-1])[:, 0] / scales) == pytest.approx(3.4, abs=0.4)


def test_with_nothing_to_borrow_the_first_sets_are_full(rng):
    intervals = tracked(rng.normal(size=3), rng.normal(size=20))
    assert np.isinf(intervals[:, 1]).tolist() == [True] * 7 + [False] * 13


def test_a_lower_bound_rises_above_a_forecast_that_runs_low(rng):
    values = 10 + rng.normal(size=3000)
    assert tracked(values[:1000], values[1000:], side="lower")[:, 0].mean() == pytest.approx(
        8.72, abs=0.15
    )


def test_a_released_predictor_keeps_its_bound_and_takes_up_the_new_rule():
    online = OnlinePredictor.load(ROOT / "tests" / "fixtures" / "v3" / "online.safetensors")
    logits, labels = synthetic(3000, 4, sharpness=8)
    first = online.replay(logits[:100], labels[:100])
    online.save("again")
    sets = torch.cat([first, OnlinePredictor.load("again").replay(logits[100:], labels[100:])])
    missed = ~sets.gather(1, labels[:, None])[:, 0]
    assert (missed.float() - 0.1).cumsum(0).max() < 20 * math.sqrt(2) + 2
    assert missed[1500:].float().mean() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize(("steps", "stride", "needed"), [(4, 1, 4), (12, 3, 4), (720, 300, 3)])
def test_a_delay_that_is_shorter_than_the_overlap_is_warned_of(steps, stride, needed, rng):
    series = torch.tensor(rng.normal(size=(20 * stride + steps, 2)))
    target = series.unfold(0, steps, stride).transpose(1, 2)
    with pytest.warns(EConformalWarning, match=f"known only {needed} rows later"):
        OnlinePredictor(0 * target, target, task="regression", delay=needed - 1)
    assert OnlinePredictor(0 * target, target, task="regression", delay=needed).delays[0] == needed


def test_the_callback_warns_of_that_once_and_notes_it():
    with pytest.warns(EConformalWarning, match="see the future") as caught:
        report = validate(OnlineCallback(task="regression"), loader(*forecasts(300)), Replay())
    assert sum("see the future" in str(one.message) for one in caught) == len(report.notes) == 1


@pytest.mark.parametrize(
    ("first", "later"),
    [
        (7, "7"),
        ("7", 7.0),
        ("007", 7),
        (7, "007"),
        ("north  gate", b" north gate"),
        ("7.0", torch.tensor([7])),
    ],
)
def test_an_id_names_the_same_series_in_any_spelling(first, later, rng):
    errors = np.r_[rng.normal(size=50), 1000 * rng.normal(size=50)]
    online = OnlinePredictor(
        0 * errors, errors, groups=[first] * 50 + ["x"] * 50, task="regression"
    )
    groups = later if torch.is_tensor(later) else [later]
    assert online.predict(np.zeros(1), groups=groups).sets.diff() < 10


def test_predict_gives_the_predictors_intervals_and_learns_nothing():
    preds, target = forecasts(400)
    online = OnlineCallback(task="regression", delay="horizon", limits=(-99, None), dirpath="out")
    trainer = make_trainer(online)
    with pytest.warns(EConformalWarning, match="gives no sets"):
        assert torch.equal(torch.cat(trainer.predict(Replay(), loader(preds))), preds)
    trainer.validate(Replay(), loader(preds, target), verbose=False)
    batches = trainer.predict(Replay(), loader(preds[:100]))
    wanted = online.predictor.predict(preds[:100]).sets
    assert torch.equal(torch.cat([batch["sets"] for batch in batches]), wanted)
    assert online.predictor.rows == 0


def test_predict_warns_if_its_step_returns_other_units_than_were_tracked():
    class Rescaling(Scaled):
        def validation_step(self, batch, batch_idx):
            return torch.nn.functional.mse_loss(self(batch[0]), batch[1])

        def predict_step(self, batch, batch_idx):
            return 100 * self(batch[0]) + 5

    values = torch.randn(2, 200, 4, 3, generator=torch.Generator().manual_seed(0))
    trainer = make_trainer(OnlineCallback(task="regression"))
    trainer.validate(Rescaling(), loader(*values), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    later = make_trainer(OnlineCallback(task="regression"))
    with pytest.warns(EConformalWarning, match="units"):
        first = later.predict(Rescaling(), loader(values[0]), ckpt_path="model.ckpt")[0]
    torch.testing.assert_close(first["sets"].mean(dim=-1), values[0, :64])


def test_quantiles_are_widened_by_a_margin_as_in_a_split(rng):
    ends = np.stack([np.zeros(3000), rng.choice([0.0, 6.0], 3000)], axis=1)
    sales = rng.poisson(0.5 + ends[:, 1] / 2.4).astype(float)
    split = calibrate(ends[:1000], sales[:1000], "quantile").predict(ends[1000:], 0.1, "p")
    online = OnlinePredictor(ends[:1000], sales[:1000], score="quantile")
    assert online.replay(ends[1000:], sales[1000:]).diff().mean() < 1.3 * split.diff().mean()


def test_a_validations_working_memory_grows_little_faster_than_its_rows(monkeypatch):
    monkeypatch.setattr("lightning_econformal.online._scoring._PART_VALUES", 2**10)

    def peak(rows):
        target = torch.randn(rows, 24, generator=torch.Generator().manual_seed(0))
        data = loader(0 * target, target, batch_size=500)
        tracemalloc.start()
        validate(OnlineCallback(task="regression"), data, Replay())
        found = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return found, 2 * target.nbytes

    peak(100)
    (small, few_bytes), (large, many_bytes) = peak(1100), peak(2200)
    assert large - small < 3 * (many_bytes - few_bytes)


def test_a_released_predictor_of_quantiles_goes_on_widening_them_in_proportion(rng):
    gaps = torch.tensor(rng.uniform(0.5, 2, 2500))
    truth, ends = gaps * torch.tensor(rng.normal(size=2500)), torch.stack([-gaps, gaps], dim=1)
    state = OnlinePredictor(ends[:500], truth[:500], score="quantile").to_state()
    state |= {"version": 1, "least_scale": 1e-6, "multiple": torch.ones_like(state["level"])}
    online = OnlinePredictor.from_state(state, None, "the state")
    widths = online.predict(torch.stack([ends[0], 3 * ends[0]])).sets.diff(dim=1)
    assert float(widths[1] / widths[0]) == pytest.approx(3)
    low, high = online.replay(ends[500:], truth[500:]).T
    missed = (truth[500:] < low) | (high < truth[500:])
    assert (missed.float() - 0.1).cumsum(0).max() < 20 + 3
