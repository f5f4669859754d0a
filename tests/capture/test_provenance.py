"""What the tracer records of single operations, with no Trainer."""

import pytest
import torch
from torch import nn
from torch.nn import functional as F

from lightning_econformal._capture._tracing.layout import Layout, axis_before
from lightning_econformal._capture._tracing.operations import LAYOUT
from lightning_econformal._capture._tracing.tracer import OperationTracer


def test_layers_are_numbered_by_the_last_weights_that_data_met():
    network, x = nn.Sequential(nn.Linear(3, 4), nn.Linear(4, 2)), torch.randn(5, 3)
    with OperationTracer(network) as tracer:
        hidden = network[0](x).relu()
        logits = network[1](hidden)
        tensors = x * 2, hidden, logits, logits.softmax(1)
    histories = [tracer.provenance.of(tensor).history for tensor in tensors]
    assert [history.layer for history in histories] == [0, 1, 2, 2]
    assert [bool(history.activation) for history in histories] == [False, False, False, True]
    assert histories[3].lineage == "1.weight"


def test_outputs_that_took_in_the_label_are_known_to_depend_on_it():
    network, x, labels = nn.Linear(3, 4), torch.randn(5, 3), torch.arange(5) % 4
    with OperationTracer(network) as tracer:
        logits = network(x)
        with_margin = logits - F.one_hot(labels, 4)
    plain, margin, truth = (tracer.provenance.of(t).history for t in (logits, with_margin, labels))
    assert margin.has_seen(truth, in_sequence=False)
    assert not plain.has_seen(truth, in_sequence=False)


@pytest.mark.parametrize(
    ("move", "axis", "expected"),
    [
        (lambda logits: logits.flatten(0, 1), 1, -1),
        (lambda logits: logits.transpose(1, 2), 1, -1),
        (lambda logits: logits.permute(1, 2, 0), 1, None),
    ],
)
def test_the_class_axis_is_followed_back_unless_the_rows_changed_order(move, axis, expected):
    network = nn.Linear(3, 4)
    with OperationTracer(network) as tracer:
        moved = move(network(torch.randn(5, 7, 3)))
    assert axis_before(tracer.provenance.of(moved).chain(LAYOUT), axis) == expected


def test_flattened_outputs_go_back_to_the_examples_of_their_labels():
    logits, labels = torch.randn(5, 7, 4), torch.zeros(5, 7).long()
    preds, target = Layout("labels", -1).arrange(logits.flatten(0, 1), labels)
    assert torch.equal(preds, logits.movedim(-1, 1))
    assert target.shape == (5, 7)
