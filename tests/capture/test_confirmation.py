"""A reading is silent only if it is confirmed. Each table holds one kind of step."""

import lightning as L
import pytest
import torch
import torchmetrics
from torch import distributions, nn
from torch.nn import functional as tf
from torch.nn.utils.rnn import pack_padded_sequence
from torchmetrics import functional as measures

from lightning_econformal import EConformalCallback, EConformalWarning, InputError, Report
from tests.capture.test_capture import (
    SKIP,
    VALUES,
    Steps,
    X,
    Y,
    expected,
    figures,
    masked,
    of_other,
    of_tokens,
    printed_extracts,
    report_on,
)
from tests.helpers import loader, make_trainer, our_warnings, synthetic, validate

TOKENS, TAGS = (part.unflatten(0, (80, 10)) for part in synthetic(800))
LENGTHS = 2 + torch.arange(80) * 7 % 8
REAL = torch.arange(10) < LENGTHS[:, None]
PADDED = (TOKENS, TAGS * REAL, REAL.long(), LENGTHS)


def on_real_tokens():
    return expected(lambda m, x, y, mask, _: of_tokens(m, x, masked(y, mask > 0)), PADDED, **SKIP)


def log_likelihoods(m, x, y):
    return m(x).log_softmax(-1).gather(2, y[..., None]).squeeze(2)


def losses(m, x, y):
    return tf.cross_entropy(m(x).transpose(1, 2), y, reduction="none")


def zeroed_in_place(m, x, y, mask, lengths):
    each = losses(m, x, y)
    each[mask == 0] = 0
    return each.sum()


def packed(m, x, y, mask, lengths):
    pair = (pack_padded_sequence(one, lengths, True, enforce_sorted=False) for one in (m(x), y))
    return tf.cross_entropy(*(one.data for one in pair))


def one_at_a_time(m, x, y, mask, lengths):
    logits = m(x)
    return sum(tf.cross_entropy(logits[i, :n], y[i, :n]) for i, n in enumerate(lengths))


class MaskedAccuracy(torchmetrics.Metric):
    def update(self, preds, target, mask):
        self.hits = ((preds.argmax(-1) == target) * mask).sum()

    def compute(self):
        return self.hits


MASKS = {
    "a product": lambda m, x, y, mask, _: -(log_likelihoods(m, x, y) * mask).sum() / mask.sum(),
    "an index": lambda m, x, y, mask, _: -log_likelihoods(m, x, y)[mask.bool()].mean(),
    "where": lambda m, x, y, mask, _: torch.where(mask > 0, losses(m, x, y), 0).sum(),
    "filled": lambda m, x, y, mask, _: losses(m, x, y).masked_fill(mask == 0, 0).sum(1).mean(),
    "in place": zeroed_in_place,
    "after a focal factor": lambda m, x, y, mask, _: (
        (1 - (-(each := losses(m, x, y))).exp()) ** 2 * each * mask
    ).sum(),
    "one-hot": lambda m, x, y, mask, _: (
        (tf.one_hot(y, 6) * m(x).log_softmax(-1)).sum(-1) * mask
    ).sum(),
    "accuracy": lambda m, x, y, mask, _: ((m(x).argmax(-1) == y) & mask.bool()).sum(),
    "both sides": lambda m, x, y, mask, _: tf.cross_entropy(
        (m(x) * mask[..., None]).flatten(0, 1), (y * mask).flatten()
    ),
    "lengths": lambda m, x, y, _, n: (losses(m, x, y) * (torch.arange(10) < n[:, None])).sum(),
    "packed": packed,
    "one sequence at a time": one_at_a_time,
}


@pytest.mark.parametrize("step", MASKS.values(), ids=MASKS)
def test_padding_that_the_step_masks_is_left_out(step):
    report = report_on(step, PADDED)
    assert figures(report) == on_real_tokens()
    assert "without what it masked" in report.source
    assert not report.unconfirmed


def test_a_mask_inside_the_users_own_metric_is_seen():
    model = Steps(lambda m, x, y, mask, _: m.own.update(m(x), y, mask))
    model.own = MaskedAccuracy()
    assert figures(validate(EConformalCallback(), loader(*PADDED), model)) == on_real_tokens()


VOID_LABELS = {
    "accuracy": lambda z, y: measures.accuracy(z, y, "multiclass", num_classes=6, ignore_index=2),
    "Jaccard": lambda z, y: measures.classification.multiclass_jaccard_index(z, y, 6, None, 2),
    "of labels": lambda z, y: measures.f1_score(
        z.argmax(1), y, "multiclass", num_classes=6, ignore_index=2
    ),
    "a class weight of 0": lambda z, y: tf.cross_entropy(z, y, (torch.arange(6) != 2).float()),
}


@pytest.mark.parametrize("score", VOID_LABELS.values(), ids=VOID_LABELS)
def test_a_void_label_is_left_out(score):
    report = report_on(lambda m, x, y: score(m(x).movedim(-1, 1), y), (TOKENS, TAGS))
    assert figures(report) == expected(of_tokens, (TOKENS, TAGS), ignore_index=2)


@pytest.mark.parametrize("frames", [10, 6])
def test_multi_label_outputs_may_have_their_labels_last(frames):
    columns = (TOKENS[:, :frames], (TOKENS.roll(1, 0) + TOKENS > 0).float()[:, :frames])
    report = report_on(
        lambda m, x, y: tf.binary_cross_entropy_with_logits(m(x), y), columns, task="multilabel"
    )
    assert figures(report) == expected(
        lambda m, x, y: (m(x).movedim(-1, 1), y.movedim(-1, 1)), columns, task="multilabel"
    )


def test_a_distribution_that_scales_its_target_gives_intervals_in_the_targets_units():
    def step(m, x, y):
        scaling = distributions.AffineTransform(7.0, 50.0)
        base = distributions.Normal(m.one(x)[:, 0], 1.0)
        return distributions.TransformedDistribution(base, scaling).log_prob(y).mean()

    columns = (X, 7 + 50 * VALUES)
    assert figures(report_on(step, columns, task="regression")) == expected(
        lambda m, x, y: (7 + 50 * m.one(x), y), columns, task="regression"
    )


def test_the_source_says_that_a_target_was_transformed():
    def step(m, x, y):
        return tf.mse_loss(m.one(x)[:, 0], y.log())

    assert "transformed units" in report_on(step, (X, VALUES.exp()), task="regression").source


def test_a_mask_on_both_sides_of_a_regression_loss_adds_no_perfect_rows():
    seen = (torch.arange(480) % 3 > 0).float()
    both, chosen = (
        report_on(step, (X, VALUES, seen), task="regression")
        for step in (
            lambda m, x, y, seen: tf.mse_loss(m.one(x)[:, 0] * seen, y * seen),
            lambda m, x, y, seen: tf.mse_loss(m.one(x)[seen > 0, 0], y[seen > 0]),
        )
    )
    assert both.calibration_rows + both.evaluation_rows == 320
    assert figures(both) == pytest.approx(figures(chosen))


@pytest.mark.parametrize(
    "loss",
    [
        lambda z, y: tf.mse_loss(z[y.isfinite()], y[y.isfinite()]),
        lambda z, y: ((z - y.nan_to_num()).abs() * ~y.isnan()).sum(),
    ],
)
def test_each_of_several_targets_with_gaps_is_calibrated_on_its_own_values(loss):
    values = X + torch.arange(1, 7) * synthetic(480, seed=1)[0]
    values[synthetic(480, seed=2)[0] > 1] = torch.nan
    callback = EConformalCallback(task="regression", method="p", calibration_loader_idx=0)
    model = Steps(lambda m, x, y: loss(m(x), y))
    model.validation_step = lambda batch, _, dataloader_idx=0: loss(model(batch[0]), batch[1])
    validate(callback, [loader(X, values)] * 2, model)
    errors = (model(X) - values).abs().detach()
    summary = callback.calibration.summary
    assert summary.counts.tolist() == values.isfinite().sum(0).tolist()
    assert summary.totals[0].tolist() == pytest.approx(errors.nansum(0).tolist(), rel=1e-5)


def test_pooled_probabilities_stay_probabilities():
    model = Steps(lambda m, x, y: m.area.update(m(x).sigmoid().amax(1), y))
    model.area = torchmetrics.AUROC("binary")
    report = validate(EConformalCallback(), loader(X, Y % 2), model)
    assert figures(report) == expected(lambda m, x, y: (m(x).amax(1), y), (X, Y % 2))


def in_python(m, x, y, *_):
    return m(x).argmax(-1).tolist(), y.tolist()


DOUBTED = {
    "a mask after a transpose": (
        lambda m, x, y, mask, _: (losses(m, x, y).T * mask.T).sum(),
        PADDED,
        r"batch\[2\] in a way that could not be followed",
    ),
    "losses read in Python": (lambda m, x, y, *_: losses(m, x, y).tolist(), PADDED, "a selection"),
    "only the accuracy is masked": (
        lambda m, x, y, mask, _: losses(m, x, y).mean() + ((m.last.argmax(-1) == y) * mask).sum(),
        PADDED,
        "another masks some",
    ),
    "an unread mask": (in_python, PADDED, "looks like a mask"),
    "unread lengths": (in_python, (*PADDED[:2], LENGTHS), "looks like lengths"),
    "a mask in the target's place": (
        lambda m, x, mask, y: in_python(m, x, y),
        (TOKENS, PADDED[2], PADDED[1]),
        r"batch\[2\] would fit too",
    ),
    "a rival target": (lambda m, x, *_: m(x).sum(), (X, Y.roll(1), Y), "chosen by its place"),
    "padding with no mask": (
        lambda m, x, y: m(x).sum(),
        (TOKENS, TAGS * (torch.arange(10) < LENGTHS[:, None] - 1)),
        "look padded",
    ),
    "rows chosen for an unread metric": (
        lambda m, x, y, kept: (m(x)[kept].tolist(), y[kept].tolist()),
        (X, Y, X[:, 0] > 0),
        "selects some of the targets",
    ),
    "an autoencoder": (lambda m, x, y: tf.mse_loss(m(x), x), (X, Y), "mse_loss"),
    "the values of actions": (
        lambda m, x, y: tf.mse_loss(m(x).gather(1, y[:, None]), m.one(x)),
        (X, Y),
        "only picks outputs",
    ),
}


@pytest.mark.parametrize(("step", "columns", "words"), DOUBTED.values(), ids=DOUBTED)
def test_what_cannot_be_accounted_for_warns_once_and_stays_in_the_report(step, columns, words):
    model = Steps(step)
    model.net.register_forward_hook(lambda _, given, made: setattr(model, "last", made))
    with pytest.warns(EConformalWarning, match=words) as seen:
        report = validate(EConformalCallback(), loader(*columns, batch_size=16), model)
    assert len(our_warnings(seen)) == 1
    assert "The report uses" in report.notes[0] and "To settle this" in report.notes[0]
    assert "Guaranteed only if the step was read correctly" in str(report)
    assert "guaranteed (unconfirmed)" in str(report)


def test_the_outputs_can_confirm_which_of_two_labels_is_the_target():
    report = report_on(lambda m, x, *_: m.other(x).sum(), (X, Y, Y.roll(1)))
    assert figures(report) == expected(of_other)


def test_an_embedding_is_not_taken_for_class_scores_in_silence():
    model = Steps(lambda m, x, y: m(x))
    model.net = nn.Linear(6, 32)
    with pytest.warns(EConformalWarning, match="may be an embedding"):
        validate(EConformalCallback(), loader(X, Y), model)


def test_a_doubt_follows_its_calibration_into_a_test_and_a_saved_report():
    model = Steps(DOUBTED["an autoencoder"][0], test=lambda m, x, y: tf.cross_entropy(m(x), y))
    trainer = make_trainer(EConformalCallback(dirpath="out"))
    with pytest.warns(EConformalWarning):
        trainer.validate(model, loader(X, Y), verbose=False)
    with pytest.warns(EConformalWarning, match="validation that calibrated could not confirm"):
        trainer.test(model, loader(*synthetic(seed=3)), verbose=False)
    assert Report.load("out").unconfirmed


def test_a_suggested_extract_takes_no_mask_for_the_target_and_leaves_padding_out():
    def both(m, x, y, mask, _):
        pair = (tf.cross_entropy(net(x).transpose(1, 2), y) for net in (m.net, m.other))
        return sum(pair)

    with pytest.raises(InputError, match="2 outputs") as raised:
        report_on(both, PADDED)
    extract = next(printed_extracts(raised.value))
    assert figures(report_on(both, PADDED, extract=extract)) == on_real_tokens()


@pytest.mark.parametrize("loss", [tf.mse_loss, lambda z, y: (z - y).square().mean()])
def test_a_regression_loss_gets_the_advice_to_pass_the_task(loss):
    def step(m, x, item, rating):
        return loss(m.one(x + m.other.weight[item])[:, 0], rating)

    with pytest.raises(InputError, match="task='regression'"):
        report_on(step, (X, Y, VALUES))


def test_probabilities_may_be_returned_under_the_name_logits():
    class Returns(L.LightningModule):
        def validation_step(self, batch, batch_idx):
            return {"logits": batch[0], "target": batch[1]}

    callback = EConformalCallback(inputs="probs")
    report = validate(callback, loader(X.softmax(1), Y), Returns())
    assert figures(report) == expected(lambda m, x, y: (x, y))


@pytest.mark.parametrize(
    "dtype", [torch.uint8, torch.uint16, torch.uint32, torch.uint64, torch.int16, torch.float16]
)
@pytest.mark.parametrize(
    "step",
    [
        lambda m, x, y, *_: m(x),
        lambda m, x, y, *_: {"logits": m(x), "target": y},
        lambda m, x, y, *_: tf.cross_entropy(m(x).flatten(0, -2), y.long().flatten()),
    ],
)
def test_a_batch_may_hold_its_numbers_in_any_dtype(step, dtype):
    for columns in ((X, Y, torch.arange(480) % 97), (TOKENS, TAGS, 20 + LENGTHS)):
        narrow = columns[0], *(column.to(dtype) for column in columns[1:])
        assert figures(report_on(step, narrow)) == figures(report_on(step, columns))
