"""A loss that shifts its labels is learned once, and one that does more is watched throughout."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy, pad

from lightning_econformal import EConformalCallback
from tests.helpers import loader, plain, validate

TOKENS = torch.randint(1, 9, (160, 7), generator=torch.Generator().manual_seed(0))
TOKENS[40:, 5:] = 0  # the first batches hold no padding


def padded(logits, labels):
    labels = pad(labels, (0, 1), value=-100)[..., 1:].contiguous()
    return cross_entropy(logits.float().view(-1, 9), labels.view(-1).to(logits.device))


def sliced(logits, labels):
    logits, labels = logits[..., :-1, :].contiguous(), labels[..., 1:].contiguous()
    return cross_entropy(logits.view(-1, 9), labels.view(-1))


def transposed(logits, labels):
    return cross_entropy(logits[:, :-1].transpose(1, 2), labels[:, 1:])


def masked_after_the_shift(logits, labels):
    labels = labels[:, 1:].clone()
    labels[labels == 0] = -100
    return transposed_loss(logits, labels)


def filled_after_the_shift(logits, labels):
    return transposed_loss(logits, labels[:, 1:].masked_fill(labels[:, 1:] == 0, -100))


def restored_after_the_loss(logits, labels):
    loss = padded(logits, labels)
    labels[labels == -100] = 0
    return loss


def transposed_loss(logits, labels):
    return cross_entropy(logits[:, :-1].transpose(1, 2), labels)


class Network(nn.Module):
    def __init__(self, loss):
        super().__init__()
        torch.manual_seed(0)
        self.embedding, self.head, self.loss = nn.Embedding(9, 5), nn.Linear(5, 9), loss
        self.watched = 0

    def forward(self, input_ids, labels):
        self.watched += torch._C._len_torch_function_stack() > 0
        logits = self.head(self.embedding(input_ids))
        return {"loss": self.loss(logits, labels), "logits": logits}


class LanguageModel(L.LightningModule):
    def __init__(self, loss, masks):
        super().__init__()
        self.network, self.masks = Network(loss), masks

    def validation_step(self, batch, batch_idx):
        labels = batch[0].masked_fill(batch[0] == 0, -100) if self.masks else batch[0]
        self.network(input_ids=batch[0], labels=labels)


def report_and_watched(loss, masks, batch_size=16):
    model = LanguageModel(loss, masks)
    callback = EConformalCallback(plot_every_n_epochs=0)
    report = validate(callback, loader(TOKENS, batch_size=batch_size), model)
    return plain(report), model.network.watched


@pytest.mark.parametrize("masks", [False, True])
@pytest.mark.parametrize("loss", [padded, sliced, transposed])
def test_a_shift_is_learned_and_gives_what_watching_gives(loss, masks):
    report, watched = report_and_watched(loss, masks)
    assert watched == 3
    assert report == report_and_watched(loss, masks, batch_size=160)[0]


@pytest.mark.parametrize(
    ("loss", "masks"),
    [
        (masked_after_the_shift, False),
        (filled_after_the_shift, False),
        (restored_after_the_loss, True),
    ],
)
def test_a_step_that_also_changes_the_labels_is_watched_throughout(loss, masks):
    report, watched = report_and_watched(loss, masks)
    assert watched == 10
    assert report["methods"] == report_and_watched(sliced, True)[0]["methods"]
