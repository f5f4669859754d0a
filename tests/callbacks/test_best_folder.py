"""`dirpath/best` is the report folder of the best checkpoint, and a team can ship from it."""

import csv
import json
import os
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    OnlineCallback,
    Report,
    Thresholds,
    check,
)
from lightning_econformal.cli import main
from tests.conftest import ROOT
from tests.helpers import Scaled, loader, make_trainer, run_python, synthetic

NAMES = ["cat", "dog", "ship", "frog", "deer", "bird"]
FILES = {"report.json", "report.html", "calibration.safetensors", "thresholds.json"}
pytestmark = pytest.mark.filterwarnings("ignore:Checkpoint directory", "ignore:Be aware that")


class Scripted(Scaled):
    """Its monitored loss follows a script, so that the best epoch is known."""

    def __init__(self, losses=(3, 1, 2, 4), dies_at=None):
        super().__init__()
        self.losses, self.dies_at = losses, dies_at

    def on_train_epoch_start(self):
        if self.current_epoch == self.dies_at:
            raise RuntimeError("preempted")

    def on_validation_epoch_end(self):
        self.log("loss", float(self.losses[self.current_epoch]), sync_dist=True)


def fit(model=None, *more, saving=None, kind=EConformalCallback, path=None, **options):
    saver = ModelCheckpoint("saved", monitor="loss", save_last=True, **saving or {})
    callback = kind(dirpath="out", plot_every_n_epochs=0)
    options = {"max_epochs": 4, "enable_checkpointing": True} | options
    trainer = make_trainer(saver, callback, *more, **options)
    trainer.fit(model or Scripted(), loader(), loader(*synthetic(seed=1)), ckpt_path=path)
    return trainer, saver


def assert_best_is(epoch, saver):
    report = Report.load("out/best")
    assert (report.epoch, report.stage, report.checkpoint) == (epoch, "val", saver.best_model_path)
    assert {file.name for file in Path("out/best").iterdir()} == FILES
    weights = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    (model := Scaled()).load_state_dict(weights)
    ConformalModel(model, Calibration.load("out/best/calibration.safetensors"))


@pytest.mark.parametrize(
    "saving",
    [
        {},
        {"filename": "best"},
        {"save_top_k": 2},
        {"save_weights_only": True},
        {"save_on_train_epoch_end": False},
    ],
    ids=str,
)
def test_the_folder_is_on_the_best_epoch_and_stays_so_after_a_test(saving):
    trainer, saver = fit(model := Scripted(), saving=saving)
    assert Report.load("out").epoch == 3 and Report.load("out").checkpoint is None
    trainer.test(model, loader(*synthetic(seed=2)), ckpt_path="best", verbose=False)
    assert_best_is(1, saver)
    assert Report.load("out").stage == "test"


@pytest.mark.parametrize("options", [{"val_check_interval": 3}, {"check_val_every_n_epoch": 2}])
def test_other_intervals_of_validation(options):
    assert_best_is(1, fit(**options)[1])


def test_a_last_epoch_that_is_the_best_and_an_early_stop():
    assert_best_is(3, fit(Scripted((4, 3, 2, 1)))[1])
    assert_best_is(0, fit(Scripted((1, 2, 3, 4)), EarlyStopping("loss", patience=1))[1])


@pytest.mark.parametrize(("losses", "best"), [((3, 1, 2, 4), 1), ((3, 2, 1, 4), 2)])
def test_it_is_right_after_an_interruption_and_after_resuming(losses, best):
    with pytest.raises(RuntimeError, match="preempted"):
        fit(Scripted(losses, dies_at=2))
    assert Report.load("out/best").epoch == 1
    assert_best_is(best, fit(Scripted(losses), path="saved/last.ckpt")[1])


def test_resuming_from_before_the_best_epoch_withdraws_its_report():
    fit(Scripted((3, 1, 2, 4)), saving={"save_top_k": -1})
    with pytest.warns(EConformalWarning, match="resumed with another best checkpoint"):
        fit(Scripted((3, 5, 5, 5)), saving={"save_top_k": -1}, path="saved/epoch=0-step=7.ckpt")
    assert not Path("out/best/report.json").exists()


def test_a_best_checkpoint_that_was_never_validated_gets_no_report():
    saver = ModelCheckpoint("saved", monitor="step", mode="max", every_n_train_steps=5)
    trainer = make_trainer(
        EConformalCallback(dirpath="out"), saver, max_epochs=2, enable_checkpointing=True
    )
    with pytest.warns(EConformalWarning, match="no report on the best checkpoint"):
        trainer.fit(Scaled(), loader(), loader())
    assert not Path("out/best/thresholds.json").exists()


def test_without_a_monitor_there_is_no_best_folder():
    trainer = make_trainer(EConformalCallback(dirpath="out"), enable_checkpointing=True)
    trainer.fit(Scaled(), loader(), loader())
    assert {file.name for file in Path("out").iterdir()} == FILES


def test_the_online_callback_keeps_its_best_predictor():
    _, saver = fit(kind=OnlineCallback)
    assert Report.load("out/best").checkpoint == saver.best_model_path
    assert Path("out/best/online.safetensors").exists()


def test_a_report_that_has_no_thresholds_leaves_no_earlier_ones():
    for score in ("lac", lambda probs: 1 - probs):
        trainer = make_trainer(EConformalCallback(dirpath="out", score=score, method="p"))
        trainer.validate(Scaled(), loader(), verbose=False)
        assert Path("out/thresholds.json").exists() == (score == "lac")


UNDER_DDP = """
from tests.callbacks.test_best_folder import assert_best_is, fit
assert_best_is(1, fit(strategy="ddp_fork", devices=2)[1])
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_under_ddp():
    result = run_python("-c", UNDER_DDP)
    assert result.returncode == 0, result.stderr


WITH_NUMPY_ALONE = """
import json, sys
for name in ("torch", "lightning", "scipy", "safetensors", "yaml", "matplotlib", "tqdm", "fsspec"):
    sys.modules[name] = None
import numpy
from lightning_econformal import Thresholds
print(json.dumps(Thresholds.load("out/best/thresholds.json").labels(numpy.load("logits.npy"))))
"""


def answers_of_the_service(*requests):
    with socket.socket() as unused:
        unused.bind(("127.0.0.1", 0))
        port = unused.getsockname()[1]
    command = [sys.executable, ROOT / "examples/service.py", "out/best", "--port", str(port)]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def post(body):
        headers = {"Content-Type": "application/json"}
        request = urllib.request.Request(f"http://127.0.0.1:{port}/sets", body, headers)
        while server.poll() is None:
            try:
                with direct.open(request, timeout=60) as response:
                    return json.load(response)
            except urllib.error.HTTPError as error:
                return error.code
            except urllib.error.URLError:  # it is still starting
                time.sleep(0.1)
        raise AssertionError("The service has ended.")

    with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": str(ROOT)}) as server:
        try:
            return [post(json.dumps({"outputs": rows}).encode()) for rows in requests]
        finally:
            server.terminate()


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
def test_the_best_epochs_sets_are_the_same_from_the_fit_to_every_way_of_serving():
    def trained(folder):
        callback = EConformalCallback(method="tight_e", dirpath=folder, class_names=NAMES)
        saver = ModelCheckpoint(f"{folder}/saved", monitor="loss")
        trainer = make_trainer(callback, saver, max_epochs=3, enable_checkpointing=True)
        trainer.fit(Scripted(), loader(*synthetic(sharpness=0.5)), loader(*synthetic(3000, seed=1)))

    trained("released")
    trained("out")
    assert check("out/best", baseline="released/best")
    report = Report.load("out/best")
    assert (report.epoch, Report.load("out").epoch) == (1, 2)

    model, inputs = Scripted.load_from_checkpoint(report.checkpoint), synthetic(seed=3)[0]
    calibration = Calibration.from_checkpoint(report.checkpoint).as_reported()
    logits = model(inputs).detach()
    wanted = calibration.labels(logits)
    assert Thresholds.load("out").labels(logits) != wanted

    np.save("logits.npy", logits)
    assert json.loads(run_python("-c", WITH_NUMPY_ALONE).stdout) == wanted

    assert main(["apply", "out/best", "logits.npy", "--out", "sets.csv"]) == 0
    with Path("sets.csv").open(encoding="utf-8") as stream:
        assert [row["set"].split("|") for row in csv.DictReader(stream)] == wanted

    ConformalModel(model.net, calibration).to_onnx("model.onnx", inputs[:4])
    (sets,) = onnxruntime.InferenceSession("model.onnx").run(["sets"], {"x": inputs.numpy()})
    assert [set(np.array(NAMES)[row]) for row in sets] == list(map(set, wanted))

    served, refused = answers_of_the_service(logits.tolist(), [[1.0, 2.0]])
    assert (served, refused) == ({"alpha": 0.1, "sets": wanted}, 422)


def test_a_best_folder_that_cannot_be_written_warns_and_spares_the_fit():
    Path("out").mkdir()
    Path("out/best").write_text("a file is in the way")
    with pytest.warns(EConformalWarning, match="Cannot write the report into"):
        fit()
    assert Report.load("out").epoch == 3
