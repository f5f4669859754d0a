"""With no GPU at hand: placement and the absence of host syncs, on fake CUDA tensors."""

import math
import sys

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from lightning_econformal import AnytimeCallback, ConformalModel, EConformalCallback, calibrate
from lightning_econformal import functional as F
from lightning_econformal.functional.tensors import widest_float
from lightning_econformal.metrics import (
    AlphaTilde,
    Calibrator,
    ClassCoverage,
    Coverage,
    Martingale,
    SetSize,
    SizeStratifiedCoverage,
)
from tests.helpers import Scaled, loader, make_trainer, synthetic, validate


class NoSync(TorchDispatchMode):
    """A fake tensor has no values, so reading one fails. This also refuses copies that wait."""

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        result = function(*args, **kwargs)
        given, made = (
            {t.device.type for t in tree_leaves(side) if torch.is_tensor(t)}
            for side in (args, result)
        )
        assert not ("cuda" in given and "cpu" in made), f"{function} copies to the host"
        if given == {"cpu"} and "cuda" in made:
            assert kwargs.get("non_blocking"), f"{function} waits for a copy to the device"
        return result


def fake_tensors():
    if not hasattr(torch._C, "_ensureCUDADeviceGuardSet") and not torch.cuda.is_available():
        pytest.skip("This torch needs a CUDA driver even for fake tensors.")
    return FakeTensorMode(allow_non_fake_inputs=True)


@pytest.fixture
def fake_cuda():
    with fake_tensors(), NoSync():
        yield


def on_cuda(*shape, dtype=torch.float32):
    return torch.empty(shape, dtype=dtype, device="cuda")


def on_the_device(metric):
    states = tree_leaves(
        {name: state for name, state in metric.metric_state.items() if name != "identity"}
    )
    return {state.device.type for state in states if state.numel()} == {"cuda"}


@pytest.mark.parametrize(
    "sync",
    [
        lambda t: t.sum().item(),
        lambda t: t.cpu(),
        lambda t: t[t > 0],
        lambda t: bool(t.any()),
        lambda t: torch.ones(2).to(t.device),
    ],
)
def test_the_harness_catches_a_sync(fake_cuda, sync):
    with pytest.raises((AssertionError, RuntimeError)):
        sync(on_cuda(4))


TARGETS = [
    ({}, (32,), torch.int64),
    ({"ignore_index": -100}, (32,), torch.int32),
    ({"target_type": "votes", "ignore_index": -1}, (32, 4), torch.int64),
    ({"target_type": "distribution"}, (32, 10), torch.float32),
]


@pytest.mark.parametrize(("options", "shape", "dtype"), TARGETS)
def test_metric_updates_stay_on_the_device(fake_cuda, options, shape, dtype):
    logits, sets, target = (
        on_cuda(32, 10, dtype=torch.bfloat16),
        on_cuda(32, 10, dtype=torch.bool),
        on_cuda(*shape, dtype=dtype),
    )
    cases = [
        (kind(**options), (sets, target))
        for kind in (Coverage, SetSize, ClassCoverage, SizeStratifiedCoverage)
    ]
    cases += [(AlphaTilde(**options), (on_cuda(32), sets, target))]
    scores = ("cross_entropy", "margin", F.RAPS(randomized=True), lambda p: 1 - p)
    cases += [(Calibrator(score, **options), (logits, target)) for score in scores]
    for metric, batch in cases:
        metric.update(*batch)
        assert all(value.device.type == "cuda" for value in tree_leaves(metric(*batch)))
        assert on_the_device(metric)
    for groups in (None, on_cuda(32, dtype=torch.int64), ["a", "b"] * 16, np.arange(32) % 3):
        metric = Martingale(max_groups=8, **options)
        for _ in range(4):
            metric.update(logits, target, groups)
        assert on_the_device(metric)


@pytest.mark.parametrize("options", [{}, {"class_conditional": True}])
def test_prediction_stays_on_the_device(options):
    calibration = calibrate(*synthetic(classes=10), **options)
    served = ConformalModel(torch.nn.Identity(), calibration, max_size=2)
    with fake_tensors() as mode:
        served.to("cuda")
    with mode, NoSync():
        new = on_cuda(8, 10)
        results = [
            calibration.e_values(new, validate_args=False),
            *(
                calibration.predict(new, 0.1, m, keep_top=True, validate_args=False)
                for m in ("e", "p")
            ),
            calibration.predict_fixed_size(new, 2, "rank_e", validate_args=False),
            calibration.predict_fixed_size(new, 2, grid=F.PAPER_GRID, validate_args=False),
            served(new),
        ]
        assert {value.device.type for value in tree_leaves(results)} == {"cuda"}


@pytest.mark.parametrize(
    ("options", "classes", "target_shape"),
    [
        ({}, 500, ()),
        ({"ignore_index": -100}, 500, ()),
        ({"calibration_loader_idx": 0}, 500, ()),
        (
            {
                "calibration_loader_idx": 0,
                "method": "rank_e",
                "class_conditional": True,
                "keep_top": True,
            },
            2000,
            (),
        ),
        (
            {
                "calibration_loader_idx": 0,
                "target_type": "votes",
                "grid": (0.1, 0.2),
                "plot_every_n_epochs": 0,
            },
            500,
            (3,),
        ),
        ({"calibration_loader_idx": 0, "score": "normalized_residual", "max_size": 2.0}, 2, ()),
        ({"calibration_loader_idx": 0, "score": "quantile", "strata": 2}, 2, ()),
        (
            {"calibration_loader_idx": 0, "ignore_index": 255, "class_conditional": True},
            20,
            (70, 70),
        ),
        ({"calibration_loader_idx": 0, "task": "multilabel", "method": "tight_e"}, 500, (500,)),
        ({"calibration_loader_idx": 0, "unit": "group", "groups": 2}, 500, ()),
    ],
)
def test_the_callbacks_batch_path_never_syncs(options, classes, target_shape):
    shared = {
        key: options[key]
        for key in ("target_type", "ignore_index", "score", "task")
        if key in options
    }
    conformal, anytime = EConformalCallback(**options), AnytimeCallback(groups=2, **shared)
    trainer, rows = (
        make_trainer(conformal, anytime),
        600_000 // classes // (math.prod(target_shape) if len(target_shape) == 2 else 1),
    )

    def batch():
        labels = on_cuda(rows, *target_shape, dtype=torch.int64)
        positions = target_shape if len(target_shape) == 2 else ()
        return on_cuda(rows, classes, *positions), labels, on_cuda(rows, dtype=torch.int64)

    class Checked(Exception):
        pass

    class Driver(Scaled):
        """Its hook runs once the real Trainer has started the callbacks' epoch."""

        def validation_step(self, batch, batch_idx, dataloader_idx=0):
            outputs = self(batch[0])
            if not {"target_type", "score", "task"} & set(options):
                torch.nn.functional.cross_entropy(
                    outputs, batch[1], ignore_index=options.get("ignore_index", -1)
                )

        def on_validation_epoch_start(self):
            with fake_tensors(), NoSync():
                weight, self.net.weight = self.net.weight, torch.nn.Parameter(on_cuda())
                for index in (0, 1):
                    for number in range(64):
                        made = batch()
                        for callback in (conformal, anytime):
                            callback.on_validation_batch_start(trainer, self, made, number, index)
                        self.validation_step(made, number)
                        for callback in (conformal, anytime):
                            callback.on_validation_batch_end(
                                trainer, self, None, made, number, index
                            )
                run = conformal._epoch.run
                used = [run._calibrators[0], *anytime._run.martingales]
                if "calibration_loader_idx" in options:
                    used.append(run._tallies[1].totals)
                else:
                    assert next(run._held[0].release()).outputs.device.type == "cuda"
                assert all(map(on_the_device, used))
            self.net.weight = weight
            raise Checked

    with pytest.raises(Checked):
        trainer.validate(Driver(), [loader(), loader()])


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        assert all(t.dtype != torch.float64 for t in tree_leaves(result) if torch.is_tensor(t)), (
            function
        )
        return result


def test_a_device_without_float64(monkeypatch):
    """MPS cannot be faked on this build, so the CPU is told that it is as narrow."""
    assert widest_float(torch.device("mps")) == torch.float32
    logits, labels = synthetic()

    def run():
        results = []
        for options in ({}, {"class_conditional": True}):
            calibrator = Calibrator(**options)
            results.append(calibrator(logits, labels))
            calibration = calibrator.calibration()
            sets, levels = calibration.predict_fixed_size(logits)
            results += [calibration.predict(logits, 0.2, method) for method in ("e", "p")]
            results += [kind()(sets, labels) for kind in (Coverage, SetSize, ClassCoverage)]
            results += [
                AlphaTilde()(levels, sets, labels),
                calibration.predict_fixed_size(logits, 2, "rank_e"),
            ]
        Martingale().update(logits, labels)
        return results

    expected, report = run(), validate(EConformalCallback())
    for name, module in list(sys.modules.items()):
        if name.startswith("lightning_econformal") and "widest_float" in vars(module):
            monkeypatch.setattr(module, "widest_float", lambda _: torch.float32)
    with NoFloat64():
        got = run()
    torch.testing.assert_close(got, expected)
    assert validate(EConformalCallback()).set_size == pytest.approx(report.set_size)
