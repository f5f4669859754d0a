"""Method "pac": the one calibration that is deployed covers 1 − α, with a stated confidence."""

from fractions import Fraction
from math import comb
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import beta, binom
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    Report,
    Thresholds,
    calibrate,
    check,
)
from lightning_econformal import functional as F
from lightning_econformal.cli import main
from lightning_econformal.metrics import Calibrator
from tests import reference
from tests.cases import CASES, Replay, make_data
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate

X, Y = synthetic(2000)
NEW = synthetic(300, seed=1)[0]
scores = st.integers(0, 12).map(float)
alphas, confidences = st.sampled_from([0.1, 0.23, 0.4]), st.sampled_from([0.6, 0.9, 0.97])
CANDIDATES = torch.arange(0, 13.5, 0.5)


def holds(calibration, alpha):
    """Which candidate values lie in the interval around a prediction of 0."""
    shape = (1, 1, 1) if calibration.rules.sequential else (1,)
    high = calibration.predict(torch.zeros(shape), alpha, "pac").flatten()[1]
    return (high >= CANDIDATES).tolist()


@pytest.mark.filterwarnings("ignore:Every")
@given(st.lists(scores, min_size=1, max_size=60), alphas, confidences)
def test_single_labels_equal_the_literal_transcription(values, alpha, confidence):
    options = {"task": "regression", "confidence": confidence}
    calibration = calibrate(torch.zeros(len(values)), values, **options)
    limit = reference.pac_threshold([[value] for value in values], alpha, confidence)
    assert holds(calibration, alpha) == [s <= limit for s in CANDIDATES.tolist()]
    summary = F.summarize(torch.tensor(values))
    assert F.threshold(summary, alpha, "pac", confidence=confidence).item() == limit


@pytest.mark.filterwarnings("ignore:Every", "ignore:The variables")
@given(
    st.lists(st.lists(scores, min_size=3, max_size=3), min_size=1, max_size=50), alphas, confidences
)
def test_many_labels_equal_the_literal_transcription(examples, alpha, confidence):
    target = torch.tensor(examples).unsqueeze(1)
    calibration = calibrate(0 * target, target, task="regression", confidence=confidence)
    limit = reference.pac_threshold(examples, alpha, confidence, many_labels=True)
    assert holds(calibration, alpha) == [s <= limit for s in CANDIDATES.tolist()]


@pytest.mark.parametrize("n", [22, 23, 57, 200, 2000, 100_000])
@pytest.mark.parametrize(("alpha", "confidence"), [(0.1, 0.9), (0.25, 0.99)])
def test_the_chance_of_falling_short_is_as_large_as_the_binomial_law_allows(n, alpha, confidence):
    """The k-th smallest of n uniform scores covers a share that is Beta(k, n + 1 − k)."""
    summary = F.summarize(torch.arange(1.0, n + 1))
    rank = F.threshold(summary, alpha, "pac", confidence=confidence).item()
    short = [beta.cdf(1 - alpha, k, n + 1 - k) for k in (rank, rank - 1)]
    assert short[0] <= 1 - confidence < short[1]


@pytest.mark.parametrize("tiny", [1, 2, 4])
def test_examples_with_many_labels_fall_short_no_more_often_than_allowed(tiny):
    """A bad example has `tiny` of its four scores high, which makes the miss rate just over α.

    The sets fall short if they leave the high score out. The law of the bad examples is binomial.
    """
    n, alpha = 60, Fraction(1, 5)
    chance_of_bad = (alpha + Fraction(1, 10**6)) * 4 / tiny
    short = Fraction(0)
    for bad in range(n + 1):
        target = torch.zeros(n, 1, 4)
        target[:bad, :, :tiny] = 1
        state = calibrate(0 * target, target, task="regression").rules
        if state.thresholds(((0.2, 0),), "pac", target.device) < 1:
            short += comb(n, bad) * chance_of_bad**bad * (1 - chance_of_bad) ** (n - bad)
    assert short <= Fraction(1, 10)
    assert short > 0


def test_each_class_and_stratum_has_its_own_count():
    strata = torch.arange(len(Y)) % 2
    calibration = calibrate(X, Y, class_conditional=True, strata=strata)
    sets = calibration.predict(X, 0.1, "pac", strata=strata)
    missed = ~sets[torch.arange(len(Y)), Y]
    for stratum in range(2):
        for label in range(6):
            own = missed[(strata == stratum) & (label == Y)]
            assert (
                binom.cdf(own.sum(), len(own), 0.1) <= 0.1 < binom.cdf(own.sum() + 1, len(own), 0.1)
            )


def test_sequences_that_happen_to_have_one_label_each_are_still_taken_for_many():
    single = calibrate(X, Y).predict(NEW, 0.1, "pac")
    as_sequences = calibrate(X.unsqueeze(2), Y.unsqueeze(1)).predict(NEW.unsqueeze(2), 0.1, "pac")
    assert as_sequences.sum() > single.sum()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "case", [case for case in CASES if case not in ("positions", "grid", "scale")]
)
def test_every_kind_of_data_gets_a_report_whose_sets_hold_the_classical_ones(case):
    kind, options = CASES[case]
    rows = [loader(*make_data(kind))] * (1 + ("calibration_loader_idx" in options))
    report = validate(EConformalCallback(**options | {"method": "pac"}), rows, Replay())
    assert report.confidence == 0.9 and report.guarantee == 0.9
    assert report.coverage >= report.method("p").coverage
    assert report.set_size > report.method("p").set_size
    assert "for this very calibration, at 90% confidence" in " ".join(str(report).split())


def test_every_entry_point_gives_the_same_sets_at_the_same_confidence():
    expected = calibrate(X, Y, confidence=0.99).predict(NEW, 0.1, "pac")
    assert expected.sum() > calibrate(X, Y).predict(NEW, 0.1, "pac").sum()
    calibrator = Calibrator(confidence=0.99)
    calibrator.update(X, Y)
    options = {"method": "pac", "calibration_loader_idx": 0}
    trainer, model = (
        make_trainer(EConformalCallback(confidence=0.99, dirpath="run", **options)),
        Scaled(),
    )
    trainer.validate(model, [loader(X, Y), loader()], verbose=False)
    served = ConformalModel(
        model.net, Calibration.load("run/calibration.safetensors").as_reported()
    )
    earlier = make_trainer(EConformalCallback(calibration_loader_idx=0))
    earlier.validate(model, [loader(X, Y), loader()], verbose=False)
    earlier.save_checkpoint("default.ckpt")
    later = make_trainer(EConformalCallback(confidence=0.99, **options))
    for sets in (
        calibrator.calibration().predict(NEW, 0.1, "pac"),
        torch.from_numpy(Thresholds.load("run").predict(NEW)),
        torch.export.export(served, (NEW,)).module()(NEW)["sets"],
        torch.cat([one["sets"] for one in trainer.predict(model, loader(NEW))]),
        torch.cat(
            [one["sets"] for one in later.predict(model, loader(NEW), ckpt_path="default.ckpt")]
        ),
    ):
        assert torch.equal(sets, expected)
    assert Thresholds.load("run").rule.pac_confidence == 0.99
    assert "pac (this calibration)" in Path("run/report.html").read_text("utf-8")


def test_evaluate_takes_the_calibrations_confidence_unless_it_is_given_another():
    np.savez("outputs.npz", logits=X, labels=Y)
    command = ["evaluate", "outputs.npz", "--method", "pac", "--out"]
    earlier = ["--calibration", "first/calibration.safetensors"]
    assert main([*command, "first", "--confidence", "0.99"]) == 0
    assert main([*command, "same", *earlier]) == 0
    assert main([*command, "lower", *earlier, "--confidence", "0.6"]) == 0
    same, lower = Report.load("same"), Report.load("lower")
    assert (same.confidence, lower.confidence) == (0.99, 0.6)
    assert lower.set_size < same.set_size
    with pytest.raises(InputError, match="different confidence"):
        check(lower, same)


def test_the_release_check_passes_a_new_split_and_fails_a_worse_model():
    logits, labels = synthetic(8000)

    def report(logits, **options):
        return validate(EConformalCallback(method="pac", **options), loader(logits, labels))

    noise = torch.randn(logits.shape, generator=torch.Generator().manual_seed(1))
    assert check(report(logits, seed=1), report(logits)).passed
    failed = check(report(logits + 2 * noise), report(logits))
    assert "set size" in [one.check for one in failed.verdicts if one.status == "FAIL"]


def test_too_few_rows_get_full_sets_and_the_number_that_is_named_is_enough():
    with pytest.warns(EConformalWarning, match="at least 22 calibration rows by method 'pac'"):
        assert calibrate(X[:21], Y[:21]).predict(NEW, 0.1, "pac").all()
    assert not calibrate(X[:22], Y[:22]).predict(NEW, 0.1, "pac").all()
    with pytest.warns(EConformalWarning, match="6 of 6 classes have fewer than the 22"):
        validate(EConformalCallback(method="pac", class_conditional=True), loader(X[:150], Y[:150]))


def test_what_the_proof_does_not_cover_is_refused_by_name():
    by_position = calibrate(X.view(500, 4, 6).movedim(-1, 1), Y.view(500, 4), unit="position")
    for call in (
        lambda: EConformalCallback(method="pac", unit="position"),
        lambda: by_position.predict(NEW, 0.1, "pac"),
        lambda: ConformalModel(nn.Identity(), by_position, method="pac"),
    ):
        with pytest.raises(InputError, match=r"method='pac'.*unit='position'"):
            call()
    with pytest.raises(InputError, match="method='pac' has no guarantee at a level chosen"):
        calibrate(X, Y).predict_fixed_size(NEW, 2, "pac")
