"""What is served is what was reported, or the user is told."""

import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    Report,
    StateError,
    calibrate,
    check,
)
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

NEW, TRUTH = synthetic(1000, seed=2)


def test_a_model_gives_the_same_sets_from_fit_through_the_gate_to_export():
    options = {"alpha": 0.05, "method": "tight_e", "max_size": 2, "class_names": list("abcdef")}
    conformal = EConformalCallback(**options, dirpath="candidate", plot_every_n_epochs=0)
    saver, model = ModelCheckpoint("saved"), Scaled()
    trainer = make_trainer(conformal, saver, enable_checkpointing=True)
    trainer.fit(model, loader(), loader(*synthetic(1000, seed=1)))
    trainer.test(model, loader(NEW, TRUTH), verbose=False)
    predicted = trainer.predict(model, loader(NEW, batch_size=1000))[0]
    report = Report.load("candidate")
    assert check("candidate", baseline="candidate")

    for calibration in (
        Calibration.load("candidate/calibration.safetensors"),
        Calibration.from_checkpoint(saver.best_model_path),
    ):
        assert calibration.class_names == list("abcdef")
        program = torch.export.export(ConformalModel(model.net, calibration.as_reported()), (NEW,))
        served = program.module()(NEW)
        assert torch.equal(served["sets"], predicted["sets"])
        assert torch.equal(served["sets"], calibration.as_reported().predict(model(NEW)))
        assert served["sets"].sum(1).double().mean() == pytest.approx(report.set_size)
        assert served["sets"].gather(1, TRUTH[:, None]).double().mean() == pytest.approx(
            report.coverage
        )
        top, _ = calibration.as_reported().predict_fixed_size(model(NEW))
        assert torch.equal(top, predicted["fixed_size_sets"])
        assert torch.equal(top, served["fixed_size_sets"])


def test_an_omitted_argument_keeps_its_default_and_warns_once_if_the_report_differs():
    validate(conformal := EConformalCallback(0.05, method="p"))
    calibration = conformal.calibration
    with pytest.warns(EConformalWarning, match=r"default alpha=0.1, method='e'.*method='p'"):
        sets = calibration.predict(NEW)
    assert torch.equal(sets, calibration.predict(NEW))
    assert torch.equal(sets, calibration.predict(NEW, 0.1, "e"))
    with pytest.warns(EConformalWarning, match="default method='e', but"):
        ConformalModel(Scaled(), calibration, alpha=0.2)
    assert torch.equal(
        calibration.as_reported().predict(NEW, 0.3), calibration.predict(NEW, 0.3, "p")
    )


def test_a_calibration_with_no_report_says_so():
    with pytest.raises(StateError, match="holds no report's choices"):
        calibrate(NEW, TRUTH).as_reported()


class Logs(Scaled):
    key = "val_loss"

    def validation_step(self, batch, batch_idx):
        self.log(self.key, torch.nn.functional.cross_entropy(self(batch[0]), batch[1]))


def is_noted(report):
    has_note = any("chose the checkpoint" in note for note in report.notes)
    assert ("Guaranteed only if the calibration rows did not" in str(report)) == has_note
    return has_note


@pytest.mark.parametrize(
    ("key", "noted"), [("val_constraint", True), ("val/train_gap", True), ("train/loss", False)]
)
def test_the_note_on_rows_that_chose_the_weights_lasts_until_the_rows_are_fresh(key, noted):
    model, saver, conformal = Logs(), ModelCheckpoint("saved", monitor=key), EConformalCallback()
    model.key = key
    trainer = make_trainer(conformal, saver, max_epochs=2, enable_checkpointing=True)
    trainer.fit(model, loader(), loader())
    assert is_noted(conformal.report) == noted
    trainer.validate(model, loader(shuffle=True), ckpt_path="best", verbose=False)
    assert is_noted(conformal.report) == noted
    later = EConformalCallback(seed=1)
    make_trainer(later).validate(model, loader(), saver.best_model_path, verbose=False)
    assert is_noted(later.report) == noted
    trainer.validate(model, loader(NEW, TRUTH), ckpt_path="best", verbose=False)
    assert not is_noted(conformal.report)
