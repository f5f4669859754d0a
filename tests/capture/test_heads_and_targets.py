"""One-hot targets, the choice among heads, checked suggestions, and test sets without labels."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn import functional as tf
from torch.utils.data import DataLoader
from torchmetrics.functional.classification import multiclass_accuracy

from lightning_econformal import (
    AnytimeCallback,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OutputWriter,
)
from tests.capture.test_capture import figures, printed_extracts
from tests.helpers import loader, make_trainer, synthetic, validate

X, Y = synthetic(800)
HOT = tf.one_hot(Y).float()
OTHER = Y.roll(1)


class Heads(L.LightningModule):
    """`main` passes its inputs on as logits, and `side` is a worse head."""

    def __init__(self, step, test=None):
        super().__init__()
        self.step, self.test = step, test
        self.main, self.side = nn.Linear(6, 6, bias=False), nn.Linear(6, 6)
        self.main.weight.data = torch.eye(6)

    def validation_step(self, batch, batch_idx):
        return self.step(self, *batch)

    def test_step(self, batch, batch_idx, dataloader_idx=0):
        return self.test(self, batch)


def read(step, *columns, **options):
    return figures(validate(EConformalCallback(**options), loader(*columns), Heads(step)))


def plain_step(m, x, y, *_):
    return tf.cross_entropy(m.main(x), y)


@pytest.mark.parametrize(
    "step",
    [
        plain_step,
        lambda m, x, hot: -(m.main(x).log_softmax(1) * hot).sum(1).mean(),
        lambda m, x, hot: tf.binary_cross_entropy_with_logits(m.main(x), hot),
        lambda m, x, hot: {"logits": m.main(x), "target": hot.bool()},
    ],
)
def test_one_hot_targets_are_labels(step):
    assert read(step, X, HOT) == read(plain_step, X, Y)


def test_one_hot_pixels_are_labels():
    def dice(m, x, hot):
        probs = m.main(x).movedim(-1, 1).softmax(1)
        return 1 - 2 * (probs * hot).sum() / (probs + hot).sum()

    def labelled(m, x, y):
        return tf.cross_entropy(m.main(x).movedim(-1, 1), y)

    x, y, hot = (part.unflatten(0, (200, 2, 2)) for part in (X, Y, HOT))
    assert read(dice, x, hot.movedim(-1, 1)) == read(labelled, x, y)


@pytest.mark.parametrize(("row", "cause"), [(0, "Say what the columns"), (799, "some later rows")])
@pytest.mark.parametrize("values", [[0.5, 0.5, 0, 0, 0, 0], [1, 1, 0, 0, 0, 0], [0] * 6])
def test_a_row_that_is_not_one_hot_is_refused_in_any_batch(row, cause, values):
    target = HOT.clone()
    target[row] = torch.tensor(values)
    with pytest.raises(InputError, match=cause):
        read(plain_step, X, target)


MEASURES = {
    "a metric": lambda logits, y: multiclass_accuracy(logits, y, 6),
    "equality": lambda logits, y: (logits.argmax(1) == y).float().mean(),
    "counts": lambda logits, y: ((logits.max(1)[1] == 2) & (y == 2)).sum(),
    "top 2": lambda logits, y: logits.topk(2).indices.eq(y[:, None]).sum(),
}


@pytest.mark.parametrize("measure", MEASURES)
def test_the_only_measured_head_is_taken(measure):
    def step(m, x, y, other, both=False):
        side, main = m.side(x), m.main(x)
        MEASURES[measure](main, y)
        if both:
            MEASURES[measure](side, other)
        return tf.cross_entropy(side, other) + tf.cross_entropy(main, y)

    assert read(step, X, Y, OTHER) == read(plain_step, X, Y)
    with pytest.raises(InputError, match="2 outputs"):
        read(lambda *given: step(*given, both=True), X, Y, OTHER)


def test_the_only_head_that_fits_the_task_is_taken():
    def step(m, x, y, tags):
        return tf.binary_cross_entropy_with_logits(m.side(x), tags) + plain_step(m, x, y)

    assert read(step, X, Y, (X > 1).float()) == read(plain_step, X, Y)


def test_quantiles_that_are_scored_one_at_a_time_are_warned_of():
    def step(m, x, y, columns):
        return sum((y - one).abs().mean() for one in columns(m.main(x)))

    values = X[:, 0] + X[:, 1] / 2
    with pytest.warns(EConformalWarning, match="one column of several"):
        read(lambda *given: step(*given, lambda z: z.unbind(1)), X, values, task="regression")
    read(lambda *given: step(*given, lambda z: [z[:, 0], z[:, 0]]), X, values, task="regression")


SHIFTS = {
    "sliced": lambda logits, y: (logits[:, :-1], y[:, 1:]),
    "padded": lambda logits, y: (logits, tf.pad(y, (0, 1), value=-100)[:, 1:]),
}


@pytest.mark.parametrize("shift", SHIFTS)
def test_returned_outputs_that_the_loss_shifts_are_warned_of(shift):
    def step(m, x, y, returned):
        logits = m.main(x)
        scored = SHIFTS[shift](logits, y)
        loss = tf.cross_entropy(scored[0].transpose(1, 2), scored[1])
        return {"loss": loss, **dict(zip(("logits", "labels"), returned(logits, y), strict=True))}

    tokens = X.unflatten(0, (200, 4)), Y.view(200, 4)
    with pytest.warns(EConformalWarning, match="as after a shift"):
        read(lambda *given: step(*given, lambda *pair: pair), *tokens)
    read(lambda *given: step(*given, lambda logits, y: (logits[:, 2], y[:, 3])), *tokens)


ALTERED_LOSSES = {
    "temperature": lambda logits, y: tf.cross_entropy(logits.transpose(1, 2) / 2, y),
    "soft cap": lambda logits, y: tf.cross_entropy(30 * (logits / 30).tanh().transpose(1, 2), y),
    "by hand": lambda logits, y: -logits.log_softmax(2).gather(2, y.unsqueeze(2)).mean(),
}


@pytest.mark.parametrize("loss", ALTERED_LOSSES)
def test_a_shift_is_noticed_under_a_loss_that_alters_the_outputs(loss):
    def step(m, x, y, shift):
        logits = m.main(x)
        value = ALTERED_LOSSES[loss](logits[:, : 4 - shift], y[:, shift:])
        return {"loss": value, "logits": logits, "labels": y}

    inputs, labels = X.unflatten(0, (200, 4)), Y.view(200, 4)
    with pytest.warns(EConformalWarning, match="as after a shift"):
        read(lambda *given: step(*given, shift=1), inputs, labels.roll(1, 1))
    read(lambda *given: step(*given, shift=0), inputs, labels)


def test_no_extract_is_suggested_that_differs_from_the_loss():
    def step(m, x, y, other):
        return tf.cross_entropy(m.main(x), y) + tf.cross_entropy(3 * m.side(x), other)

    with pytest.raises(InputError, match="gives what the step scored") as raised:
        read(step, X, Y, OTHER)
    (extract,) = printed_extracts(raised.value)
    assert read(step, X, Y, OTHER, extract=extract) == read(plain_step, X, Y)


def test_a_test_step_finds_its_target_where_validation_had_it():
    model = Heads(lambda m, x, _, y: plain_step(m, x, y), lambda m, batch: m.main(batch[0]))
    trainer = make_trainer(EConformalCallback(method="p"))
    trainer.validate(model, loader(X, OTHER, Y), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    trainer = make_trainer(conformal := EConformalCallback(method="p"))
    trainer.test(model, loader(X, OTHER, Y), "model.ckpt", verbose=False)
    assert "batch[2]" in conformal.report.source and conformal.report.coverage > 0.85


UNLABELLED = {
    "inputs alone": [(x,) for x in X],
    "file names": [(x, "a.png") for x in X],
    "ids": [(x, row) for row, x in enumerate(X)],
    "placeholders": [(x, -1) for x in X],
}


@pytest.mark.parametrize("rows", UNLABELLED)
def test_a_test_set_without_labels_gets_a_warning(rows):
    model = Heads(plain_step, lambda m, batch: m.main(batch[0]))
    trainer = make_trainer(conformal := EConformalCallback(method="p", dirpath="out"))
    trainer.validate(model, loader(X, Y), verbose=False)
    unlabelled = DataLoader(UNLABELLED[rows], 64)
    with pytest.warns(EConformalWarning, match="no labels in test loader 0"):
        assert trainer.test(model, unlabelled, verbose=False) in ([], [{}])
    assert conformal.report.stage == "val"
    with pytest.warns(EConformalWarning, match="no labels in test loader 1"):
        trainer.test(model, [loader(X, Y), unlabelled], verbose=False)
    assert conformal.report.stage == "test" and conformal.report.evaluation_rows == 800


@pytest.mark.parametrize("rows", UNLABELLED)
def test_the_other_callbacks_pass_over_a_test_set_without_labels(rows, tmp_path):
    model = Heads(plain_step, lambda m, batch: m.main(batch[0]))
    trainer = make_trainer(EConformalCallback(), AnytimeCallback(), OutputWriter("outputs.npz"))
    trainer.validate(model, loader(X, Y), verbose=False)
    written = (tmp_path / "outputs.npz").read_bytes()
    with pytest.warns(EConformalWarning, match="no labels"):
        trainer.test(model, DataLoader(UNLABELLED[rows], 64), verbose=False)
    assert (tmp_path / "outputs.npz").read_bytes() == written
