"""Two ranks whose process group, like NCCL, takes only tensors on the device.

They are forked, which fails after a backward pass. So this file must be the first to run.
"""

import os

import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from lightning_econformal import (
    AnytimeCallback,
    EConformalCallback,
    OutputWriter,
    metrics,
)
from tests.cases import CASES, Replay, assert_alike, make_data, only
from tests.integration.stand_in.helpers import (
    comparable,
    each_case,
    ignore_warnings,
    make_trainer,
    on,
)
from tests.integration.stand_in.strict_device import DEVICE, StrictAccelerator, strict

pytestmark = ignore_warnings


def in_two_ranks(work):
    """Like NCCL, the group takes only tensors that are on the device."""

    def rank(number):
        def all_gather(parts, tensor, group=None):
            if tensor.is_cpu:
                raise RuntimeError("No backend type associated with device type cpu")
            gather(on_host := [part.cpu() for part in parts], tensor.cpu(), group)
            parts[:] = map(on, on_host)

        torch.set_num_threads(1)  # OpenMP's threads do not survive a fork.
        os.environ["GLOO_SOCKET_IFNAME"] = "lo"
        store = torch.distributed.FileStore("store", 2)
        torch.distributed.init_process_group("gloo", store=store, rank=number, world_size=2)
        gather, torch.distributed.all_gather = torch.distributed.all_gather, all_gather
        torch.distributed.barrier = lambda **_: None
        torch.distributed.get_backend_config = lambda group=None: f"{DEVICE.type}:nccl"
        with strict():
            torch.save(work(number), f"rank {number}.pt")

    torch.multiprocessing.start_processes(rank, nprocs=2, start_method="fork")
    return [torch.load(f"rank {number}.pt", weights_only=False) for number in range(2)]


class TwoRanks(L.pytorch.strategies.SingleDeviceStrategy):
    def __init__(self, rank):
        super().__init__(DEVICE, accelerator=StrictAccelerator())
        self.global_rank, self.world_size = rank, 2

    is_global_zero = property(lambda self: self.global_rank == 0)


@each_case(["default", "calibration loader", "groups", "tokens", "votes"], ("default", "groups"))
def test_two_ranks_give_what_one_cpu_does(case):
    kind, options = CASES[case]
    shared = only(options, "target_type", "ignore_index")

    def report(rank=None):
        sets = [TensorDataset(*make_data(kind, 301, seed)) for seed in (0, 1)]
        loaders = [
            DataLoader(one, 100, sampler=None if rank is None else share(one, 2, rank, False))
            for one in sets[: 1 + ("calibration_loader_idx" in options)]
        ]
        made = EConformalCallback(**options), AnytimeCallback(groups=2, **shared)
        place = {"device": False} if rank is None else {"strategy": TwoRanks(rank)}
        trainer = make_trainer(*made, OutputWriter("outputs.npz"), **place)
        trainer.validate(Replay(), loaders, verbose=False)
        validated = comparable(made[0].report)
        trainer.test(trainer.lightning_module, loaders[-1], verbose=False)
        return validated, comparable(made[0].report)

    share = torch.utils.data.DistributedSampler
    assert_alike(in_two_ranks(report), [report()] * 2)


@pytest.mark.parametrize("moved", [True, False])
def test_a_metric_syncs_on_the_device_of_its_rows(moved):

    def work(rank):
        calibrator = metrics.Calibrator().to(DEVICE) if moved else metrics.Calibrator()
        calibrator.update(*map(on, make_data(seed=rank)[:2]))
        return calibrator.calibration().n

    assert in_two_ranks(work) == [600, 600]


def test_a_rank_with_no_rows_syncs_on_the_device_too():
    def work(rank):
        coverage = metrics.Coverage()
        if rank == 0:
            coverage.update(on([[True, False], [True, False]]), on([0, 1]))
        return float(coverage.compute())

    assert in_two_ranks(work) == [0.5, 0.5]
