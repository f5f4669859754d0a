"""Over every choice of test example in a bag: misses average at most α, and e-values at most 1."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from lightning_econformal import calibrate
from lightning_econformal import functional as F
from tests import reference

pytestmark = pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
LEVELS, SLACK, CLASSES = (0.3, 0.5, 0.7), 1 + 1e-5, 3
alphas = st.sampled_from([0.3, 0.4, 0.5, 0.7])
# Few distinct values, so that scores often tie. The label -1 marks a gap.
logit_rows = st.lists(st.sampled_from([-3.0, -1.0, 0.0, 2.0]), min_size=CLASSES, max_size=CLASSES)
positions = st.tuples(logit_rows, st.integers(-1, CLASSES - 1))
bags = st.lists(st.lists(positions, min_size=3, max_size=3), min_size=3, max_size=8).filter(
    lambda bag: all(any(label >= 0 for _, label in example) for example in bag)
)


def as_kind(kind, bag):
    """Outputs, a target, each (label, position)'s weight in its example, and the options."""
    logits = torch.tensor([[row for row, _ in example] for example in bag]).movedim(-1, 1)
    labels = torch.tensor([[label for _, label in example] for example in bag])
    counts = (labels[:, None] == torch.arange(CLASSES)[:, None]).double()
    if kind == "tokens":
        return logits, labels, counts, {"ignore_index": -1}
    logits, counts = logits[..., 0], counts.sum(2)
    if kind == "votes":
        return logits, labels, counts, {"target_type": "votes", "ignore_index": -1}
    if kind == "distribution":
        return logits, counts, counts, {"target_type": "distribution"}
    return logits, counts > 0, (counts > 0).double(), {"task": "multilabel"}


def leave_each_out(logits, target, **options):
    for left_out in range(len(logits)):
        others = torch.arange(len(logits)) != left_out
        yield (
            calibrate(logits[others], target[others], levels=LEVELS, max_size=1, **options),
            logits[~others],
        )


def share(values, weights):
    """Each example's weighted mean, for those that have any weight."""
    values, weights = torch.where(weights > 0, values, 0).flatten(1), weights.flatten(1)
    return ((values * weights).sum(1) / weights.sum(1))[weights.sum(1) > 0]


KINDS = ["tokens", "votes", "distribution", "multilabel"]


@pytest.mark.parametrize("kind", KINDS)
@given(bags, alphas)
def test_every_method_is_valid_for_every_kind(kind, bag, alpha):
    logits, target, weights, options = as_kind(kind, bag)
    pairs = list(leave_each_out(logits, target, **options))
    for method in ("e", "tight_e", "rank_e", "p"):
        sets = torch.cat([calibration.predict(new, alpha, method) for calibration, new in pairs])
        assert share(~sets, weights).mean() <= alpha * SLACK
    for method in ("e", "tight_e"):
        values = torch.cat([calibration.e_values(new, method=method) for calibration, new in pairs])
        assert share(values, weights).mean() <= SLACK
    for method in ("e", "tight_e", "rank_e"):
        fixed = [calibration.predict_fixed_size(new, 1, method) for calibration, new in pairs]
        ratios = torch.cat(
            [torch.where(sets, 0, 1 / levels.unsqueeze(1)) for sets, levels in fixed]
        )
        assert share(ratios, weights).mean() <= SLACK


@pytest.mark.parametrize("kind", KINDS)
@given(bags, alphas)
def test_by_class_it_holds_within_each_class(kind, bag, alpha):
    logits, target, weights, options = as_kind(kind, bag)
    pairs = list(leave_each_out(logits, target, class_conditional=True, **options))
    values = torch.cat([calibration.e_values(new) for calibration, new in pairs])
    sets = torch.cat([calibration.predict(new, alpha, "p") for calibration, new in pairs])
    for label in range(CLASSES):
        if weights[:, label].any():
            own = weights[:, label, None]
            assert share(~sets[:, label, None], own).mean() <= alpha * SLACK
            assert share(values[:, label, None], own).mean() <= SLACK


@given(bags)
def test_pooled_values_match_the_formulas_and_groups_match_sequences(bag):
    logits, labels, _, options = as_kind("tokens", bag)
    scores, present = F.label_scores(logits), labels >= 0
    own = scores.gather(1, labels.clamp(min=0)[:, None])[:, 0]
    examples = [row[kept].tolist() for row, kept in zip(own, present, strict=True)]
    rows, ids = logits.movedim(1, -1)[present], present.nonzero()[:, 0]
    candidates = scores[0].T.flatten().tolist()
    p_values = [reference.pooled_p_value(examples, score) for score in candidates]
    expected = [
        p_values,
        [reference.pooled_e_value(examples, score) for score in candidates],
        [reference.tight_e_value(p, LEVELS) for p in p_values],
    ]
    for calibration in (
        calibrate(logits, labels, levels=LEVELS, **options),
        calibrate(
            rows, labels[present], unit="group", groups=[f"id {i}" for i in ids], levels=LEVELS
        ),
    ):
        new = logits[0].T
        got = [
            calibration.p_values(new),
            calibration.e_values(new),
            calibration.e_values(new, method="tight_e"),
        ]
        assert calibration.n == len(bag)
        for values, formula in zip(got, expected, strict=True):
            assert values.flatten().tolist() == pytest.approx(list(map(float, formula)), rel=1e-4)


small = st.sampled_from([-2.0, 0.0, 0.5, 3.0])


@given(st.lists(st.tuples(small, small, small), min_size=3, max_size=9), alphas)
def test_quantile_intervals_are_valid_even_if_the_quantiles_cross(bag, alpha):
    ends, values = torch.tensor(bag).split([2, 1], dim=1)
    pairs = list(leave_each_out(ends, values[:, 0], score="quantile"))
    for method in ("e", "tight_e", "p"):
        low, high = torch.cat(
            [calibration.predict(new, alpha, method) for calibration, new in pairs]
        ).T
        assert ((values[:, 0] < low) | (values[:, 0] > high)).double().mean() <= alpha * SLACK
    e_values = [c.e_values(new, value) for (c, new), value in zip(pairs, values, strict=True)]
    assert torch.cat(e_values).mean() <= SLACK
