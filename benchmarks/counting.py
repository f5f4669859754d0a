"""Count tensor operations, each of which is a launch on a GPU unless it is a view."""

import contextlib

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
    """For each batch of a test, in which every row is evaluated."""
    callback, counting = EConformalCallback(), Counting()
    real = DataLoader([(torch.randn(BATCH, classes), torch.randint(classes, (BATCH,)))], None)

    class Driver(Outputs):
        def on_test_epoch_start(self):
            with FakeTensorMode(allow_non_fake_inputs=True):
                batch = (
                    torch.empty(BATCH, classes, device="cuda"),
                    torch.empty(BATCH, dtype=torch.int64, device="cuda"),
                )
                with counting:
                    for number in range(batches):
                        callback.on_test_batch_start(trainer, self, batch, number)
                        callback.on_test_batch_end(
                            trainer, self, self.test_step(batch, number), batch, number
                        )
            raise _Counted

    trainer = quiet_trainer(callback)
    trainer.validate(Outputs(), real, verbose=False)
    with contextlib.suppress(_Counted):
        trainer.test(Driver(), real, verbose=False)
    return counting.operations / batches
