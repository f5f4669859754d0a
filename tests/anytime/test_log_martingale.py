"""The product martingale as tensor operations, against the literal one and the sequential one."""

import itertools
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_econformal import InputError
from lightning_econformal import functional as F
from lightning_econformal._core import draws
from lightning_econformal.anytime._stream import Betting
from lightning_econformal.metrics._paths import Rows, _one_by_one, run_martingale
from tests import reference

score = st.one_of(st.integers(0, 3).map(float), st.floats(0.01, 30))
bags = st.lists(st.lists(score, min_size=1, max_size=12), min_size=1, max_size=8)
bets = st.sampled_from([0.0, 0.5, 1.0])


def path_of(bags, bet):
    """The first score of each bag is its test point's."""
    columns = zip(*((bag[0], math.fsum(bag[1:]), len(bag) - 1) for bag in bags), strict=True)
    return F.log_martingale(*(torch.tensor(c, dtype=torch.float64) for c in columns), bet)


@given(bags, bets)
def test_the_path_is_that_of_the_literal_transcription(bags, bet):
    literal = reference.product_sets([(bag[1:], bag[:1], 0) for bag in bags], 0.15, bet)
    expected = [float(wealth) for _, wealth in literal]
    assert path_of(bags, bet).exp().tolist() == pytest.approx(expected, rel=1e-9, abs=1e-250)


@pytest.mark.parametrize("bet", [0.3, 1.0])
def test_over_every_choice_of_test_points_the_martingale_averages_one(bet):
    bags = [[0.0, 0.0], [1.0, 5.0, 5.0], [0.0, 2.0, 0.3, 9.0], [4.0]]
    turns = [[bag[i:] + bag[:i] for i in range(len(bag))] for bag in bags]
    paths = torch.stack([path_of(chosen, bet).exp() for chosen in itertools.product(*turns)])
    assert paths.mean(dim=0).tolist() == pytest.approx([1.0] * 4)


@given(bags, bets, st.sampled_from([0.15, 0.37, 0.7]), st.integers(0, 99))
def test_all_batches_at_once_give_what_the_stream_gives(bags, bet, alpha, seed):
    rng = np.random.default_rng(seed)
    scores = torch.tensor([value for bag in bags for value in bag])
    groups = torch.tensor([7 - number for number, bag in enumerate(bags) for _ in bag])
    ids = torch.from_numpy(rng.permutation(len(scores)))
    rows = Rows(ids.masked_fill(torch.from_numpy(rng.random(len(ids)) < 0.2), -1), scores, groups)
    betting = Betting(alpha, "product", None, bet, 0.5)
    at_once, in_turn = (run(rows, betting, seed, False) for run in (run_martingale, _one_by_one))
    assert at_once.carried == in_turn.carried == {}
    for own, expected in zip(at_once[:6], in_turn[:6], strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-9, atol=1e-12)


def test_keys_on_a_device_are_those_of_the_host():
    ids = np.array([0, 1, 2**37 + 5, 2**61, -1])
    on_device = draws.keys_on_device(torch.from_numpy(ids), 3, draws.Purpose.TEST_POINT)
    assert on_device.tolist() == draws.keys(ids, 3, draws.Purpose.TEST_POINT).tolist()


def test_bad_arguments_are_refused():
    with pytest.raises(InputError, match="one entry for each batch"):
        F.log_martingale(torch.ones(3), torch.ones(2), torch.ones(3))
    with pytest.raises(InputError, match="bet"):
        F.log_martingale(torch.ones(3), torch.ones(3), torch.ones(3), bet=2)
