"""The callbacks and metrics behave as Lightning, torchmetrics and the loggers say."""

import argparse
import os
from pathlib import Path

import fsspec
import matplotlib
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.utilities import CombinedLoader
from matplotlib.figure import Figure
from safetensors.torch import load_file
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import BatchSampler, DataLoader

from lightning_econformal import (
    AnytimeCallback,
    Calibration,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OutputWriter,
    Report,
    check,
)
from lightning_econformal.metrics import Calibrator, ClassCoverage, Coverage, Martingale
from tests.conftest import ROOT
from tests.helpers import (
    Scaled,
    loader,
    make_trainer,
    our_warnings,
    run_python,
    synthetic,
    validate,
)
from tests.integration.test_distributed import loopback

X, Y = synthetic()
OTHER = synthetic(150, seed=1)


def conformal(**options):
    return EConformalCallback(**{"plot_every_n_epochs": 0} | options)


def test_each_loader_keeps_its_own_figures_in_lightnings_table(capsys):
    callback = conformal()
    logged = make_trainer(callback).validate(Scaled(), [loader(), loader(*OTHER)])[0]
    table = {
        row[0]: row[1]
        for line in capsys.readouterr().out.splitlines()
        if len(row := line.replace("│", "").split()) > 1
    }
    sizes = [report.set_size for report in callback.reports.values()]
    assert [
        float(table[f"val/conformal/{key}set_size"]) for key in ("", "loader_1/")
    ] == pytest.approx(sizes)
    assert logged["val/conformal/set_size/dataloader_idx_1"] == pytest.approx(sizes[1])


def test_mlflow_takes_two_loaders_and_their_keys_are_still_monitors(monkeypatch):
    monkeypatch.setenv("MLFLOW_ALLOW_FILE_STORE", "true")
    monkeypatch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
    from lightning.pytorch.loggers import MLFlowLogger

    logger = MLFlowLogger(tracking_uri=Path("runs").resolve().as_uri())
    stop = EarlyStopping("val/conformal/set_size/dataloader_idx_1")
    make_trainer(conformal(), stop, logger=logger).fit(
        Scaled(), loader(), [loader(), loader(*OTHER)]
    )
    stored = logger.experiment.get_run(logger.run_id).data.metrics
    assert stored["val/conformal/loader_1/set_size"] == pytest.approx(stop.best_score.item())


def test_figures_take_the_loggers_prefix_and_step():
    logger = TensorBoardLogger("logs", prefix="a")
    make_trainer(AnytimeCallback(), logger=logger, accumulate_grad_batches=2).fit(
        Scaled(), loader(), loader()
    )
    events = EventAccumulator(logger.log_dir).Reload()
    assert (
        events.Images("a-val/anytime/martingale_figure")[0].step
        == events.Scalars("a-val/anytime/batches")[0].step
    )


def test_places_are_taken_as_model_checkpoint_takes_them(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    for place in (f"memory://{tmp_path.name}", "~/run"):
        callback, saver = conformal(dirpath=place), ModelCheckpoint(place)
        trainer = make_trainer(
            callback, saver, OutputWriter(f"{place}/a.npz"), enable_checkpointing=True
        )
        trainer.fit(Scaled(), loader(), loader())
        assert Report.load(place).set_size == callback.report.set_size and check(place).verdicts
        assert (
            Calibration.from_checkpoint(saver.best_model_path).n
            == Calibration.load(f"{place}/calibration.safetensors").n
        )
    assert [path.name for path in Path().iterdir()] == ["home"]
    assert fsspec.filesystem("memory").exists(f"{tmp_path.name}/a.npz")


def test_a_trial_run_writes_nothing():
    make_trainer(conformal(dirpath="out"), OutputWriter("out/a.npz"), fast_dev_run=True).fit(
        Scaled(), loader(), loader()
    )
    assert not Path("out").exists()


def test_a_page_that_cannot_be_written_warns_once_and_training_goes_on():
    Path("out/report.html").mkdir(parents=True)
    trainer = make_trainer(EConformalCallback(dirpath="out"), max_epochs=3)
    with pytest.warns(EConformalWarning, match="Drawing.*IsADirectoryError") as caught:
        trainer.fit(Scaled(), loader(), loader())
    assert len(our_warnings(caught)) == 1
    assert Report.load("out").epoch == 2


def test_a_broken_matplotlib_leaves_no_stale_page(monkeypatch):
    conformal = EConformalCallback(dirpath="out", class_names=[f"<b>{i}</b>" for i in range(6)])
    validate(conformal)
    monkeypatch.setitem(matplotlib.rcParams, "figure.subplot.left", 2.0)  # right of the right edge
    logger = TensorBoardLogger("logs")
    with pytest.warns(EConformalWarning, match="Drawing.*ValueError"):
        report = validate(conformal, loader(*OTHER), logger=logger)
    page = Path("out/report.html").read_text("utf-8")
    assert f"Observed on {report.evaluation_rows} evaluation rows" in page
    assert "<b>" not in page


@pytest.mark.parametrize(("part", "rows"), [("long", 400), ("short", 150)])
def test_a_combined_loader_counts_each_row_once(part, rows):
    class Either(Scaled):
        def validation_step(self, batch, batch_idx):
            return torch.nn.functional.cross_entropy(self(batch[part][0]), batch[part][1])

    both = CombinedLoader({"long": loader(), "short": loader(*OTHER)}, "max_size_cycle")
    report = validate(conformal(), both, Either())
    assert report.calibration_rows + report.evaluation_rows == rows


def test_a_step_that_takes_its_own_batches():
    class Iterating(Scaled):
        takes = 1

        def validation_step(self, dataloader_iter):
            for _ in range(self.takes):
                x, y = next(dataloader_iter)[0]
                torch.nn.functional.cross_entropy(self(x), y)

    model = Iterating()
    assert validate(conformal(), loader(), model).set_size == validate(conformal()).set_size
    model.takes = 2
    with pytest.raises(InputError, match="several batches"):
        validate(conformal(), loader(), model)


def test_sets_that_nobody_would_get_are_not_made():
    trainer, model = make_trainer(conformal()), Scaled()
    trainer.validate(model, loader(), verbose=False)
    with pytest.warns(EConformalWarning, match="neither returned nor written"):
        trainer.predict(model, loader(), return_predictions=False)


def test_reloaded_weights_find_their_own_calibration_in_bounded_memory(monkeypatch):
    monkeypatch.setattr(
        "lightning_econformal.callbacks._weights.stored_calibration._MOST_STORED", 2
    )
    callback, model, seen = conformal(), Scaled(), []
    first = ModelCheckpoint(monitor="epoch")
    note = LambdaCallback(
        on_train_epoch_end=lambda *_: seen.append(
            (model.net.weight.item(), callback.calibration.summary.totals.item())
        )
    )
    make_trainer(callback, first, note, max_epochs=6, enable_checkpointing=True).fit(
        model, loader(X, X.argmax(1)), loader()
    )
    for weight, total in (
        seen[0],
        seen[5],
    ):  # the best checkpoint's is kept, though it is the oldest
        model.net.weight.data.fill_(weight)
        assert callback.calibration.summary.totals.item() == total
    model.net.weight.data.fill_(seen[1][0])
    with pytest.warns(EConformalWarning, match="stale"):
        assert callback.calibration


def test_rows_that_also_chose_the_checkpoint_are_noted_in_later_reports_too():
    callback, model = conformal(), Scaled()
    trainer = make_trainer(callback, EarlyStopping("val/conformal/set_size"))
    trainer.fit(model, loader(), loader())
    trainer.test(model, loader(*OTHER), verbose=False)
    assert "also chose the checkpoint or stopped the training" in callback.report.notes[0]
    trainer.validate(model, loader(*OTHER), verbose=False)
    assert callback.report.notes == []


def test_checkpoints_that_cannot_be_read_say_why():
    torch.save({"state_dict": {}, "hyper_parameters": argparse.Namespace()}, "a.ckpt")
    Path("sharded.ckpt").mkdir()
    for name, message in (("a.ckpt", r"Namespace.*safe_globals"), ("sharded.ckpt", "is a folder")):
        with pytest.raises(InputError, match=message):
            Calibration.from_checkpoint(name)


def test_weights_that_a_strategy_hides_are_not_called_checked():
    model = Scaled()
    model.net.weight.ds_id = 0  # as DeepSpeed marks a partitioned parameter
    with pytest.warns(EConformalWarning, match="will not be noticed"):
        validate(callback := conformal(), model=model)
    assert callback.calibration.fingerprint is None


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs ddp_fork")
def test_after_forked_runs_rows_are_the_data_sets_and_weights_are_checked(monkeypatch):
    for name, value in loopback().items():
        monkeypatch.setenv(name, value)
    callback, model = conformal(dirpath="out"), Scaled()
    trainer = make_trainer(callback, devices=2, strategy="ddp_fork")
    trainer.validate(model, loader(), verbose=False)
    trainer.predict(
        model, DataLoader(loader().dataset, None, sampler=BatchSampler(range(400), 30, False))
    )
    assert torch.equal(
        load_file("out/predictions.safetensors")["sets"], callback.calibration.predict(X)
    )
    model.net.weight.data += 1
    with pytest.warns(EConformalWarning, match="stale"):
        assert callback.calibration


@pytest.mark.parametrize("kind", [Martingale, Calibrator, ClassCoverage])
def test_a_metric_goes_on_from_its_state_dict(kind):
    whole, resumed = kind(), kind()
    whole.persistent(True)
    batches = [(x > 0 if kind is ClassCoverage else x, y) for x, y in loader()]
    whole.update(*batches[0])
    resumed.update(*batches[3])
    resumed.load_state_dict(whole.state_dict())
    for metric in (whole, resumed):
        metric.update(*batches[1])
    torch.testing.assert_close(resumed.compute(), whole.compute())
    assert whole.plot([whole.compute()] * 2, Figure().subplots())[1].has_data()


def test_metrics_merge_only_with_their_like_and_can_be_scripted():
    first, second, other = Calibrator(), Calibrator(), Calibrator("lac")
    for calibrator in (first, second, other):
        calibrator.update(X, Y)
    first.merge_state(second)
    assert first.calibration().n == 800
    with pytest.raises(InputError):
        first.merge_state(other)
    model = torch.nn.Linear(6, 6)
    model.coverage = Coverage()
    assert torch.equal(torch.jit.script(model)(X), model(X))


def test_a_python_that_prints_as_it_starts_still_draws_the_page():
    Path("site").mkdir()
    Path("site/sitecustomize.py").write_text("print('Welcome')")
    script = (
        "from lightning_econformal import EConformalCallback; from tests.helpers import *\n"
        "make_trainer(EConformalCallback(dirpath='out')).fit(Scaled(), loader(), loader())"
    )
    result = run_python("-c", script, env={"PYTHONPATH": os.pathsep.join(["site", str(ROOT)])})
    assert "Welcome" in result.stdout
    assert "data:image/svg" in Path("out/report.html").read_text("utf-8"), result.stderr
