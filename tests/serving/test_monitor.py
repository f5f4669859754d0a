"""The monitor of the coverage itself."""

import copy
import math
import runpy
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import torch
from starlette.testclient import TestClient

from lightning_econformal import CoverageMonitor, InputError, calibrate
from tests.conftest import ROOT
from tests.helpers import run_python, synthetic

RNG = np.random.default_rng(0)
MISSED = RNG.random(12_000) < np.repeat([0.1, 0.3], [11_000, 1000])


def feed(monitor, missed):
    return monitor.update(np.column_stack([~missed, missed]), np.zeros(len(missed), int))


def literal(missed, limit):
    bets, wealth = np.array([0.01, 0.025, 0.05, 0.1, 0.2, 0.35]) / limit, np.zeros(6)
    for t, miss in enumerate(missed, 1):
        wealth = (wealth + 1000 / ((t + 999) * (t + 1000))) * (1 + bets * (miss - limit))
        yield wealth.mean() + 1000 / (t + 1000)


def test_it_equals_the_literal_transcription():
    monitor, path = CoverageMonitor(0.12, 0.01), np.array(list(literal(MISSED, 0.12)))
    assert feed(monitor, MISSED) and 11_000 < monitor.fired_at == np.argmax(path >= 100) + 1
    assert monitor.log_martingale == pytest.approx(math.log(path[-1]))
    assert (monitor.rows, monitor.miss_rate) == (12_000, pytest.approx(MISSED.mean()))


def test_at_the_limit_the_martingale_averages_one_over_every_stream():
    mean = 0
    for missed in map(np.array, product([False, True], repeat=7)):
        feed(monitor := CoverageMonitor(0.2), missed)
        mean += np.where(missed, 0.2, 0.8).prod() * math.exp(monitor.log_martingale)
    assert mean == pytest.approx(1, abs=1e-12)


def test_batches_and_restarts_change_no_digit_and_the_file_does_not_grow():
    feed(whole := CoverageMonitor(), MISSED)
    CoverageMonitor().save("monitor.json")
    for part in np.split(MISSED, [0, 1, 2, 700, 11_050]):
        feed(monitor := CoverageMonitor.load("monitor.json"), part)
        monitor.save("monitor.json")
    assert vars(monitor) == vars(whole) and Path("monitor.json").stat().st_size < 600


def rate(sets, labels):
    monitor = CoverageMonitor()
    monitor.update(sets, labels)
    return monitor.rows, monitor.miss_rate


def test_masks_names_and_numbers_count_alike_and_unknown_labels_do_not():
    logits, labels = synthetic()
    names = list("abcdef")
    thresholds = calibrate(logits, labels, class_names=names).thresholds(0.2, "p")
    masks = thresholds.predict(logits)
    expected = (397, pytest.approx(1 - masks[range(3, 400), labels[3:]].mean()))
    known = [None, -100, math.nan, *labels[3:].tolist()]
    for sets in (masks, torch.from_numpy(masks), masks.tolist()):
        assert rate(sets, known) == expected
    assert rate([np.flatnonzero(row).tolist() for row in masks], known) == expected
    assert rate(thresholds.labels(logits), [None] * 3 + [names[k] for k in labels[3:]]) == expected


def test_an_image_or_a_multilabel_row_counts_by_its_share():
    sets = np.array([[[True, True, False], [False, False, True]]] * 2)
    assert rate(sets, [[0, 1, -100], [-100] * 3]) == (1, 0.5)
    assert rate(np.array([[True, False, False, True]]), [[1, 1, 1, 0]]) == (1, pytest.approx(2 / 3))


@pytest.mark.parametrize("shape", [(300,), (300, 1), (300, 2), (300, 3), (300, 2, 5), (300, 1, 4)])
def test_intervals_are_taken_as_predict_gives_them(shape):
    values, preds = torch.from_numpy(RNG.normal(size=shape)), torch.zeros(shape).double()
    ends = calibrate(preds, values, task="regression").predict(preds, 0.2, "p")
    assert rate(ends, values) == (300, pytest.approx(0.2, abs=0.01))
    assert rate([[-101.0, -99], [0, 1.0], [0.0, math.inf]], [-100, 2, None]) == (2, 0.5)


@pytest.mark.parametrize(
    ("sets", "labels", "cause"),
    [
        ([["a"]], ["a", "b"], "as many labels"),
        ([["a"]], [0], "both as names"),
        ([[1, 5]], [2.5], "have to be floats"),
        ([[0, 1, 0]], [1], "mask as bool"),
        (np.ones((1, 3), int), [1], "bool sets"),
        (np.ones((1, 3), bool), [3], "from 0 to 2"),
        (np.ones((1, 3), bool), [0.5], "from 0 to 2"),
        (np.ones((1, 3), bool), [[0, 1]], "labels shaped"),
        (np.ones((1, 3)), [1.0], "do not fit"),
        ([[math.nan, 1.0]], [1.0], "NaN"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(sets, labels, cause):
    feed(monitor := CoverageMonitor(), MISSED[:50])
    before = copy.deepcopy(vars(monitor))
    with pytest.raises(InputError, match=cause):
        monitor.update(sets, labels)
    assert vars(monitor) == before


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("}", "", "truncated"), ('"version": 1', '"version": 9', "newer"), ("0.12", "12", "damaged")],
)
def test_a_damaged_file_is_refused(old, new, cause):
    CoverageMonitor().save(path := Path("monitor.json"))
    path.write_text(path.read_text("utf-8").replace(old, new), "utf-8")
    with pytest.raises(InputError, match=cause):
        CoverageMonitor.load(path)


def test_it_needs_only_numpy():
    script = (
        "import sys; sys.modules.update(torch=None, scipy=None, fsspec=None)\n"
        "from lightning_econformal import CoverageMonitor as M\n"
        "m = M(); m.update([[1]], [1]); m.save('m.json'); assert M.load('m.json').rows == 1"
    )
    result = run_python("-c", script)
    assert result.returncode == 0, result.stderr


def test_the_example_service_feeds_it_and_keeps_it_over_a_restart():
    logits, labels = synthetic()
    thresholds = calibrate(logits, labels).thresholds(0.1, "p")
    make_service = runpy.run_path(str(ROOT / "examples" / "service.py"))["make_service"]
    answers = []
    for truth in (labels, labels.roll(1)):
        client = TestClient(make_service(thresholds, Path("monitor.json")))
        sets = client.post("/sets", json={"outputs": logits.tolist()}).json()["sets"]
        answers.append(client.post("/labels", json={"sets": sets, "labels": truth.tolist()}).json())
    assert answers[0] == {"rows": 400, "fired_at": None}
    assert answers[1]["rows"] == 800 and 400 < answers[1]["fired_at"] < 500
    assert client.post("/labels", json={"sets": [[1]], "labels": ["cat"]}).status_code == 422
