"""The report is on what the step really scored, or the user is told why it cannot be."""

import copy
import re
import textwrap
from types import SimpleNamespace

import lightning as L
import pytest
import torch
import torchmetrics
from safetensors.torch import load_file
from torch import nn
from torch.nn import functional as tf
from torch.utils.data import DataLoader

from lightning_econformal import (
    AnytimeCallback,
    Calibration,
    EConformalCallback,
    EConformalWarning,
    InputError,
    OutputWriter,
    Report,
    StateError,
)
from lightning_econformal.cli import main
from tests.helpers import loader, make_trainer, synthetic, validate

X, Y = synthetic(480)
TOKENS, TAGS = X.view(80, 6, 6), Y.view(80, 6)  # as many tokens as classes
PIXELS, MASKS = X.view(40, 3, 4, 6).movedim(-1, 1), Y.view(40, 3, 4)
VALUES = X[:, 0] + X[:, 1].sin()
KEPT = X[:, 5] > -1


def layer(seed, outputs=6):
    noise = torch.randn(outputs, 6, generator=torch.Generator().manual_seed(seed))
    made = nn.Linear(6, outputs, bias=False)
    made.weight.data = torch.eye(outputs, 6) + 0.2 * noise
    return made


class Steps(L.LightningModule):
    """`forward` runs `net`. The steps are functions of the module and the batch's parts."""

    def __init__(self, step, predict=None, test=None):
        super().__init__()
        self.net, self.other, self.one = layer(0), layer(1), layer(2, 1)
        self.accuracy = torchmetrics.Accuracy("multiclass", num_classes=6)
        self.steps = {"val": step, "test": test or step, "predict": predict}

    def forward(self, x):
        return self.net(x)

    def validation_step(self, batch, batch_idx):
        self.number = batch_idx
        return self.steps["val"](self, *batch)

    def test_step(self, batch, batch_idx):
        return self.steps["test"](self, *batch)

    def predict_step(self, batch, batch_idx):
        return self.steps["predict"](self, *batch)


def figures(report):
    by_method = [value for result in report.methods for value in (result.coverage, result.set_size)]
    counts = [report.calibration_rows, report.evaluation_rows]
    return [*counts, report.quality.score.value, *by_method]


def report_on(step, columns=(X, Y), batch_size=16, **options):
    rows = loader(*columns, batch_size=batch_size)
    return validate(EConformalCallback(plot_every_n_epochs=0, **options), rows, Steps(step))


def expected(outputs, columns=(X, Y), **options):
    report = report_on(lambda *_: None, columns, extract=lambda m, _, b: outputs(m, *b), **options)
    return pytest.approx(figures(report), rel=1e-4)


def of_net(m, x, y, *_):
    return m.net(x), y


def of_other(m, x, y, *_):
    return m.other(x), y


def of_tokens(m, x, y, *_):
    return m.net(x).movedim(-1, 1), y


def of_pixels(m, x, y):
    return m.net(x.movedim(1, -1)).movedim(-1, 1), y


def of_one(m, x, y, *_):
    return m.one(x), y


def after_use(m, x, y):
    logits = m.other(x)
    loss = tf.cross_entropy(logits, y)
    logits.mul_(0)
    y.zero_()
    return loss


def with_side_head(m, x, y):
    main = m.other(x)
    m.accuracy(main, y)
    return tf.cross_entropy(m.net(x), y) + tf.cross_entropy(main, y)


def class_by_class(m, x, y):
    logits = m.other(x)
    return [tf.cross_entropy(logits[y == label], y[y == label]) for label in range(6)], logits


ROWS = {
    "class by class": lambda m, x, y: sum(class_by_class(m, x, y)[0]),
    "each class, then all": lambda m, x, y: tf.cross_entropy(class_by_class(m, x, y)[1], y),
    "another child": lambda m, x, y: tf.cross_entropy(m.other(x), y),
    "keywords": lambda m, x, y: nn.CrossEntropyLoss(label_smoothing=0.1)(
        input=m.other(x), target=y
    ),
    "log-probabilities": lambda m, x, y: tf.nll_loss(m.other(x).softmax(1).log(), y),
    "a second softmax": lambda m, x, y: tf.cross_entropy(m.other(x).softmax(1), y),
    "one-hot": lambda m, x, y: tf.cross_entropy(m.other(x), 0.9 * tf.one_hot(y, 6) + 0.1 / 6),
    "one-hot by scatter": lambda m, x, y: tf.binary_cross_entropy_with_logits(
        m.other(x), torch.zeros_like(x).scatter_(1, y[:, None], 1)
    ),
    "a teacher": lambda m, x, y: (
        tf.kl_div((z := m.other(x)).log_softmax(1), m(x).softmax(1), reduction="batchmean")
        + tf.cross_entropy(z, y)
    ),
    "a reconstruction": lambda m, x, y: tf.mse_loss(m(x), x) + tf.cross_entropy(m.other(x), y),
    "gather": lambda m, x, y: m(x).sum() - m.other(x).log_softmax(1).gather(1, y[:, None]).mean(),
    "indexing": lambda m, x, y: (
        m(x).sum() - m.other(x).log_softmax(1)[torch.arange(len(y)), y].sum()
    ),
    "a product": lambda m, x, y: m(x).sum() - (tf.one_hot(y, 6) * m.other(x).log_softmax(1)).sum(),
    "accuracy by hand": lambda m, x, y: m(x).sum() + (m.other(x).max(1)[1] == y).sum(),
    "a metric": lambda m, x, y: m(x).sum() + m.accuracy(m.other(x), y),
    "a metric of labels": lambda m, x, y: m(x).sum() + m.accuracy(m.other(x).argmax(1), y),
    "overwritten afterwards": after_use,
    "a side head": with_side_head,
    "a copied child": lambda m, x, y: (
        copy.deepcopy(m.net)(x).sum() + tf.cross_entropy(m.other(x), y)
    ),
    "returned probabilities": lambda m, x, y: {
        "loss": tf.cross_entropy(z := m.other(x), y),
        "preds": z.softmax(1),
        "target": y,
    },
    "returned by name": lambda m, x, y: {"loss": tf.cross_entropy(m(x), y), "logits": m.other(x)},
    "weighted losses": lambda m, x, y: (
        tf.cross_entropy(m.other(x), y, reduction="none") * (y + 1)
    ).sum(),
    "one subgroup logged too": lambda m, x, y: (
        (losses := tf.cross_entropy(m.other(x), y, reduction="none")).mean() + losses[y == 0].sum()
    ),
}


@pytest.mark.parametrize("step", ROWS.values(), ids=ROWS)
def test_the_scored_outputs_are_found_though_forward_gives_others(step):
    assert figures(report_on(step)) == expected(of_other)


def flat_loss(logits, y, **options):
    return tf.cross_entropy(logits.reshape(-1, 6), y.reshape(-1), **options)


def masked(y, kept):
    return torch.where(kept, y, -1)


SKIP = {"ignore_index": -1}
KINDS = {
    "a head after forward": (
        lambda m, x, y: tf.cross_entropy(m.other(m(x)), y),
        (X, Y),
        lambda m, x, y: (m.other(m(x)), y),
        {},
    ),
    "a temperature": (
        lambda m, x, y: tf.cross_entropy(m(x) / 3, y),
        (X, Y),
        lambda m, x, y: (m(x) / 3, y),
        {},
    ),
    "labels from 1": (
        lambda m, x, y: tf.cross_entropy(m(x), y - 1),
        (X, Y + 1),
        lambda m, x, y: (m(x), y - 1),
        {},
    ),
    "a mean of probabilities": (
        lambda m, x, y: m.accuracy(
            torch.stack([m(x).softmax(1), m.other(x).softmax(1)]).mean(0), y
        ),
        (X, Y),
        lambda m, x, y: (((m(x).softmax(1) + m.other(x).softmax(1)) / 2).log(), y),
        {},
    ),
    "the label in the last column": (
        lambda m, rows: tf.cross_entropy(m(rows[:, :-1]), rows[:, -1].long()),
        (torch.cat([X, Y[:, None]], 1),),
        lambda m, rows: (m(rows[:, :-1]), rows[:, -1]),
        {},
    ),
    "a target that is not second": (
        lambda m, x, site, y: tf.cross_entropy(m(x), y),
        (X, Y.roll(1), Y),
        lambda m, x, site, y: (m(x), y),
        {},
    ),
    "masked rows": (
        lambda m, x, y, kept: tf.cross_entropy(m(x)[kept], y[kept]),
        (X, Y, KEPT),
        lambda m, x, y, kept: (m(x), masked(y, kept)),
        SKIP,
    ),
    "flattened tokens": (lambda m, x, y: flat_loss(m(x), y), (TOKENS, TAGS), of_tokens, {}),
    "transposed tokens": (
        lambda m, x, y: tf.cross_entropy(m(x).transpose(1, 2), y),
        (TOKENS, TAGS),
        of_tokens,
        {},
    ),
    "time first": (
        lambda m, x, y: flat_loss(m(x.transpose(0, 1)), y.T),
        (TOKENS, TAGS),
        of_tokens,
        {},
    ),
    "shifted tokens": (
        lambda m, x, y: flat_loss(m(x)[:, :-1], y[:, 1:]),
        (TOKENS, TAGS.roll(1, 1)),
        lambda m, x, y: (m(x)[:, :-1].movedim(-1, 1), y[:, 1:]),
        {},
    ),
    "chosen tokens": (
        lambda m, x, y, kept: tf.cross_entropy(m(x)[kept], y[kept]),
        (TOKENS, TAGS, KEPT.view(80, 6)),
        lambda m, x, y, kept: of_tokens(m, x, masked(y, kept)),
        SKIP,
    ),
    "masked losses": (
        lambda m, x, y, kept: (flat_loss(m(x), y, reduction="none").view_as(y) * kept).sum(),
        (TOKENS, TAGS, KEPT.view(80, 6).float()),
        lambda m, x, y, kept: of_tokens(m, x, masked(y, kept > 0)),
        SKIP,
    ),
    "an ignored class": (
        lambda m, x, y: tf.cross_entropy(
            of_pixels(m, x, y)[0], y.squeeze(1).long(), ignore_index=2
        ),
        (PIXELS, MASKS.unsqueeze(1).byte()),
        of_pixels,
        {"ignore_index": 2},
    ),
    "a binary mask": (
        lambda m, x, y: tf.binary_cross_entropy(m.one(x).sigmoid().squeeze(-1), y.float()),
        (TOKENS, TAGS % 2),
        lambda m, x, y: (m.one(x).movedim(-1, 1), y),
        {},
    ),
    "a lone probability": (
        lambda m, x, y: tf.binary_cross_entropy(m.one(x).sigmoid(), y[:, None].float()),
        (X, Y % 2),
        of_one,
        {},
    ),
}


@pytest.mark.parametrize(("step", "columns", "outputs", "told"), KINDS.values(), ids=KINDS)
def test_each_row_goes_back_to_its_example(step, columns, outputs, told):
    assert figures(report_on(step, columns)) == expected(outputs, columns, **told)


TASKS = {
    "target first": ("regression", lambda m, x, y: tf.l1_loss(y, m.one(x)[:, 0]), VALUES, of_one),
    "by hand": (
        "regression",
        lambda m, x, y: ((y - m.one(x).squeeze()) ** 2).mean(),
        VALUES,
        of_one,
    ),
    "standardised": (
        "regression",
        lambda m, x, y: tf.mse_loss(m.one(x).flatten(), (y - 3) / 2),
        VALUES,
        lambda m, x, y: (m.one(x), (y - 3) / 2),
    ),
    "columns": ("regression", lambda m, x, y: tf.huber_loss(m.other(x), y), X.sin(), of_other),
    "multi-hot": (
        "multilabel",
        lambda m, x, y: tf.binary_cross_entropy_with_logits(m.other(x), y.float()),
        X.roll(1, 0) + X > 0,
        of_other,
    ),
}


@pytest.mark.parametrize(("task", "step", "target", "outputs"), TASKS.values(), ids=TASKS)
def test_other_tasks_are_read_and_never_assumed(task, step, target, outputs):
    assert figures(report_on(step, (X, target), task=task)) == expected(
        outputs, (X, target), task=task
    )
    with pytest.raises(InputError, match=f"task='{task}'"):
        report_on(step, (X, target))


def test_a_loader_that_puts_time_first():
    def collate(rows):
        return [torch.stack(column, dim=1) for column in zip(*rows, strict=True)]

    rows = loader(TOKENS, TAGS, batch_size=16, collate_fn=collate)
    report = validate(EConformalCallback(), rows, Steps(KINDS["flattened tokens"][0]))
    assert figures(report) == expected(of_tokens, (TOKENS, TAGS))


def test_tokens_that_the_loader_flattened_are_not_called_guaranteed_in_silence():
    def collate(rows):
        return [torch.cat(column) for column in zip(*rows, strict=True)]

    with pytest.warns(EConformalWarning, match="more rows than its batch has entries"):
        validate(
            EConformalCallback(),
            loader(TOKENS, TAGS, collate_fn=collate),
            Steps(ROWS["another child"]),
        )


def test_the_source_is_told_in_the_table_and_on_the_page():
    report = report_on(ROWS["another child"])
    assert report.source.startswith("the logits of self.other(...) and the target from batch[1]")
    assert "self.other(...)" in str(report) and "self.other(...)" in report._repr_html_()


def printed_extracts(error):
    for text in re.findall(r"    def extract.*\n.*", str(error)):
        names = {}
        exec(textwrap.dedent(text), names)
        yield names["extract"]


def test_two_heads_are_refused_at_once_with_extracts_that_work():
    def step(m, x, y, z):
        return tf.cross_entropy(m(x), y) + tf.binary_cross_entropy_with_logits(m.one(x), z)

    columns, model = (X, Y, (Y[:, None] % 2).float()), Steps(step)
    with pytest.raises(
        InputError, match=r"(?s)self\(...\), shaped \(64, 6\).*self.one.*\(64, 1\)"
    ) as raised:
        validate(EConformalCallback(), loader(*columns), model)
    assert model.number == 0
    reports = [report_on(step, columns, extract=one) for one in printed_extracts(raised.value)]
    assert [report.setup.num_classes for report in reports] == [6, 2]


def test_an_extract_that_would_fail_is_not_printed():
    def step(m, x, y, z):
        return tf.cross_entropy(m(2 * x), y) + tf.cross_entropy(m.other(2 * x), z)

    with pytest.raises(InputError, match="pass `extract`") as raised:
        report_on(step, (X, Y, Y.roll(1)))
    assert not list(printed_extracts(raised.value))


def test_outputs_that_saw_the_label_are_never_used():
    def margin(m, x, y):
        return tf.cross_entropy(4 * (m(x) - tf.one_hot(y, 6)), y)

    with pytest.warns(EConformalWarning, match="depends on the label"):
        assert figures(report_on(margin)) == expected(of_net)
    for leaky in (
        lambda m, x, y: tf.cross_entropy(m(x + tf.one_hot(y, 6)), y),
        lambda m, x, y: tf.cross_entropy(m(x + m.other.weight[y]), y),
        lambda m, x, y: m(x + y[:, None]).sum(),
    ):
        with pytest.raises(InputError, match="depend on the target"):
            report_on(leaky)


def test_a_guess_that_something_speaks_against_is_doubted():
    with pytest.warns(EConformalWarning, match="other weights ran after"):
        assert "other weights" in report_on(lambda m, x, y: m.other(m(x)).sum()).notes[0]
    with pytest.warns(EConformalWarning, match="second axis or on the last"):
        report_on(lambda m, x, y: m(x).sum(), (TOKENS, TAGS))


def test_a_later_batch_may_take_another_branch():
    def outputs(m, x, y):
        return (m.other if m.number in (3, 4, 20) else m.net)(x), y

    def quietly(m, x, y):
        return tf.cross_entropy(m(x) * 2 if m.number > 8 else m(x), y)

    report = report_on(lambda m, x, y: tf.cross_entropy(*outputs(m, x, y)))
    assert figures(report) == expected(outputs)
    with pytest.warns(EConformalWarning, match="in some batches than in others"):
        report_on(quietly)


def test_only_a_few_batches_are_watched():
    watched = []

    def step(m, x, y):
        watched.append(torch.overrides.has_torch_function((x,)))
        return tf.cross_entropy(m(x), y)

    trainer, model = make_trainer(EConformalCallback(), AnytimeCallback()), Steps(step)
    before = dict(vars(model.net))
    trainer.validate(model, loader(X, Y, batch_size=8), verbose=False)
    assert (len(watched), sum(watched)) == (60, 3)
    assert vars(model.net) == before and "validation_step" not in vars(model)


def test_a_compiled_child_is_not_compiled_again_in_each_epoch():
    graphs, model = [], Steps(ROWS["another child"])
    model.other = torch.compile(model.other, backend=lambda graph, _: graphs.append(graph) or graph)
    trainer = make_trainer(conformal := EConformalCallback())
    for _ in range(3):
        trainer.validate(model, loader(X, Y, batch_size=16), verbose=False)
    assert len(graphs) == 1
    assert figures(conformal.report) == expected(of_other)


def test_a_tensor_subclass_does_not_reach_the_checkpoint():
    class Marked(torch.Tensor):
        pass

    batches = [[part.as_subclass(Marked) for part in batch] for batch in loader(X, Y)]
    trainer = make_trainer(EConformalCallback())
    trainer.validate(Steps(ROWS["another child"]), DataLoader(batches, None), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    assert type(Calibration.from_checkpoint("model.ckpt").summary.scores) is torch.Tensor


def test_a_batch_may_be_an_object():
    class Graphs(Steps):
        def validation_step(self, graph, batch_idx):
            return tf.cross_entropy(
                self.other(graph.nodes)[: graph.seeds], graph.kinds[: graph.seeds]
            )

    graphs = [SimpleNamespace(nodes=x, kinds=y, seeds=8) for x, y in loader(X, Y, batch_size=16)]
    report = validate(EConformalCallback(), DataLoader(graphs, None), Graphs(None))
    seeds = (X, masked(Y, torch.arange(480) % 16 < 8))
    assert figures(report) == expected(of_other, seeds, **SKIP)


def test_saved_outputs_leave_out_what_the_step_left_out():
    step, columns, *_ = KINDS["chosen tokens"]
    conformal = EConformalCallback()
    make_trainer(conformal, OutputWriter("a.npz")).validate(
        Steps(step), loader(*columns), verbose=False
    )
    assert main(["evaluate", "a.npz", "--out", "out"]) == 0
    assert figures(Report.load("out")) == pytest.approx(figures(conformal.report))


def predicted(step, predict, columns=(X, Y), new=(X[:33],), **options):
    conformal, model = EConformalCallback(**options), Steps(step, predict)
    trainer = make_trainer(conformal)
    trainer.validate(model, loader(*columns), verbose=False)
    return trainer.predict(model, loader(*new, batch_size=16)), conformal.calibration, model


@pytest.mark.parametrize(
    "predict",
    [
        lambda m, x: m.other(x).argmax(1),
        lambda m, x: m.other(x).softmax(1).squeeze(),
        lambda m, x: {"embedding": m(x), "scores": m.other(x)},
    ],
)
def test_predict_finds_the_outputs_that_calibrated(predict):
    batches, calibration, model = predicted(ROWS["another child"], predict)
    assert torch.equal(
        torch.cat([b["sets"] for b in batches]), calibration.predict(model.other(X[:33]))
    )


def test_predict_knows_where_the_classes_were():
    step = KINDS["flattened tokens"][0]
    batches, calibration, model = predicted(step, lambda m, x: m(x), (TOKENS, TAGS), (TOKENS[:9],))
    assert torch.equal(batches[0]["sets"], calibration.predict(model(TOKENS[:9]).movedim(-1, 1)))


def test_predict_says_why_it_cannot_vouch_for_other_outputs():
    step = ROWS["another child"]
    with pytest.warns(EConformalWarning, match="other weights or operations"):
        predicted(step, lambda m, x: m(x))
    with pytest.raises(InputError, match="several times"):
        predicted(step, lambda m, x: torch.stack([m.other(x + shift) for shift in (0, 1)]))
    with pytest.raises(InputError, match="had 6 column"):
        predicted(step, lambda m, x: m.one(x))
    with pytest.warns(EConformalWarning, match="other units"):
        predicted(
            TASKS["target first"][1], lambda m, x: 9 * m.one(x), (X, VALUES), task="regression"
        )


def test_a_test_step_that_scores_other_outputs_is_doubted():
    model, trainer = (
        Steps(ROWS["another child"], test=KINDS["a temperature"][0]),
        make_trainer(EConformalCallback()),
    )
    trainer.validate(model, loader(X, Y), verbose=False)
    with pytest.warns(EConformalWarning, match="test_step makes its outputs by other"):
        trainer.test(model, loader(*synthetic(seed=3)), verbose=False)


def test_predictions_can_be_written_and_left_as_they_were():
    options = {"attach_predictions": False, "dirpath": "out"}
    batches, *_ = predicted(ROWS["another child"], lambda m, x: (m.other(x), "name"), **options)
    assert [batch[1] for batch in batches] == ["name"] * 3
    assert len(load_file("out/predictions.safetensors")["sets"]) == 33


@pytest.mark.parametrize("extract", [None, lambda m, outputs, batch: outputs])
def test_weights_swapped_in_for_one_call_do_not_pass_for_the_raw_ones(extract):
    def averaged(m, x, y):
        raw = m.net.weight.clone()
        m.net.weight.data.copy_(raw / 2)
        logits = m(x)
        m.net.weight.data.copy_(raw)
        return logits

    model, trainer = (
        Steps(averaged, lambda m, x: m(x)),
        make_trainer(EConformalCallback(extract=extract)),
    )
    trainer.validate(model, loader(X, Y), verbose=False)
    assert trainer.test(model, loader(*synthetic(seed=3)), verbose=False)
    with pytest.raises(StateError, match="stale"):
        trainer.predict(model, loader(X))
