"""A calibration is refused for any other network, and works with weights in any form."""

import copy

import lightning as L
import pytest
import torch
import torch.nn.functional as F
from torch import nn
from torch.nn.utils import prune

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    StateError,
)
from lightning_econformal._storage.weights import read_weights
from tests.helpers import loader, make_trainer

pytestmark = [
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
    pytest.mark.filterwarnings("ignore:.*(quantiz|TypedStorage|torch.jit):UserWarning"),
    pytest.mark.filterwarnings("ignore::FutureWarning"),
]


def rows(seed=0):
    generator = torch.Generator().manual_seed(seed)
    inputs = torch.randn(200, 8, generator=generator)
    return loader(inputs, torch.randint(5, (200,), generator=generator))


def network():
    return nn.Sequential(nn.Linear(8, 8), nn.LayerNorm(8), nn.Linear(8, 8), nn.Linear(8, 5))


class Model(L.LightningModule):
    def __init__(self, net=None):
        super().__init__()
        self.net = network() if net is None else net
        self.teacher = nn.Linear(8, 5)
        self.loss = nn.CrossEntropyLoss(weight=torch.ones(5))

    def forward(self, x):
        return self.net(x)

    def validation_step(self, batch, batch_idx):
        return self.loss(self(batch[0]), batch[1])

    test_step = validation_step


def validated(model, **options):
    callback = EConformalCallback(method="p")
    trainer = make_trainer(callback, **options)
    trainer.validate(model, rows(), verbose=False)
    return trainer, callback.calibration.as_reported()


def as_released(calibration):
    """Up to format version 3, a fingerprint had no names."""
    state = calibration.to_state() | {"version": 3}
    del state["weight_layout"]
    return Calibration.from_state(state, None, "the test").as_reported()


def quantised(net, kinds=(nn.Linear, nn.LSTM)):
    return torch.ao.quantization.quantize_dynamic(net, set(kinds))


class Adapted(nn.Module):
    def __init__(self, base):
        super().__init__()
        self.base, self.adapter = base, nn.Linear(8, 8, bias=False)

    def forward(self, x):
        return self.base(x) + self.adapter(x)


def with_layer(net, place, layer):
    net[place] = layer
    return net


def pruned(net):
    prune.l1_unstructured(net[2], "weight", 0.5)
    return net


CHANGES = {
    "adapter": lambda net: with_layer(net, 2, Adapted(net[2])),
    "new layer": lambda net: net.append(nn.Linear(5, 5)),
    "pruned": pruned,
    "quantised": quantised,
    "one layer quantised": lambda net: with_layer(net, 0, quantised(nn.Sequential(net[0]))),
    "layer removed": lambda net: with_layer(net, 2, nn.Identity()),
    "first layers removed": lambda net: net[2:],
    "all but one removed": lambda net: nn.Sequential(net[0]),
    "layers swapped": lambda net: nn.Sequential(net[2], net[1], net[0], net[3]),
}


@pytest.mark.filterwarnings("ignore:test_step makes its outputs by other weights")
@pytest.mark.parametrize("change", CHANGES)
def test_a_changed_network_is_refused(change):
    model = Model()
    trainer, calibration = validated(model)
    model.net = CHANGES[change](model.net)
    for served in (model, model.net):
        with pytest.raises(StateError, match="stale"):
            ConformalModel(served, calibration)
    trainer.save_checkpoint("changed.ckpt")
    with pytest.raises(StateError, match="stale"):
        Calibration.from_checkpoint("changed.ckpt")
    if change != "all but one removed":  # that one has other classes too
        with pytest.raises(StateError, match="stale"):
            trainer.test(model, rows(1), verbose=False)


@pytest.mark.parametrize("change", ["adapter", "new layer", "pruned", "quantised"])
def test_a_released_fingerprint_refuses_added_and_changed_weights(change):
    model = Model()
    calibration = as_released(validated(model)[1])
    model.net = CHANGES[change](model.net)
    for served in (model, model.net):
        with pytest.raises(StateError, match="stale"):
            ConformalModel(served, calibration)


def test_a_released_fingerprint_warns_of_a_missing_layer():
    model = Model()
    calibration = as_released(validated(model)[1])
    with pytest.warns(EConformalWarning, match="lacks some of the calibrated weights"):
        ConformalModel(CHANGES["layer removed"](model.net), calibration)


@pytest.mark.parametrize("form", [lambda calibration: calibration, as_released])
def test_a_submodule_a_copy_and_a_wrapper_are_served(form):
    model = Model()
    validated(model)[1].save("calibration")
    calibration = form(Calibration.load("calibration").as_reported())
    same = [model, model.net, copy.deepcopy(model.net), nn.Sequential(model.net, nn.Identity())]
    same += [torch.jit.script(model.net), torch.compile(model.net, backend="eager")]
    sets = [ConformalModel(one, calibration)(torch.ones(3, 8))["sets"] for one in same]
    assert all(torch.equal(one, sets[0]) for one in sets)


def test_a_container_of_some_children_is_told_which_it_lacks():
    model = Model()
    model.extra = nn.Linear(5, 5)
    calibration = validated(model)[1]
    ConformalModel(nn.Sequential(model.net, model.extra, model.teacher), calibration)
    with pytest.warns(EConformalWarning, match="lacks the calibrated `teacher`"):
        ConformalModel(nn.Sequential(model.net, model.extra), calibration)


class Packed(torch.Tensor):
    """It serves `linear`, and refuses nearly every other operation."""

    @staticmethod
    def __new__(cls, held):
        tensor = torch.Tensor._make_wrapper_subclass(cls, held.shape, dtype=held.dtype)
        tensor.held = held
        return tensor

    @classmethod
    def __torch_function__(cls, function, types, args=(), kwargs=None):
        if function is F.linear:
            return F.linear(args[0], args[1].held, *args[2:])
        with torch._C.DisableTorchFunctionSubclass():
            return function(*args, **kwargs or {})

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        if operation is torch.ops.aten.detach.default:
            return cls(args[0].held)
        raise NotImplementedError(operation)


def subclassed():
    layer = nn.Linear(8, 5, bias=False)
    layer.weight = nn.Parameter(Packed(layer.weight.data), requires_grad=False)
    return Model(layer)


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.lstm = nn.LSTM(8, 5, batch_first=True)

    def forward(self, x):
        return self.lstm(x[:, None])[0][:, 0]


class Sparse(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("matrix", torch.randn(5, 8).relu().to_sparse())

    def forward(self, x):
        return x @ self.matrix.to_dense().T


class WithoutArguments(Model):
    def state_dict(self):
        return {name: v for name, v in super().state_dict().items() if "net." not in name}


class WithOtherEntries(Model):
    def state_dict(self, *args, **kwargs):
        kept = {name: v for name, v in super().state_dict().items() if "net." not in name}
        return kept | {"step": torch.ones(())}


FORMS = {
    "quantised": lambda: Model(quantised(nn.Sequential(nn.Linear(8, 5)))),
    "quantised LSTM": lambda: Model(quantised(Recurrent())),
    "subclassed": subclassed,
    "sparse": lambda: Model(Sparse()),
    "lazy": lambda: Model(nn.ModuleList([nn.LazyLinear(5)])[0]),
    "state_dict without arguments": WithoutArguments,
    "state_dict with other entries": WithOtherEntries,
}


@pytest.mark.filterwarnings("ignore:.*the checkpoint lacks `net.0.bias` and holds `step`")
@pytest.mark.parametrize("form", FORMS)
def test_weights_in_any_form_are_checked(form):
    model, other = FORMS[form](), FORMS[form]()
    other.teacher = model.teacher
    trainer, calibration = validated(model, inference_mode=False)
    trainer.test(model, rows(1), verbose=False)
    ConformalModel(model.net, calibration)
    if form not in ("subclassed", "quantised LSTM"):  # those hold objects, which stay unpickled
        trainer.save_checkpoint("model.ckpt")
        assert Calibration.from_checkpoint("model.ckpt").fingerprint == calibration.fingerprint
    with pytest.raises(StateError, match="stale"):
        trainer.test(other, rows(1), verbose=False)
    with pytest.raises(StateError, match="stale"):
        ConformalModel(other.net, calibration)


def test_a_checkpoint_whose_pruning_was_made_permanent_is_stale():
    model = Model(pruned(network()))
    trainer, _ = validated(model)
    trainer.save_checkpoint("model.ckpt")
    checkpoint = torch.load("model.ckpt", weights_only=True)
    weights = checkpoint["state_dict"]
    weights["net.2.weight"] = weights.pop("net.2.weight_orig") * weights.pop("net.2.weight_mask")
    torch.save(checkpoint, "model.ckpt")
    with pytest.raises(StateError, match="stale"):
        Calibration.from_checkpoint("model.ckpt")


def test_a_lazy_layer_that_never_ran_does_not_spoil_the_checkpoint():
    model = Model()
    model.unused = nn.Sequential(nn.LazyLinear(3), nn.LazyBatchNorm1d())
    trainer, calibration = validated(model)
    trainer.save_checkpoint("model.ckpt")
    assert Calibration.from_checkpoint("model.ckpt").fingerprint == calibration.fingerprint


class Hiding(L.LightningModule):
    def __init__(self):
        super().__init__()
        self._nets = [network()]

    def forward(self, x):
        return self._nets[0](x)

    def validation_step(self, batch, batch_idx):
        return F.cross_entropy(self(batch[0]), batch[1])

    test_step = validation_step


def test_a_fingerprint_of_no_weights_is_no_check():
    trainer, calibration = validated(Hiding())
    with pytest.warns(EConformalWarning, match="`_nets` cannot be read"):
        trainer.test(Hiding(), rows(1), verbose=False)
    for served in (Hiding(), network(), quantised(network())):
        for stored in (calibration, as_released(calibration)):
            with pytest.warns(EConformalWarning, match="cannot be checked"):
                ConformalModel(served, stored)


def test_a_released_fingerprint_of_a_partial_state_dict_still_serves_with_a_warning():
    model = WithOtherEntries()
    calibration = as_released(validated(model)[1])
    calibration.fingerprint = calibration.fingerprint[-3:]  # the teacher's and the loss's
    with pytest.warns(EConformalWarning, match="saw only some"):
        ConformalModel(model, calibration)


FORMS_OF_A_BUFFER = {
    "sparse": torch.Tensor.to_sparse,
    "mkldnn": torch.Tensor.to_mkldnn,
    "wrapped": Packed,
    "by channel": lambda values: torch.quantize_per_channel(
        values, torch.full((4,), 0.1), torch.zeros(4, dtype=torch.long), 0, torch.qint8
    ),
}


@pytest.mark.parametrize("form", FORMS_OF_A_BUFFER.values(), ids=FORMS_OF_A_BUFFER)
def test_a_change_is_seen_in_a_weight_of_any_form(form):
    def values_read(values):
        (layer := nn.Module()).register_buffer("table", form(values))
        weights = read_weights(layer)
        assert not weights.unreadable
        return [part.tolist() for part in weights.tensors]

    assert values_read(torch.eye(4)) == values_read(torch.eye(4)) != values_read(2 * torch.eye(4))
