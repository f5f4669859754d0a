"""A sample of the rows shows what all of them would, and an interval holds what it says."""

import numpy as np
import pytest
import torch
from scipy.stats import norm

from benchmarks.gate_sources import report_for
from lightning_econformal import EConformalCallback, InputError, calibrate, check
from lightning_econformal.report._text.numbers import coverage_bounds
from tests.cases import Replay
from tests.helpers import loader, synthetic, validate

pytestmark = pytest.mark.filterwarnings("ignore:The evaluation rows")


def masks(classes, count=400, pixels=1024):
    """Half of the images have a tiny object of class 1, which is hard. The others' is easy."""
    generator = torch.Generator().manual_seed(0)
    is_small = torch.rand(count, generator=generator) < 0.5
    labels = (torch.arange(pixels) < torch.where(is_small, 2, pixels // 4)[:, None]).long()
    logits = torch.randn(count, classes, pixels, generator=generator)
    ease = torch.where(labels.bool() & is_small[:, None], 0.0, 4.0)
    return logits.scatter_add(1, labels[:, None], ease[:, None]), labels


@pytest.mark.filterwarnings("ignore:.*are in every set")
@pytest.mark.parametrize(
    ("classes", "options", "limit"),
    [(2, {}, 0.5), (2, {"class_conditional": True}, 0.5), (70, {}, 3)],
)
def test_small_objects_stay_in_the_sample(classes, options, limit):
    rows = loader(*masks(classes, pixels=512))
    whole, sampled = (
        validate(EConformalCallback(method="p", max_held_mb=size, **options), rows, Replay())
        for size in (1024, limit)
    )
    assert any("positions of each" in note for note in sampled.notes)
    assert sampled.classes.rows == whole.classes.rows
    assert sampled.classes.coverage(1) == pytest.approx(whole.classes.coverage(1), abs=0.04)
    assert sampled.coverage == pytest.approx(whole.coverage, abs=0.01)
    assert check(sampled).exit_code != 1


@pytest.mark.parametrize("value", [torch.nan, torch.inf])
@pytest.mark.parametrize("row", range(3000, 3004))
def test_a_bad_output_is_refused_in_a_row_that_is_left_out(row, value):
    logits, labels = synthetic(4000)
    logits[row, 1] = value
    with pytest.raises(InputError, match="NaN"):
        validate(EConformalCallback(max_held_mb=0.01), loader(logits, labels, batch_size=500))


@pytest.mark.parametrize("image", range(4))
@pytest.mark.parametrize("options", [{"max_held_mb": 0.3}, {"calibration_loader_idx": 0}, None])
def test_a_nan_is_refused_at_any_position_that_counts(image, options):
    logits, labels = masks(2, count=40, pixels=20_000)
    logits[image, 0, 777] = torch.nan

    def run():
        if options is None:
            return calibrate(logits, labels, ignore_index=-100)
        rows = loader(logits, labels, batch_size=8)
        return validate(EConformalCallback(ignore_index=-100, **options), rows, Replay())

    with pytest.raises(InputError, match="NaN"):
        run()
    labels[image, 777] = -100
    run()


@pytest.mark.parametrize(("images", "bad_share"), [(80, 0.02), (200, 0.01), (200, 0)])
def test_the_interval_of_the_coverage_allows_for_images_that_fail_wholly(images, bad_share):
    rng, hits = np.random.default_rng(0), 0
    for _ in range(100):
        means = np.where(rng.random((images, 1)) < bad_share, -6, 1.5)
        margins = (means + rng.normal(size=(images, 256))).astype(np.float32)
        data = -margins[:, None], np.zeros(margins.shape, np.int64), 0, "p"
        report, calibration = (report_for(*data, calibration=wanted) for wanted in (False, True))
        cut = -np.log(np.expm1(calibration.thresholds(0.1, "p").rule.thresholds[0][0]))
        coverage = (1 - bad_share) * norm.sf(cut, 1.5) + bad_share * norm.sf(cut, -6)
        low, high = coverage_bounds(report.coverage, report.effective_rows())
        hits += low <= coverage <= high
    assert hits >= 93
