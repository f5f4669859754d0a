"""Steps with lazy layers, tensor subclasses, masked losses and spare columns in their batches."""

import lightning as L
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from lightning_econformal import EConformalCallback, InputError
from tests.helpers import Scale, loader, make_trainer, synthetic, validate

X, Y = synthetic(600, 3)


class Stepped(L.LightningModule):
    def __init__(self, net, step):
        super().__init__()
        self.net, self.step = net, step

    def validation_step(self, batch, batch_idx):
        return self.step(self.net, *batch)

    training_step = validation_step

    def test_step(self, batch, batch_idx):
        self.net(batch[0])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


@pytest.mark.parametrize("lazy", [nn.LazyBatchNorm1d, lambda: nn.LazyLinear(3)])
def test_a_lazy_layer_may_first_run_in_the_sanity_check(lazy):
    model = Stepped(
        nn.Sequential(nn.Linear(3, 3), lazy()), lambda n, x, y: F.cross_entropy(n(x), y)
    )
    trainer = make_trainer(conformal := EConformalCallback(method="p"))
    trainer.fit(model, loader(*synthetic(64, 3, seed=1)), loader(X, Y))
    assert conformal.report.coverage > 0.8


class Scan(torch.Tensor):
    pass


@pytest.mark.parametrize(
    "convert", [lambda x: x.as_subclass(Scan), lambda x: Scan(x).as_subclass(torch.Tensor)]
)
def test_outputs_are_followed_into_a_tensor_subclass(convert):
    def dice(net, images, masks):
        stitched = torch.zeros_like(images)
        for half in (slice(0, 3), slice(3, 6)):
            stitched[..., half] += net(images[..., half])
        overlap = convert(2 * stitched).softmax(1) * F.one_hot(masks, 3).movedim(-1, 1)
        return 1 - overlap.mean()

    images, masks = X.view(100, 6, 3).mT.contiguous(), Y.view(100, 6)
    rows = loader(images, masks)
    found = validate(EConformalCallback(method="p"), rows, Stepped(Scale(), dice))
    told = EConformalCallback(method="p", extract=lambda _, __, batch: (2 * batch[0], batch[1]))
    assert found.methods == validate(told, rows, Stepped(Scale(), dice)).methods


def test_a_test_without_a_loss_takes_the_target_of_a_masked_validation():
    def masked(net, x, weights, y):
        return (F.cross_entropy(net(x), y.long(), reduction="none") * weights).mean()

    model, rows = Stepped(Scale(), masked), loader(X, torch.ones(600), Y.float())
    trainer = make_trainer(conformal := EConformalCallback(method="p"))
    trainer.validate(model, rows, verbose=False)
    trainer.test(model, loader(X.clone(), *rows.dataset.tensors[1:]), verbose=False)
    assert "batch[2]" in conformal.report.source and conformal.report.coverage > 0.85


@pytest.mark.parametrize(
    ("loss", "task", "other"),
    [
        (F.mse_loss, None, "regression"),
        (F.binary_cross_entropy_with_logits, "regression", "classification"),
    ],
)
def test_one_output_is_not_scored_against_a_spare_column(loss, task, other):
    model = Stepped(nn.Linear(3, 1), lambda net, x, _, y: loss(net(x).squeeze(1), y))
    with pytest.raises(InputError, match=f"Pass task='{other}'"):
        validate(EConformalCallback(task=task), loader(X, Y % 2, X[:, 0].sigmoid()), model)
