import math

import pytest
import torch

from lightning_econformal import (
    AnytimeCallback,
    AnytimePredictor,
    EConformalCallback,
    EConformalWarning,
    InputError,
    calibrate,
)
from lightning_econformal.metrics import Coverage, SetSize
from tests.helpers import Scaled, loader, make_trainer, synthetic

GENERATOR = torch.Generator().manual_seed(0)
CENTER, SCALE = (
    torch.randn(4000, generator=GENERATOR) * 5,
    torch.rand(4000, generator=GENERATOR) + 0.2,
)
VALUES = CENTER + SCALE * torch.randn(4000, generator=GENERATOR)
BOTH = torch.stack([CENTER, SCALE], 1)


def test_intervals_by_hand():
    calibration = calibrate(torch.zeros(9), torch.arange(1.0, 10), task="regression")
    new = torch.tensor([10.0])
    assert calibration.predict(new, 0.2, "p")[0].tolist() == pytest.approx([2, 18], abs=1e-5)
    assert calibration.predict(new, 0.2, "e")[0].tolist() == pytest.approx([-35, 55])
    assert calibration.e_values(new, [15.0]).tolist() == pytest.approx([1])
    intervals, level = calibration.predict_fixed_size(new, max_size=30)
    assert (intervals[0].tolist(), level.item()) == (
        pytest.approx([-5, 25]),
        pytest.approx(60 / 150),
    )
    intervals, level = calibration.predict_fixed_size(new, max_size=30, grid=[0.5])
    assert (intervals[0].tolist(), level.item()) == (pytest.approx([-1.25, 21.25], abs=1e-5), 0.5)
    assert calibration.predict_fixed_size(new, 14, "rank_e")[1].item() == pytest.approx(3 / 10)
    with pytest.warns(EConformalWarning, match="infinite.*at least 20"):
        assert calibration.predict(new, 0.05).tolist() == [[-math.inf, math.inf]]


def test_normalised_intervals_follow_the_scale():
    calibration = calibrate(BOTH[:2000], VALUES[:2000], "normalized_residual")
    intervals = calibration.predict(BOTH[2000:], 0.1, "p")
    widths = intervals[:, 1] - intervals[:, 0]
    assert (widths / SCALE[2000:] - 2 * 1.645).abs().max() < 0.15
    assert Coverage(task="regression")(intervals, VALUES[2000:]) == pytest.approx(0.9, abs=0.025)
    assert SetSize(task="regression")(intervals) == pytest.approx(widths.mean().item())


def test_rounding_drops_no_value_that_ties_with_the_threshold():
    for row in range(300):
        outputs, value = BOTH[[row]], VALUES[[row]]
        calibration = calibrate(outputs.repeat(9, 1), value.repeat(9), "normalized_residual")
        lower, upper = calibration.predict(outputs, 0.2, "p")[0]
        assert lower <= value <= upper


@pytest.mark.parametrize(
    ("outputs", "score"), [(CENTER, "absolute_residual"), (BOTH, "normalized_residual")]
)
def test_both_callbacks_give_intervals(outputs, score):
    conformal = EConformalCallback(0.1, 3.0, method="p", score=score, dirpath="out")
    anytime = AnytimeCallback(strategy="budget", score=score)
    logged = make_trainer(conformal, anytime).validate(
        Scaled(), loader(outputs, VALUES, batch_size=500), verbose=False
    )[0]
    assert logged["val/conformal/coverage"] == pytest.approx(0.9, abs=0.025)
    assert 2 < logged["val/conformal/width"] < 2.8
    assert logged["val/conformal/fixed_size_coverage"] >= 0.98 - logged["val/conformal/alpha_tilde"]
    assert 3 < logged["val/anytime/set_size"] < 7
    assert "mean width" in str(conformal.report)


def test_a_stream_gives_intervals():
    stream = AnytimePredictor(alpha=0.2, task="regression")
    assert stream.predict(torch.zeros(9), torch.ones(9), 1.0).tolist() == pytest.approx([-8, 10])
    assert stream.observe(10.5) is False


@pytest.mark.parametrize(
    ("preds", "target", "options", "message"),
    [
        (BOTH * torch.tensor([1, 0]), VALUES, {"score": "normalized_residual"}, "positive scale"),
        (-BOTH, VALUES, {"score": "normalized_residual"}, "positive scale"),
        (CENTER, VALUES, {"score": "normalized_residual"}, "a prediction and its scale"),
        (*synthetic(), {"score": "absolute_residual"}, "is for regression.*6 column"),
        (CENTER, VALUES, {"score": "aps", "task": "regression"}, "does not fit task='regression'"),
        (CENTER, VALUES, {}, "task='regression'"),
        (CENTER, VALUES.abs().round(), {}, "task='regression'"),
        (CENTER, VALUES / 0, {"task": "regression"}, "finite values in `target`"),
        (CENTER, VALUES, {"task": "regression", "class_conditional": True}, "do not apply"),
    ],
)
def test_bad_regression_input_is_named(preds, target, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(preds, target, **options)


@pytest.mark.parametrize("method", ["e", "tight_e", "p"])
@pytest.mark.parametrize("score", ["absolute_residual", "normalized_residual", "quantile"])
def test_a_one_sided_bound_misses_at_most_alpha_of_a_bag(score, method):
    middle, values = torch.randn(2, 41)
    second = middle + 1 if score == "quantile" else middle.abs() + 1
    preds = middle if score == "absolute_residual" else torch.stack([middle, second], dim=1)
    for side, open_end in (("upper", 0), ("lower", 1)):
        misses = 0
        for row in range(41):
            others = torch.arange(41) != row
            calibration = calibrate(preds[others], values[others], score, side=side)
            ends = calibration.predict(preds[row][None], 0.1, method)[0]
            assert ends[open_end].isinf() and ends[1 - open_end].isfinite()
            misses += not ends[0] <= values[row] <= ends[1]
        assert misses == 4 if method == "p" else misses <= 4
    with pytest.raises(InputError, match="needs task='regression'"):
        calibrate(torch.randn(9, 3), [0] * 9, side="upper")
