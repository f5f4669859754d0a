"""Limits on the error of each class, and what a report may claim of accepting."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from scipy.stats import binom
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    Report,
    StateError,
    Thresholds,
    calibrate,
    check,
)
from lightning_econformal._scoring.acceptance import fixed_sequence
from lightning_econformal._scoring.acceptance.by_class import PredictedClassLimit
from lightning_econformal.cli import main
from lightning_econformal.metrics import Calibrator
from lightning_econformal.report._text.wording import accepted_sentence
from tests import reference
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(6000, 3, sharpness=5)
NEW, NEW_LABELS = synthetic(1000, 3, seed=1, sharpness=5)
each_kind = pytest.mark.parametrize("error_by", ["true_class", "predicted_class"])


def rare_positives(rows, seed=0):
    """One logit of a calibrated model, on rows of which about 3% are positive."""
    generator = torch.Generator().manual_seed(seed)
    logit = 2 * torch.randn(rows, generator=generator) - 5.2
    return logit, torch.bernoulli(logit.sigmoid(), generator=generator).long()


def said(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rounded", [False, True])
def test_by_true_class_equals_the_literal_transcription(seed, rounded):
    logits, labels = synthetic(300, 4, seed, sharpness=3)
    new = synthetic(200, 4, 9, sharpness=3)[0]
    probs, new = (one.double().softmax(1) for one in (logits, new))
    if rounded:  # ties, and probabilities of 0 and 1
        probs, new = ((64 * one).round() / 64 for one in (probs, new))
        for one in (probs, new):
            one[torch.arange(len(one)), one.argmax(1)] += 1 - one.sum(1)
    calibration = calibrate(probs, labels, inputs="probs", max_error=0.15, error_by="true_class")
    expected = reference.accepted_by_true_class(
        probs.tolist(), labels.tolist(), new.tolist(), 0.15, 0.9
    )
    accepted = calibration.accept(new)
    # Tied probabilities can round to other log odds, so those rows may go either way.
    own = probs[torch.arange(300), labels]
    is_clear = ~torch.isin(new, own).any(dim=1) if rounded else torch.ones_like(accepted)
    assert accepted[is_clear].tolist() == torch.tensor(expected)[is_clear].tolist()
    assert 0 < accepted.sum() < len(new)


def test_each_class_loses_as_many_calibration_rows_as_the_binomial_law_allows():
    logit, labels = rare_positives(6000)
    calibration = calibrate(logit, labels, max_error=0.1, error_by="true_class")
    lost = (calibration.accept(logit) & (logit < 0))[labels == 1]
    assert binom.cdf(lost.sum(), len(lost), 0.1) <= 0.1 < binom.cdf(lost.sum() + 1, len(lost), 0.1)


@pytest.mark.parametrize("seed", range(4))
def test_by_predicted_class_equals_the_literal_tests_within_each_class(seed):
    rng = np.random.default_rng(seed)
    confidences = rng.integers(40, size=1500).astype(float)
    wrong = rng.random(1500) < 0.3 * (1 - confidences / 40) ** 2
    rows = np.stack([confidences, wrong, rng.random(1500) < 0.1, rng.integers(2, size=1500)], 1)
    fitted = PredictedClassLimit(0.05, 0.9).fit(torch.from_numpy(rows), 2).thresholds[0]
    for label, threshold in enumerate(fitted):
        own = rows[rows[:, 3] == label]
        own = own[np.lexsort(own.T[::-1])[::-1]]
        pilot, tested = fixed_sequence._Rows.of(own[own[:, 2] == 1]), own[own[:, 2] == 0]
        start = fixed_sequence._first_threshold(
            pilot, len(tested), fixed_sequence._Limit(0.05, 0.9)
        )
        expected = reference.accepted_by_tests(tested[:, :2].tolist(), start, 0.05, 0.9)
        assert (tested[:, 0] > threshold).tolist() == expected


@each_kind
@pytest.mark.filterwarnings("ignore:Nothing is accepted")
def test_the_limit_of_the_rare_class_is_passed_no_more_often_than_allowed(error_by):
    logit, labels = rare_positives(400_000, seed=99)
    limit, draws, over, accepting = {"true_class": 0.1, "predicted_class": 0.5}[error_by], 40, 0, 0
    logit, labels = (column[(labels == 1) | (logit > 0)] for column in (logit, labels))
    for seed in range(draws):
        calibration = calibrate(*rare_positives(20_000, seed), max_error=limit, error_by=error_by)
        accepted = calibration.accept(logit)
        errors = (accepted & (logit < 0))[labels == 1]
        if error_by == "predicted_class":
            errors = labels[accepted & (logit > 0)] == 0
        accepting += bool(len(errors))
        over += bool(errors.float().mean() > limit)
    assert accepting > draws / 2 and over <= binom.ppf(0.999, draws, 0.1)


@each_kind
@pytest.mark.parametrize("inputs", ["logits", "probs"])
def test_every_entry_point_accepts_the_same_rows(error_by, inputs):
    old, new = (X, NEW) if inputs == "logits" else (X.softmax(1), NEW.softmax(1))
    options = {"max_error": 0.03, "error_by": error_by, "inputs": inputs}
    expected = calibrate(old, Y, **options).accept(new)
    assert 0.3 < expected.float().mean() < 1
    calibrator = Calibrator(**options)
    for batch in loader(old, Y, batch_size=777):
        calibrator.update(*batch)
    callback = EConformalCallback(calibration_loader_idx=0, dirpath="run", **options)
    trainer, model = make_trainer(callback), Scaled()
    trainer.validate(model, [loader(old, Y), loader(new, NEW_LABELS)], verbose=False)
    loaded = Calibration.load("run/calibration.safetensors")
    served = ConformalModel(nn.Identity(), loaded, check_weights=False)
    for accepted in (
        calibrator.calibration().accept(new),
        loaded.accept(new),
        torch.from_numpy(Thresholds.load("run").accept(new)),
        torch.cat([batch["accepted"] for batch in trainer.predict(model, loader(new))]),
        torch.export.export(served, (new,)).module()(new)["accepted"],
    ):
        assert torch.equal(accepted, expected)
    found, top = Report.load("run").accepted, new.argmax(1)
    for counts, classes in ((found.by_true_class, NEW_LABELS), (found.by_predicted_class, top)):
        assert counts.rows == classes.bincount().tolist()
        assert counts.accepted == classes[expected].bincount().tolist()
        assert (
            counts.wrong == classes[expected & (top != NEW_LABELS)].bincount(minlength=3).tolist()
        )
    assert "accepted as it" in Path("run/report.html").read_text("utf-8")
    assert not served(torch.full((1, 3), torch.nan))["accepted"]


def test_an_overall_limit_warns_of_a_lost_class_and_its_advice_works():
    np.savez("rare.npz", **dict(zip(("logits", "labels"), rare_positives(8000), strict=True)))
    command = ["evaluate", "rare.npz", "--max-error", "0.05", "--out"]
    assert main([*command, "all"]) == main([*command, "each", "--error-by", "true_class"]) == 0
    overall, each = Report.load("all"), Report.load("each")
    assert "far more often than 5%: '1' (" in said(overall)
    assert 'pass error_by="true_class"' in said(overall)
    assert "far more often" not in said(each)
    assert "at most 5% of each class's rows accepted as another class" in said(each)
    with pytest.raises(InputError, match="different error_by"):
        check(each, overall)


@each_kind
def test_the_release_check_tests_what_was_promised_for_each_class(error_by):
    report = validate(EConformalCallback(max_error=0.05, error_by=error_by), loader(X, Y))

    def verdict(report):
        return next(one for one in check(report).verdicts if one.check == "acceptance error")

    assert verdict(report).status == "pass"
    counts = report.accepted.by_true_class
    broken = replace(counts, wrong=[counts.accepted[0] // 5, *counts.wrong[1:]])
    accepted = replace(report.accepted, by_true_class=broken, by_predicted_class=broken)
    assert verdict(replace(report, accepted=accepted)).status == "FAIL"


def test_a_class_with_too_few_rows_is_named_with_the_rows_that_it_needs():
    logit, labels = rare_positives(500)
    with pytest.warns(EConformalWarning, match=r"except as class 1: .* at least 45 calibration"):
        accepted = calibrate(logit, labels, max_error=0.05, error_by="true_class").accept(logit)
    assert not accepted[logit < 0].any()
    with pytest.warns(EConformalWarning, match=r"accepted as class 1 .* about 50 calibration"):
        accepted = calibrate(logit, labels, max_error=0.05, error_by="predicted_class").accept(
            logit
        )
    assert accepted.any() and not accepted[logit > 0].any()


def test_bad_choices_are_refused():
    with pytest.raises(InputError, match="needs a limit"):
        calibrate(X, Y, error_by="true_class")
    with pytest.raises(InputError, match="error_by"):
        EConformalCallback(max_error=0.05, error_by="class")
    trainer = make_trainer(EConformalCallback(max_error=0.05))
    trainer.validate(Scaled(), loader(X, Y), verbose=False)
    trainer.save_checkpoint("all.ckpt")
    later = make_trainer(EConformalCallback(max_error=0.05, error_by="true_class"))
    with pytest.raises(StateError, match="error_by='true_class'"):
        later.predict(Scaled(), loader(NEW), ckpt_path="all.ckpt")


def test_the_promise_names_the_source_and_is_withdrawn_after_drift():
    np.savez("old.npz", logits=X, labels=Y)
    np.savez("new.npz", logits=NEW, labels=NEW_LABELS.roll(1))
    assert main(["evaluate", "old.npz", "--max-error", "0.05", "--out", "old"]) == 0
    flags = ["--calibration", "old/calibration.safetensors", "--out", "new"]
    assert main(["evaluate", "new.npz", *flags]) == 0
    assert "independent rows from the same source" in accepted_sentence(Report.load("old"))
    assert "not guaranteed, as the drift alarm fired" in accepted_sentence(Report.load("new"))


@pytest.mark.parametrize(
    ("monitor", "is_chosen"), [("val/conformal/set_size", True), (None, False)]
)
def test_nothing_is_guaranteed_for_this_calibration_if_its_rows_chose_the_weights(
    monitor, is_chosen
):
    callback = EConformalCallback(method="pac", max_error=0.05, plot_every_n_epochs=0)
    trainer = make_trainer(callback, ModelCheckpoint(monitor=monitor), enable_checkpointing=True)
    trainer.fit(Scaled(), loader(NEW, NEW_LABELS), loader(X, Y, batch_size=2000))
    trainer.test(dataloaders=loader(*synthetic(500, 3, 2, 5)), ckpt_path="best", verbose=False)
    assert (
        "only approximate, as the calibration" in accepted_sentence(callback.report)
    ) == is_chosen
    assert ("Approximate: if a new example" in said(callback.report)) == is_chosen


@pytest.mark.parametrize("rows", [150, 300, 500])
def test_too_few_rows_are_not_blamed_on_a_good_model_and_the_number_named_helps(rows):
    logits, labels = synthetic(20_000, 10, sharpness=8)
    with pytest.warns(EConformalWarning, match="would take about") as caught:
        calibrate(logits[:rows], labels[:rows], max_error=0.01)
    named = int(str(caught[0].message).split("about ")[1].split()[0].replace(",", ""))
    assert rows < named < 4000
    assert calibrate(logits[: 2 * named], labels[: 2 * named], max_error=0.01).accept(logits).any()
