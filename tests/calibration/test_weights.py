"""Sets under a known shift, with a weight for each row or each class."""

import math
from fractions import Fraction
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalWarning,
    InputError,
    Thresholds,
    calibrate,
)
from lightning_econformal.cli import main
from tests import reference
from tests.cases import CASES, SCORING, make_data, only
from tests.helpers import synthetic

pytestmark = pytest.mark.filterwarnings("ignore:Every", "ignore:The variables")
X, Y = synthetic(1000)
NEW, NEW_LABELS = synthetic(300, seed=1)
W, NEW_W = X[:, 0].sigmoid(), NEW[:, 0].sigmoid()
RATIO = [0.2, 1, 3, 0, 1, 5]
LEVELS = (0.2, 0.5)
METHODS = ("p", "e", "tight_e")
each_method = pytest.mark.parametrize("method", METHODS)
uneven_is_expected = pytest.mark.filterwarnings("ignore:The weights are so uneven")
weight = st.sampled_from([0, 1, 1, 2, 3, 7, 0.25])
alphas = st.sampled_from([0.1, 0.2, 0.25, 0.5, 0.7])


def bags(positions, fewest=1):
    example = st.lists(st.integers(0, 6).map(float), min_size=positions, max_size=positions)
    bag = st.lists(st.tuples(example, weight), min_size=fewest, max_size=9)
    return bag.filter(lambda pairs: sum(w > 0 for _, w in pairs) >= fewest)


any_bags = st.one_of(bags(1), bags(3))


def calibrated(bag):
    """Each score is the distance of a value from a prediction of 0."""
    examples, weights = zip(*bag, strict=True)
    target = torch.tensor(examples, dtype=torch.float64).unsqueeze(1)
    return calibrate(0 * target, target, task="regression", weights=weights, levels=LEVELS)


def on_candidates(call, scores, weight, **options):
    values = torch.tensor([[scores]], dtype=torch.float64)
    return call(0 * values, values, weights=[weight], **options).flatten().tolist()


def holds(calibration, scores, weight, alpha, method):
    """Compare with the threshold itself, since an interval's ends are rounded outwards."""
    tables = calibration.rules.table(alpha, method, torch.device("cpu")).lookup
    own = tables.candidate_weights(torch.tensor([weight], dtype=torch.float64))
    threshold = tables.thresholds(own, torch.zeros(1, 1, dtype=torch.int64)).item()
    ends = calibration.predict(torch.zeros(1, 1, 1).double(), alpha, method, weights=[weight])
    assert ends.flatten()[1].item() == pytest.approx(threshold)
    return [score <= threshold for score in scores]


@uneven_is_expected
@given(any_bags, weight, alphas)
def test_each_method_equals_the_literal_transcription(bag, new_weight, alpha):
    calibration, scores = calibrated(bag), [0.0, 0.5, 1.0, 2.0, 3.0, 4.5, 6.0, 7.0, 41.3]
    literal = [(*zip(*bag, strict=True), score, new_weight) for score in scores]
    p = [reference.weighted_p_value(*one) for one in literal]
    e = [reference.weighted_e_value(*one) for one in literal]
    tight = [reference.tight_e_value(value, LEVELS) for value in p]
    level = reference.exact(alpha)
    assert holds(calibration, scores, new_weight, alpha, "p") == [value > level for value in p]
    assert holds(calibration, scores, new_weight, alpha, "tight_e") == [
        v < 1 / level for v in tight
    ]
    for own, value in zip(holds(calibration, scores, new_weight, alpha, "e"), e, strict=True):
        assert own == (value < 1 / level) or value == 1 / level  # which rounding decides
    assert on_candidates(calibration.p_values, scores, new_weight) == pytest.approx(p, abs=1e-9)
    assert on_candidates(calibration.e_values, scores, new_weight) == pytest.approx(e)


@uneven_is_expected
@given(st.one_of(bags(1, 2), bags(3, 2)), alphas)
def test_over_a_weighted_bag_e_averages_at_most_one_and_at_most_alpha_is_missed(bag, alpha):
    """Given the bag, an example is the new one with a chance in proportion to its weight."""
    total = sum(Fraction(w) for _, w in bag)
    mean_e, missed = dict.fromkeys(("e", "tight_e"), 0.0), dict.fromkeys(METHODS, Fraction(0))
    for index, (scores, own) in enumerate(bag):
        calibration, chance = calibrated(bag[:index] + bag[index + 1 :]), Fraction(own) / total
        for method in mean_e if own else ():
            e_values = on_candidates(calibration.e_values, scores, own, method=method)
            mean_e[method] += chance * np.mean(e_values)
        for method in missed:
            held = holds(calibration, scores, own, alpha, method)
            missed[method] += chance * Fraction(held.count(False), len(held))
    assert max(mean_e.values()) <= 1 + 1e-9
    assert max(missed.values()) <= reference.exact(alpha)
    if len(bag[0][0]) == 1:
        assert mean_e["e"] == pytest.approx(1)


@uneven_is_expected
@pytest.mark.parametrize("seed", range(4))
def test_over_a_bag_with_class_weights_e_averages_one_and_at_most_alpha_is_missed(seed):
    logits, labels = synthetic(14, 3, seed)
    ratio = torch.tensor([1.0, 6.0, 0.5], dtype=torch.float64)
    chances, mean_e, missed = ratio[labels] / ratio[labels].sum(), 0, torch.zeros(3)
    for row, chance in enumerate(chances):
        others = torch.arange(14) != row
        calibration = calibrate(logits[others], labels[others], class_weights=ratio, levels=[0.4])
        new = logits[row : row + 1]
        mean_e += chance * calibration.e_values(new)[0, labels[row]]
        held = [calibration.predict(new, 0.4, method)[0, labels[row]] for method in METHODS]
        missed += chance * ~torch.tensor(held)
    assert mean_e == pytest.approx(1, abs=1e-5) and 0 < missed.max() <= 0.4


WEIGHTED_CASES = [
    case for case in CASES if case not in ("positions", "groups", "sampled tokens", "raps")
]


def data_and_options(case):
    kind, options = CASES[case]
    scoring = only(options, *SCORING, "class_conditional")
    (old, target, _, strata), (new, *_) = make_data(kind, 299), make_data(kind, 299, seed=1)
    ids = {"strata": strata} if "stratum_conditional" in options else {}
    return old, target, new, scoring | ids, ids


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("case", WEIGHTED_CASES)
def test_equal_weights_give_the_unweighted_sets_bit_for_bit(case, dtype):
    old, target, new, scoring, ids = data_and_options(case)
    old, new, same = old.to(dtype), new.to(dtype), np.full(299, 0.3)
    plain, weighted = (
        calibrate(old, target, **scoring),
        calibrate(old, target, weights=same, **scoring),
    )
    assert weighted.effective_n == plain.effective_n == plain.n
    for method in METHODS:
        alphas = [0.002, 0.01, 0.05, 0.1, 0.18, 0.5]  # (n + 1) α is whole at most of them
        expected = plain.predict(new, alphas, method, **ids)
        assert torch.equal(weighted.predict(new, alphas, method, weights=same, **ids), expected)


@each_method
def test_equal_class_weights_give_the_unweighted_sets_bit_for_bit(method):
    weighted = calibrate(X[:999], Y[:999], class_weights=[0.7] * 6)
    expected = calibrate(X[:999], Y[:999]).predict(NEW, [0.05, 0.1], method)
    assert torch.equal(weighted.predict(NEW, [0.05, 0.1], method), expected)


@each_method
@pytest.mark.filterwarnings("ignore:The weights are so uneven")
@pytest.mark.parametrize("case", [case for case in WEIGHTED_CASES if case != "custom score"])
def test_a_saved_calibration_its_thresholds_and_its_module_serve_the_same_sets(case, method):
    old, target, new, scoring, ids = data_and_options(case)
    weights, new_weights = torch.rand(2, 299, generator=torch.Generator().manual_seed(0)) ** 2
    new_weights[:3] = torch.tensor([0, 5, 1000])
    calibration = calibrate(old, target, weights=weights, **scoring)
    given = {"weights": new_weights, **ids}
    expected = calibration.predict(new, 0.1, method, **given)
    calibration.save("calibration.safetensors")
    loaded = Calibration.load("calibration.safetensors")
    assert repr(loaded) == repr(calibration) and "approximate for estimated ones" in repr(loaded)
    assert torch.equal(loaded.predict(new, 0.1, method, **given), expected)
    assert torch.equal(
        ConformalModel(nn.Identity(), loaded, method=method)(new, **given)["sets"], expected
    )
    loaded.thresholds(0.1, method).save("thresholds.json")
    served = torch.from_numpy(Thresholds.load("thresholds.json").predict(new, **given))
    if expected.dtype == torch.bool:
        assert (served >= expected).all() and (served != expected).sum() <= 2
        assert expected[2].all()
    else:
        assert (served[..., 0] <= expected[..., 0]).all() and (
            served[..., 1] >= expected[..., 1]
        ).all()
        torch.testing.assert_close(served, expected)


@each_method
@pytest.mark.parametrize("by_row", [False, True])
def test_class_weights_are_served_and_exported(method, by_row):
    strata, new_strata = torch.arange(1000) % 2, torch.arange(300) % 2
    calibration = calibrate(X, Y, class_weights=RATIO, strata=strata, weights=W if by_row else None)
    given = {"strata": new_strata} | ({"weights": NEW_W} if by_row else {})
    expected = calibration.predict(NEW, 0.1, method, **given)
    calibration.thresholds(0.1, method).save("thresholds.json")
    thresholds = Thresholds.load("thresholds.json")
    assert np.array_equal(thresholds.predict(NEW, **given), expected)
    assert thresholds.labels(NEW, **given) == calibration.labels(NEW, 0.1, method, **given)
    served = ConformalModel(nn.Identity(), calibration, method=method)
    found = torch.export.export(served, (NEW,), given).module()(NEW, **given)
    assert torch.equal(found["sets"], expected)
    assert torch.equal(found["e_values"], calibration.e_values(NEW, **given))


@pytest.mark.parametrize("method", ["p", "e"])
def test_row_weights_are_an_input_of_the_onnx_model(method):
    runtime = pytest.importorskip("onnxruntime")
    calibration = calibrate(X, Y, weights=W)
    ConformalModel(nn.Identity(), calibration, method=method).to_onnx("model.onnx", NEW[:4])
    weights = NEW_W.clone()
    weights[:2] = torch.tensor([-1, math.nan])
    inputs = {"input": NEW.numpy(), "weights": weights.numpy()}
    sets, valid = runtime.InferenceSession("model.onnx").run(["sets", "valid"], inputs)
    assert np.array_equal(sets[2:], calibration.predict(NEW, 0.1, method, weights=NEW_W)[2:])
    assert sets[:2].all() and valid.tolist() == [False] * 2 + [True] * 298


def test_a_model_that_takes_weights_itself_still_gets_them():
    class Weighs(nn.Module):
        def forward(self, x, weights):
            return x * weights

    calibration = calibrate(X, Y)
    sets = ConformalModel(Weighs(), calibration)(NEW, weights=2.0)["sets"]
    assert torch.equal(sets, calibration.predict(2 * NEW))


@pytest.mark.parametrize("bad", [-1, math.nan, math.inf])
def test_a_bad_weight_is_an_error_or_else_gets_every_label(bad):
    spoiled, new = W.clone(), NEW_W.clone()
    spoiled[3] = new[3] = bad
    with pytest.raises(InputError, match="`weights` to be finite and at least 0"):
        calibrate(X, Y, weights=spoiled)
    with pytest.raises(InputError, match="`class_weights` to be finite and at least 0"):
        calibrate(X, Y, class_weights=[bad, 1, 1, 1, 1, 1])
    calibration = calibrate(X, Y, weights=W)
    for method in METHODS:
        thresholds = calibration.thresholds(0.1, method)
        for predict in (thresholds.predict, partial(calibration.predict, alpha=0.1, method=method)):
            with pytest.raises(InputError, match="finite and at least 0"):
                predict(NEW, weights=new)
            assert predict(NEW, weights=new, validate_args=False)[3].all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": 0 * W}, "Every entry of `weights` is 0"),
        ({"class_weights": [0] * 6}, "Every entry of `class_weights` is 0"),
        ({"weights": Y == 0, "ignore_index": 0}, "Every calibration row that has a label"),
        ({"weights": W[:5]}, r"shaped \(1000,\), one for each row"),
        ({"class_weights": [1, 2]}, r"shaped \(6,\), one for each class"),
        ({"weights": W, "max_error": 0.1}, "`max_error` has no guarantee"),
        ({"weights": W, "max_size": 2}, "`max_size` has no guarantee"),
        ({"weights": W, "unit": "group", "groups": Y}, "unit='group' has no guarantee"),
        ({"weights": W, "unit": "position"}, "unit='position' has no guarantee"),
        ({"class_weights": RATIO, "class_conditional": True}, "would change nothing"),
        ({"class_weights": RATIO, "target_type": "votes"}, "one true class for each row"),
    ],
)
def test_bad_weights_and_combinations_without_a_proof_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        calibrate(X, Y, **options)


def test_no_call_serves_a_weighted_calibration_as_if_it_had_no_weights(capsys):
    weighted, plain = calibrate(X, Y, weights=W), calibrate(X, Y)
    for calibration, options, message in (
        (weighted, {}, "each new row needs its own"),
        (plain, {"weights": NEW_W}, "made without `weights`"),
    ):
        calls = [
            calibration.predict,
            calibration.labels,
            calibration.e_values,
            calibration.p_values,
        ]
        for call in (*calls, calibration.thresholds().predict):
            with pytest.raises(InputError, match=message):
                call(NEW, **options)
    with pytest.raises(InputError, match="each new row needs its own"):
        ConformalModel(nn.Identity(), weighted)(NEW)
    by_class = calibrate(X, Y, class_weights=RATIO)
    for call, name in (
        (lambda: by_class.predict(NEW, 0.1, "pac"), "method='pac'"),
        (lambda: by_class.predict(NEW, 0.1, "rank_e"), "method='rank_e'"),
        (lambda: by_class.predict_fixed_size(NEW), "A fixed-size set"),
        (lambda: by_class.thresholds().predict_fixed_size(NEW, 2), "A fixed-size set"),
        (lambda: by_class.thresholds(max_size=2), "`max_size`"),
        (lambda: ConformalModel(nn.Identity(), by_class, max_size=2), "A fixed-size set"),
    ):
        with pytest.raises(InputError, match=f"{name} has no guarantee here under `weights`"):
            call()
    by_class.save("shifted.safetensors")
    np.savez("new.npz", logits=NEW, labels=NEW_LABELS)
    assert main(["evaluate", "new.npz", "--calibration", "shifted.safetensors", "--out", "x"]) == 2
    assert "made with weights for a shift" in capsys.readouterr().err
    assert main(["apply", "shifted.safetensors", "new.npz", "--out", "sets.csv"]) == 0


def test_the_effective_number_of_rows_is_given_and_warned_of_when_it_is_small():
    assert calibrate(X, Y, weights=W).effective_n == pytest.approx(W.sum() ** 2 / (W**2).sum())
    with pytest.warns(EConformalWarning, match="1,000 calibration rows count as only 12"):
        calibrate(X, Y, weights=1 + 999 * (torch.arange(1000) < 10))
