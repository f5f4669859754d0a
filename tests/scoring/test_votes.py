"""Ambiguous labels."""

import math

import pytest
import torch

from lightning_econformal import AnytimeCallback, EConformalCallback, InputError, calibrate
from lightning_econformal import functional as F
from lightning_econformal.metrics import Calibrator, ClassCoverage, Coverage
from tests import reference
from tests.helpers import loader, plain, synthetic, validate

LOGITS, NEW = synthetic(300)[0], synthetic(20, seed=1)[0]
VOTES = torch.multinomial(LOGITS.softmax(1), 4, True, generator=torch.Generator().manual_seed(0))
COUNTS = torch.eye(6).long()[VOTES].sum(1)


@pytest.mark.parametrize("method", ["e", "rank_e", "p"])
def test_votes_match_the_paper(method):
    scores = F.label_scores(LOGITS[:40]).gather(1, VOTES[:40])
    columns = scores.T.tolist()
    expected = [
        [reference.in_set(columns, s, 0.3, method) for s in row]
        for row in F.label_scores(NEW).tolist()
    ]
    sets = F.prediction_sets(F.label_scores(NEW), F.summarize(scores), 0.3, method)
    assert sets.tolist() == expected
    if method != "e":  # whose mean over annotators needs them to be alike
        pooled = calibrate(LOGITS[:40], VOTES[:40], target_type="votes")
        assert pooled.predict(NEW, 0.3, method).tolist() == expected


def test_rank_e_is_the_union_of_the_classical_sets():
    each = [calibrate(LOGITS, VOTES[:, j]) for j in range(4)]
    together = calibrate(LOGITS, VOTES, target_type="votes")
    union = torch.stack([one.predict(NEW, 0.3, "p") for one in each]).any(0)
    assert torch.equal(together.predict(NEW, 0.3, "rank_e"), union)
    levels = torch.stack([one.predict_fixed_size(NEW, 2, "rank_e")[1] for one in each])
    torch.testing.assert_close(together.predict_fixed_size(NEW, 2, "rank_e")[1], levels.mean(0))


def test_a_distribution_uses_the_expected_score_sum():
    total = (F.label_scores(LOGITS) * COUNTS / 4).sum()
    expected = 301 * F.label_scores(NEW) / (total + F.label_scores(NEW))
    for target in (COUNTS, COUNTS / 4):
        got = calibrate(LOGITS, target, target_type="distribution").e_values(NEW)
        torch.testing.assert_close(got, expected)


def test_batches_of_distributions_give_what_one_call_gives():
    calibrator = Calibrator(target_type="distribution")
    for part in zip(LOGITS.split(70), COUNTS.split(70), strict=True):
        calibrator.update(*part)
    whole = calibrate(LOGITS, COUNTS, target_type="distribution")
    assert torch.equal(calibrator.calibration().summary.scores, whole.summary.scores)


def test_coverage_is_the_mass_inside_the_set():
    sets = LOGITS > 0.5
    expected = (sets * COUNTS / 4).sum(1).mean()
    torch.testing.assert_close(Coverage(target_type="votes")(sets, VOTES), expected)
    torch.testing.assert_close(Coverage(target_type="distribution")(sets, COUNTS), expected)
    by_class = (sets * COUNTS).sum(0) / COUNTS.sum(0)
    torch.testing.assert_close(ClassCoverage(target_type="votes")(sets, VOTES), by_class)
    torch.testing.assert_close(ClassCoverage(target_type="distribution")(sets, COUNTS), by_class)


def test_missing_votes_leave_their_weight_to_the_rows_others():
    ragged = torch.tensor([[-1, 2, -1], [0, -1, 1]])
    got = calibrate(LOGITS[:2], ragged, target_type="votes", ignore_index=-1)
    scores = F.label_scores(LOGITS[:2])
    assert got.summary.totals.item() == pytest.approx(scores[0, 2] + scores[1, :2].mean())
    sets = torch.tensor([[False, False, True], [True, False, False]])
    assert Coverage(target_type="votes", ignore_index=-1)(sets, ragged) == 0.75


def with_row(values, row):
    values = values.clone()
    values[5] = torch.tensor(row)
    return values


@pytest.mark.parametrize(
    ("target", "options", "message"),
    [
        (with_row(COUNTS, 0), {"target_type": "distribution"}, "no votes"),
        (with_row(COUNTS, [3, -1, 0, 0, 0, 0]), {"target_type": "distribution"}, "negative"),
        (with_row(COUNTS.float(), math.nan), {"target_type": "distribution"}, "NaN"),
        (VOTES, {"target_type": "distribution"}, "a column for each class"),
        (VOTES[:, :0], {"target_type": "votes"}, "shaped"),
        (COUNTS, {}, "target_type"),
    ],
)
def test_bad_votes_are_named(target, options, message):
    with pytest.raises(InputError, match=message):
        calibrate(LOGITS, target, **options)


@pytest.mark.parametrize(("target", "kind"), [(VOTES, "votes"), (COUNTS, "distribution")])
def test_the_report_states_each_methods_true_guarantee(target, kind):
    report, again = (
        validate(
            EConformalCallback(alpha=0.3, target_type=kind), loader(LOGITS, target, batch_size=size)
        )
        for size in (64, 17)
    )
    assert [m.guarantee for m in report.methods] == [0.7] * 4
    assert plain(report) == plain(again)
    assert len(validate(AnytimeCallback(target_type=kind), loader(LOGITS, target)).covered) == 5


def test_one_vote_keeps_the_classical_guarantee():
    assert calibrate(LOGITS, VOTES[:, :1], target_type="votes").guarantee(0.3, "p") == 0.7
