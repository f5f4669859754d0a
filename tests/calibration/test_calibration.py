"""`calibrate` and `Calibration`, and the faults in inputs that users of similar libraries met."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from lightning_econformal import EConformalWarning, InputError, calibrate
from lightning_econformal import functional as F
from tests import reference
from tests.helpers import synthetic

LOGITS, LABELS = synthetic()
NEW, NEW_LABELS = synthetic(50, seed=1)
METHODS = ["e", "rank_e", "p"]


@pytest.mark.parametrize("method", METHODS)
def test_sets_match_the_paper_from_logits(method):
    scores = (-LOGITS.double().log_softmax(1)).gather(1, LABELS[:, None]).flatten().tolist()[:60]
    expected = [
        [reference.in_set([scores], s, 0.2, method) for s in row]
        for row in (-NEW.double().log_softmax(1)).tolist()
    ]
    assert calibrate(LOGITS[:60], LABELS[:60]).predict(NEW, 0.2, method).tolist() == expected


def test_e_values_agree_with_the_sets_and_nothing_is_overwritten():
    calibration, new = calibrate(LOGITS, LABELS), NEW.clone().requires_grad_()
    assert torch.equal(calibration.e_values(new) < 1 / 0.2, calibration.predict(new, 0.2))
    assert torch.equal(new, NEW)
    assert torch.equal(LOGITS, synthetic()[0])


@pytest.mark.parametrize("score", ["cross_entropy", "aps", lambda probs: 1 - probs])
def test_rank_e_counts_the_misses_of_the_top_sets(score):
    sets, levels = calibrate(LOGITS, LABELS, score).predict_fixed_size(NEW, 2, "rank_e")
    misses = (LOGITS.topk(2).indices != LABELS[:, None]).all(1).sum().item()
    assert levels.tolist() == pytest.approx([(misses + 1) / 401] * 50)
    assert torch.equal(sets, NEW.topk(2).values[:, 1:] <= NEW)


@pytest.mark.parametrize("method", ["e", "rank_e"])
def test_a_size_of_every_label_costs_nothing(method):
    sets, levels = calibrate(LOGITS, LABELS).predict_fixed_size(NEW, 6, method)
    assert sets.all()
    assert not levels.any()


def test_alpha_tilde_is_not_capped():
    calibration = calibrate(LOGITS, LOGITS.argmin(1))
    assert (calibration.predict_fixed_size(NEW, 1)[1] > 1).any()


@pytest.mark.parametrize("method", METHODS)
def test_too_few_rows_give_every_label_and_one_warning(method):
    calibration = calibrate(LOGITS[:6], LABELS[:6])
    with pytest.warns(
        EConformalWarning, match="at least 10 calibration rows.* 9 by.*n = 6"
    ) as seen:
        assert calibration.predict(NEW, 0.1, method).all()
        calibration.predict(NEW, 0.1, method)
    assert len(seen) == 1


@pytest.mark.parametrize("method", METHODS)
def test_certain_outputs_and_all_zero_scores_stay_finite(method):
    probs = torch.eye(3).repeat(10, 1)
    calibration = calibrate(probs, probs.argmax(1), inputs="probs")
    assert torch.equal(calibration.predict(probs, 0.1, method), probs.bool())
    assert calibration.e_values(probs[:1]).tolist() == [[1, 31, 31]]
    flat = calibrate(LOGITS, LABELS, torch.zeros_like)
    assert flat.predict(NEW, 0.1, method).all()
    assert flat.predict_fixed_size(NEW, 2)[1].tolist() == [1] * 50


def test_probabilities_and_logits_are_never_taken_for_each_other():
    with pytest.warns(EConformalWarning, match="inputs='probs'"):
        calibrate(LOGITS.softmax(1), LABELS)
    for wrong in (LOGITS, LOGITS.log_softmax(1), LOGITS.sigmoid()):
        with pytest.raises(InputError, match="inputs='logits'"):
            calibrate(wrong, LABELS, inputs="probs")
    with pytest.raises(InputError, match="made with inputs='logits'"):
        calibrate(LOGITS, LABELS).predict(NEW.softmax(1))
    with pytest.raises(InputError, match="inputs='logits'"):
        calibrate(LOGITS.softmax(1), LABELS, inputs="probs").predict(NEW)


def poisoned(value, column=3):
    logits = LOGITS.clone()
    logits[17, column] = value
    return logits


@pytest.mark.parametrize(
    ("preds", "target", "message"),
    [
        (poisoned(math.nan), LABELS, "NaN"),
        (poisoned(math.inf), LABELS, "infinity"),
        (poisoned(-math.inf, slice(None)), LABELS, "NaN"),
        (LOGITS, LABELS + 1, r"labels in 0\.\.5 .* got 6\. If the labels run 1\.\.6"),
        (LOGITS, LABELS - 100, "ignore_index=-100"),
        (LOGITS, LABELS + 0.5, "whole-number labels"),
        (LOGITS, ["cat"] * 400, "strings such as 'cat'"),
        (LOGITS, np.array(["cat"] * 400, dtype=object), "strings"),
        (LOGITS, LABELS[:399], r"lengths differ.*\(400, 6\).*\(399,\)"),
        (LOGITS, torch.eye(6).long()[LABELS], "target_type='votes'.*target_type='distribution'"),
        (LABELS, LABELS, "predicted labels"),
        (LOGITS.reshape(40, 10, 6), LABELS.reshape(40, 10), "movedim"),
        (None, LABELS, "NoneType"),
    ],
)
def test_bad_input_names_its_cause(preds, target, message):
    with pytest.raises(InputError, match=message):
        calibrate(preds, target)


def test_prediction_refuses_what_does_not_fit():
    calibration = calibrate(LOGITS, LABELS)
    for call, message in [
        (lambda: calibration.predict(poisoned(math.nan)), "NaN"),
        (lambda: calibration.predict(NEW[:, :5]), "for 6 classes, but these outputs have 5"),
        (lambda: calibration.predict(NEW[0]), r"shape \(1, K\)"),
        (lambda: calibration.predict(NEW, method="q"), "`method`"),
        (lambda: calibration.predict_fixed_size(NEW, method="p"), "no guarantee"),
        (lambda: calibration.predict_fixed_size(NEW, 0), "max_size"),
        (lambda: calibration.predict_fixed_size(NEW, 2.5), "whole number"),
        (lambda: calibration.predict_fixed_size(NEW, 2, "rank_e", grid=[0.1]), "`grid` is for"),
    ]:
        with pytest.raises(InputError, match=message):
            call()


@pytest.mark.parametrize(
    "target",
    [
        LABELS.to(torch.uint8),
        LABELS.to(torch.uint16),
        LABELS.int(),
        LABELS.float(),
        LABELS[:, None],
        LABELS.tolist(),
        LABELS.numpy().astype(np.uint16),
        LABELS.numpy().astype(">i4"),
        LABELS.numpy()[::-1].copy()[::-1],
    ],
)
def test_any_form_of_labels_gives_the_same_result(target):
    got = calibrate(LOGITS.numpy(), target)
    assert torch.equal(got.e_values(NEW.numpy()), calibrate(LOGITS, LABELS).e_values(NEW))


@pytest.mark.parametrize("shape", [(-1,), (-1, 1)])
def test_one_logit_is_two_classes(shape):
    logits, labels = synthetic(classes=2)
    one = (logits[:, 1] - logits[:, 0]).reshape(shape)
    expected = calibrate(logits, labels).e_values(logits)
    torch.testing.assert_close(calibrate(one, labels.bool()).e_values(one), expected)
    from_probs = calibrate(one.double().sigmoid(), labels.float(), inputs="probs")
    torch.testing.assert_close(from_probs.e_values(one.double().sigmoid()).float(), expected)
    with pytest.warns(EConformalWarning, match="inputs='probs'"):
        calibrate(one.sigmoid(), labels)


def test_pixels_are_flattened_and_ignored_ones_dropped():
    labels, logits = LABELS.clone(), LOGITS.clone()
    labels[::3], logits[::3] = 255, math.nan
    pixels = logits.reshape(20, 4, 5, 6).movedim(-1, 1)
    got = calibrate(pixels, labels.reshape(20, 4, 5), ignore_index=255, unit="position")
    expected = calibrate(LOGITS[labels != 255], LABELS[labels != 255])
    new = NEW.reshape(2, 5, 5, 6).movedim(-1, 1)
    assert got.n == expected.n
    assert torch.equal(got.predict(new).movedim(1, -1).reshape(50, 6), expected.predict(NEW))
    sets, levels = got.predict_fixed_size(new)
    assert sets.shape == new.shape
    assert torch.equal(levels, expected.predict_fixed_size(NEW)[1].reshape(2, 5, 5))


def test_a_class_absent_from_calibration_is_no_error():
    present = LABELS != 5
    assert calibrate(LOGITS[present], LABELS[present]).predict(NEW)[:, 5].any()
    by_class = calibrate(LOGITS[present], LABELS[present], class_conditional=True)
    assert all(by_class.predict(NEW, 0.2, method)[:, 5].all() for method in METHODS)


def test_keep_top_fills_only_the_empty_sets():
    calibration = calibrate(LOGITS, LABELS)
    bare, kept = (calibration.predict(NEW, 0.6, "p", keep_top=keep) for keep in (False, True))
    empty = ~bare.any(1)
    assert empty.any()
    assert torch.equal(kept[~empty], bare[~empty])
    assert torch.equal(kept[empty], torch.eye(6).bool()[NEW.argmax(1)][empty])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_scored_in_float32(dtype):
    got = calibrate(LOGITS.to(dtype), LABELS).e_values(NEW.to(dtype))
    assert torch.equal(
        got, calibrate(LOGITS.to(dtype).float(), LABELS).e_values(NEW.to(dtype).float())
    )
    assert calibrate(LOGITS.softmax(1).to(dtype), LABELS, inputs="probs").n == 400


def test_more_scores_than_torch_quantile_takes():
    count = 2**24 + 9
    summary = F.summarize(torch.arange(count, 0, -1, dtype=torch.float64))
    assert F.threshold(summary, 0.1, "p").item() == -(-9 * (count + 1) // 10)


def test_no_rows_at_all():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert all(calibrate(LOGITS[:0], LABELS[:0]).predict(NEW, 0.1, m).all() for m in METHODS)
    assert calibrate(LOGITS, LABELS).predict(NEW[:0]).shape == (0, 6)


def test_class_conditional_sets_cover_the_class_that_marginal_sets_neglect():
    logits, labels = synthetic(20_000)
    logits[:, 0] -= 3
    for by_class, low, high in ((False, 0, 0.75), (True, 0.88, 0.92)):
        calibration = calibrate(logits[:10_000], labels[:10_000], class_conditional=by_class)
        sets = calibration.predict(logits[10_000:], 0.1, "p")
        assert low < sets[labels[10_000:] == 0, 0].float().mean() < high


def test_results_do_not_share_the_buffer_that_batches_reuse():
    logits, labels = synthetic(400, 200)
    calibration = calibrate(logits, labels)
    calibration.predict(logits, 0.2, "p")

    def results(rows):
        levels = calibration.predict_fixed_size(rows)
        return [calibration.predict(rows, 0.2, "p"), calibration.e_values(rows), *levels]

    with torch.inference_mode():
        first = results(logits)
    with ThreadPoolExecutor(4) as pool:
        others = list(pool.map(results, [-logits, logits] * 4))
    small = [torch.cat(parts) for parts in zip(*map(results, logits.split(50)), strict=True)]
    for got in (first, *others[1::2]):
        torch.testing.assert_close(got, small, rtol=0, atol=0)


def test_a_threshold_at_the_floor_admits_labels_below_it():
    logits = torch.tensor([[0.0, -200, -300]]).repeat(20, 1)
    assert calibrate(logits, [1] * 20).predict(logits, 0.2, "p").all()
