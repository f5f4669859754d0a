"""`Thresholds` gives the calibration's sets, never smaller, and checks its input alike."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_econformal import (
    Calibration,
    EConformalWarning,
    InputError,
    StateError,
    Thresholds,
    calibrate,
)
from lightning_econformal import functional as F
from lightning_econformal.serving._thresholds.rule import write_rule
from tests.conftest import ROOT
from tests.serving.serving_cases import KINDS, LABELS, LOGITS, SCORES, case

NAMES = ["=cat", "dog", "é", *"defghijkl"]


def saved(calibration, *args, **kwargs):
    calibration.thresholds(*args, **kwargs).save("thresholds.json")
    return Thresholds.load("thresholds.json")


def share_that_differs(found, wanted):
    """Return the share of rows whose sets differ. No set may be smaller than wanted."""
    wanted = wanted.numpy()
    assert found.shape == wanted.shape and found.dtype == wanted.dtype
    if wanted.dtype != bool:
        assert np.array_equal(found, wanted)
        return 0
    assert not (wanted & ~found).any()
    return (found != wanted).any(axis=1).mean()


@pytest.mark.parametrize("method", ["e", "tight_e", "rank_e", "p"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:The model's top probabilities")
def test_sets_are_the_calibrations(kind, method):
    calibration, outputs, ids = served = case(kind)
    keep_top = method == "p" and calibration.num_classes > 0
    thresholds = saved(calibration, 0.1, method, max_size=served.max_size, keep_top=keep_top)
    wanted = calibration.predict(outputs, 0.1, method, keep_top=keep_top, **ids)
    assert share_that_differs(thresholds.predict(outputs.numpy(), **ids), wanted) < 0.003
    if calibration.max_error is not None:
        accepted, wanted = thresholds.accept(outputs, **ids), calibration.accept(outputs, **ids)
        assert wanted.any() and not (accepted & ~wanted.numpy()).any()
        assert (accepted == wanted.numpy()).mean() > 0.999
    fixed_method = calibration.rules.settings.task_rules.fixed_size_method(method)
    if served.max_size is None or (
        fixed_method == "tight_e" and not calibration.rules.tight.max_size
    ):
        with pytest.raises(InputError, match=r"no width to fix|no fixed-size sets"):
            thresholds.predict_fixed_size(outputs, **ids)
        return
    options = {"keep_top": keep_top, **ids}
    wanted = calibration.predict_fixed_size(outputs, served.max_size, fixed_method, **options)
    sets, levels = thresholds.predict_fixed_size(outputs, **ids)
    assert share_that_differs(sets, wanted[0]) < 0.01
    np.testing.assert_allclose(levels, wanted[1], rtol=1e-3)


@pytest.mark.parametrize("kind", ["cross_entropy", "by class", "by stratum", "one value", "scales"])
def test_a_grid_of_levels_and_another_size(kind):
    calibration, outputs, ids = case(kind)
    size = 3 if calibration.num_classes else 30.0
    thresholds = saved(calibration, max_size=size, grid=F.PAPER_GRID)
    for asked in (size, size + 2):
        sets, levels = thresholds.predict_fixed_size(outputs, asked, **ids)
        wanted = calibration.predict_fixed_size(outputs, asked, grid=F.PAPER_GRID, **ids)
        np.testing.assert_allclose(sets.astype(float), wanted[0].double(), atol=1e-3)
        np.testing.assert_allclose(levels, wanted[1], rtol=1e-4)


@pytest.mark.parametrize("score", [*SCORES, F.InversePower(2)])
@pytest.mark.parametrize("classes", [3, 62, 3000])
@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
def test_a_score_that_equals_its_threshold_stays_inside(score, classes):
    """Nine copies of one row calibrate, so its own score, as torch rounds it, is the threshold."""
    for seed in range(25):
        logits = torch.randn(1, classes, generator=torch.Generator().manual_seed(seed)) * seed / 3
        label = int(logits.argsort(descending=True)[0, seed % 3])
        calibration = calibrate(logits.repeat(9, 1) - 1, [label] * 9, score)
        assert calibration.thresholds(0.1, "p").predict(logits - 1)[0, label]


@pytest.mark.parametrize("score", ["cross_entropy", "inverse_power", "lac", "margin"])
@pytest.mark.parametrize("method", ["e", "tight_e", "p"])
def test_real_outputs_differ_in_under_a_thousandth_of_the_rows(femnist, score, method):
    logits, labels = femnist["logits"], femnist["labels"]
    calibration = calibrate(logits[::4], labels[::4], score)
    sets = calibration.thresholds(0.1, method).predict(logits)
    assert share_that_differs(sets, calibration.predict(logits, 0.1, method)) < 0.001


@pytest.mark.parametrize("score", [F.APS(), F.RAPS(), F.RAPS(randomized=True, penalty=0.003)])
@pytest.mark.filterwarnings("ignore:The model's top probabilities round to 1")
def test_cumulative_scores_that_crowd_near_one_are_exact_for_probabilities(score):
    probs = (4 * LOGITS).softmax(1)
    calibration = calibrate(probs, LABELS, score, "probs")
    for alpha in (0.02, 0.1, 0.3):
        sets = calibration.thresholds(alpha, "p").predict(probs)
        assert np.array_equal(sets, calibration.predict(probs, alpha, "p"))


@pytest.mark.filterwarnings("ignore:The model's top probabilities round to 1")
def test_cumulative_scores_of_logits_warn_where_they_crowd():
    with pytest.warns(EConformalWarning, match="inputs='probs'"):
        calibrate(4 * LOGITS, LABELS, "aps").thresholds(0.1, "p")


def test_a_randomized_score_is_held_for_probabilities_and_refused_for_logits():
    score, probs = F.RAPS(randomized=True, seed=-5), LOGITS.softmax(1)
    calibration = calibrate(probs, LABELS, score, "probs")
    sets = saved(calibration, method="p").predict(probs)
    assert share_that_differs(sets, calibration.predict(probs, method="p")) < 0.001
    for refused, cause in ((score, "randomized score"), (lambda p: 1 - p, "function of your own")):
        with pytest.raises(InputError, match=cause):
            calibrate(LOGITS, LABELS, refused).thresholds()


@pytest.mark.parametrize("folder", sorted((ROOT / "tests" / "fixtures").glob("v*")), ids=str)
@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
def test_released_calibrations_reduce(folder):
    for file in folder.glob("*.safetensors"):
        if file.stem in ("by_class", "votes"):
            calibration, outputs = Calibration.load(file), LOGITS[:200, :4]
            thresholds = saved(calibration, 0.3, "e")
            assert not share_that_differs(
                thresholds.predict(outputs), calibration.predict(outputs, 0.3, "e")
            )
            levels = calibration.predict_fixed_size(outputs, 2, "e")[1]
            np.testing.assert_allclose(thresholds.predict_fixed_size(outputs, 2)[1], levels, 1e-4)


@pytest.mark.parametrize("kind", ["lac", "one logit", "one probability", "tokens", "multi-label"])
def test_labels_are_the_sets_by_name_with_the_likeliest_first(kind):
    calibration, outputs, _ = case(kind)
    outputs = outputs[:50]
    by_number = calibration.labels(outputs, 0.05, "p")
    calibration.class_names = NAMES[: calibration.num_classes]
    named = calibration.labels(outputs, 0.05, "p")
    assert named == saved(calibration, 0.05, "p").labels(outputs.tolist())
    sets = calibration.predict(outputs, 0.05, "p")
    if kind == "tokens":
        named, by_number = ([row[2] for row in nested] for nested in (named, by_number))
        outputs, sets = outputs[:, :, 2], sets[:, :, 2]
    if outputs.ndim == 1:
        outputs = torch.stack([float(kind == "one probability") - outputs.double(), outputs], 1)
    literal = [
        [label for label in row.argsort(descending=True).tolist() if inside[label]]
        for row, inside in zip(outputs, sets, strict=True)
    ]
    assert by_number == literal and max(map(len, literal)) > 1
    assert named == [[NAMES[label] for label in row] for row in literal]


def outcome(predict, given):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            predict(given)
        except (InputError, StateError) as error:
            return str(error)[:40]
    return [str(one.message) for one in caught]


def spoilt(outputs, value):
    outputs = outputs.clone()
    outputs.view(len(outputs), -1)[1, -1] = value
    return outputs


MISTAKES = {
    "NaN": lambda outputs: spoilt(outputs, torch.nan),
    "infinity": lambda outputs: spoilt(outputs, torch.inf),
    "minus infinity": lambda outputs: spoilt(outputs, -torch.inf),
    "a row of minus infinity": lambda outputs: torch.full_like(outputs, -torch.inf),
    "another width": lambda outputs: torch.zeros(len(outputs), 5) - 1,
    "probabilities": lambda outputs: outputs.softmax(1) if outputs.ndim > 1 else outputs.sigmoid(),
    "logits": lambda outputs: 3 * outputs - 1,
    "whole numbers": lambda outputs: torch.ones(len(outputs), dtype=torch.int64).numpy(),
    "positions": lambda outputs: outputs.view(len(outputs), -1, 1),
    "text": lambda outputs: [["a"]],
    "no rows": lambda outputs: outputs[:0],
    "a number": lambda outputs: 1.0,
}


@pytest.mark.parametrize("mistake", MISTAKES)
@pytest.mark.parametrize(
    "kind", ["lac", "aps of probabilities", "one logit", "multi-label", "one value", "scales"]
)
def test_bad_input_is_met_as_the_calibration_meets_it(kind, mistake):
    calibration, outputs, _ = case(kind)
    thresholds, given = calibration.thresholds(), MISTAKES[mistake](outputs[:40])
    found, wanted = (outcome(one.predict, given) for one in (thresholds, calibration))
    assert found == wanted or (mistake == "whole numbers" and type(found) is type(wanted) is str)


@pytest.mark.parametrize("kind", ["ties", "aps of probabilities", "one logit", "quantiles"])
def test_an_unchecked_row_with_nan_gets_everything(kind):
    calibration, outputs, _ = served = case(kind)
    thresholds = calibration.thresholds(0.3, "e", max_size=served.max_size)
    given, options = spoilt(outputs[:3], torch.nan), {"validate_args": False}
    fixed, levels = thresholds.predict_fixed_size(given, **options)
    for sets in (thresholds.predict(given, **options), fixed):
        assert sets[1].tolist() in ([True] * calibration.num_classes, [-np.inf, np.inf])
    assert levels[1] == np.inf
    assert calibration.max_error is None or not thresholds.accept(given, **options)[1]


def test_strata_may_be_text_and_a_new_one_gets_every_label():
    sites = np.array(["north", "south"])[LABELS.numpy() % 2]
    calibration = calibrate(LOGITS, LABELS, strata=sites)
    thresholds = saved(calibration, method="p")
    wanted = calibration.predict(LOGITS, method="p", strata=sites)
    assert share_that_differs(thresholds.predict(LOGITS, strata=sites.tolist()), wanted) < 0.001
    with pytest.warns(EConformalWarning, match="never saw the stratum 'east'"):
        assert thresholds.predict(LOGITS[:1], strata=["east"]).all()
    with pytest.raises(InputError, match="Pass each row's"):
        thresholds.predict(LOGITS)


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: "", "truncated"),
        (lambda text: text.replace('"alpha": 0.1', '"alpha": 0.2'), "checksum"),
        (lambda text: text.replace('"version": 2', '"version": 3'), "newer"),
        (lambda text: "[]", "not a lightning_econformal thresholds file"),
    ],
)
def test_a_damaged_file_is_named(damage, cause):
    saved(calibrate(LOGITS, LABELS))
    Path("bad.json").write_text(damage(Path("thresholds.json").read_text("utf-8")))
    with pytest.raises(InputError, match=cause):
        Thresholds.load("bad.json")


def test_the_file_is_small_and_survives_a_formatter():
    wanted = saved(calibrate(LOGITS, LABELS, class_names=NAMES)).predict(LOGITS)
    text = Path("thresholds.json").read_text("utf-8")
    assert len(text) < 1100 and '"é"' in text
    rewritten = json.dumps(json.loads(text.replace(".0]", "]")), indent=4, sort_keys=True)
    Path("thresholds.json").write_text(rewritten, "utf-16")
    assert np.array_equal(Thresholds.load("thresholds.json").predict(LOGITS), wanted)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"strata": ["north"]}, "do not fit its strata"),
        ({"thresholds": [[float("nan")]]}, "a threshold is missing"),
        ({"accept_by_class": [0.5]}, "do not fit its classes"),
        ({"dtype": "float8"}, "dtype or its inputs"),
    ],
)
def test_a_file_that_another_program_wrote_wrongly_is_refused(change, cause):
    write_rule(replace(calibrate(LOGITS, LABELS).thresholds().rule, **change), "bad.json")
    with pytest.raises(InputError, match=cause):
        Thresholds.load("bad.json")


@pytest.mark.parametrize(
    ("kind", "call", "cause"),
    [
        ("one value", lambda t, x: t.labels(x), "no labels"),
        ("upper bound", lambda t, x: t.predict_fixed_size(x, 2), "One bound has no width"),
        ("lac", lambda t, x: t.predict_fixed_size(x, 2.5, method="e"), "whole number"),
        ("lac", lambda t, x: t.predict_fixed_size(x, 2, method="tight_e"), "no fixed-size sets"),
        ("lac", lambda t, x: t.predict(x[0, 0]), r"shaped \(N, K\)"),
    ],
)
def test_a_question_that_the_thresholds_cannot_answer_is_refused(kind, call, cause):
    calibration, outputs, _ = case(kind)
    with pytest.raises(InputError, match=cause):
        call(calibration.thresholds(), outputs)
