"""The stand-in refuses what a device would, and so catches mistakes that a CPU lets pass."""

import numpy as np
import pytest
import torch

from lightning_econformal import (
    EConformalCallback,
)
from lightning_econformal.cli import main
from tests.cases import Replay, make_data
from tests.integration.stand_in.helpers import (
    ignore_warnings,
    loader,
    make_trainer,
    on,
    on_each_device,
)
from tests.integration.stand_in.strict_device import DEVICE, strict

pytestmark = ignore_warnings


def deterministically(call):
    torch.use_deterministic_algorithms(True)
    call()


MISTAKES = {
    "mixed devices": ("cuda", lambda: on([1.0, 2.0]) + torch.ones(2)),
    "a host scalar in a stack": ("cuda", lambda: torch.stack([on(1.0), torch.ones(())])),
    "a host total": ("cuda", lambda: torch.zeros(()).add_(on(1.0))),
    "a host index_select": ("cuda", lambda: on([1.0]).index_select(0, torch.tensor([0]))),
    "a device index": ("cuda", lambda: torch.ones(2)[on([0])]),
    "numpy": ("cuda", lambda: on([1.0]).numpy()),
    "asarray": ("cuda", lambda: np.asarray(on([1.0]))),
    "generator": ("cuda", lambda: torch.rand(2, device=DEVICE, generator=torch.Generator())),
    "integer matmul": ("cuda", lambda: on([[1]]) @ on([[1]])),
    "no kernel": ("cuda", lambda: torch.histogram(on([1.0]), 2)),
    "bincount": ("cuda", lambda: deterministically(lambda: on([1]).bincount(on([1.0])))),
    "histc": ("cuda", lambda: deterministically(lambda: on([1.0]).histc())),
    "median": ("cuda", lambda: deterministically(lambda: on([1.0]).median(0))),
    "put_": ("cuda", lambda: deterministically(lambda: on([1.0]).put_(on([0]), on([1.0])))),
    "float64": ("mps", lambda: on([1.0]).sum(dtype=torch.float64)),
    "float64 from the host": ("mps", lambda: on(np.ones(2))),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_the_device_refuses(name):
    kind, mistake = MISTAKES[name]
    reasons = "same device|to numpy|generator|not implemented|deterministic|float64"
    with strict(kind), pytest.raises((RuntimeError, TypeError), match=reasons):
        mistake()


def test_the_device_allows_what_cuda_does_and_counts_the_waits():
    values = on([3.0, 1.0, 2.0])
    with strict() as ledger:
        doubled = (values * torch.tensor(2.0)).sort().values[1:]
        torch.ones(3).to(DEVICE, non_blocking=True)
        assert (ledger.launches, ledger.syncs.total()) == (3, 0)
        assert doubled.tolist() == [4, 6] and ledger.bytes_to_host == 8
        values[torch.tensor([0])], values[values > 1], values.unique(), float(values.sum())
        torch.tensor([1.0], device=DEVICE)
        assert ledger.syncs.total() == 6


def on_the_host(values, device):
    return torch.as_tensor(values).cpu()


def host_column_numbers(matrix):
    return torch.arange(matrix.shape[1]).expand_as(matrix)


SEEDED = {
    "_evaluation.collectors.shown.from_host": ("cuda", on_the_host),
    "_scoring.examples.from_host": ("cuda", on_the_host),
    "calibration._state.to_device": ("cuda", on_the_host),
    "_scoring.tasks.multilabel.column_numbers": ("cuda", host_column_numbers),
    "_core.tensors.on_host": ("cuda", lambda values: True),
    "_evaluation.collectors.shown.pick": ("mps", torch.take),
    "_scoring.tasks.truth.widest_float": ("mps", lambda device: torch.float64),
}


@pytest.mark.parametrize("name", SEEDED)
def test_a_seeded_mistake_passes_on_a_cpu_and_fails_on_the_device(name, monkeypatch):
    kind, mistake = SEEDED[name]
    monkeypatch.setattr(f"lightning_econformal.{name}", mistake)

    def run(**options):
        trainer = make_trainer(EConformalCallback(task="multilabel"), **options)
        trainer.validate(Replay(), loader(*make_data("multilabel")), verbose=False)

    run(device=False)
    reasons = "same device|to numpy|not implemented|float64"
    with strict(kind), pytest.raises((RuntimeError, TypeError), match=reasons):
        run()


@on_each_device
def test_the_doctor_finds_nothing_wrong(device, capsys):
    with strict(device):
        assert main(["doctor", "--device", str(DEVICE)]) == 0
    printed = capsys.readouterr().out
    assert printed.count("same") == 32 and torch.__version__.partition("+")[0] in printed


def test_the_doctor_names_the_parts_that_fail_or_differ(monkeypatch, capsys):
    def count_one_too_many(mask):
        return mask.sum(dim=1).clamp(max=mask.shape[1] - 1) + (not mask.is_cpu)

    tasks = "lightning_econformal._scoring.tasks"
    monkeypatch.setattr(f"{tasks}.classification.count_true", count_one_too_many)
    monkeypatch.setattr("lightning_econformal.functional._levels.pick", torch.take)
    with strict("mps"):
        assert main(["doctor", "--device", str(DEVICE)]) == 1
    printed = capsys.readouterr().out
    assert "metrics, labels: ['SetSize'] differs" in printed
    assert "calibration, labels: NotImplementedError at _levels.py" in printed
