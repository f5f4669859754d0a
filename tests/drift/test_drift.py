"""The drift alarm."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_econformal import DriftAlarm, InputError, Report
from lightning_econformal import functional as F
from lightning_econformal._core import draws
from lightning_econformal.cli import main
from tests import reference
from tests.helpers import synthetic

X, Y = synthetic(6000)
WRONG = Y.roll(1)


def test_the_path_is_that_of_the_formulas():
    logits, labels = X[:400].round(), torch.cat([Y[:250], WRONG[250:400]])
    scores = F.label_scores(logits).gather(1, labels[:, None])[:, 0].tolist()
    bins = [math.floor(16 * math.log2(score)) for score in scores]
    uniforms = draws.keys(np.arange(300), 0, draws.Purpose.DRIFT) / 2**62
    path = list(reference.drift_path(bins[:100], bins[100:], uniforms))
    alarm = DriftAlarm(logits[:100], labels[:100])
    assert alarm.update(logits[100:], labels[100:])
    assert alarm.log_martingale == pytest.approx(math.log(path[-1]))
    assert alarm.fired_at == 1 + next(row for row, value in enumerate(path) if value >= 100)


@pytest.mark.parametrize("labelled", [True, False])
def test_batches_and_restarts_change_no_digit_and_the_state_does_not_grow(labelled):
    columns = (torch.cat([X[:3000], 0.3 * X[3000:]]), Y)[: 1 + labelled]
    whole, parts = (DriftAlarm(*(column[:500] for column in columns)) for _ in range(2))
    whole.update(*(column[500:] for column in columns))
    sizes = set()
    for rows in torch.arange(500, 6000).split([0, 1, 130, 3000, 2369]):
        parts.update(*(column[rows] for column in columns))
        parts.save("alarm")
        parts = DriftAlarm.load("alarm")
        sizes.add(Path("alarm").stat().st_size // 256)
    assert (parts.log_martingale, parts.fired_at, parts.rows) == (
        whole.log_martingale,
        whole.fired_at,
        5500,
    )
    assert 2500 < whole.fired_at < 2900 and max(sizes) - min(sizes) <= 1


def test_it_seldom_fires_on_exchangeable_rows_even_with_ties():
    fired = 0
    for seed in range(300):
        logits, labels = synthetic(1500, 3, seed)
        alarm = DriftAlarm(logits[:50].sign(), labels[:50], false_alarm_rate=0.1, seed=seed)
        fired += alarm.update(logits[50:].sign(), labels[50:])
    assert fired <= 30


def test_other_kinds_of_output():
    tokens, tags = X.view(1500, 4, 6).movedim(-1, 1), Y.view(1500, 4)
    for columns, changed, options in [
        ((tokens, tags), (tokens, WRONG.view(1500, 4)), {}),
        ((X[:, 0], X[:, 1]), (X[:, 0], 3 * X[:, 1]), {"task": "regression"}),
        ((X[:, 0],), (X[:, 0] - 2,), {"task": "regression"}),
        ((X[:, 0],), (X[:, 0] / 3,), {}),
    ]:
        alarm = DriftAlarm(*(column[:500] for column in columns), **options)
        assert not alarm.update(*(column[500:1000] for column in columns))
        assert alarm.update(*(column[1000:1500] for column in changed))


def test_bad_input_leaves_the_alarm_as_it_was():
    alarm = DriftAlarm(X, Y)
    for columns, message in [
        ((X,), "made with labels"),
        ((X[:, :4], Y), "6 column"),
        ((X, Y[1:]), "one target for each"),
        ((X * math.nan, Y), "NaN"),
        ((X, Y + 1), "subtract 1"),
    ]:
        with pytest.raises(InputError, match=message):
            alarm.update(*columns)
    assert (alarm.rows, alarm.log_martingale) == (0, 0)
    with pytest.raises(InputError, match="needs reference rows"):
        DriftAlarm(X[:0])


def test_evaluate_shows_its_path_and_sorted_rows_are_no_drift():
    order = X[3000:].max(1).values.argsort() + 3000
    np.savez("old.npz", logits=X[:3000], labels=Y[:3000])
    np.savez("sorted.npz", logits=X[order], labels=Y[order])
    np.savez("worse.npz", logits=X[3000:], labels=WRONG[3000:])
    assert main(["evaluate", "old.npz", "--out", "old"]) == 0
    for arguments, fires in (
        (["sorted.npz"], False),
        (["sorted.npz", "--in-order"], True),
        (["worse.npz"], True),
    ):
        assert (
            main(
                [
                    "evaluate",
                    *arguments,
                    "--calibration",
                    "old/calibration.safetensors",
                    "--out",
                    "new",
                ]
            )
            == 0
        )
        assert (Report.load("new").drift.fired_at is not None) == fires
    assert "The drift alarm fired at row" in Path("new/report.html").read_text("utf-8")


def test_the_same_values_in_a_wider_dtype_are_no_drift():
    """Most float32 scores of so sure a model tie at 0, and in float64 none would."""
    logits, labels = synthetic(6000, sharpness=40)
    narrow, wide = (DriftAlarm(logits[:3000], labels[:3000]) for _ in range(2))
    narrow.update(logits[3000:], labels[3000:])
    assert not wide.update(logits[3000:].double(), labels[3000:])
    assert wide.log_martingale == narrow.log_martingale


def test_a_few_wrong_labels_are_seen_soon():
    logits, labels = synthetic(9000, 30, sharpness=6)
    labels[5000::25] = labels[5001::25]
    alarm = DriftAlarm(logits[:2000], labels[:2000])
    assert alarm.update(logits[2000:], labels[2000:]) and 3000 < alarm.fired_at < 4000


def test_predictions_far_from_zero_are_watched_as_closely():
    values = 1000 + X[:, 0]
    alarm = DriftAlarm(values[:2000], task="regression")
    assert not alarm.update(values[2000:4000]) and alarm.update(values[4000:] + 2)
