"""`CrossCalibration` against literal versions, and its promises over every test point."""

import math
from fractions import Fraction
from itertools import combinations

import numpy as np
import pytest
import torch

from lightning_econformal import (
    CrossCalibration,
    EConformalCallback,
    EConformalWarning,
    InputError,
    calibrate,
)
from tests.helpers import loader, synthetic, validate

SIZES = (31, 40, 28)
METHODS = ["p", "e", "tight_e"]


def label_folds(**options):
    data = [synthetic(n, seed=n) for n in SIZES]
    data = [(logits.round(), labels) for logits, labels in data]
    return data, CrossCalibration([calibrate(*rows, **options) for rows in data])


def value_folds(**options):
    errors = [np.random.default_rng(n).standard_normal((n, 2)).round(1) for n in SIZES]
    return errors, [calibrate(0 * e, e, task="regression", **options) for e in errors]


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.25])
def test_label_sets_are_those_of_a_literal_version(alpha):
    data, folds = label_folds(levels=(0.1, 0.25))
    new = [synthetic(200, seed=seed)[0].round() for seed in range(3)]
    own = [-logits.log_softmax(1)[range(len(labels)), labels] for logits, labels in data]
    scores = [-logits.log_softmax(1) for logits in new]
    above = sum((known >= s[..., None]).sum(-1) for known, s in zip(own, scores, strict=True))
    assert torch.equal(folds.predict(new, alpha, "p"), 1 + above > round(alpha * 100))
    for near in (alpha - 0.0004, alpha + 0.0004):  # at which a bag of another size would show
        assert torch.equal(folds.predict(new, near, "p"), (1 + above) / 100 > near)
    e = sum((len(k) + 1) * s / (k.sum() + s) for k, s in zip(own, scores, strict=True)) / 3
    assert torch.equal(folds.predict(new, alpha, "e"), e < 1 / alpha)
    if alpha >= 0.1:
        each = [f.e_values(x, method="tight_e") for f, x in zip(folds.folds, new, strict=True)]
        assert torch.equal(folds.predict(new, alpha, "tight_e"), sum(each) < 3 / alpha)


@pytest.mark.parametrize("alpha", [0.05, 0.1, 0.33])
def test_intervals_by_p_are_those_of_cv_plus(alpha):
    errors, folds = value_folds()
    new = list(np.random.default_rng(0).standard_normal((3, 20, 2)))
    found = CrossCalibration(folds).predict(new, alpha, "p")
    for end, sign, rank in ((0, -1, round(alpha * 100)), (1, 1, 100 - round(alpha * 100))):
        ends = [x + sign * abs(e)[:, None] for x, e in zip(new, errors, strict=True)]
        np.testing.assert_allclose(
            found[..., end], np.sort(np.concatenate(ends), 0)[rank - 1], atol=1e-12
        )


@pytest.mark.parametrize("method", ["e", "tight_e"])
@pytest.mark.parametrize("apart", [0.1, 3.0])
def test_intervals_hold_every_value_whose_mean_e_value_is_low(method, apart):
    _, folds = value_folds(levels=(0.1, 0.25))
    grid = torch.linspace(-25, 25, 5001, dtype=torch.float64).unsqueeze(1).expand(-1, 2)
    new = [torch.full_like(grid, apart * k) for k in range(3)]
    mean = sum(f.e_values(x, grid, method=method) for f, x in zip(folds, new, strict=True)) / 3
    found = CrossCalibration(folds).predict([x[:1] for x in new], 0.1, method)[0]
    for column in range(2):
        kept = grid[mean[:, column] < 10 - 1e-9, column]
        assert found[column].tolist() == pytest.approx(
            [kept.min().item(), kept.max().item()], abs=0.011
        )
        assert found[column, 0] <= kept.min() and kept.max() <= found[column, 1]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "options", [{}, {"side": "upper"}, {"limits": (-4, None)}, {"score": "quantile"}, None]
)
def test_one_fold_gives_the_sets_of_its_calibration(method, options):
    preds, target = synthetic(120)
    if options is not None:
        target = preds[:, 0].clamp(-4, 4)
        preds = preds[:, 1:3].sort().values if "score" in options else preds[:, 1]
    fold = calibrate(
        preds, target, **({} if options is None else {"task": "regression", **options})
    )
    folds = CrossCalibration([fold])
    expected = fold.predict(preds, 0.1, method)
    torch.testing.assert_close(folds.predict([preds], 0.1, method), expected, rtol=1e-5, atol=1e-5)
    assert folds.guarantee(0.1, method) == 0.9


@pytest.mark.parametrize("method", METHODS)
def test_the_guarantee_holds_over_every_choice_of_the_test_point(method):
    """Each fold's model is the mean of the other fold, and the last value of the bag is new."""
    bag, held, total = [0.0, 0.1, 0.5, 1.0, 4.0, 9.0, 30.0], 0, 0
    for new in range(7):
        rest = bag[:new] + bag[new + 1 :]
        for first in combinations(range(6), 3):
            parts = [
                [v for i, v in enumerate(rest) if (i in first) == own] for own in (True, False)
            ]
            means = [np.mean(parts[1]), np.mean(parts[0])]
            folds = CrossCalibration(
                [
                    calibrate([mean] * 3, part, task="regression", levels=(0.3,))
                    for mean, part in zip(means, parts, strict=True)
                ]
            )
            low, high = folds.predict([[mean] for mean in means], 0.3, method)[0]
            held, total = held + bool(low <= bag[new] <= high), total + 1
    assert Fraction(held, total) >= folds.guarantee(0.3, method) > 0


def test_the_guarantee_of_p_is_the_first_bound_of_the_jackknife_plus_paper():
    folds = CrossCalibration([calibrate(*synthetic(60, seed=seed)) for seed in range(5)])
    assert folds.guarantee(0.1, "p") == pytest.approx(0.8 - 2 * 0.9 * 4 / 305)
    assert folds.guarantee(0.1, "p") >= 0.8 - 2 * (1 - 1 / 5) / (300 / 5 + 1)
    assert folds.guarantee(0.1, "e") == folds.guarantee(0.1, "tight_e") == 0.9
    folds.folds[2].rules = folds.folds[2].rules.weakened_by(["training_rows"])
    assert folds.claim.is_void and folds.guarantee(0.1, "p") == 0 and "void" in repr(folds)


def test_sequences_count_as_one_example_each():
    logits, labels = synthetic(240)
    logits, labels = logits.view(60, 4, 6).movedim(2, 1), labels.view(60, 4)
    folds = CrossCalibration([calibrate(logits[k::2], labels[k::2]) for k in range(2)])
    expected = calibrate(logits, labels).predict(logits, 0.1, "p")
    assert torch.equal(folds.predict([logits] * 2, 0.1, "p"), expected)


def test_a_file_gives_the_same_sets_and_names():
    _, folds = label_folds(class_names=list("abcdef"))
    folds.save("folds.safetensors")
    new = [synthetic(5, seed=seed)[0] for seed in range(3)]
    names = CrossCalibration.load("folds.safetensors").labels(new, 0.3, "p")
    sets = folds.predict(new, 0.3, "p")
    assert [sorted(row) for row in names] == [
        [n for n, x in zip("abcdef", row, strict=True) if x] for row in sets
    ]


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"score": "lac"}, "`score`"),
        ({"levels": (0.2,)}, "`levels`"),
        ({"class_names": list("fedcba")}, "`class_names`"),
        ({"class_conditional": True}, "`class_conditional`"),
        ({"even_coverage": True}, "`even_coverage`"),
        ({"weights": torch.ones(400)}, "`weights`"),
    ],
)
def test_folds_that_differ_are_refused(options, named):
    first = calibrate(*synthetic(), class_names=list("abcdef"))
    with pytest.raises(InputError, match=named):
        CrossCalibration([first, calibrate(*synthetic(), **options)])


def test_bad_calls_are_refused():
    _, folds = label_folds()
    new = synthetic(3)[0]
    with pytest.raises(InputError, match="`num_classes`"):
        CrossCalibration([folds.folds[0], calibrate(*synthetic(classes=5))])
    for outputs in ([new] * 2, new):
        with pytest.raises(InputError, match=r"list of 3 outputs.*order of the folds"):
            folds.predict(outputs)
    with pytest.raises(InputError, match="same new rows"):
        folds.predict([new, new, new[:2]])
    with pytest.raises(InputError, match="'pac' has no proof"):
        folds.predict([new] * 3, 0.1, "pac")
    with pytest.raises(InputError, match="NaN"):
        CrossCalibration(value_folds()[1]).predict([np.full((1, 2), np.nan)] * 3)


@pytest.mark.parametrize("method", METHODS)
def test_too_few_rows_give_infinite_intervals_and_a_warning(method):
    folds = CrossCalibration(value_folds()[1])
    with pytest.warns(EConformalWarning, match="Every interval is infinite"):
        found = folds.predict([np.zeros((1, 2))] * 3, 0.005, method)
    assert found.tolist() == [[[-math.inf, math.inf]] * 2]


def test_every_validation_row_can_calibrate():
    callback = EConformalCallback(calibration_fraction=1, method="p", dirpath="out")
    report = validate(callback, loader(*synthetic(90)))
    assert (callback.calibration.n, report.evaluation_rows) == (90, 0)
    assert "no rows were left to evaluate" in str(report)
    assert torch.equal(
        callback.calibration.summary.scores, calibrate(*synthetic(90)).summary.scores
    )
