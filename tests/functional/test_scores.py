import math

import pytest
import torch

from lightning_econformal import InputError, calibrate
from lightning_econformal import functional as F
from tests.helpers import synthetic

PROBS = [0.5, 0.1, 0.25, 0.15]
SCORES = [
    F.CrossEntropy(),
    F.InversePower(),
    F.InversePower(3),
    F.LAC(),
    F.Margin(),
    F.APS(),
    F.APS(randomized=True, seed=3),
    F.RAPS(free_ranks=1),
    F.RAPS(randomized=True, penalty=0.1, free_ranks=2),
    lambda probs: (1 - probs) ** 2,
]


@pytest.mark.parametrize(
    ("score", "expected"),
    [
        ("cross_entropy", [-math.log(p) for p in PROBS]),
        ("inverse_power", [p**-0.25 for p in PROBS]),
        (F.InversePower(0.5), [p**-0.5 for p in PROBS]),
        ("lac", [0.5, 0.9, 0.75, 0.85]),
        ("margin", [0.75, 1.4, 1.25, 1.35]),
        ("aps", [0.5, 1.0, 0.75, 0.9]),
        (F.RAPS(penalty=0.1, free_ranks=2), [0.5, 1.2, 0.75, 1.0]),
        (lambda probs: 1 / probs, [2, 10, 4, 1 / 0.15]),
    ],
)
def test_scores_by_hand(score, expected):
    probs = torch.tensor([PROBS])
    assert F.label_scores(probs, score, "probs")[0].tolist() == pytest.approx(expected, rel=1e-5)
    assert F.label_scores(probs.log() + 7, score)[0].tolist() == pytest.approx(expected, rel=1e-5)
    assert probs[0].tolist() == pytest.approx(PROBS)


@pytest.mark.parametrize("score", SCORES, ids=lambda score: getattr(score, "name", "custom"))
@pytest.mark.parametrize("sharpness", [1, 30])
def test_calibration_and_test_rows_are_scored_alike_to_the_bit(score, sharpness):
    logits, labels = synthetic(300, 37, sharpness=sharpness)
    logits, labels = logits.round(), labels.roll(1)  # ties, and true labels deep in the tail
    at_test = F.label_scores(logits, score).gather(1, labels[:, None])
    assert torch.equal(calibrate(logits, labels, score).summary.scores, at_test.sort(0).values)


@pytest.mark.parametrize("score", SCORES, ids=lambda score: getattr(score, "name", "custom"))
def test_extreme_outputs_give_finite_scores(score):
    logits = torch.tensor([[1e4, -1e4, 0], [-math.inf, 1, -math.inf], [0, 0, 0]])
    for scores in (
        F.label_scores(logits, score),
        F.label_scores(logits.softmax(1), score, "probs"),
    ):
        assert scores.isfinite().all()
        assert (scores >= 0).all()


def test_the_floor_on_probabilities():
    assert F.label_scores(torch.tensor([[1.0, 0.0]]), inputs="probs").tolist() == [[0, 64]]


def test_randomised_scores_are_seeded_uniform_and_the_same_in_any_batch():
    logits, _ = synthetic(4000)
    scores = F.label_scores(logits, F.APS(randomized=True, seed=1))
    assert torch.equal(scores[7:9], F.label_scores(logits[7:9], F.APS(randomized=True, seed=1)))
    assert not torch.equal(scores, F.label_scores(logits, F.APS(randomized=True, seed=2)))
    shares = 1 - scores.amin(1) / logits.softmax(1).amax(1)
    assert (shares.sort().values - torch.linspace(0, 1, 4000)).abs().max() < 0.03


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: F.InversePower(0), "exponent"),
        (lambda: F.RAPS(penalty=-1), "penalty"),
        (lambda: calibrate(*synthetic(), "crossentropy"), "one of 'cross_entropy'"),
        (lambda: calibrate(*synthetic(), F.APS), r"write APS\(\)"),
        (lambda: calibrate(*synthetic(), lambda p: p.sum(1)), "shaped like the probabilities"),
        (lambda: calibrate(*synthetic(), lambda p: p.log()), "negative value"),
        (lambda: calibrate(*synthetic(), lambda p: (-p).sqrt()), "NaN"),
    ],
)
def test_bad_scores_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.mark.parametrize("names", [("fit", "floor"), ("conformity", "conformity_cutoff")])
def test_a_subclass_may_override_the_released_names_or_the_new_ones(names):
    methods = dict(zip(names, (lambda self, probs: probs, lambda self, t: 1 - t), strict=True))
    score = type("Own", (F.LAC,), methods)()
    assert [score.fit(0.25), score.conformity(0.25)] == [0.25, 0.25]
    assert [score.floor(0.25), score.conformity_cutoff(0.25)] == [0.75, 0.75]
