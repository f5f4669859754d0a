"""The best folder fits the weights in its checkpoint, or is empty, whatever happens to the fit."""

import argparse
import itertools
import os
import shutil
import signal
import sys
import traceback
import warnings
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.plugins import AsyncCheckpointIO

from lightning_econformal import (
    Calibration,
    EConformalCallback,
    EConformalWarning,
    Report,
    Thresholds,
)
from tests.helpers import Scaled, loader, make_trainer, run_python, synthetic

pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that")
SERVED = ("report.json", "thresholds.json", "calibration.safetensors")


class Scripted(Scaled):
    def on_validation_epoch_end(self):
        self.log("loss", float([2, 1, 3][self.current_epoch]))


class Pickled(Scripted):
    """Its checkpoints cannot be read without unpickling."""

    def on_save_checkpoint(self, checkpoint):
        checkpoint["options"] = argparse.Namespace()


class Shrinks(Callback):
    """It changes the weights between the validation and the save, as pruning does."""

    def on_train_epoch_end(self, trainer, pl_module):
        pl_module.net.weight.data *= 0.5


def fit(*others, epochs=2, model=Scripted, saving=None, plugins=None, **choices):
    conformal = EConformalCallback(method="p", dirpath="out", plot_every_n_epochs=0, **choices)
    saver = ModelCheckpoint("saved", "best", monitor="loss", save_last=True, **saving or {})
    options = {"max_epochs": epochs, "enable_checkpointing": True, "num_sanity_val_steps": 0}
    last = "saved/last.ckpt" if Path("saved/last.ckpt").exists() else None
    trainer = make_trainer(conformal, saver, *others, plugins=plugins, **options)
    trainer.fit(model(), loader(*synthetic(64)), loader(*synthetic(seed=1)), ckpt_path=last)


def best_files():
    return [name for name in SERVED if Path("out/best", name).exists()]


def check_folders():
    if "thresholds.json" in best_files():
        served = Thresholds.load("out/best")
        named = Calibration.from_checkpoint(served.checkpoint).as_reported().thresholds()
        assert (served.weights_id, served.rule.thresholds) == (
            named.weights_id,
            named.rule.thresholds,
        )
    if "calibration.safetensors" in best_files():
        own = Calibration.load("out/best/calibration.safetensors")
        assert own.fingerprint == Calibration.from_checkpoint(own.checkpoint).fingerprint
    for folder in ("out", "out/best"):
        if Path(folder, "report.json").exists():
            own = Calibration.load(f"{folder}/calibration.safetensors")
            assert Thresholds.load(folder).weights_id == own.weights_id
            assert Report.load(folder).calibration_rows == own.n


def fit_until_killed_at(step):
    """Return whether a forked fit was killed, just before it renamed or removed that file."""
    if not (child := os.fork()):
        steps = itertools.count()

        def kill(event, arguments):
            is_ours = event in ("os.rename", "os.remove") and Path(arguments[0]).exists()
            if is_ours and next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(kill)
            fit()
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    return os.WIFSIGNALED(os.waitpid(child, 0)[1])


def kill_at_each_step():
    start, work, outcomes = Path("start").absolute(), Path("work").absolute(), set()
    work.mkdir()
    os.chdir(work)
    fit(epochs=1)
    work.rename(start)
    for step in itertools.count():
        os.chdir(shutil.copytree(start, work))
        was_killed = fit_until_killed_at(step)
        check_folders()
        fit(epochs=3)
        check_folders()
        assert best_files() in ([], list(SERVED))
        outcomes.add(bool(best_files()))
        shutil.rmtree(work)
        if not was_killed:
            break
    assert step > 10 and outcomes == {False, True}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks, so that each fit starts quickly.")
def test_a_fit_that_is_killed_at_any_step_leaves_folders_that_are_right_or_empty():
    # In a new process, since one whose autograd has started its threads cannot fork.
    result = run_python("-c", f"import {__name__} as test; test.kill_at_each_step()")
    assert result.returncode == 0, result.stderr[-3000:]


@pytest.mark.parametrize("model", [Scripted, Pickled])
@pytest.mark.parametrize("weights_only", [False, True])
def test_weights_that_change_before_the_save_get_no_folder(model, weights_only):
    with pytest.warns(EConformalWarning, match="other weights than were validated"):
        fit(Shrinks(), model=model, saving={"save_weights_only": weights_only})
    assert best_files() == []


@pytest.mark.parametrize("options", [{"model": Pickled}, {"plugins": [AsyncCheckpointIO()]}])
def test_a_checkpoint_that_cannot_be_read_yet_is_judged_by_the_module(options):
    fit(**options)
    assert Report.load("out/best").epoch == 1


@pytest.mark.parametrize(
    "choices",
    [{}, {"alpha": 0.2}, {"keep_top": True}, {"max_size": 2}, {"max_error": 0.5}],
    ids=str,
)
def test_a_resumed_fit_keeps_the_folder_only_with_the_same_choices(choices):
    fit()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EConformalWarning)
        fit(epochs=3, **choices)
    assert any("other arguments" in str(one.message) for one in caught) == bool(choices)
    assert best_files() == ([] if choices else list(SERVED))


def test_a_resumed_fit_withdraws_a_folder_whose_checkpoint_was_replaced():
    fit()
    checkpoint = torch.load("saved/best.ckpt", weights_only=True)
    checkpoint["state_dict"]["net.weight"] += 1
    torch.save(checkpoint, "saved/best.ckpt")
    with pytest.warns(EConformalWarning, match="no report on the best"):
        fit(epochs=3)
    assert best_files() == []
