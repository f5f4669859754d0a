"""Accepting top labels, with a limit on their error."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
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
    calibrate,
    check,
)
from lightning_econformal._scoring.acceptance import fixed_sequence
from lightning_econformal.cli import main
from lightning_econformal.gate import Rules
from lightning_econformal.metrics import Calibrator
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(4000, sharpness=6)
NEW, NEW_LABELS = synthetic(1000, seed=1, sharpness=6)


def draw(rng, rows, confidences, error_rates):
    """Rows of a population that has a few confidences, each with an error rate of its own."""
    kinds = rng.integers(len(confidences), size=rows)
    wrong = rng.random(rows) < error_rates[kinds]
    columns = np.stack([confidences[kinds], wrong, rng.random(rows) < 0.1], axis=1)
    return columns[np.lexsort(columns.T[::-1])[::-1]]


POPULATIONS = {
    "rising errors": np.linspace(0, 0.2, 200),
    "five tied values": np.array([0.01, 0.04, 0.102, 0.3, 0.5]),
    "always just over the limit": np.full(50, 0.0501),
    "over the limit now and then": np.tile([0.0] * 9 + [0.52], 8),
    "one tied value": np.array([0.0501]),
}


@pytest.mark.parametrize("name", POPULATIONS)
def test_the_limit_is_passed_no_more_often_than_the_confidence_allows(name):
    rates, rng, draws = POPULATIONS[name], np.random.default_rng(0), 2000
    confidences = -np.arange(len(rates), dtype=np.float64)
    over = accepting = 0
    for _ in range(draws):
        rows = draw(rng, 800, confidences, rates)
        accepted = confidences > fixed_sequence.thresholds(rows, [0.05], 0.9)[0]
        accepting += accepted.any()
        over += accepted.any() and rates[accepted].mean() > 0.05
    assert accepting and over <= binom.ppf(0.999, draws, 0.1)


@pytest.mark.parametrize("seed", range(8))
def test_the_threshold_is_that_of_the_tests_made_one_by_one(seed):
    rng = np.random.default_rng(seed)
    count = (7, 300)[seed % 2]
    rows = draw(rng, 900, -np.arange(float(count)), np.linspace(0, 0.5, count) ** 2)
    values, wrong = rows[rows[:, 2] == 0, :2].T
    pilot, limit = fixed_sequence._Rows.of(rows[rows[:, 2] == 1]), fixed_sequence._Limit(0.05, 0.9)
    start = fixed_sequence._first_threshold(pilot, len(values), limit)
    expected = np.zeros(len(values), bool)
    for candidate in [start, *(value - 0.5 for value in values if value <= start)]:
        passing = values > candidate
        if binom.cdf(wrong[passing].sum(), passing.sum(), 0.05) > 0.1:
            break
        expected = passing
    assert expected.any()
    assert np.array_equal(values > fixed_sequence.thresholds(rows, [0.05], 0.9)[0], expected)


def test_rows_whose_probabilities_all_round_to_one_are_still_told_apart():
    sure = calibrate(100 * X, Y, max_error=0.05).accept(100 * NEW)
    assert (100 * NEW[~sure]).softmax(1).amax(1).eq(1).float().mean() > 0.3
    assert sure.float().mean() > 0.6
    assert (NEW[sure].argmax(1) != NEW_LABELS[sure]).float().mean() < 0.06


def test_probabilities_one_logit_and_ignored_rows_accept_the_same():
    expected = calibrate(X, Y, max_error=0.05).accept(NEW)
    by_probs = calibrate(X.double().softmax(1), Y, "lac", "probs", max_error=0.05)
    assert torch.equal(by_probs.accept(NEW.double().softmax(1)), expected)
    padded = torch.cat([X, 9 * X]), torch.cat([Y, torch.full_like(Y, -1)])
    assert torch.equal(calibrate(*padded, ignore_index=-1, max_error=0.05).accept(NEW), expected)
    pair, labels = synthetic(2000, 2, sharpness=3)
    logit = pair[:, 1] - pair[:, 0]
    by_one = calibrate(logit, labels, max_error=0.05).accept(logit)
    assert torch.equal(by_one, calibrate(pair, labels, max_error=0.05).accept(pair))
    assert 0.5 < by_one.float().mean() < 1


def test_every_entry_point_accepts_the_same_rows():
    expected = calibrate(X, Y, max_error=0.05).accept(NEW)
    calibrator = Calibrator(max_error=0.05)
    for batch in loader(X, Y, batch_size=77):
        calibrator.update(*batch)
    callback = EConformalCallback(max_error=0.05, calibration_loader_idx=0, dirpath="run")
    trainer, model = make_trainer(callback), Scaled()
    logged = trainer.validate(model, [loader(X, Y), loader(NEW, NEW_LABELS)], verbose=False)[0]
    trainer.save_checkpoint("model.ckpt")
    predicted = trainer.predict(model, loader(NEW))
    served = ConformalModel(model.net, Calibration.from_checkpoint("model.ckpt"))
    for accepted in (
        calibrator.calibration().accept(NEW),
        Calibration.load("run/calibration.safetensors").accept(NEW),
        torch.cat([batch["accepted"] for batch in predicted]),
        load_file("run/predictions.safetensors")["accepted"],
        torch.export.export(served, (NEW,)).module()(NEW)["accepted"],
    ):
        assert torch.equal(accepted, expected)
    wrong = NEW.argmax(1) != NEW_LABELS
    assert logged["val/conformal/accepted"] == pytest.approx(expected.float().mean())
    assert logged["val/conformal/accepted_error"] == pytest.approx(wrong[expected].float().mean())
    np.savez("new.npz", logits=NEW, labels=NEW_LABELS)
    flags = ["--calibration", "run/calibration.safetensors", "--out", "new"]
    assert main(["evaluate", "new.npz", *flags]) == 0
    assert Report.load("new").accepted == callback.report.accepted
    assert main(["evaluate", "new.npz", *flags, "--max-error", "0.01"]) == 2


def test_evaluate_and_the_callback_agree_and_say_it_in_one_sentence(capsys):
    np.savez("outputs.npz", logits=X, labels=Y)
    flags = ["--max-error", "0.05", "--confidence", "0.95", "--out", "out"]
    assert main(["evaluate", "outputs.npz", *flags]) == 0
    accepted = validate(EConformalCallback(max_error=0.05, confidence=0.95), loader(X, Y)).accepted
    assert Report.load("out").accepted == accepted
    assert (
        f"You can accept {accepted.share:.1%} of the predictions unchecked (observed), with at "
        "most 5% of them wrong, at 95% confidence"
    ) in " ".join(capsys.readouterr().out.split())
    assert accepted.shares[accepted.limits.index(0.05)] == accepted.share < accepted.shares[-1]
    assert "each limit on the error accepts" in Path("out/report.html").read_text("utf-8")


def test_a_bad_row_is_never_accepted():
    calibration = calibrate(X, Y, max_error=0.3)
    rows = torch.cat([NEW[:2], torch.full((1, 6), math.nan), torch.full((1, 6), math.inf)])
    assert ConformalModel(nn.Identity(), calibration)(rows)["accepted"].tolist() == [1, 1, 0, 0]
    with pytest.raises(InputError, match="NaN"):
        calibration.accept(rows)


def test_too_few_rows_accept_nothing_and_the_number_that_it_names_is_enough():
    labels = X.argmax(1)
    with pytest.warns(EConformalWarning, match="about 256 calibration rows or more, but n = 100"):
        assert not calibrate(X[:100], labels[:100], max_error=0.01).accept(NEW).any()
    assert calibrate(X[:280], labels[:280], max_error=0.01).accept(NEW).all()
    with pytest.warns(EConformalWarning, match="most confident calibration rows were wrong"):
        report = validate(EConformalCallback(max_error=0.01), loader(X, Y.roll(1)))
    assert report.accepted.share == 0 and "No predictions can be accepted" in str(report)


def test_an_untrained_model_gets_a_note_and_no_warning_in_fit():
    callback = EConformalCallback(max_error=0.01)
    make_trainer(callback).fit(Scaled(), loader(), loader(X, Y.roll(1)))
    assert callback.report.notes[0].startswith("Nothing is accepted")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"max_error": bad}, r"`max_error` to be a number in \(0, 1\)") for bad in (0, 1, 2, -1)),
        ({"confidence": 90}, "`confidence`"),
        ({"task": "regression"}, "one true label, which task='regression'"),
        ({"task": "multilabel"}, "one true label, which task='multilabel'"),
        ({"target_type": "votes"}, "one true label, which target_type='votes'"),
        ({"unit": "group", "groups": Y}, "independent rows"),
        ({"unit": "position"}, "independent rows"),
    ],
)
def test_what_the_proof_does_not_cover_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(X, Y, **{"max_error": 0.05} | options)


def test_sequences_and_calibrations_without_the_limit_are_refused():
    tokens = X.view(1000, 4, 6).movedim(-1, 1), Y.view(1000, 4)
    with pytest.raises(InputError, match="positions of one sequence"):
        validate(EConformalCallback(max_error=0.05), loader(*tokens))
    with pytest.raises(InputError, match="positions of one sequence"):
        calibrate(X, Y, max_error=0.05).accept(tokens[0], validate_args=False)
    with pytest.raises(StateError, match="without `max_error`"):
        calibrate(X, Y).accept(NEW)
    trainer = make_trainer(EConformalCallback())
    trainer.validate(Scaled(), loader(X, Y), verbose=False)
    trainer.save_checkpoint("plain.ckpt")
    with pytest.raises(StateError, match=r"cannot accept at max_error=0\.05"):
        later = make_trainer(EConformalCallback(max_error=0.05))
        later.predict(Scaled(), loader(NEW), ckpt_path="plain.ckpt")


def test_the_gate_compares_the_share_accepted():
    def report(logits, **options):
        return validate(EConformalCallback(**{"max_error": 0.05} | options), loader(logits, Y))

    def verdict(*reports, **rules):
        result = check(*reports, rules=Rules(**rules))
        return {one.check: one.status for one in result.verdicts if "accepted" in one.check}

    good, noisy = report(X), report(X + 2 * torch.randn_like(X))
    assert verdict(report(X, seed=1), good) == {"accepted": "pass"}
    assert verdict(noisy, good) == {"accepted": "FAIL"}
    assert verdict(good, min_accepted=0.5) == {"accepted limit": "pass"}
    assert verdict(good, min_accepted=0.95) == {"accepted limit": "FAIL"}
    with pytest.raises(InputError, match="different max_error"):
        check(report(X, max_error=0.1), good)


def test_without_a_limit_the_report_says_that_single_labels_have_no_guarantee():
    report = validate(EConformalCallback(method="p", alpha=0.02), loader(X, Y))
    missed = 1 - report.coverage_by_size[1]
    assert f"no guarantee of its own, and {missed:.1%}" in " ".join(str(report).split())
