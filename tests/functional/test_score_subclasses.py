"""A user's subclass of `Score` gives the sets of the same function, or is refused."""

from dataclasses import dataclass

import pytest
import torch

from lightning_econformal import Calibration, EConformalCallback, InputError, calibrate
from lightning_econformal.functional import APS, LAC, AbsoluteResidual, CrossEntropy, Score
from tests.helpers import loader, synthetic, validate

OLD, NEW = synthetic(1000), synthetic(200, seed=1)


def ratio(probs):
    return 1 - probs / probs.amax(1, keepdim=True)


def subclass(base, **members):
    def of_all(self, probs):
        return ratio(probs.exp() if self.takes_logs else probs)

    name = {"name": "ratio"} if base is Score else {}
    return dataclass(frozen=True)(type("Ratio", (base,), {"of_all": of_all, **name, **members}))()


@pytest.mark.parametrize("base", [Score, LAC, CrossEntropy, APS])
def test_a_subclass_that_reads_the_whole_row_acts_as_the_function_does(base):
    score = subclass(base)
    own, expected = calibrate(*OLD, score), calibrate(*OLD, ratio)
    for method in ("e", "p"):
        assert torch.equal(own.predict(NEW[0], 0.2, method), expected.predict(NEW[0], 0.2, method))
    assert torch.equal(*(one.predict_fixed_size(NEW[0], 2)[0] for one in (own, expected)))
    reports = [
        validate(EConformalCallback(method="p", score=one), loader(*OLD)) for one in (score, ratio)
    ]
    assert reports[0].coverage == reports[1].coverage < 0.95
    own.save("calibration")
    with pytest.raises(InputError, match="not built in"):
        Calibration.load("calibration")
    assert Calibration.load("calibration", score=score).n == 1000


@pytest.mark.parametrize(
    ("score", "cause"),
    [
        (subclass(Score, elementwise=True), "other scores in `of_labels`"),
        (subclass(Score, conformity=lambda self, probs: probs), "other scores in `conformity`"),
        (subclass(Score, of_all=Score.of_all), "must define `of_all`"),
        (subclass(Score, of_all=lambda self, probs: -probs, elementwise=True), "negative"),
        (subclass(Score, of_all=lambda self, probs: -probs), "negative"),
        (subclass(AbsoluteResidual), "regression takes only"),
        (type("Plain", (Score,), {"name": "plain"})(), "must be a dataclass"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_subclass_that_cannot_be_right_is_refused(score, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(*OLD, score)
