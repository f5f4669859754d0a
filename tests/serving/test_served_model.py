"""What is served is the model that was calibrated, and gives at least the calibration's sets."""

import numpy as np
import onnxruntime
import pytest
import torch
from torch import nn

from lightning_econformal import (
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OnlinePredictor,
    StateError,
    calibrate,
)
from tests.helpers import Scaled, synthetic, validate

X, Y = synthetic(600)
CALIBRATION = calibrate(X, Y)


class Returns(nn.Module):
    def __init__(self, wrap):
        super().__init__()
        self.wrap = wrap

    def forward(self, x):
        return self.wrap(x)


def test_weights_that_changed_after_wrapping_are_not_exported():
    validate(conformal := EConformalCallback(), model=(model := Scaled()))
    served, untied = (
        ConformalModel(model.net, one) for one in (conformal.calibration, CALIBRATION)
    )
    saved = {name: values.clone() for name, values in served.state_dict().items()}
    model.net.weight.data *= 2
    with pytest.raises(StateError, match="stale"):
        served.to_onnx("model.onnx", X[:2])
    with pytest.warns(EConformalWarning, match="have changed"):
        untied.to_onnx("model.onnx", X[:2])
    served.load_state_dict(saved)
    served.to_onnx("model.onnx", X[:2])


@pytest.mark.parametrize(("rows", "dtype"), [(1, torch.float32), (50, torch.bfloat16)])
def test_a_softmax_that_was_added_for_serving_gives_no_valid_row(rows, dtype):
    result = ConformalModel(nn.Softmax(1), CALIBRATION)(X[:rows].to(dtype))
    assert result["sets"].all() and not result["valid"].any()
    assert ConformalModel(nn.ReLU(), CALIBRATION)(X[:rows].to(dtype))["valid"].all()


def test_a_softmax_is_refused_at_export():
    with pytest.raises(InputError, match="probabilities"):
        ConformalModel(nn.Softmax(1), CALIBRATION).to_onnx("model.onnx", X[:20])


@pytest.mark.parametrize(
    "wrap", [lambda x: (x[:, :4], x, x.argmax(1)), lambda x: {"features": x[:, :4], "out": x}]
)
def test_the_outputs_are_taken_from_a_tuple_or_a_dict(wrap):
    assert torch.equal(
        ConformalModel(Returns(wrap), CALIBRATION)(X)["sets"], CALIBRATION.predict(X)
    )


@pytest.mark.parametrize(
    "wrap", [lambda x: {"out": x, "aux": -x}, lambda x: [x[:, :4]], lambda x: 3]
)
def test_outputs_that_cannot_be_told_are_refused(wrap):
    with pytest.raises(InputError, match="returns just those outputs"):
        ConformalModel(Returns(wrap), CALIBRATION)(X)


class NamesCollide(nn.Module):
    def forward(self, sets, strata, add, threshold):
        return sets + strata + add + threshold


def test_an_argument_may_have_any_name_in_onnx():
    strata = torch.arange(600) % 2
    calibration = calibrate(X, Y, strata=strata)
    ConformalModel(NamesCollide(), calibration).to_onnx("model.onnx", [X[:2] + i for i in range(4)])
    session = onnxruntime.InferenceSession("model.onnx")
    names = [one.name for one in session.get_inputs()]
    assert names == ["input_sets", "input_strata", "add", "threshold", "strata"]
    inputs = dict(zip(names, [X.numpy(), *[0 * X.numpy()] * 3, strata.numpy()], strict=True))
    assert np.array_equal(session.run(["sets"], inputs)[0], calibration.predict(X, strata=strata))


@pytest.mark.parametrize("score", ["cross_entropy", "lac", "margin", "inverse_power"])
def test_thresholds_keep_the_top_label_of_a_set_that_is_empty_but_for_rounding(score):
    logits = torch.tensor([[8.0, 0, 0], [1, 0, -1], [0, 0, 8]]).repeat(30, 1)
    calibration = calibrate(logits, [0, 1, 2] * 30, score, class_conditional=True)
    new = torch.tensor([[1, -3e-8 * step, -1] for step in range(200)])
    sets = calibration.predict(new, 0.1, "p", keep_top=True).numpy()
    assert sets[:, 0].any() and sets[:, 1].any()
    assert (calibration.thresholds(0.1, "p", keep_top=True).predict(new) >= sets).all()


def test_an_interval_holds_a_truth_on_a_limit_that_float32_rounds():
    preds, truth, limits = torch.full((200,), 0.4), X[:200, 0].clamp(0.1, 0.7), (0.1, 0.7)
    calibration = calibrate(preds, truth, task="regression", limits=limits)
    for ends in (
        calibration.predict(preds[:1], 0.1, "p"),
        calibration.thresholds(0.1, "p").predict(preds[:1]),
        OnlinePredictor(preds, truth, task="regression", limits=limits).predict(preds[:1])[0],
    ):
        low, high = ends[0].tolist()
        assert 0.1 - 1e-7 < low <= 0.1 and 0.7 <= high < 0.7 + 1e-7


@pytest.mark.filterwarnings("ignore:The weights are so uneven")
def test_a_stratums_p_values_depend_on_its_own_weights_alone():
    strata, own = torch.arange(600) % 2, 1 + X[:, 0].abs().double()
    both = calibrate(X, Y, strata=strata, weights=own * 1e12 ** (1 - strata).double())
    alone = calibrate(X[1::2], Y[1::2], weights=own[1::2])
    found = both.p_values(X, strata=torch.ones_like(strata), weights=own)
    torch.testing.assert_close(found, alone.p_values(X, weights=own), rtol=0, atol=1e-9)
