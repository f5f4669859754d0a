"""Both callbacks that write a report folder end an epoch in the same way."""

import math
import os
import threading
from pathlib import Path

import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback

from lightning_econformal import (
    EConformalCallback,
    EConformalWarning,
    InputError,
    OnlineCallback,
    Report,
    check,
)
from lightning_econformal.cli import main
from tests.helpers import Scaled, loader, make_trainer, run_python, synthetic, validate

BOTH = pytest.mark.parametrize("kind", [EConformalCallback, OnlineCallback])


def fail_at(monkeypatch, owner, name, call):
    calls, real = [], getattr(owner, name)

    def failing(*args):
        calls.append(args)
        if len(calls) >= call:
            raise OSError(28, "No space left on device")
        return real(*args)

    monkeypatch.setattr(owner, name, failing)


def contents(folder):
    return {file: file.read_bytes() for file in Path(folder).rglob("*") if file.is_file()}


@BOTH
def test_a_full_disk_warns_and_training_goes_on(kind, monkeypatch):
    fail_at(monkeypatch, os, "fsync", 1)
    trainer = make_trainer(kind(dirpath="out"), max_epochs=2)
    with pytest.warns(EConformalWarning, match="out is out of date.*No space left"):
        trainer.fit(Scaled(), loader(), loader())
    assert trainer.current_epoch == 2


@BOTH
@pytest.mark.parametrize("call", [1, 2, 3])
def test_a_folder_that_cannot_be_written_keeps_the_whole_earlier_epoch(kind, call, monkeypatch):
    validate(kind(dirpath="out"), [loader(), loader()])
    before = contents("out")
    fail_at(monkeypatch, os, "fsync", call)
    with pytest.raises(OSError, match="No space"):
        validate(kind(dirpath="out"), [loader(*synthetic(800)), loader()])
    assert contents("out") == before


@pytest.mark.parametrize("call", [4, 5, 6])
def test_a_write_that_stops_between_two_files_leaves_no_report_to_pass(call, monkeypatch):
    validate(EConformalCallback(dirpath="out"))
    fail_at(monkeypatch, Path, "replace", call)  # the first three only stage the files
    with pytest.raises(OSError, match="No space"):
        validate(EConformalCallback(dirpath="out"), loader(*synthetic(800)))
    with pytest.raises(InputError, match="no file"):
        check("out")


class Diverging(Scaled):
    def on_train_epoch_start(self):
        if self.current_epoch == 1:
            self.net.weight.data.fill_(math.nan)


@BOTH
def test_early_stopping_stops_a_diverged_model_and_its_folder_fails(kind):
    stopper = EarlyStopping("val/ours/set_size", patience=5)
    callback = kind(name="ours", dirpath="out", plot_every_n_epochs=0)
    trainer = make_trainer(callback, stopper, max_epochs=8)
    with pytest.warns(EConformalWarning, match="NaN for epoch 1"):
        trainer.fit(Diverging(), loader(), loader())
    assert trainer.current_epoch == 2
    assert Report.load("out").diverged and check("out").exit_code == 1


@BOTH
def test_the_folder_is_written_at_the_plot_interval_and_at_the_end(kind):
    written = []
    watcher = LambdaCallback(on_train_epoch_end=lambda *_: written.append(Report.load("out").epoch))
    callback = kind(dirpath="out", plot_every_n_epochs=2)
    make_trainer(callback, watcher, max_epochs=4).fit(Scaled(), loader(), loader())
    assert [*written, Report.load("out").epoch] == [0, 0, 2, 2, 3]


@pytest.mark.parametrize("stopper_first", [False, True])
@pytest.mark.parametrize("at_epoch_end", [False, True])
def test_early_stopping_passes_over_an_undefined_figure(stopper_first, at_epoch_end):
    key = "val/conformal/accepted_error"
    stopper = EarlyStopping(key, patience=1, check_on_train_epoch_end=at_epoch_end)
    callbacks = [EConformalCallback(max_error=0.001), stopper][:: -1 if stopper_first else 1]
    trainer = make_trainer(*callbacks, max_epochs=3)
    trainer.fit(Scaled(), loader(), loader())
    assert torch.isnan(trainer.callback_metrics[key])
    assert trainer.current_epoch == 3 and stopper.check_finite


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_written_to():
    validate(EConformalCallback(dirpath="out"))
    os.mkfifo("pipe")
    received = []
    reader = threading.Thread(target=lambda: received.append(Path("pipe").read_text("utf-8")))
    reader.daemon = True
    reader.start()
    main(["check", "out", "--markdown", "pipe"])
    reader.join(10)
    assert Path("pipe").is_fifo() and "coverage" in received[0]


@pytest.mark.skipif(not Path("/dev/fd").is_dir(), reason="needs /dev/fd")
def test_an_open_file_that_is_named_by_its_descriptor_is_added_to():
    validate(EConformalCallback(dirpath="out"))
    with Path("log").open("w") as log:
        print("before", file=log, flush=True)
        main(["check", "out", "--junit", f"/dev/fd/{log.fileno()}"])
    assert Path("log").read_text("utf-8").startswith("before\n<")


FORKED_FIT = """
import torch
from lightning_econformal import EConformalCallback
from lightning_econformal.callbacks import _spawn
from tests.helpers import Scaled, loader, make_trainer

def fit(epochs):
    names = [letter * 2_700_000 for letter in "abcdef"]
    model, callback = Scaled(), EConformalCallback(class_names=names, plot_every_n_epochs=0)
    trainer = make_trainer(callback, strategy="ddp_fork", devices=2, max_epochs=epochs)
    trainer.fit(model, loader(), loader())
    assert model.net.weight != 1
    return callback

callback = fit(8)
assert callback.report.epoch == 7 and len(callback.calibration.class_names[0]) == 2_700_000

def refuse(*_):
    raise OSError(28, "No space left on device")

_spawn.atomic_file = refuse
assert fit(1).report is None
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_fit_keeps_its_weights_whatever_happens_to_our_results():
    result = run_python("-c", FORKED_FIT)
    assert result.returncode == 0, result.stderr
    assert "could not be handed back" in result.stderr
