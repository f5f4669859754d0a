"""Even coverage: a literal version, exact validity, and the way to a service."""

import csv
import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.optimize import minimize_scalar
from scipy.special import log_softmax
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    Report,
    Thresholds,
    calibrate,
    check,
)
from lightning_econformal._core import draws
from lightning_econformal.cli import main
from lightning_econformal.gate import Rules
from lightning_econformal.metrics import Calibrator
from lightning_econformal.report._evidence import Evidence
from tests.cases import Replay
from tests.helpers import loader, make_trainer, plain, validate

METHODS = ["p", "pac", "e", "tight_e"]


def imbalanced(rows, seed=0, classes=8):
    rng = np.random.default_rng(seed)
    logits = 2.5 * rng.standard_normal((rows, classes)) - 0.9 * np.arange(classes)
    labels = (logits + rng.gumbel(size=logits.shape)).argmax(1)
    return torch.from_numpy(logits).float(), torch.from_numpy(labels)


def growing_errors(rows, seed=0, columns=1):
    rng = np.random.default_rng(seed)
    preds = rng.uniform(1, 20, (rows, columns))
    values = preds * rng.gamma(4, 0.25, preds.shape)
    return torch.from_numpy(preds).float().squeeze(1), torch.from_numpy(values).float().squeeze(1)


def tokens(rows, seed=0):
    logits, labels = imbalanced(rows * 6, seed)
    labels[::7] = -100
    return logits.view(rows, 6, -1).movedim(2, 1), labels.view(rows, 6)


def with_ties(rows, seed=0):
    logits, labels = imbalanced(rows, seed, 3)
    return (logits / 2).round() - 5, labels


def counts(rows, seed=0):
    preds, values = growing_errors(rows, seed)
    return (preds / 4).round(), (values / 4).round()


REAL = {"task": "regression"}
KINDS = {
    "labels": (imbalanced, {}),
    "ties": (with_ties, {}),
    "lac": (imbalanced, {"score": "lac"}),
    "aps": (imbalanced, {"score": "aps"}),
    "tokens": (tokens, {"ignore_index": -100}),
    "values": (growing_errors, REAL),
    "tied values": (counts, REAL | {"limits": (0, None)}),
    "upper": (growing_errors, REAL | {"side": "upper"}),
    "lower": (growing_errors, REAL | {"side": "lower", "limits": (0, None)}),
    "columns": (lambda rows, seed=0: growing_errors(rows, seed, 3), REAL),
}
each_kind = pytest.mark.parametrize("kind", KINDS)


def fits(rows):
    return torch.from_numpy(draws.keys(np.arange(rows), 0, draws.Purpose.FIT) < 2**61)


def covered(sets, target):
    """Each example's covered share, exactly."""
    if sets.is_floating_point():
        held = (sets[..., 0] <= target) & (target <= sets[..., 1])
        counted = torch.ones_like(held)
    else:
        counted = target >= 0
        held = sets.gather(1, target.clamp(min=0).unsqueeze(1)).squeeze(1) & counted
    sums = (v.reshape(len(target), -1).sum(1).tolist() for v in (held, counted))
    return [Fraction(*pair) for pair in zip(*sums, strict=True)]


def test_the_sets_of_labels_are_those_of_a_literal_version():
    (logits, labels), (new, _) = imbalanced(400), imbalanced(500, 1)
    calibration = calibrate(logits.double(), labels, even_coverage=True)
    knots = calibration.rules.even.score.knots[0].numpy()
    logs, y, side = log_softmax(logits.double().numpy(), 1), labels.numpy(), fits(400).numpy()
    own, own_y = logs[side], y[side]
    sharpness = minimize_scalar(
        lambda b: -log_softmax(b * own, 1)[range(len(own)), own_y].sum(), (0.5, 2), tol=1e-12
    ).x
    chances = np.exp(log_softmax(sharpness * own, 1))
    rows = chances.sum(0)
    imbalance = min(np.log1p(rows).std(ddof=1) / 0.65, 1)

    def at_knot(k, s):
        reach = -own >= s - 1e-12
        pooled = chances[reach].sum() / len(own)
        by_model = (chances[reach[:, k], k].sum() + 1.5 * pooled) / (rows[k] + 1.5)
        tail = (100 * by_model + reach[own_y == k, k].sum()) / (100 + (own_y == k).sum())
        trust = max(rows[k] / (rows[k] + 20), imbalance)
        return -trust * math.log(tail) - (1 - trust) * math.log(pooled)

    table = [[at_knot(k, s) for s in knots] for k in range(8)]
    scores = [np.interp(-logs[i, y[i]], knots, table[y[i]]) for i in np.flatnonzero(~side)]
    new_logs = log_softmax(new.double().numpy(), 1)
    candidates = np.stack([np.interp(-new_logs[:, k], knots, table[k]) for k in range(8)], 1)
    p_values = (1 + (np.array(scores) >= candidates[..., None]).sum(-1)) / (len(scores) + 1)
    e_values = (len(scores) + 1) * candidates / (sum(scores) + candidates)
    inside = -new_logs < knots[-1]
    assert calibration.n == len(scores)
    np.testing.assert_allclose(calibration.p_values(new.double()), p_values)
    np.testing.assert_allclose(calibration.e_values(new.double())[inside], e_values[inside], 1e-5)
    assert np.array_equal(calibration.predict(new.double(), 0.1, "p"), p_values > 0.1)
    assert np.array_equal(calibration.predict(new.double(), 0.3, "e"), e_values < 1 / 0.3)


def test_the_intervals_are_those_of_a_literal_version():
    preds, values = (v.double() for v in growing_errors(600))
    x, errors, side = preds.numpy(), (values - preds).numpy(), fits(600).numpy()
    order = x[side].argsort()
    count, size = int(math.sqrt(side.sum()) / 3), side.sum()
    bins = [order[size * b // count : size * (b + 1) // count] for b in range(count)]
    knots = [
        x[side][order[(size * b // count + size * (b + 1) // count) // 2]] for b in range(count)
    ]
    low, high = np.array([np.quantile(errors[side][rows], (0.05, 0.95)) for rows in bins]).T
    centre, spread = (
        lambda at, v=v: np.interp(at, knots, v) for v in ((low + high) / 2, (high - low) / 2)
    )
    scores = np.sort((abs(errors - centre(x)) / spread(x))[~side])
    threshold = scores[math.ceil(0.9 * (len(scores) + 1)) - 1]
    new = np.linspace(-5, 30, 50)
    expected = (new + centre(new))[:, None] + np.outer(threshold * spread(new), [-1, 1])
    calibration = calibrate(preds, values, **REAL, even_coverage=True)
    np.testing.assert_allclose(calibration.predict(new, 0.1, "p"), expected)


@each_kind
def test_it_is_valid_over_every_choice_of_the_test_point(kind):
    make, options = KINDS[kind]
    rows = 40 if kind == "tokens" else 104
    preds, target = make(rows + 1)
    bag = [*np.flatnonzero(~fits(rows)), rows]
    shares = {"p": [], "e": [], "tight_e": []}
    e_values = []
    for new in bag:
        order = torch.arange(rows + 1)
        order[new], order[rows] = rows, int(new)
        calibration = calibrate(
            preds[order[:-1]], target[order[:-1]], **options, levels=(0.2, 0.4), even_coverage=True
        )
        assert calibration.n == len(bag) - 1
        for method, found in shares.items():
            found += covered(calibration.predict(preds[[new]], 0.2, method), target[[new]])
        if kind == "values":
            e_values.append(calibration.e_values(preds[[new]], target[[new]]).item())
        elif kind == "labels":
            e_values.append(calibration.e_values(preds[[new]])[0, target[new]].item())
    for method, found in shares.items():
        assert sum(found) / len(bag) >= Fraction(4, 5), method
    if kind in ("labels", "values"):
        assert sum(shares["p"]) == math.ceil(0.8 * len(bag))
        assert np.mean(e_values) == pytest.approx(1, abs=1e-5)


def test_rare_classes_and_high_predictions_are_covered_more_evenly():
    for make, options in (KINDS["labels"], KINDS["values"]):
        preds, target = make(40_000, 1)
        parts = (preds / 4).long() if options else target
        worst = []
        for even in (False, True):
            sets = calibrate(*make(4000), **options, even_coverage=even).predict(preds, 0.1, "p")
            held = torch.tensor(list(map(float, covered(sets, target))))
            worst.append(min(held[parts == part].mean() for part in parts.unique()))
        assert worst[0] < 0.77 < 0.8 < worst[1]


@each_kind
def test_files_thresholds_and_served_models_give_the_same_sets(kind):
    make, options = KINDS[kind]
    strata, new_strata = torch.arange(900) % 2, torch.arange(300) % 2
    calibration = calibrate(*make(900), **options, strata=strata, even_coverage=True)
    calibration.save("c.safetensors")
    new, _ = make(300, 1)
    for method in METHODS:
        expected = calibration.predict(new, 0.1, method, strata=new_strata)
        loaded = Calibration.load("c.safetensors")
        assert torch.equal(loaded.predict(new, 0.1, method, strata=new_strata), expected)
        served = ConformalModel(nn.Identity(), loaded, method=method)(new, strata=new_strata)
        assert torch.equal(served["sets"], expected)
        loaded.thresholds(0.1, method).save("t.json")
        reduced = Thresholds.load("t.json").predict(new, strata=new_strata)
        if kind in ("aps", "ties"):  # many scores lie within rounding of their threshold
            assert reduced[expected].all()
        else:
            assert np.array_equal(reduced, expected)
    if calibration.num_classes:
        assert torch.equal(served["e_values"], calibration.e_values(new, strata=new_strata))


@pytest.mark.parametrize("kind", ["labels", "columns"])
def test_onnx_gives_the_same_results(kind):
    make, options = KINDS[kind]
    calibration = calibrate(*make(600), **options, even_coverage=True)
    served, new = ConformalModel(nn.Identity(), calibration, method="p"), make(200, 1)[0]
    served.to_onnx("m.onnx", new[:4])
    session = onnxruntime.InferenceSession("m.onnx")
    for name, expected in served(new).items():
        (found,) = session.run([name], {session.get_inputs()[0].name: new.numpy()})
        np.testing.assert_allclose(found, expected, 1e-4, 1e-5)


def test_fixed_size_sets_and_acceptance_still_use_every_row():
    logits, labels = imbalanced(600)
    usual, even = (
        calibrate(logits, labels, max_size=2, max_error=0.2, even_coverage=flag)
        for flag in (False, True)
    )
    assert torch.equal(even.accept(logits), usual.accept(logits))
    for method in ("e", "rank_e", "tight_e", "banded_e"):
        expected = usual.predict_fixed_size(logits, 2, method)
        assert all(map(torch.equal, even.predict_fixed_size(logits, 2, method), expected))
        reduced = even.thresholds(max_size=2, fixed_size_method=method)
        np.testing.assert_allclose(reduced.predict_fixed_size(logits)[1], expected[1], 1e-4)
        served = ConformalModel(nn.Identity(), even, max_size=2, fixed_size_method=method)
        torch.testing.assert_close(served(logits)["alpha_tilde"], expected[1])


@pytest.mark.parametrize("kind", ["labels", "tokens", "columns", "groups"])
def test_any_batch_size_gives_the_same_calibration(kind, monkeypatch):
    monkeypatch.setattr("lightning_econformal._scoring.even.fitting_rows._MOST_ROWS", 70)
    make, options = KINDS.get(kind, (imbalanced, {"unit": "group"}))
    preds, target = make(500)
    groups = torch.arange(500) % 60 if kind == "groups" else None
    expected = calibrate(preds, target, **options, groups=groups, even_coverage=True).to_state()
    for size, call in ((7, "update"), (150, "forward")):
        calibrator = Calibrator(**options, even_coverage=True)
        for rows in torch.arange(500).split(size):
            own = {} if groups is None else {"groups": groups[rows]}
            getattr(calibrator, call)(preds[rows], target[rows], **own)
        assert sum(map(len, calibrator.fitting_outputs)) <= 105
        for name, values in calibrator.calibration().to_state().items():
            same = torch.equal if torch.is_tensor(values) else lambda a, b: a == b
            assert same(values, expected[name]), name


def test_a_whole_group_lies_on_one_side():
    logits, labels = imbalanced(1200)
    groups = torch.arange(1200) % 60
    calibration = calibrate(logits, labels, unit="group", groups=groups, even_coverage=True)
    assert calibration.n == (~fits(60)).sum()
    assert len(calibration.rules.even.summary.scores) == 20 * calibration.n


def test_the_rows_kept_for_fitting_are_bounded_at_21000_classes():
    calibrator, logits = Calibrator(even_coverage=True), 3 * torch.randn(100, 21_000)
    for _ in range(12):
        calibrator.update(logits, logits.argmax(1).roll(1))
        assert sum(piece.nbytes for piece in calibrator.fitting_outputs) < 26 * 2**20
    assert calibrator.calibration().predict(logits[:2], 0.1, "p").shape == (2, 21_000)


@pytest.mark.parametrize("kind", ["labels", "tokens", "upper", "tied values", "columns"])
def test_the_callback_reports_the_sets_that_it_serves(kind):
    make, options = KINDS[kind]
    callback = EConformalCallback(method="p", **options, even_coverage=True, dirpath="out")
    trainer, model = make_trainer(callback), Replay()
    trainer.fit(model, loader(*make(64)), loader(*make(900)))
    trainer.save_checkpoint("last.ckpt")
    report = Report.load("out")
    assert report.calibration_rows + report.fitting_rows + report.evaluation_rows == 900
    assert (
        "is only observed" in " ".join(str(report).split())
        and report.calibration_rows == callback.calibration.n
    )

    preds, target = make(400, 1)
    trainer.test(model, loader(preds, target), verbose=False)
    sets = Calibration.from_checkpoint("last.ckpt").as_reported().predict(preds)
    assert callback.report.coverage == pytest.approx(float(sum(covered(sets, target))) / 400)
    assert np.array_equal(Thresholds.load("out").predict(preds), sets)
    if kind == "upper":
        assert callback.report.set_size == pytest.approx(float((sets[:, 1] - preds).mean()), 1e-4)
    elif options.get("task"):
        assert callback.report.set_size == pytest.approx(float(sets.diff().mean()), 1e-4)
    elif kind == "labels":
        assert callback.report.set_size == pytest.approx(float(sets.sum(1).float().mean()))


def test_the_commands_take_it_and_the_release_check_compares_like_with_like():
    logits, labels = imbalanced(3000)
    np.savez("rows.npz", logits=logits, labels=labels)
    for out, flags in (
        ("a", ["--even-coverage"]),
        ("b", ["--even-coverage", "--seed", "1"]),
        ("c", []),
    ):
        assert main(["evaluate", "rows.npz", "--method", "p", "--out", out, *flags]) == 0
    callback = EConformalCallback(method="p", even_coverage=True)
    in_trainer = plain(validate(callback, loader(logits, labels, batch_size=37)))
    assert in_trainer["methods"] == plain(Report.load("a"))["methods"]
    assert check("b", baseline="a").passed
    with pytest.raises(InputError, match="even_coverage"):
        check("c", baseline="a")
    assert main(["apply", "a", "rows.npz", "--out", "sets.csv"]) == 0
    sizes = [int(row["size"]) for row in csv.DictReader(Path("sets.csv").read_text().splitlines())]
    assert sizes == callback.calibration.predict(logits, 0.1, "p").sum(1).tolist()


@pytest.mark.parametrize(
    ("rows", "advised"), [(2500, "even_coverage"), (40_000, "class_conditional")]
)
def test_the_report_advises_what_the_classes_have_rows_for(rows, advised):
    report = validate(EConformalCallback(method="p"), loader(*imbalanced(rows), batch_size=5000))
    assert f"{advised}=True" in " ".join(str(report).split())


def test_two_fits_are_compared_with_the_error_of_each_classs_fitting_rows():
    report = validate(EConformalCallback(method="p", even_coverage=True), loader(*imbalanced(3000)))
    own, across = report.classes, Evidence(report).classes_across_fits
    for k, rows in enumerate(own.rows):
        coverage = (own.covered[k] + 1) / (rows + 2)
        fitting = report.fitting_rows * rows / report.evaluation_rows
        added = across.calibration_error[k] ** 2 - own.calibration_error[k] ** 2
        assert added == pytest.approx(coverage * (1 - coverage) / (fitting + 2))


def test_a_class_that_the_fitted_score_misses_is_not_put_down_to_chance():
    logits, labels = imbalanced(4000)
    callback = EConformalCallback(method="p", even_coverage=True)
    trainer, model = make_trainer(callback), Replay()
    trainer.validate(model, loader(logits[:2000], labels[:2000]), verbose=False)
    logits, labels = logits[2000:], labels[2000:]
    logits[labels == 6, 6] -= 4
    trainer.test(model, loader(logits, labels), verbose=False)
    report = callback.report
    assert report.classes.coverage(6) < 0.6 and report.classes.rows[6] > 20
    text = " ".join(str(report).split())
    assert "'6' (" in text and "beyond chance:" in text and "label more" in text
    assert check(report, rules=Rules(min_class_coverage=0.8, coverage_tolerance=0.1)).exit_code == 1


@pytest.mark.parametrize("kind", ["labels", "values"])
def test_too_few_rows_fall_back_to_the_plain_score(kind):
    make, options = KINDS[kind]
    preds, target = make(60)
    with pytest.warns(EConformalWarning, match="use the plain score"):
        calibration = calibrate(preds, target, **options, even_coverage=True)
    expected = calibrate(preds, target, **options).predict(preds, 0.1, "p")
    assert calibration.n == 60 and torch.equal(calibration.predict(preds, 0.1, "p"), expected)


def test_constant_outputs_and_exact_predictions_still_give_valid_sets():
    ones, labels = torch.ones(300), torch.zeros(300, dtype=torch.int64)
    exact = calibrate(ones, ones, **REAL, even_coverage=True).predict(ones[:1], 0.1, "p")
    assert exact[0].tolist() == pytest.approx([1, 1])
    sure = torch.eye(3)[labels]
    calibration = calibrate(sure, labels, inputs="probs", even_coverage=True)
    assert calibration.predict(sure, 0.1, "p")[:, 0].all()


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"class_conditional": True}, "class_conditional"),
        ({"task": "multilabel"}, "multilabel"),
        ({"target_type": "votes"}, "votes"),
        ({"score": "quantile"}, "quantile"),
        ({"weights": torch.ones(200)}, "weights"),
    ],
)
def test_other_combinations_are_refused_by_name(options, named):
    with pytest.raises(InputError, match=f"even_coverage.*{named}"):
        calibrate(*imbalanced(200), **options, even_coverage=True)
