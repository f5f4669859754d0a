"""What a calibration may claim follows it to every place where it is shown or served."""

import json
import re
import warnings
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import safetensors
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.utils.data import ConcatDataset, DataLoader, Subset, TensorDataset, WeightedRandomSampler

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    Report,
    Thresholds,
    check,
)
from lightning_econformal.cli import main
from tests.cases import Replay
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(2000, sharpness=4)
PROMISES = (
    r">= ?90%|Guaranteed: if a|guaranteed (at most|to reach|for independent)|pac holds"
    r"|keeps its guarantee|hold\? Yes"
)


class Monitored(Scaled):
    def on_validation_epoch_end(self):
        self.log("loss", 1.0)


def flat(text):
    return " ".join(str(text).split())


def header_of(path):
    with safetensors.safe_open(path, "pt") as file:
        return json.loads(file.metadata()["lightning_econformal"])


@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
@pytest.mark.parametrize(
    ("standing", "reason", "words"),
    [
        ("void", "training_rows", "trained on the calibration rows"),
        ("approximate", "chose_weights", "may also have chosen the weights"),
    ],
)
def test_a_claim_reaches_every_place_where_it_is_shown_or_served(standing, reason, words, capsys):
    options = {"method": "pac", "max_error": 0.2, "plot_every_n_epochs": 0}
    conformal, model = EConformalCallback(dirpath="out", **options), Monitored()
    saver = ModelCheckpoint("saved", monitor="loss")
    trainer = make_trainer(conformal, saver, enable_checkpointing=True)
    rows, fresh = loader(X, Y), loader(*synthetic(2000, seed=1, sharpness=4))
    trainer.fit(model, rows if standing == "void" else loader(), rows)
    reports = [conformal.report, Report.load("out"), Report.load("out/best")]
    trainer.test(model, fresh, verbose=False)
    trainer.predict(model, fresh)
    reports += [conformal.report, Report.load("out")]
    for run, data in (("test", fresh), ("validate", loader(X.clone(), Y))):  # as in a new process
        later = make_trainer(other := EConformalCallback(**options))
        getattr(later, run)(Monitored(), data, ckpt_path=saver.best_model_path, verbose=False)
        reports.append(other.report)
    np.savez("new.npz", logits=X.numpy(), labels=Y.numpy())
    main(["evaluate", "new.npz", "--calibration", "out/calibration.safetensors", "--out", "new"])
    reports.append(Report.load("new"))

    calibrations = [
        conformal.calibration,
        Calibration.load("out/best/calibration.safetensors"),
        Calibration.from_checkpoint(saver.best_model_path),
    ]
    served = [Thresholds.load(one) for one in ("out", "out/best", "new")]
    served.append(calibrations[0].as_reported().thresholds())
    module = ConformalModel(model.net, calibrations[2].as_reported())
    for holder in (*reports, *calibrations, *served, module):
        assert (holder.claim.standing, holder.claim.reasons) == (standing, [reason])
    for holder in (*calibrations, *served):
        assert f"{standing}, as" in repr(holder) and words in repr(holder)

    guarantees = [one.guarantee for one in reports] + [one.guarantee() for one in calibrations]
    guarantees.append(json.loads(Path("out/thresholds.json").read_text())["guarantee"])
    assert set(guarantees) == {0 if standing == "void" else 0.9}
    for report in reports:
        for text in (report, report.details(), report._repr_html_().replace("&gt;", ">")):
            assert not re.search(PROMISES, flat(text))
        result = check(report)
        assert result.exit_code == (standing == "void")
        assert all(words in text for text in (str(result), result.markdown(), result.junit()))

    module.to_onnx("model.onnx", X[:4])
    metadata = onnxruntime.InferenceSession("model.onnx").get_modelmeta().custom_metadata_map
    assert json.loads(metadata["claim"])["standing"] == standing
    assert json.loads(metadata["weights_id"]) == served[1].weights_id is not None
    assert json.loads(metadata["checkpoint"]) == served[1].checkpoint == saver.best_model_path
    assert header_of("out/predictions.safetensors")["claim"]["standing"] == standing
    for source, flags in (("out/best", []), ("out/best", ["--alpha", "0.2"])):
        capsys.readouterr()
        assert main(["apply", source, "new.npz", *flags]) == 0
        assert words in capsys.readouterr().out


def test_an_exact_report_makes_the_promises_that_the_others_must_not():
    report = validate(EConformalCallback(method="pac", max_error=0.2), loader(X, Y))
    text = flat(report) + flat(report.details()) + report._repr_html_()
    assert len(set(re.findall(f"({PROMISES})", text))) == 8
    assert check(report).caveat == ""


def test_serving_a_void_calibration_warns():
    conformal, model, rows = EConformalCallback(dirpath="out"), Scaled(), loader(X, Y)
    trainer = make_trainer(conformal)
    with pytest.warns(EConformalWarning, match="training data too"):
        trainer.fit(model, rows, rows)

    def loaded():
        return Calibration.load("out/calibration.safetensors")

    for serve in (
        lambda: Thresholds.load("out"),
        lambda: loaded().predict(X),
        lambda: loaded().thresholds(),
        lambda: ConformalModel(model, loaded()),
        lambda: trainer.predict(model, rows),
    ):
        with pytest.warns(EConformalWarning, match="Nothing is guaranteed"):
            serve()


def test_files_of_version_4_keep_the_caveat_that_lay_beside_their_calibration():
    released = Path(__file__).parents[1] / "fixtures" / "v4"
    note = "9 of the 9 rows of the validation loader are in the training data too."
    checkpoint = torch.load(released / "model.ckpt", weights_only=True)
    for state in checkpoint["callbacks"].values():
        state["caveat"] = note
    torch.save(checkpoint, "model.ckpt")
    assert Calibration.from_checkpoint("model.ckpt").claim.reasons == ["training_rows"]
    stored = json.loads((released / "report" / "report.json").read_text())
    Path("report.json").write_text(json.dumps(stored | {"notes": [note]}))
    assert check("report.json").exit_code == 1
    assert Thresholds.load(released / "report").claim.standing == "guaranteed"


def said_of(rows, callback=None, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EConformalWarning)
        report = validate(callback or EConformalCallback(method="p"), rows, **options)
    return report, " ".join(str(w.message) for w in caught if w.category is EConformalWarning)


@pytest.mark.parametrize("batches", [2, 12])
def test_a_validation_that_is_cut_short_is_void_only_on_sorted_rows(batches):
    order = Y.argsort(stable=True)
    report, said = said_of(loader(X[order], Y[order]), limit_val_batches=batches)
    assert "limit_val_batches" in said and report.claim.is_void
    assert "Validate on all the rows" in flat(report)
    for rows, options in (
        (loader(X, Y), {"limit_val_batches": batches}),
        (loader(X[order], Y[order], shuffle=True), {"limit_val_batches": batches}),
        (loader(X[order], Y[order]), {}),
    ):
        assert "sorted_rows" not in said_of(rows, **options)[0].claim.reasons


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (loader(X, Y, sampler=WeightedRandomSampler(Y + 1.0, 2000)), "WeightedRandomSampler"),
        (loader(X, Y, sampler=WeightedRandomSampler(Y + 1.0, 500, False)), "WeightedRandomSampler"),
        (loader(X, Y, sampler=[*range(2000), *range(50)]), "repeats 50"),
        (DataLoader(Subset(TensorDataset(X, Y), [*range(300)] * 2), 64), "repeats 300"),
        (DataLoader(ConcatDataset([TensorDataset(X, Y)] * 2), 64), "repeats 2,000"),
    ],
)
def test_reweighted_or_repeated_rows_are_named(rows, cause):
    report, said = said_of(rows)
    assert cause in said and report.claim.reasons == ["resampled_rows"]


@pytest.mark.parametrize(
    ("ids", "are_merged"),
    [
        (torch.arange(2000) % 64 // 4, True),
        (torch.arange(2000) // 4, False),
        (torch.arange(2000) % 40, False),
    ],
)
def test_group_ids_that_start_again_in_each_batch_are_noticed(ids, are_merged):
    callback = EConformalCallback(0.3, method="p", unit="group", groups=2)
    _, said = said_of(loader(X, Y, ids), callback)
    assert ("start again in every batch" in said) == are_merged
    assert (callback.calibration.claim.reasons == ["merged_groups"]) == are_merged


@pytest.mark.parametrize(
    ("task", "outputs", "target"),
    [("classification", 0 * X - 1, Y), ("regression", X[:12, 0], X[:12, 1])],
)
def test_sets_that_leave_nothing_out_are_not_recommended(task, outputs, target):
    callback = EConformalCallback(method="p", task=task)
    report, _ = said_of(loader(outputs, target), callback, model=Replay())
    assert "leave nothing out" in flat(report) and "as_reported" not in flat(report)


@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
def test_what_is_promised_of_uneven_labels_is_what_the_proof_weighs():
    """One row in ten has all the hard labels, so a group's share of labels is far under 90%."""
    labels = torch.zeros(2000, 20)
    labels[:, 0], labels[9::10] = 1, 1
    logits = X[:, :1] / 99 + torch.linspace(-6, -5, 20)
    logits[:, 0] += 10
    callback = EConformalCallback(0.15, method="p", task="multilabel", unit="group", groups=2)
    report = validate(callback, loader(logits, labels, torch.arange(2000) // 10), Replay())
    held = callback.calibration.predict(logits, 0.15, "p") * labels
    assert held.sum() / labels.sum() < 0.5 < 0.84 < (held.sum(1) / labels.sum(1)).mean()
    assert "the mean recall of its rows that have a label is at least 85%" in flat(report)

    votes = torch.stack([Y, Y.roll(1)], 1)
    by_class = EConformalCallback(method="p", target_type="votes", class_conditional=True)
    report = validate(by_class, loader(X, votes), Replay())
    assert "given that any annotator chose it, however few" in flat(report)
