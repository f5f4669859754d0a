"""What every task must do. A new task needs only an entry in `DATA` to be held to it."""

import pytest
import torch

from lightning_econformal import ConformalModel, DriftAlarm, EConformalCallback, calibrate
from lightning_econformal._scoring.examples import new_examples
from lightning_econformal._scoring.scored_batch import score_batch
from lightning_econformal._scoring.settings import make_settings
from lightning_econformal._scoring.tasks import TASKS_BY_NAME
from lightning_econformal.metrics import Coverage, SetSize
from tests.cases import Replay, make_data
from tests.helpers import loader, make_trainer

DATA = {"classification": "labels", "multilabel": "multilabel", "regression": "values"}
each_task = pytest.mark.parametrize("task", TASKS_BY_NAME)


def scored(task):
    outputs, target, *_ = make_data(DATA[task])
    settings = make_settings(task=task)
    return score_batch(new_examples(outputs, settings, target), settings)


@each_task
def test_a_set_holds_just_the_points_whose_score_is_at_most_the_threshold(task):
    batch = scored(task)
    threshold = batch.true_scores().median().reshape(1, 1)
    sets = batch.scores.sets(batch.scores.bound(threshold))
    assert torch.equal(batch.truth.held_by(sets), batch.true_scores() <= threshold)


@each_task
def test_sizes_are_those_of_the_sets(task):
    batch = scored(task)
    bound = batch.scores.bound(batch.true_scores().median().reshape(1, 1))
    built = TASKS_BY_NAME[task].sizes_of(batch.scores.sets(bound))
    torch.testing.assert_close(batch.scores.sizes(bound), built, check_dtype=False)


@each_task
def test_quality_follows_from_what_calibration_keeps(task):
    batch = scored(task)
    kept = TASKS_BY_NAME[task].quality_from_needed(batch.scores.needed(batch.truth.points))
    torch.testing.assert_close(kept, batch.scores.point_quality(batch.truth.points))


@each_task
def test_every_entry_point_gives_the_same_sets(task):
    held, (new, target, *_) = make_data(DATA[task])[:2], make_data(DATA[task], seed=1)
    callback = EConformalCallback(task=task, method="p", calibration_loader_idx=0)
    make_trainer(callback).validate(Replay(), [loader(*held), loader(new, target)], verbose=False)

    calibration = calibrate(*held, task=task)
    sets = calibration.predict(new, 0.1, "p")
    served = ConformalModel(torch.nn.Identity(), calibration, alpha=0.1, method="p")(new)
    assert torch.equal(served["sets"], sets)
    assert Coverage(task=task)(sets, target) == pytest.approx(callback.report.coverage, abs=1e-6)
    assert SetSize(task=task)(sets, target) == pytest.approx(callback.report.set_size, rel=1e-5)
    assert callback.report.coverage > 0.85
    assert not DriftAlarm(*held, task=task).update(new, target)
