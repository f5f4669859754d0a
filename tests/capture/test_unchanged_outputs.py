"""A watched step computes what an unwatched one does, or the report says that it may not."""

import inspect

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn

from lightning_econformal import EConformalCallback, EConformalWarning
from tests.helpers import loader, make_trainer, validate


def encoder_layer():
    return nn.TransformerEncoderLayer(8, 2, 16, batch_first=True)


class Subclassed(nn.TransformerEncoder):
    def forward(self, x, padding):
        return super().forward(x, src_key_padding_mask=padding)


class OwnFastPath(nn.Linear):
    def forward(self, x):
        return super().forward(x) + torch.overrides.has_torch_function((x,))


def encode(layer, x, padding):
    return layer(x, src_key_padding_mask=padding)


LAYERS = {
    "TransformerEncoder": (lambda: nn.TransformerEncoder(encoder_layer(), 2), encode),
    "TransformerEncoderLayer": (encoder_layer, encode),
    "MultiheadAttention": (
        lambda: nn.MultiheadAttention(8, 2, batch_first=True),
        lambda layer, x, padding: layer(x, x, x, key_padding_mask=padding)[0],
    ),
    "Transformer": (
        lambda: nn.Transformer(8, 2, 1, 1, 16, batch_first=True),
        lambda layer, x, padding: layer(x, x, src_key_padding_mask=padding),
    ),
    "a subclass": (lambda: Subclassed(encoder_layer(), 1), lambda layer, *given: layer(*given)),
    "a user's own": (lambda: OwnFastPath(8, 8), lambda layer, x, padding: layer(x)),
}
pytestmark = pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")


class Pooling(nn.Module):
    """It pools without its mask, so the values at padded positions reach the logits."""

    def __init__(self, kind):
        super().__init__()
        make, self.call = LAYERS[kind]
        self.layer, self.head = make(), nn.Linear(8, 5)

    def forward(self, x, padding):
        return self.head(self.call(self.layer, x, padding).mean(1))


class Model(L.LightningModule):
    def __init__(self, net, flat=False):
        super().__init__()
        self.seen = []
        if flat:
            self.layer, self.head = net.layer, net.head
            self.run = net.forward
        else:
            self.run = net

    def validation_step(self, batch, batch_idx):
        self.seen.append(logits := self.run(batch[0], batch[2]))
        return F.cross_entropy(logits, batch[1])


def padded():
    padding = torch.arange(10) >= torch.randint(1, 6, (240, 1))
    return loader(torch.randn(240, 10, 8), torch.randint(5, (240,)), padding, batch_size=40)


def alone_and_watched(model, **options):
    batches, callback = padded(), EConformalCallback(method="p", **options)
    make_trainer().validate(model, batches, verbose=False)
    assert not validate(callback, batches, model).unconfirmed
    return torch.cat(model.seen).chunk(2)


def test_every_layer_of_torch_that_has_a_fast_path_is_tried_here():
    layers = {name: kind for name, kind in vars(nn).items() if inspect.isclass(kind)}
    asking = {name for name in layers if "has_torch_function" in inspect.getsource(layers[name])}
    assert asking <= set(LAYERS)
    assert "TransformerEncoder" in asking


@pytest.mark.parametrize("flat", [False, True])
@pytest.mark.parametrize("kind", LAYERS)
def test_outputs_are_equal_to_the_bit_with_and_without_the_callback(kind, flat):
    model = Model(Pooling(kind), flat)
    assert torch.equal(*alone_and_watched(model))
    assert not any("forward" in vars(layer) for layer in model.modules())


@pytest.mark.parametrize("options", [{}, {"extract": lambda model, *_: model.seen[-1]}])
def test_a_compiled_encoder_keeps_the_path_that_it_takes_when_compiled(options):
    model = Model(torch.compile(Pooling("TransformerEncoder"), backend="eager"))
    torch.testing.assert_close(*alone_and_watched(model, **options))


def test_a_layer_that_is_first_called_in_a_later_batch_keeps_its_fast_path():
    class Sometimes(Model):
        def validation_step(self, batch, batch_idx):
            if batch_idx == 1:
                self.seen.append(encode(self.layer, batch[0], batch[2]).mean(1)[:, :5])
            return F.cross_entropy(self.head(batch[0][:, 0]), batch[1])

    assert torch.equal(*alone_and_watched(Sometimes(Pooling("TransformerEncoder"), flat=True)))


def test_a_fast_path_that_cannot_be_kept_is_warned_of():
    net = Pooling("TransformerEncoder")
    model = Model(lambda x, padding: net(x, padding))  # the module does not hold the network
    model.scale = nn.Parameter(torch.ones(()))
    with pytest.warns(EConformalWarning, match="transformer.forward asks whether"):
        assert validate(EConformalCallback(method="p"), padded(), model).unconfirmed
