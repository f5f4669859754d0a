"""Count tensor operations, each of which is a launch on a GPU unless it is a view."""

import contextlib
import itertools

import torch
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.data import DataLoader

from benchmarks.scaling import BATCH, Outputs, quiet_trainer
from lightning_econformal import EConformalCallback


class Counting(TorchDispatchMode):
    operations = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.operations += function.namespace == "aten"  # a fake tensor also asks for its device
        return function(*args, **(kwargs or {}))


class _Counted(Exception):
    """A fake tensor has no values, so its epoch cannot end."""


def on_fake_cuda(batches, classes):
    """Half of the batches calibrate, from a loader of their own, and the others are evaluated."""
    callback, counting = EConformalCallback(calibration_loader_idx=0), Counting()

    class Driver(Outputs):
        def on_validation_epoch_start(self):
            with FakeTensorMode(allow_non_fake_inputs=True):
                logits = torch.empty(BATCH, classes, device="cuda")
                batch = logits, torch.empty(BATCH, dtype=torch.int64, device="cuda")
                with counting:
                    for loader, number in itertools.product((0, 1), range(batches // 2)):
                        callback.on_validation_batch_start(trainer, self, batch, number, loader)
                        outputs = self.validation_step(batch, number)
                        callback.on_validation_batch_end(
                            trainer, self, outputs, batch, number, loader
                        )
            raise _Counted

    trainer = quiet_trainer(callback)
    with contextlib.suppress(_Counted):
        trainer.validate(Driver(), [DataLoader(range(batches // 2), None)] * 2, verbose=False)
    return counting.operations / batches
