"""`report.history` has each validation of the fit, and marks the best checkpoint's."""

import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback, ModelCheckpoint

from lightning_econformal import EConformalCallback, OnlineCallback, Report
from tests.helpers import make_trainer
from tests.report.fits import Scripted, pictured_loader

SCORES = [4, 3, 1, 2, 5, 0]


def fit(callback, *others, epochs=4, ckpt_path=None, **options):
    saves = any(isinstance(other, ModelCheckpoint) for other in others)
    trainer = make_trainer(
        callback, *others, max_epochs=epochs, enable_checkpointing=saves, **options
    )
    trainer.fit(Scripted(SCORES), pictured_loader(), pictured_loader(), ckpt_path=ckpt_path)
    return trainer


def marks(report):
    return [(entry.epoch, entry.best_by) for entry in report.history if entry.best_by]


def test_it_has_the_figures_of_each_validation_but_the_sanity_check():
    conformal, seen = EConformalCallback(dirpath="out", plot_every_n_epochs=0), []

    def note(trainer, _):
        if not trainer.sanity_checking:
            seen.append((trainer.global_step, conformal.report.coverage, conformal.report.set_size))

    trainer = fit(
        conformal, LambdaCallback(on_validation_end=note), epochs=2, val_check_interval=0.5
    )
    history = Report.load("out").history
    assert [(entry.step, entry.coverage, entry.set_size) for entry in history] == seen
    assert [entry.epoch for entry in history] == [0, 0, 1, 1]
    assert [e.set_size for e in history if e.best_by == "set_size"] == [min(s[2] for s in seen)]
    trainer.validate(trainer.lightning_module, pictured_loader(), verbose=False)
    assert conformal.report.history == []
    fit(conformal, epochs=1)
    assert len(conformal.report.history) == 1


@pytest.mark.parametrize("kind", [EConformalCallback, OnlineCallback])
@pytest.mark.parametrize(("epochs", "best"), [(5, 2), (6, 5)])
@pytest.mark.parametrize("at_epoch_end", [False, True])
def test_it_survives_resuming(kind, epochs, best, at_epoch_end):
    def saver():
        return ModelCheckpoint("weights", monitor="score", save_on_train_epoch_end=at_epoch_end)

    fit(kind(), saver(), epochs=4).save_checkpoint("last.ckpt")
    assert torch.load("last.ckpt", weights_only=True)
    callback = kind(dirpath="out", plot_every_n_epochs=0)
    fit(callback, saver(), epochs=epochs, ckpt_path="last.ckpt")
    for report in (callback.report, Report.load("out")):
        assert [entry.epoch for entry in report.history] == list(range(epochs))
        assert marks(report) == [(best, "score")]


def test_the_mark_is_on_the_epoch_that_the_checkpoint_really_chose():
    saver = ModelCheckpoint("weights", monitor="score", every_n_epochs=2)
    fit(EConformalCallback(dirpath="out", plot_every_n_epochs=2), saver, epochs=3)
    assert "epoch=1" in saver.best_model_path
    assert marks(Report.load("out")) == marks(Report.load("out/best")) == [(1, "score")]


def test_a_callback_with_another_alpha_does_not_take_over_the_history():
    fit(EConformalCallback(0.1), epochs=2).save_checkpoint("last.ckpt")
    other = EConformalCallback(0.2)
    with pytest.warns(UserWarning, match="callbacks"):
        fit(other, epochs=3, ckpt_path="last.ckpt")
    assert [entry.epoch for entry in other.report.history] == [2]
