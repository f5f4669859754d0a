"""The metrics work inside torchmetrics' wrappers."""

import pytest
import torch
from torchmetrics import wrappers

from lightning_econformal import calibrate, metrics
from tests.helpers import synthetic

LOGITS, LABELS = synthetic(600)
CALIBRATION = calibrate(*synthetic(seed=1))
SETS = CALIBRATION.predict(LOGITS, 0.1, "p")
TOP, LEVELS = CALIBRATION.predict_fixed_size(LOGITS, 2)
COLUMNS = {
    metrics.Coverage: (SETS, LABELS),
    metrics.SetSize: (SETS, LABELS),
    metrics.ClassCoverage: (SETS, LABELS),
    metrics.SizeStratifiedCoverage: (SETS, LABELS),
    metrics.AlphaTilde: (LEVELS, TOP, LABELS),
    metrics.Calibrator: (LOGITS, LABELS),
}


def value_of(kind, rows):
    metric = kind()
    metric.update(*(column[rows] for column in COLUMNS[kind]))
    return metric.compute()


@pytest.mark.parametrize("call", ["update", "forward"])
@pytest.mark.parametrize("kind", COLUMNS)
def test_running_gives_the_value_of_its_window(kind, call):
    running = wrappers.Running(kind(), window=3)
    for end in range(100, 601, 100):
        getattr(running, call)(*(column[end - 100 : end] for column in COLUMNS[kind]))
        expected = value_of(kind, slice(max(end - 300, 0), end))
        torch.testing.assert_close(running.compute(), expected, equal_nan=True)


@pytest.mark.parametrize("kind", [metrics.Coverage, metrics.SetSize, metrics.ClassCoverage])
def test_a_tracker_and_a_bootstrap_take_the_metric(kind):
    tracker = wrappers.MetricTracker(kind(), maximize=None)
    tracker.increment()
    bootstrap = wrappers.BootStrapper(kind(), num_bootstraps=20)
    for wrapper in (tracker, bootstrap):
        wrapper.update(*COLUMNS[kind])
    expected = value_of(kind, slice(None))
    assert torch.equal(tracker.compute(), expected)
    torch.testing.assert_close(bootstrap.compute()["mean"], expected, rtol=0.05, atol=0)
