"""A report never costs a training run."""

import math
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from torch.nn.functional import cross_entropy

from lightning_econformal import (
    AnytimeCallback,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OutputWriter,
    Report,
    check,
)
from tests.helpers import Scaled, loader, make_trainer, our_warnings, synthetic

LATE = {"max_epochs": 4, "num_sanity_val_steps": 0}


class Ambiguous(Scaled):
    """In the `bad` epochs it scores two outputs, and either could be meant."""

    def __init__(self, bad=range(99)):
        super().__init__()
        self.bad = bad

    def validation_step(self, batch, batch_idx):
        cross_entropy(self(batch[0]), batch[1])
        if self.current_epoch in self.bad:
            cross_entropy(self(-batch[0]), batch[1])


def fit(model, *callbacks, data=None, **options):
    saves = any(isinstance(one, ModelCheckpoint) for one in callbacks)
    trainer = make_trainer(*callbacks, enable_checkpointing=saves, **LATE | options)
    with pytest.warns(EConformalWarning) as seen:
        trainer.fit(model, loader(), data or loader())
    return trainer, our_warnings(seen)


def test_a_refusal_after_training_gives_nan_no_calibration_and_a_report_that_fails():
    conformal = EConformalCallback(dirpath="out", plot_every_n_epochs=0)
    others = AnytimeCallback(), OutputWriter("outputs.npz")
    trainer, warned = fit(model := Ambiguous(range(2, 4)), conformal, *others)
    assert trainer.current_epoch == 4
    assert len(warned) == 3 and all("scores 2 outputs" in text for text in warned)
    assert len(trainer.callback_metrics) == 21
    assert all(value.isnan() for value in trainer.callback_metrics.values())
    assert conformal.calibration is None
    assert "scores 2 outputs" in Report.load("out").failure
    assert "Nothing is guaranteed" in Path("out/report.html").read_text("utf-8")
    assert check("out").exit_code == 1
    assert "forward" not in vars(model)


def test_before_the_first_step_and_outside_fit_it_still_raises():
    with pytest.raises(InputError, match="scores 2 outputs"):
        make_trainer(EConformalCallback()).fit(Ambiguous(), loader(), loader())
    trainer, _ = fit(model := Ambiguous(), EConformalCallback())
    with pytest.raises(InputError, match="scores 2 outputs"):
        trainer.validate(model, loader())


def test_bad_labels_that_show_only_at_the_epochs_end():
    logits, labels = synthetic()
    labels[-1] = 17
    trainer, warned = fit(Scaled(), EConformalCallback(), data=loader(logits, labels))
    assert trainer.current_epoch == 4 and "but got 17" in warned[0]


@pytest.mark.parametrize(
    "broken",
    [
        "_capture._tracing.provenance.Provenance.note_operation",
        "callbacks._weights.in_use.WeightsInUse.snapshot",
        "callbacks._epoch.loaders.RowCounter",
        "_evaluation.collectors.curve.CurveCollector.finish",
        "callbacks._folder.write_results",
    ],
)
def test_a_bug_of_ours_anywhere_only_warns(broken, monkeypatch):
    monkeypatch.setattr(f"lightning_econformal.{broken}", lambda *_: 1 / 0)
    conformal = EConformalCallback(dirpath="out", plot_every_n_epochs=0)
    trainer, warned = fit(Scaled(), conformal, max_epochs=2)
    assert trainer.current_epoch == 2 and "division by zero" in warned[0]


@pytest.mark.parametrize("patience", [0, 2])
def test_monitors_of_our_keys_do_not_lose_the_run(patience):
    key = "val/conformal/set_size"
    stopper, saver = EarlyStopping(key, patience=patience), ModelCheckpoint("saved", monitor=key)
    trainer, warned = fit(model := Ambiguous(), EConformalCallback(), stopper, saver)
    assert trainer.current_epoch == 4 and stopper.check_finite
    assert "unmonitored.ckpt" in warned[0]
    saved = torch.load("saved/unmonitored.ckpt", weights_only=True)["state_dict"]
    assert torch.equal(saved["net.weight"], model.net.weight)


def test_a_later_epoch_recovers():
    conformal = EConformalCallback()
    trainer, _ = fit(Ambiguous([1]), conformal)
    assert conformal.report.failure is None and conformal.calibration is not None
    assert not math.isnan(trainer.callback_metrics["val/conformal/coverage"])
