"""Fixed-size sets whose level is the miss rate of rows that the model is equally sure of."""

from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    InputError,
    Report,
    Thresholds,
    calibrate,
)
from lightning_econformal.cli import main
from tests.conftest import ROOT
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(3000, 8, sharpness=3)
NEW, TRUTH = synthetic(4000, 8, seed=1, sharpness=3)


def literal_band(probs, size):
    outside = 1 - sum(sorted(probs)[-size:])
    return sum(outside >= (1 - outside) * 10 ** (step / 2) for step in range(-8, 2))


def literal_levels(logits, labels, new, size):
    rows, misses = [0] * 11, [0] * 11
    for probs, label in zip(logits.double().softmax(1).tolist(), labels, strict=True):
        band = literal_band(probs, size)
        rows[band] += 1
        misses[band] += sum(other >= probs[label] for other in probs) > size
    bands = (literal_band(probs, size) for probs in new.double().softmax(1).tolist())
    return [(misses[band] + 1) / (rows[band] + 1) for band in bands]


@pytest.mark.parametrize("score", ["cross_entropy", "aps", "margin"])
@pytest.mark.parametrize("size", [1, 3])
def test_it_equals_the_literal_transcription(size, score):
    calibration = calibrate(X.double(), Y, max_size=size, score=score)
    sets, levels = calibration.predict_fixed_size(NEW[:300].double(), size, "banded_e")
    assert levels.tolist() == pytest.approx(literal_levels(X, Y, NEW[:300], size))
    assert torch.equal(sets, NEW[:300] >= NEW[:300].topk(size).values[:, -1:])


# Few distinct rows, so that bands are shared, and labels tie at the edge of the set.
ROWS = torch.tensor([[9.0, 0, -1], [2, 0, 0], [2, 2, 0], [0.3, 0.2, 0.1]])
positions = st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2)), min_size=2, max_size=2)


@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
@pytest.mark.parametrize("length", [1, 2])
@given(st.lists(positions, min_size=2, max_size=7))
def test_both_guarantees_hold_in_each_band_over_every_split(length, bag):
    kinds, labels = torch.tensor(bag)[:, :length].unbind(2)
    logits, found = ROWS[kinds].movedim(2, 1), []
    for new in range(len(bag)):
        old = torch.arange(len(bag)) != new
        outputs = (values.squeeze(-1) for values in (logits[old], labels[old]))
        calibration = calibrate(*outputs, max_size=1)
        sets, levels = calibration.predict_fixed_size(ROWS[kinds[new]], 1, "banded_e")
        found.append([(~sets[range(length), labels[new]]).tolist(), levels.tolist()])
    missed, levels = np.array(found).transpose(1, 0, 2)
    bands = np.array([literal_band(row, 1) for row in ROWS.softmax(1).tolist()])[kinds.numpy()]
    for within in (bands == band for band in np.unique(bands)):
        assert (missed / levels)[within].mean() <= 1 + 1e-6
        assert missed[within].mean() <= levels[within].mean() + 1e-6


def test_each_stratum_has_bands_of_its_own_and_by_class_the_worst_counts():
    strata = torch.arange(3000) % 2
    together = calibrate(X, Y, max_size=2, strata=strata)
    alone = calibrate(X[1::2], Y[1::2], max_size=2).predict_fixed_size(NEW, 2, "banded_e")[1]
    levels = together.predict_fixed_size(NEW, 2, "banded_e", strata=[1] * 4000)[1]
    assert torch.equal(levels, alone)
    by_class = calibrate(X, Y, max_size=2, class_conditional=True)
    own = (calibrate(X[k == Y], Y[k == Y], max_size=2) for k in range(8))
    worst = torch.stack([one.predict_fixed_size(NEW, 2, "banded_e")[1] for one in own]).amax(0)
    assert torch.equal(by_class.predict_fixed_size(NEW, 2, "banded_e")[1], worst)


@pytest.mark.parametrize("has_strata", [False, True])
def test_every_way_of_serving_gives_the_same_levels(has_strata):
    strata = {"strata": np.arange(4000) % 2} if has_strata else {}
    calibrate(X, Y, max_size=3, **{k: v[:3000] for k, v in strata.items()}).save("saved")
    calibration = Calibration.load("saved")
    sets, levels = (v.numpy() for v in calibration.predict_fixed_size(NEW, 3, "banded_e", **strata))
    calibration.thresholds(0.1, "p", fixed_size_method="banded_e").save("thresholds.json")
    light_sets, light = Thresholds.load("thresholds.json").predict_fixed_size(NEW, **strata)
    assert np.array_equal(light_sets, sets) and (light >= levels * (1 - 1e-6)).all()
    assert np.isclose(light, levels).mean() > 0.995
    served = ConformalModel(nn.Identity(), calibration, fixed_size_method="banded_e")
    served.to_onnx("model.onnx", NEW[:5])
    session = onnxruntime.InferenceSession("model.onnx")
    inputs = {session.get_inputs()[0].name: NEW.numpy(), **strata}
    onnx_sets, exported = session.run(["fixed_size_sets", "alpha_tilde"], inputs)
    assert np.array_equal(onnx_sets, sets) and np.isclose(exported, levels).mean() > 0.999


@pytest.mark.parametrize("method", ["e", "tight_e", "rank_e", "banded_e"])
def test_the_report_sets_each_methods_level_against_its_misses(method):
    options = {"calibration_loader_idx": 0, "dirpath": "out", "plot_every_n_epochs": 0}
    callback = EConformalCallback(method="p", fixed_size_method=method, **options)
    report = validate(callback, [loader(X, Y), loader(NEW, TRUTH)])
    sets, levels = callback.calibration.as_reported().predict_fixed_size(NEW)
    missed, levels = (~sets[range(4000), TRUTH]).double(), levels.clamp(max=1)
    for part in report.fixed_size.ranges:
        rows = (part.low < levels) & (levels <= part.high)
        literal = list(map(float, [rows.sum(), levels[rows].mean(), missed[rows].mean()]))
        assert [part.rows, part.alpha_tilde, part.miss_rate] == pytest.approx(literal, abs=1e-6)
    assert sum(part.rows for part in report.fixed_size.ranges) == 4000
    page = Path("out/report.html").read_text("utf-8")
    assert ("is not the chance of a miss" in page) == (method in ("e", "tight_e"))
    assert "observed miss rate" in report.details()
    assert Thresholds.load("out").rule.fixed_size.method == method == report.fixed_size.method


def test_predict_and_as_reported_follow_the_callbacks_choice():
    callback = EConformalCallback(method="p", fixed_size_method="banded_e")
    trainer, model = make_trainer(callback), Scaled()
    trainer.validate(model, loader(X, Y), verbose=False)
    (predicted,) = trainer.predict(model, loader(NEW[:64]))
    reported = callback.calibration.as_reported()
    levels = callback.calibration.predict_fixed_size(NEW[:64], 3, "banded_e")[1]
    assert torch.equal(predicted["alpha_tilde"], levels)
    assert torch.equal(ConformalModel(model, reported)(NEW[:64])["alpha_tilde"], levels)
    assert reported.thresholds().predict_fixed_size(NEW[:64])[1] == pytest.approx(levels.numpy())


@pytest.mark.parametrize("source", ["out", "out/calibration.safetensors"])
def test_apply_writes_the_fixed_size_sets_with_their_level(source, capsys):
    np.savez("outputs.npz", logits=X, labels=Y)
    np.savez("new.npz", logits=NEW[:50])
    flags = ["--max-size", "2", "--fixed-size-method", "banded_e"]
    assert main(["evaluate", "outputs.npz", "--out", "out", *flags]) == 0
    assert main(["apply", source, "new.npz", "--fixed-size"]) == 0
    assert "By banded_e, alpha~ is a miss rate" in capsys.readouterr().out
    table = np.genfromtxt("sets.csv", delimiter=",", names=True, dtype=None, encoding="utf-8")
    calibration = Calibration.load("out/calibration.safetensors")
    levels = calibration.predict_fixed_size(NEW[:50], 2, "banded_e")[1]
    assert table["alpha_tilde"] == pytest.approx(levels.numpy())
    assert table["fixed_set"].tolist() == [f"{a}|{b}" for a, b in NEW[:50].topk(2).indices.tolist()]


def test_apply_gives_each_real_column_its_level_and_refuses_a_folder_without_a_size(capsys):
    np.savez("outputs.npz", preds=X[:, :2], labels=X[:, :2] + X[:, 2:4] * torch.tensor([1, 2]))
    evaluate = ["evaluate", "outputs.npz", "--out", "out", "--task", "regression", "--method", "p"]
    assert main(evaluate) == 0 and main(["apply", "out", "outputs.npz", "--fixed-size"]) == 2
    assert "--max-size" in capsys.readouterr().err
    assert main([*evaluate, "--max-size", "12"]) == 0
    assert main(["apply", "out", "outputs.npz", "--fixed-size"]) == 0
    header, row = Path("sets.csv").read_text("utf-8").splitlines()[:2]
    assert header.endswith("fixed_upper_1,alpha_tilde_0,alpha_tilde_1")
    first, second = map(float, row.split(",")[-2:])
    assert first < 0.08 and second > 0.25


def test_the_flag_grid_reaches_the_report():
    np.savez("outputs.npz", logits=X, labels=Y)
    assert main(["evaluate", "outputs.npz", "--out", "out", "--grid", "0.1,0.2", "0.5"]) == 0
    assert Report.load("out").fixed_size.grid == [0.1, 0.2, 0.5]


def test_what_it_cannot_do_is_refused_by_name():
    old = Calibration.load(ROOT / "tests/fixtures/v4/report/calibration.safetensors")
    refused = {
        "Calibrate again": lambda: old.predict_fixed_size(X[:, :4], 3, "banded_e"),
        "max_size=3": lambda: calibrate(X, Y).thresholds(fixed_size_method="banded_e"),
        "regression": lambda: EConformalCallback(task="regression", fixed_size_method="banded_e"),
        "pass a `max_size`": lambda: EConformalCallback(
            max_size=None, fixed_size_method="banded_e"
        ),
        "`grid`": lambda: EConformalCallback(grid=[0.1], fixed_size_method="banded_e"),
        "fixed_size_method": lambda: EConformalCallback(fixed_size_method="p"),
    }
    for cause, call in refused.items():
        with pytest.raises(InputError, match=cause):
            call()
