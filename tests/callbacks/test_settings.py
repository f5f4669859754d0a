"""Ordinary ways to set a callback up, and set-ups that would void its guarantee."""

import numpy as np
import pytest
import torch
from torch.utils.data import (
    ConcatDataset,
    DataLoader,
    Subset,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
    random_split,
)
from torchvision.datasets import DatasetFolder

from lightning_econformal import (
    AnytimeCallback,
    EConformalCallback,
    EConformalWarning,
    OnlineCallback,
    OutputWriter,
    Report,
    StateError,
)
from lightning_econformal.cli import main
from tests.cases import Replay, make_data
from tests.helpers import Scaled, loader, make_trainer, plain, synthetic, validate

LOGITS, LABELS = synthetic(1200)
ROWS = TensorDataset(LOGITS, LABELS)
LISTED = list(ROWS)


def batches(dataset, **options):
    return DataLoader(dataset, batch_size=200, **options)


def sliced(start, stop):
    return batches(TensorDataset(LOGITS[start:stop], LABELS[start:stop]))


def sampled(start, stop):
    return batches(LISTED, sampler=SubsetRandomSampler(range(start, stop)))


def subset(start, stop):
    return batches(Subset(Subset(LISTED, range(1200)), torch.arange(start, stop)), shuffle=True)


def joined(start, stop):
    halves = ConcatDataset([Subset(LISTED, range(600)), Subset(LISTED, range(600, 1200))])
    return batches(Subset(halves, range(start, stop)))


def weighted(start, stop):
    weights = [float(start <= row < stop) for row in range(1200)]
    return batches(LISTED, sampler=WeightedRandomSampler(weights, stop - start, replacement=False))


@pytest.mark.parametrize("part", [sliced, sampled, subset, joined, weighted])
def test_validation_rows_that_were_trained_on_void_the_guarantee(part):
    conformal = EConformalCallback(method="p", dirpath="out", plot_every_n_epochs=0)
    make_trainer(conformal).fit(Scaled(), part(0, 700), part(700, 1200))
    assert not conformal.report.calibrated_on_training_rows
    trainer = make_trainer(conformal)
    with pytest.warns(EConformalWarning, match="100 of the 500 rows of the validation loader"):
        trainer.fit(model := Scaled(), part(0, 800), part(700, 1200))
    assert "Nothing is guaranteed" in str(Report.load("out"))
    trainer.test(model, loader(), verbose=False)
    assert "in the training data too" in str(conformal.report)


def test_two_data_sets_of_the_same_files_are_known_for_one(tmp_path):
    for row in range(400):
        (folder := tmp_path / str(int(LABELS[row]))).mkdir(exist_ok=True)
        torch.save(LOGITS[row].clone(), folder / f"{row}.pt")
    train, val = (
        random_split(DatasetFolder(tmp_path, torch.load, (".pt",)), [0.5, 0.5])[part]
        for part in (0, 1)
    )
    with pytest.warns(EConformalWarning, match="in the training data too"):
        make_trainer(EConformalCallback(method="p")).fit(Scaled(), batches(train), batches(val))


@pytest.mark.parametrize("part", [sliced, subset, joined])
def test_a_later_validation_on_the_training_rows_voids_the_guarantee_too(part):
    model, train = Scaled(), part(0, 700)
    make_trainer(EConformalCallback(method="p")).fit(model, train)
    assert not validate(EConformalCallback(), part(700, 1200), model).calibrated_on_training_rows
    assert not validate(EConformalCallback(), train, Scaled()).calibrated_on_training_rows
    with pytest.warns(EConformalWarning, match="100 of the 600 rows of the validation loader"):
        assert validate(EConformalCallback(), part(600, 1200), model).calibrated_on_training_rows


def test_a_training_loader_that_is_only_evaluated_voids_nothing():
    conformal = EConformalCallback(method="p", calibration_loader_idx=0)
    make_trainer(conformal).fit(Scaled(), sliced(0, 600), [sliced(600, 1200), sliced(0, 600)])
    assert not conformal.report.calibrated_on_training_rows


@pytest.mark.parametrize("kind", [EConformalCallback, OnlineCallback])
def test_a_callback_from_configure_callbacks_tests_with_what_the_fit_left(kind):
    class Configuring(Scaled):
        def configure_callbacks(self):
            return [kind(name="ours")]

    model, test = Configuring(), loader(*synthetic(seed=1))
    make_trainer().fit(model, loader(), loader())
    assert make_trainer().test(model, test, verbose=False)[0]["test/ours/coverage"] > 0.8
    with pytest.raises(StateError):
        make_trainer().test(Configuring(), test, verbose=False)


@pytest.mark.parametrize("alpha", [0.01, 0.05, 0.1])
def test_a_level_in_float32_is_the_level_that_was_written(alpha):
    narrow = validate(EConformalCallback(np.float32(alpha), method="tight_e"), batches(ROWS))
    assert plain(narrow) == plain(
        validate(EConformalCallback(alpha, method="tight_e"), batches(ROWS))
    )


def in_numpy(value):
    return np.array(value) if isinstance(value, list) else np.array(value)[()]


SPLIT = {"method": "tight_e", "score": "lac", "inputs": "logits", "target_type": "labels"}
SPLIT |= {"unit": "group", "groups": 2, "strata": 3, "stratum_conditional": False, "seed": 1}
SPLIT |= {"class_conditional": False, "levels": [0.1, 0.2], "class_names": list("abcdef")}


@pytest.mark.parametrize(
    ("kind", "data", "options"),
    [
        (EConformalCallback, "labels", SPLIT),
        (EConformalCallback, "value", {"task": "regression", "side": "upper", "method": "p"}),
        (AnytimeCallback, "labels", {"strategy": "budget", "horizon": 10, "groups": 2, "seed": 1}),
        (OnlineCallback, "values", {"task": "regression", "delay": "horizon", "side": "both"}),
    ],
)
@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
def test_numpy_arguments_act_as_plain_ones_and_leave_a_checkpoint_that_loads(kind, data, options):
    options = options | {"alpha": 0.2, "name": "ours", "plot_every_n_epochs": 0}
    results = []
    for given in (options, {name: in_numpy(value) for name, value in options.items()}):
        trainer = make_trainer(callback := kind(**given))
        trainer.validate(Replay(), loader(*make_data(data)), verbose=False)
        trainer.save_checkpoint("model.ckpt")
        saved = torch.load("model.ckpt", weights_only=True)
        results.append((callback.state_key, list(saved["callbacks"]), plain(callback.report)))
    assert results[0] == results[1]


def test_the_doctor_runs_inside_a_slurm_job(monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "job.sh", "PROCID": "2"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert main(["doctor", "--device", "cpu"]) == 0


def test_a_callbacks_arguments_can_be_read_back_and_its_repr_shows_those_given():
    conformal = EConformalCallback(0.2, method="p")
    assert (conformal.alpha, conformal.method, conformal.max_size) == (0.2, "p", "auto")
    assert repr(conformal) == "EConformalCallback(alpha=0.2, method='p')"
    assert repr(AnytimeCallback(horizon=9)) == "AnytimeCallback(horizon=9)"
    assert repr(OutputWriter("outputs.npz")) == "OutputWriter(path='outputs.npz')"
    assert (repr(OnlineCallback()), OnlineCallback(delay=3).delay) == ("OnlineCallback()", 3)
