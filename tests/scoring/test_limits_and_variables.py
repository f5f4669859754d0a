"""Intervals within limits, a threshold for each variable, and the signs of time order."""

import numpy as np
import pytest
import torch
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OnlineCallback,
    OnlinePredictor,
    Report,
    Thresholds,
    calibrate,
)
from lightning_econformal.cli import main
from tests.cases import Replay
from tests.helpers import loader, make_trainer, validate

GENERATOR = torch.Generator().manual_seed(0)
# Some of these forecasts lie so far under 0 that their whole interval does.
PREDS = 3 * torch.randn(1200, generator=GENERATOR)
DEMAND = (PREDS + torch.randn(1200, generator=GENERATOR)).clamp(-1, 4) + 1
SCALED = torch.randn(800, 5, 3, generator=GENERATOR) * torch.tensor([1, 10, 100])


def held(intervals, truth):
    return ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).float()


@pytest.mark.parametrize("side", ["both", "upper", "lower"])
@pytest.mark.parametrize("limits", [(0, None), (0, 5)])
def test_limits_cut_the_intervals_off_wherever_they_are_served(limits, side):
    options = {"task": "regression", "side": side}
    calibrate(PREDS, DEMAND, limits=limits, **options).save("file")
    calibration = Calibration.load("file")
    wanted = calibrate(PREDS, DEMAND, **options).predict(PREDS, 0.3, "p").clamp(*limits)
    calibration.thresholds(0.3, "p").save("thresholds.json")
    served = ConformalModel(nn.Identity(), calibration, alpha=0.3, method="p")
    assert torch.equal(calibration.predict(PREDS, 0.3, "p"), wanted)
    assert torch.equal(served(PREDS)["sets"], wanted)
    assert np.array_equal(Thresholds.load("thresholds.json").predict(PREDS), wanted)
    free, bounded = (
        OnlinePredictor(PREDS[:500], DEMAND[:500], limits=one, **options).replay(PREDS, DEMAND)
        for one in (None, limits)
    )
    assert torch.equal(bounded, free.clamp(*limits))


@pytest.mark.parametrize("kind", [EConformalCallback, OnlineCallback])
def test_a_report_measures_the_intervals_as_they_are_cut_off(kind):
    callback = kind(
        0.3, task="regression", limits=(0, 5), **({} if kind is OnlineCallback else {"method": "p"})
    )
    trainer = make_trainer(callback)
    trainer.validate(Replay(), loader(PREDS[:600], DEMAND[:600]), verbose=False)
    trainer.test(Replay(), loader(PREDS[600:], DEMAND[600:]), verbose=False)
    sets = (
        callback.sets
        if kind is OnlineCallback
        else callback.calibration.predict(PREDS[600:], 0.3, "p")
    )
    assert callback.report.coverage == pytest.approx(float(held(sets, DEMAND[600:]).mean()))
    assert callback.report.set_size == pytest.approx(float(sets.diff().mean()), rel=1e-4)


def test_limits_that_cannot_hold_are_refused():
    for limits in ((3, 1), (0,), "01", (0, float("nan")), 0):
        with pytest.raises(InputError, match="Expected `limits`"):
            calibrate(PREDS, DEMAND, task="regression", limits=limits)
    with pytest.raises(InputError, match="outside `limits`"):
        calibrate(PREDS, DEMAND, task="regression", limits=(1, None))
    with pytest.raises(InputError, match="task='regression'"):
        EConformalCallback(limits=(0, 1))
    with_gaps = torch.where(PREDS > 0, DEMAND + 2, torch.nan)
    online = OnlinePredictor(PREDS, with_gaps, task="regression", limits=(2, None))
    assert online.replay(PREDS, with_gaps).min() == 2


def test_variables_on_other_scales_are_warned_of_and_the_advice_covers_each():
    with pytest.warns(EConformalWarning, match="Variable 2 .*per_variable=True"):
        calibrate(0 * SCALED, SCALED, task="regression")
    with pytest.warns(EConformalWarning, match="Variable 2 .*per_variable=True"):
        validate(EConformalCallback(task="regression"), loader(0 * SCALED, SCALED), Replay())
    conformal = EConformalCallback(task="regression", method="p", per_variable=True, dirpath="out")
    trainer = make_trainer(conformal)
    trainer.validate(Replay(), loader(0 * SCALED, SCALED), verbose=False)
    sets = torch.cat([batch["sets"] for batch in trainer.predict(Replay(), loader(0 * SCALED))])
    assert sets.shape == (800, 5, 3, 2)
    assert held(sets, SCALED).mean(dim=(0, 1)).tolist() == pytest.approx([0.9] * 3, abs=0.02)
    assert torch.equal(conformal.calibration.predict(0 * SCALED, 0.1, "p"), sets)
    assert np.array_equal(Thresholds.load("out").predict(0 * SCALED), sets)


def report_of(preds, target, *flags):
    np.savez("outputs.npz", predictions=preds, labels=target)
    assert main(["evaluate", "outputs.npz", "--task=regression", "--out=out", *flags]) == 0
    return Report.load("out")


def test_the_flags_reach_the_score():
    report = report_of(0 * SCALED, SCALED.abs(), "--limits", "0", "none", "--per-variable")
    assert report.setup.score == "absolute_residual(limits=[0.0, None], per_variable=True)"


@pytest.mark.parametrize("shape", [(720, 4), (3000, 1)])
def test_overlap_is_noticed_in_wide_targets(shape):
    series = torch.randn(60 + shape[0], shape[1], generator=GENERATOR)
    target = series.unfold(0, shape[0], 1).transpose(1, 2).squeeze(2)
    assert report_of(0 * target, target).time_order.sign == "overlap"


def test_rows_sorted_by_their_target_are_no_series_unless_their_errors_persist():
    target = (PREDS + 3 * torch.randn(1200, generator=GENERATOR)).sort(descending=True)
    assert report_of(PREDS[target.indices], target.values).time_order is None
    growing = torch.rand(1200, generator=GENERATOR).cumsum(0)
    errors = torch.randn(1200 + 9, generator=GENERATOR).unfold(0, 10, 1).mean(dim=1)
    assert report_of(growing + errors, growing).time_order.sign == "runs"
