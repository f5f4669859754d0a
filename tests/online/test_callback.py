"""`OnlineCallback` and `evaluate --delay`, and the notice that rows are in time order."""

from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_econformal import (
    EConformalCallback,
    EConformalWarning,
    InputError,
    OnlineCallback,
    OnlinePredictor,
    Report,
    StateError,
    calibrate,
    check,
)
from lightning_econformal.cli import main
from tests.cases import Replay
from tests.helpers import forecasts, loader, make_trainer, plain, synthetic, validate

PREDS, TARGET = forecasts(2000)
VAL, TEST = (PREDS[:800], TARGET[:800]), (PREDS[800:], TARGET[800:])
OPTIONS = {"task": "regression", "delay": "horizon"}


def through_both_periods(val=VAL, test=TEST, batch_size=64, **options):
    online = OnlineCallback(**OPTIONS | options)
    trainer = make_trainer(online)
    trainer.validate(Replay(), loader(*val, batch_size=batch_size), verbose=False)
    return online, trainer.test(Replay(), loader(*test, batch_size=batch_size), verbose=False)[0]


def test_a_test_gives_what_the_predictor_gives_in_any_batches():
    online, logged = through_both_periods(dirpath="run")
    sets = OnlinePredictor(*VAL, **OPTIONS).replay(*TEST)
    covered = (sets[..., 0] <= TEST[1]) & (TEST[1] <= sets[..., 1])
    assert torch.equal(online.sets, sets)
    assert logged["test/online/coverage"] == pytest.approx(covered.float().mean())
    assert logged["test/online/set_size"] == pytest.approx(float(sets.diff().mean()), rel=1e-5)
    assert online.report.online.step_coverage == pytest.approx(covered.float().mean(0).tolist())
    assert online.report.guarantee < online.report.coverage
    assert plain(through_both_periods(batch_size=7)[0].report) == plain(online.report)
    assert plain(Report.load("run")) == plain(online.report)
    assert OnlinePredictor.load("run/online.safetensors").rows == 1200
    assert "says nothing of any one row" in " ".join(str(online.report).split())
    assert Path("run/report.html").read_text("utf-8").count("<img") == 3
    assert check("run", "run")


def test_the_state_travels_in_a_checkpoint_and_a_second_test_starts_afresh():
    trainer = make_trainer(OnlineCallback(**OPTIONS))
    trainer.fit(Replay(), loader(*VAL), loader(*VAL))
    assert 0.8 < trainer.callback_metrics["val/online/coverage"] < 1
    trainer.save_checkpoint("model.ckpt")
    online = OnlineCallback(**OPTIONS)
    later = make_trainer(online)
    for path in ("model.ckpt", None):
        later.test(Replay(), loader(*TEST), ckpt_path=path, verbose=False)
        assert torch.equal(online.sets, OnlinePredictor(*VAL, **OPTIONS).replay(*TEST))


def test_a_shuffled_loader_and_a_test_with_no_start_are_refused():
    with pytest.raises(InputError, match="time order, but this loader shuffles"):
        validate(OnlineCallback(**OPTIONS), loader(*VAL, shuffle=True), Replay())
    with pytest.raises(StateError, match="starts from the validation period"):
        make_trainer(OnlineCallback(**OPTIONS)).test(Replay(), loader(*TEST))


def test_several_series_in_one_loader_are_tracked_apart():
    def with_another(preds, target):
        series = torch.arange(2).repeat_interleave(len(preds))
        return torch.cat([preds, 9 * preds]), torch.cat([target, 9 * target]), series

    online, _ = through_both_periods(with_another(*VAL), with_another(*TEST), groups=2)
    assert torch.equal(online.sets[:1200], OnlinePredictor(*VAL, **OPTIONS).replay(*TEST))
    assert online.report.online.series == 2


def test_windows_that_run_backwards_in_time_are_turned_round():
    backwards = ([column.flip(0) for column in period] for period in (VAL, TEST))
    online, _ = through_both_periods(*backwards)
    assert torch.equal(online.sets, OnlinePredictor(*VAL, **OPTIONS).replay(*TEST))
    assert "in reverse" in online.report.notes[0]


@pytest.mark.parametrize("side", ["both", "upper"])
def test_evaluate_gives_the_callbacks_reports(side, capsys):
    for name, (preds, target) in (("val", VAL), ("test", TEST)):
        np.savez(f"{name}.npz", predictions=preds, target=target)
    flags = ["--task", "regression", "--delay", "horizon", "--side", side]
    earlier = ["--calibration", "val/online.safetensors"]
    assert main(["evaluate", "val.npz", "--out", "val", *flags]) == 0
    assert main(["evaluate", "test.npz", "--out", "test", *flags, *earlier]) == 0
    first = validate(OnlineCallback(**OPTIONS, side=side), loader(*VAL), Replay())
    for name, report in (("val", first), ("test", through_both_periods(side=side)[0].report)):
        assert plain(Report.load(name)) | {"stage": name} == plain(report)
    for more, message in [
        (["--method", "p"], "--method does not apply"),
        ([*earlier, "--alpha", "0.2"], "was made with --alpha 0.1"),
    ]:
        assert main(["evaluate", "test.npz", "--out", "test", *flags, *more]) == 2
        assert message in capsys.readouterr().err


def split_report(preds, target, **options):
    return validate(EConformalCallback(method="p", **options), loader(preds, target), Replay())


def test_a_split_of_overlapping_windows_says_how_the_later_rows_are_covered():
    target = torch.cat([TARGET[:1000], (2 * TARGET - PREDS)[1000:]])
    with pytest.warns(EConformalWarning, match="time order.*OnlineCallback"):
        report = split_report(PREDS, target, task="regression")
    sets = calibrate(PREDS[:1000], target[:1000], task="regression").predict(PREDS[1000:], 0.1, "p")
    later = ((sets[..., 0] <= target[1000:]) & (target[1000:] <= sets[..., 1])).float().mean()
    assert report.time_order.sign == "overlap" and later < 0.7 < report.coverage
    assert report.time_order.later_coverage == pytest.approx(later)
    assert "does not apply to a later period" in " ".join(str(report).split())


def test_scores_that_come_in_runs_are_noticed():
    scale = torch.arange(2000).div(60).sin().mul(1.5).exp()
    with pytest.warns(EConformalWarning, match="time order"):
        report = split_report(torch.zeros(2000), scale * torch.randn(2000), task="regression")
    assert report.time_order.sign == "runs"


def test_shuffled_rows_and_rows_sorted_by_class_are_not_in_time_order():
    order = torch.randperm(2000)
    assert split_report(PREDS[order], TARGET[order], task="regression").time_order is None
    mostly_zeros = TARGET[order] * (torch.rand(2000, 4) < 0.05)
    assert split_report(PREDS[order], mostly_zeros, task="regression").time_order is None
    logits, labels = synthetic(2000)
    logits[:, :3] += 3  # so that some classes score far worse than others
    order = labels.argsort(stable=True)
    assert split_report(logits[order], labels[order]).time_order is None


KNOWN = torch.rand(TARGET.shape, generator=torch.Generator().manual_seed(1)) < 0.8


class MaskedLoss(Replay):
    def validation_step(self, batch, batch_idx):
        preds, target, known = batch
        return (torch.nn.functional.mse_loss(self(preds), target, reduction="none") * known).mean()


@pytest.mark.parametrize("known", [KNOWN, KNOWN[:, :1]], ids=["by step", "by row"])
def test_truths_that_the_loss_or_the_file_leaves_out_are_missing(known):
    filled, missing = (TARGET.masked_fill(~known, value) for value in (1e6, torch.nan))
    wanted = validate(OnlineCallback(**OPTIONS), loader(PREDS, missing), Replay()).online
    masked = validate(OnlineCallback(**OPTIONS), loader(PREDS, filled, known), MaskedLoss()).online
    np.savez("masked.npz", preds=PREDS, target=filled, counted=known.squeeze(1))
    flags = ["--task", "regression", "--delay", "horizon", "--out", "out"]
    assert main(["evaluate", "masked.npz", *flags]) == 0
    for found in (masked, Report.load("out").online):
        assert found.step_coverage == wanted.step_coverage
        assert found.step_sizes == pytest.approx(wanted.step_sizes)
