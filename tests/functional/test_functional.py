"""The mathematics against the paper's own formulas, and validity over every test point of a bag."""

import itertools
import math
from fractions import Fraction

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_econformal import InputError
from lightning_econformal import functional as F
from lightning_econformal._core.sums import exact_sums, read_sums
from lightning_econformal._core.tensors import count_true, smallest
from tests import reference

# Few distinct values, so that ties, zeros and exact boundaries are common.
score = st.one_of(st.integers(0, 4), st.integers(0, 400).map(lambda k: k / 8)).map(float)
alphas = st.sampled_from([0.05, 0.1, 0.125, 0.18, 0.2, 0.25, 0.3, 0.5, 0.7, 0.9])
methods = st.sampled_from(["e", "rank_e", "p"])
candidates = st.lists(score, min_size=2, max_size=8)


def table(columns, min_size=0):
    return st.lists(
        st.lists(score, min_size=columns, max_size=columns), min_size=min_size, max_size=20
    )


tables = st.integers(1, 3).flatmap(lambda m: st.tuples(table(m), st.just(m)))


def summary_of(rows, columns, dtype=torch.float64):
    return F.summarize(torch.tensor(rows, dtype=dtype).reshape(-1, columns))


def columns_of(rows, columns):
    return [[row[j] for row in rows] for j in range(columns)]


@given(tables, candidates)
def test_e_values_match_the_paper(calibration, scores):
    summary = summary_of(*calibration)
    got = F.e_values(torch.tensor([scores], dtype=torch.float64), summary.totals, summary.counts)
    expected = [float(reference.mean_e_value(columns_of(*calibration), s)) for s in scores]
    assert got[0].tolist() == pytest.approx(expected)


@pytest.mark.parametrize("method", ["e", "rank_e", "p"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@given(tables, candidates, alphas)
def test_sets_match_the_paper(method, dtype, calibration, scores, alpha):
    sets = F.prediction_sets(
        torch.tensor([scores], dtype=dtype), summary_of(*calibration, dtype), alpha, method
    )
    columns = columns_of(*calibration)
    assert sets[0].tolist() == [reference.in_set(columns, s, alpha, method) for s in scores]


@pytest.mark.parametrize(
    ("calibration", "alpha", "expected"),
    [
        ([1.0] * 9, 0.2, [True, True, False, False]),  # E(9) = 1/α exactly
        ([1.0] * 9, 0.1, [True] * 4),  # (n + 1)α = 1
        ([0.0] * 9, 0.1, [True, False, False, False]),  # and T = 0
        ([0.0] * 8, 0.1, [True] * 4),
        ([0.0] * 30, 0.1, [True, False, False, False]),
    ],
)
def test_e_sets_at_their_edges(calibration, alpha, expected):
    scores = torch.tensor([[0.0, 8.999999, 9.0, 1e20]])
    assert (
        F.prediction_sets(scores, F.summarize(torch.tensor(calibration)), alpha)[0].tolist()
        == expected
    )


@pytest.mark.parametrize(("n", "alpha", "rank"), [(149, 0.18, 123), (9, 0.7, 3), (2, 1 / 3, 2)])
def test_the_rank_is_exact_where_floats_are_off_by_one(n, alpha, rank):
    assert F.threshold(F.summarize(torch.arange(1.0, n + 1)), alpha, "p").item() == rank


@given(st.lists(score, min_size=1, max_size=15))
def test_an_e_value_averages_one_over_the_bag(bag):
    values = []
    for i, test in enumerate(bag):
        summary = summary_of(bag[:i] + bag[i + 1 :], 1)
        values.append(
            F.e_values(torch.tensor([[test]]).double(), summary.totals, summary.counts).item()
        )
    assert sum(values) / len(bag) == pytest.approx(1)


@given(st.lists(score, min_size=1, max_size=25), alphas, methods)
def test_misses_over_the_bag_stay_within_alpha(bag, alpha, method):
    misses = sum(
        not F.prediction_sets(
            torch.tensor([[test]]), summary_of(bag[:i] + bag[i + 1 :], 1), alpha, method
        )
        for i, test in enumerate(bag)
    )
    assert Fraction(misses, len(bag)) <= reference.exact(alpha)


@pytest.mark.parametrize(("method", "factor"), [("e", 1), ("rank_e", 1), ("p", 2)])
@given(
    st.lists(st.tuples(score, score), min_size=2, max_size=4), st.sampled_from([0.3, 0.4, 0.5, 0.7])
)
def test_misses_with_votes_stay_within_the_guarantee(method, factor, bag, alpha):
    """Every test row, every vote of it, and every order of the other rows' two votes."""
    missed = []
    for i, test in enumerate(bag):
        for others in itertools.product(*((row, row[::-1]) for row in bag[:i] + bag[i + 1 :])):
            sets = F.prediction_sets(torch.tensor([test]), summary_of(others, 2), alpha, method)
            missed += (~sets)[0].tolist()
    assert Fraction(sum(missed), len(missed)) <= factor * reference.exact(alpha)


@given(st.lists(st.tuples(score, st.integers(0, 2)), max_size=25), table(4, 1), alphas, methods)
def test_class_conditional_sets_use_each_class_alone(rows, scores, alpha, method):
    values, labels = torch.tensor([s for s, _ in rows]), torch.tensor([y for _, y in rows]).long()
    summary = F.summarize(values, labels=labels, num_classes=4)
    own = [[[s for s, y in rows if y == k]] for k in range(4)]
    expected = [
        [reference.in_set(own[k], row[k], alpha, method) for k in range(4)] for row in scores
    ]
    sets = F.prediction_sets(torch.tensor(scores), summary, alpha, method)
    assert sets.tolist() == expected
    assert sets[:, 3].all()


@pytest.mark.parametrize("grid", [None, F.PAPER_GRID, (0.5, 0.25)])
@given(tables, candidates, st.integers(1, 8))
def test_fixed_size_sets_match_the_paper(grid, calibration, scores, max_size):
    rows, votes = calibration
    # With T = 0 every positive score has the same e-value, and the paper's set could only shrink.
    rows = [[1.0] * votes, *rows]
    summary = summary_of(rows, votes)
    sets, level = F.fixed_size_sets(
        torch.tensor([scores]).double(),
        summary.totals,
        summary.counts,
        max_size,
        grid and F.make_grid(summary, grid),
    )
    expected_level, expected = reference.alpha_tilde(
        columns_of(rows, votes), scores, max_size, grid
    )
    assert sets[0].tolist() == expected
    assert level.item() == pytest.approx(float(expected_level))


@pytest.mark.parametrize("by_class", [False, True])
@pytest.mark.parametrize("method", ["e", "grid", "rank_e"])
@given(
    st.lists(
        st.tuples(table(4, 1).map(lambda rows: rows[0]), st.integers(0, 3)), min_size=1, max_size=12
    ),
    st.integers(1, 3),
)
def test_the_post_hoc_ratio_is_at_most_one_over_the_bag(method, by_class, bag, max_size):
    scores, labels = torch.tensor([s for s, _ in bag]).double(), torch.tensor([y for _, y in bag])
    true = scores.gather(1, labels[:, None])
    needed = (scores <= true).sum(1).double()
    hits, levels = [], []
    for i in range(len(bag)):
        rest = torch.arange(len(bag)) != i
        summary = F.summarize(
            true[rest], needed[rest], labels=labels[rest] if by_class else None, num_classes=4
        )
        if method == "rank_e":
            sets, level = F.top_sets(scores[[i]], max_size), F.rank_alpha_tilde(summary, max_size)
        else:
            grid = F.make_grid(summary, (0.2, 0.4, 0.8)) if method == "grid" else None
            sets, level = F.fixed_size_sets(
                scores[[i]], summary.totals, summary.counts, max_size, grid
            )
        assert sets.sum() <= max_size
        hits.append(bool(sets[0, labels[i]]))
        levels.append(level.item())
    hits, levels = torch.tensor(hits), torch.tensor(levels, dtype=torch.float64)
    assert F.post_hoc_ratio(hits, levels) <= 1 + 1e-9
    if method == "rank_e":
        assert hits.double().mean() >= F.approximate_coverage_bound(levels) - 1e-9


def test_the_approximate_bounds():
    levels = torch.tensor([0.1, 0.3])
    assert F.approximate_coverage_bound(levels).item() == pytest.approx(0.8)
    width = 0.02 * math.sqrt(2 * math.log(20))
    bounds = F.approximate_sub_gaussian_bound(levels, sigma=0.02, delta=0.05)
    assert bounds.tolist() == pytest.approx([0.9 - width, 0.7 - width])
    assert F.post_hoc_ratio(torch.tensor([True, False]), torch.tensor([0.0, 0.25])).item() == 2


@pytest.mark.parametrize("alpha", [0, 1, -0.1, 10, float("nan"), "0.1", True, None])
def test_a_bad_alpha_is_refused(alpha):
    with pytest.raises(InputError, match=r"`alpha` to be a number in \(0, 1\)"):
        F.threshold(F.summarize(torch.ones(5)), alpha)


@given(st.lists(st.floats(0, 2.0**100, width=32), max_size=50))
def test_exact_sums_are_exact(values):
    sums = exact_sums(torch.tensor([values], dtype=torch.float32))
    assert read_sums(sums).item() == pytest.approx(math.fsum(values), rel=1e-14, abs=0)


@pytest.mark.parametrize("classes", [255, 256, 2040, 2048, 2**15 - 1, 2**15, 70_000])
def test_counting_a_mask_does_not_overflow(classes):
    assert count_true(torch.ones(2, classes, dtype=torch.bool)).tolist() == [classes] * 2
    mask = torch.rand(5, classes + 8) > 0.5
    for view in (mask, mask[:, 8:], mask.flatten()[3 : 3 + 4 * classes].reshape(4, classes)):
        assert count_true(view).tolist() == view.sum(1).tolist()


@pytest.mark.parametrize("classes", [62, 257, 1000, 5003, 2**14, 20_001])
@pytest.mark.parametrize("k", [1, 4, 70])
def test_the_smallest_of_a_wide_row_are_those_of_a_sort(classes, k):
    values = torch.randn(40, classes, generator=torch.Generator().manual_seed(k))
    values[10:20] = values[10:20].round()
    values[20:24] = 0
    values[24:28, 2:] = -torch.inf
    values[28:32] = values[28:32].sort(dim=1).values
    values[32] = torch.nan  # a diverged row must not disturb the others
    k, finite = min(k, classes), torch.arange(40) != 32
    for negated, signed in ((False, values), (True, -values)):
        found = smallest(values, k, negated=negated)
        assert torch.equal(found[finite], signed.sort(dim=1).values[finite, :k])
