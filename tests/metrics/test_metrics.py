"""Every metric through one harness, and then what is particular to each."""

import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from torchmetrics import MetricCollection

from lightning_econformal import AnytimePredictor, InputError, StateError, calibrate
from lightning_econformal._core import draws
from lightning_econformal.metrics import (
    AlphaTilde,
    Calibrator,
    ClassCoverage,
    Coverage,
    Martingale,
    SetSize,
    SizeStratifiedCoverage,
)
from tests.helpers import synthetic

LOGITS, LABELS = synthetic(240)
SETS = LOGITS > 0.8
LEVELS = torch.rand(240, generator=torch.Generator().manual_seed(0)) * 1.1


def hits(sets, labels):
    return np.array([row[label] for row, label in zip(sets.tolist(), labels.tolist(), strict=True)])


def by_stratum(values, strata, count):
    return [values[strata == k].mean() if (strata == k).any() else math.nan for k in range(count)]


def alpha_tilde_reference(levels, sets, labels):
    levels = levels.double().numpy()
    quantiles = np.minimum(
        np.ceil(np.quantile(levels, [0.05, 0.5, 0.95], method="inverted_cdf") * 1000) / 1000, 1
    )
    return [levels.mean(), *quantiles, (~hits(sets, labels) / levels).mean(), (levels >= 1).mean()]


CASES = {
    Coverage: ((SETS, LABELS), lambda s, y: [hits(s, y).mean()]),
    SetSize: ((SETS,), lambda s: [s.numpy().sum(1).mean()]),
    ClassCoverage: ((SETS, LABELS), lambda s, y: by_stratum(hits(s, y), y.numpy(), 6)),
    SizeStratifiedCoverage: (
        (SETS, LABELS),
        lambda s, y: by_stratum(hits(s, y), s.numpy().sum(1), 7),
    ),
    AlphaTilde: ((LEVELS, SETS, LABELS), alpha_tilde_reference),
    Calibrator: ((LOGITS, LABELS), lambda x, y: [torch.nn.functional.cross_entropy(x, y).item()]),
}
every_metric = pytest.mark.parametrize("kind", CASES, ids=lambda kind: kind.__name__)


def batches(kind):
    return list(zip(*(column.split(70) for column in CASES[kind][0]), strict=True))


def assert_matches(value, kind, columns=None):
    values = torch.stack(list(value.values())) if isinstance(value, dict) else value
    expected = CASES[kind][1](*(columns or CASES[kind][0]))
    assert values.flatten().tolist() == pytest.approx(expected, rel=1e-5, nan_ok=True)


@every_metric
def test_forward_gives_the_batch_and_compute_the_whole(kind):
    metric = kind()
    for batch in batches(kind):
        assert_matches(metric(*batch), kind, batch)
    assert_matches(metric.compute(), kind)
    metric.reset()
    metric.update(*batch)
    assert_matches(metric.compute(), kind, batch)


@every_metric
def test_cloning_pickling_casting_and_merging_keep_the_state(kind):
    first, *rest, last = batches(kind)
    metric, other = kind(), kind()
    metric.update(*first)
    changes = (
        lambda m: pickle.loads(pickle.dumps(m.clone())),
        lambda m: torch.nn.Sequential(m).to(torch.bfloat16)[0],
    )
    for batch, change in zip(rest, changes, strict=True):
        metric = change(metric)
        metric.update(*batch)
    other.update(*last)
    metric.merge_state(other)
    assert_matches(metric.compute(), kind)
    assert not metric.state_dict()


@every_metric
def test_state_from_inference_mode_can_grow_outside_it(kind):
    first, *rest = batches(kind)
    with torch.inference_mode():
        metric = kind()
        metric.update(*first)
    for batch in rest:
        metric.update(*batch)
    assert_matches(metric.compute(), kind)


@every_metric
def test_half_precision(kind):
    columns = [c.bfloat16() if c.is_floating_point() else c for c in CASES[kind][0]]
    assert_matches(
        kind()(*columns), kind, [c.float() if c.is_floating_point() else c for c in columns]
    )


@every_metric
def test_no_update_gives_nan_and_a_changed_class_count_an_error(kind):
    metric = kind()
    with pytest.warns(UserWarning, match="before the ``update``"):
        value = metric.compute()
    assert (value["mean"] if isinstance(value, dict) else value).isnan().all()
    metric.update(*CASES[kind][0])
    for call in (metric.update, metric):
        with pytest.raises(
            InputError, match="class count changed between batches: 6 classes, then 5"
        ):
            call(*(column[:, :5] if column.ndim == 2 else column for column in CASES[kind][0]))
    assert_matches(metric.compute(), kind)


@pytest.mark.parametrize("kind", [*CASES, Martingale], ids=lambda kind: kind.__name__)
def test_plot_returns_a_drawn_figure_and_its_axes(kind):
    metric = kind()
    values = [metric(*batch) for batch in batches(Calibrator if kind is Martingale else kind)]
    figure, ax = metric.plot()
    assert ax.has_data()
    assert ax.figure is figure
    _, own = plt.subplots()
    assert metric.plot(values[0], ax=own)[1] is own
    plt.close("all")


def test_bad_values_are_raised_when_the_result_is_read():
    for metric, batch, message in [
        (Coverage(), (SETS, LABELS + 1), "labels in 0..5"),
        (Coverage(), (LOGITS, LABELS), "mask of True and False"),
        (Calibrator(), (LOGITS * math.nan, LABELS), "NaN"),
        (Martingale(), (LOGITS * math.nan, LABELS), "NaN"),
        (AlphaTilde(), (-LEVELS, SETS, LABELS), "alpha_tilde"),
    ]:
        metric.update(*batch)
        with pytest.raises(InputError, match=message):
            metric.compute()
    with pytest.raises(StateError, match="update"):
        Calibrator().calibration()


def test_a_collection_never_merges_metrics_with_different_settings():
    collection = MetricCollection(
        {"all": Coverage(), "some": Coverage(ignore_index=0), "same": Coverage()}
    )
    collection.update(SETS[LABELS > 0], LABELS[LABELS > 0])
    collection.update(torch.zeros(200, 6).bool(), torch.zeros(200).long())
    result = collection.compute()
    assert result["some"] > result["all"] == result["same"]
    martingales = MetricCollection(
        {"a": Martingale(0.1), "b": Martingale(0.5), "c": Martingale(0.1)}
    )
    for batch in batches(Calibrator):
        martingales.update(*batch)
    result = martingales.compute()
    assert result["a_set_size"].sum() > result["b_set_size"].sum()
    assert torch.equal(result["a_set_size"], result["c_set_size"])


def test_sums_do_not_drift_over_a_hundred_million_rows():
    batches = {Coverage: (SETS, LABELS), SetSize: (SETS,), AlphaTilde: (LEVELS, SETS, LABELS)}
    for kind, batch in batches.items():
        metric = kind()
        once = metric(*batch)
        for _ in range(19):  # 240 rows doubled 19 times
            metric.merge_state(metric.clone())
        for _ in range(50):
            metric.update(*batch)
        torch.testing.assert_close(metric.compute(), once, rtol=0, atol=0)


def test_the_calibrator_gives_what_calibrate_gives():
    calibrator = Calibrator("aps", class_conditional=True, ignore_index=2)
    for batch in batches(Calibrator):
        calibrator.update(*batch)
    got, expected = (
        calibrator.calibration(),
        calibrate(LOGITS, LABELS, "aps", class_conditional=True, ignore_index=2),
    )
    torch.testing.assert_close(vars(got.summary), vars(expected.summary), rtol=0, atol=0)


def test_histograms_rates_and_the_gap():
    size, by_class, levels = SetSize(ignore_index=9), ClassCoverage(), AlphaTilde()
    sets = torch.tensor([[0, 0, 0], [1, 0, 0], [1, 0, 0], [1, 1, 1], [1, 1, 0]])
    size.update(sets, [0, 0, 1, 1, 9])
    by_class.update(sets, [0, 0, 1, 1, 1])
    levels.update([0.0, 0.03, 0.07, 0.9995, math.inf], sets, [0] * 5)
    assert size.histogram().tolist() == [1, 2, 0, 1]
    assert size.rates() == {"empty": 0.25, "singleton": 0.5, "full": 0.25}
    assert by_class.gap(0.1) == pytest.approx((0.4 + 0.9 - 2 / 3) / 2)
    assert levels.histogram().nonzero().flatten().tolist() == [0, 29, 69, 999, 1000]
    assert levels.quantile([0.4, 0.6]).tolist() == pytest.approx([0.03, 0.07])


def stream_over(row_lists, **options):
    """The deployment predictor, given the test points that the metric draws."""
    stream, path, sizes = AnytimePredictor(**options), [], []
    for rows in row_lists:
        test = rows[draws.keys(rows, 0, draws.Purpose.TEST_POINT).argmin()]
        rest = rows[rows != test]
        sizes.append(stream.predict(LOGITS[rest], LABELS[rest], LOGITS[test]).sum().item())
        stream.observe(LABELS[test])
        path.append(stream.log_martingale)
    return path, sizes, stream.first_miss or 0


def outcome(metric):
    result = metric.compute()
    return (
        pytest.approx(result["log_martingale"].tolist()),
        result["set_size"].tolist(),
        result["first_miss"],
    )


@pytest.mark.parametrize(
    "options", [{"alpha": 0.7}, {"alpha": 0.6, "strategy": "budget", "horizon": 5}]
)
def test_the_martingale_is_the_predictor_and_forward_advances_it_once(options):
    row_lists = np.split(np.arange(240), [40, 41, 41, 100, 170])  # with one row, and with none
    updated, called = Martingale(**options), Martingale(**options)
    for rows in row_lists:
        updated.update(LOGITS[rows], LABELS[rows])
        alone = called(LOGITS[rows], LABELS[rows])["log_martingale"].tolist()
        assert alone == pytest.approx(stream_over([rows] if len(rows) else [], **options)[0])
    assert outcome(updated) == stream_over([rows for rows in row_lists if len(rows)], **options)
    assert torch.equal(updated.compute()["log_martingale"], called.compute()["log_martingale"])


@pytest.mark.parametrize("form", [torch.tensor, np.array, lambda ids: [f"writer {i}" for i in ids]])
@pytest.mark.parametrize("batch_size", [7, 240])
def test_a_group_is_one_batch_wherever_its_rows_fall(form, batch_size):
    groups = np.random.default_rng(0).choice([5, -3, 2**40, 0, 11], 240)
    metric = Martingale(alpha=0.5)
    for start in range(0, 240, batch_size):
        part = slice(start, start + batch_size)
        metric.update(LOGITS[part], LABELS[part], form(groups[part].tolist()))
    assert outcome(metric) == stream_over(
        [np.flatnonzero(groups == g) for g in dict.fromkeys(groups)], alpha=0.5
    )
    assert sum(map(len, metric.candidate_outputs)) <= 10


def test_group_ids_that_the_host_cannot_count_give_the_same_path(monkeypatch):
    groups = torch.arange(240) % 8

    def run(max_groups):
        metric = Martingale(max_groups=max_groups)
        for batch in zip(LOGITS.split(50), LABELS.split(50), groups.split(50), strict=True):
            metric.update(*batch)
        return metric.compute()

    expected = run(1)
    monkeypatch.setattr("lightning_econformal._core.ids.on_host", lambda _: False)
    torch.testing.assert_close(run(8), expected)
    with pytest.raises(InputError, match="8 groups, but max_groups=7"):
        run(7)


def test_the_test_point_is_uniform_and_never_an_ignored_row():
    logits = torch.tensor([[0.0, -1], [0, -2], [0, -3], [0, -4], [0, -5]])
    outcomes = []
    for seed in range(400):
        metric = Martingale(seed=seed, ignore_index=-1)
        outcomes.append(metric(logits, [1, 1, -1, 1, 1])["log_martingale"].item())
    counts = np.unique(np.round(outcomes, 6), return_counts=True)[1]
    assert len(counts) == 4
    assert counts.min() > 70


def test_bad_groups_are_named():
    metric = Martingale()
    for groups, message in ((LOGITS[:, 0], "integers or strings"), ([1, 2], "each of 240 rows")):
        with pytest.raises(InputError, match=message):
            metric.update(LOGITS, LABELS, groups)
    metric.update(LOGITS, LABELS)
    with pytest.raises(InputError, match="every batch or with none"):
        metric.update(LOGITS, LABELS, LABELS)


def test_many_batches_are_kept_in_few_pieces_and_in_order():
    calibrator, martingale = Calibrator(), Martingale(alpha=0.7)
    row_lists = np.arange(240).reshape(80, 3)
    for rows in row_lists:
        calibrator.update(LOGITS[rows], LABELS[rows])
        martingale.update(LOGITS[rows], LABELS[rows])
    assert len(calibrator.scores) <= 24
    assert torch.equal(
        calibrator.calibration().summary.needed, calibrate(LOGITS, LABELS).summary.needed
    )
    assert outcome(martingale) == stream_over(row_lists, alpha=0.7)


def test_a_metric_registers_a_private_submodule_as_any_module_does():
    metric = Coverage()
    metric._head = torch.nn.Linear(2, 2)
    assert list(metric.children()) == [metric._head]
