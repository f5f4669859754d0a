"""Any LightningModule: however its step and its batches look, the report is the same."""

from types import SimpleNamespace

import lightning as L
import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits, cross_entropy
from torch.utils.data import DataLoader

from lightning_econformal import AnytimeCallback, EConformalCallback, EConformalWarning, InputError
from tests.helpers import (
    Scale,
    Scaled,
    loader,
    make_trainer,
    our_warnings,
    plain,
    synthetic,
    validate,
)

LOGITS, LABELS = synthetic()
BATCHES = 7


def module_with(step, base=Scaled):
    class Module(base):
        def validation_step(self, batch, batch_idx):
            return step(self, *batch) if isinstance(batch, (list, tuple)) else step(self, batch)

    return Module()


def both_reports(model, loaders=None, **options):
    conformal = EConformalCallback(**options)
    make_trainer(AnytimeCallback(**options), conformal).validate(
        model, loaders or loader(), verbose=False
    )
    assert conformal.report.anytime.covered
    return plain(conformal.report)


@pytest.fixture(scope="module")
def expected():
    return both_reports(Scaled(), extract=lambda module, outputs, batch: (batch[0], batch[1]))


ONE_PASS = {
    "nothing": lambda self, x, y: self(x).sum() and None,
    "a loss": lambda self, x, y: cross_entropy(self(x), y),
    "a loss for each row": lambda self, x, y: cross_entropy(self(x), y, reduction="none"),
    "predicted labels": lambda self, x, y: self(x).argmax(1),
    "forward called by name": lambda self, x, y: cross_entropy(self.forward(x), y),
    "logits": lambda self, x, y: self.net(x),
    "a dict": lambda self, x, y: {"loss": x.sum(), "logits": self.net(x)},
    "a dict with its target": lambda self, x, y: {"preds": self.net(x), "target": y},
    "a dict of other things": lambda self, x, y: {
        "preds": (z := self(x)).argmax(1),
        "probs": z.softmax(1),
    },
    "an object": lambda self, x, y: SimpleNamespace(logits=self.net(x)),
    "a tuple": lambda self, x, y: (x.sum(), self.net(x), y),
}


@pytest.mark.parametrize("step", ONE_PASS.values(), ids=ONE_PASS)
def test_the_model_runs_once(step, expected):
    model = module_with(step)
    make_trainer().validate(untouched := module_with(step), loader(), verbose=False)
    assert both_reports(model) == expected
    assert model.net.calls == BATCHES
    assert set(vars(model)) == set(vars(untouched))


@pytest.mark.parametrize("reduction", ["mean", "none"])
def test_a_step_that_skips_forward_needs_no_second_pass(reduction, expected):
    model = module_with(lambda self, x, y: cross_entropy(self.net(x), y, reduction=reduction))
    assert both_reports(model) == expected
    assert model.net.calls == BATCHES


def test_a_step_that_runs_nothing_costs_one_pass_and_one_notice(expected):
    model = module_with(lambda self, x, y: None)
    with pytest.warns(EConformalWarning, match="second time") as seen:
        assert both_reports(model) == expected
    assert len(our_warnings(seen)) == 1
    assert model.net.calls == BATCHES


def test_a_module_with_no_forward(expected):
    class Bare(L.LightningModule):
        def __init__(self):
            super().__init__()
            self.net, self.loss = Scale(), torch.nn.CrossEntropyLoss()

    model = module_with(lambda self, x, y: self.loss(self.net(x), y), Bare)
    assert both_reports(model) == expected
    assert model.net.calls == BATCHES


def test_of_several_calls_the_one_on_the_batch_counts(expected):
    assert (
        both_reports(module_with(lambda self, x, y: (self(x.flip(0)) + self(x) + self(-x)).sum()))
        == expected
    )


def test_a_shared_extract_runs_once_and_comes_first(expected):
    model = module_with(lambda self, x, y: -x)
    assert both_reports(model, extract=lambda module, outputs, batch: module(batch[0])) == expected
    assert model.net.calls == BATCHES


@pytest.mark.parametrize(
    "row",
    [
        lambda x, y: (x, y, "an id"),
        lambda x, y: {"image": x, "label": y, "id": 3},
        lambda x, y: {"x": x, "targets": y},
        lambda x, y: {"spectrum": x, "y": y},
    ],
)
def test_tuple_and_dict_batches(row, expected):
    rows = DataLoader([row(x, y) for x, y in zip(LOGITS, LABELS, strict=True)], 64)
    with pytest.warns(EConformalWarning, match="second time"):
        assert both_reports(module_with(lambda self, *batch: None), rows) == expected


def test_keyword_inputs_reach_forward_without_the_label(expected):
    class Keywords(Scaled):
        def forward(self, input_ids, attention_mask, labels=None):
            assert labels is None
            return SimpleNamespace(logits=input_ids * attention_mask)

    rows = [
        {"input_ids": x, "attention_mask": torch.ones(6), "labels": y}
        for x, y in zip(LOGITS, LABELS, strict=True)
    ]
    with pytest.warns(EConformalWarning, match="second time"):
        assert (
            both_reports(module_with(lambda self, batch: None, Keywords), DataLoader(rows, 64))
            == expected
        )


def test_a_buffer_that_the_model_reuses_is_copied(expected):
    buffer = torch.empty(64, 6)
    assert both_reports(module_with(lambda self, x, y: buffer[: len(x)].copy_(x))) == expected


def test_one_logit_is_told_from_one_loss_for_each_row():
    logits, labels = synthetic(classes=2)
    rows = loader(logits[:, 1] - logits[:, 0], labels.float())
    expected = both_reports(Scaled(), rows)
    assert both_reports(module_with(lambda self, x, y: self(x)[:, None]), rows) == expected
    assert both_reports(module_with(lambda self, x, y: self.net(x)), rows) == expected
    for network in (lambda self: self, lambda self: self.net):
        leaky = module_with(
            lambda self, x, y, run=network: binary_cross_entropy_with_logits(
                run(self)(x), y, reduction="none"
            )
        )
        assert both_reports(leaky, rows) == expected


@pytest.mark.parametrize(
    ("rows", "model", "message"),
    [
        (DataLoader(LOGITS, 64), Scaled(), "which part of the batch is the target"),
        (
            DataLoader([{"a": LOGITS[0], "b": LOGITS[1], "label": 0}] * 9, 4),
            Scaled(),
            "what the model's outputs are",
        ),
        (loader(LOGITS, LOGITS, LABELS), Scaled(), "target_type"),
        (
            loader(LOGITS, LABELS),
            type("Broken", (Scaled,), {"forward": lambda self, x, more: x})(),
            "failed: .*more",
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*second time")
def test_where_it_cannot_tell_the_error_says_what_to_pass(rows, model, message):
    model = module_with(lambda self, *batch: None, type(model))
    with pytest.raises(InputError, match=message) as raised:
        validate(EConformalCallback(), rows, model)
    assert "(pl_module, outputs, batch)" in str(raised.value)
    assert "forward" not in vars(model)


def test_an_extract_of_the_wrong_form_is_refused_at_once():
    with pytest.raises(InputError, match=r"\(pl_module, outputs, batch\)"):
        EConformalCallback(extract=lambda outputs, batch: outputs)


def test_the_module_is_restored_when_its_step_fails():
    model = module_with(lambda self, x, y: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        validate(EConformalCallback(), model=model)
    assert "forward" not in vars(model)
