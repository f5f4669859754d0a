"""One validation with a calibration loader, in a process of its own so that its peak is its own."""

import json
import logging
import re
import sys
import time
import warnings
from pathlib import Path

import lightning as L
import torch
from torch.utils.data import DataLoader

from lightning_econformal import EConformalCallback

BATCH = 512


class Outputs(L.LightningModule):
    """Its inputs are its logits, so all of the time is the callback's and the Trainer's."""

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        return batch[0]

    test_step = validation_step


def quiet_trainer(*callbacks, **options):
    for name in ("lightning.pytorch", "pytorch_lightning"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.simplefilter("ignore")
    quiet = {
        "accelerator": "cpu",
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return L.Trainer(callbacks=list(callbacks), **quiet | options)


def resident_mib(field):
    """From Linux's own count. `getrusage` would give the parent's peak."""
    status = Path("/proc/self/status")
    found = re.search(rf"{field}:\s*(\d+)", status.read_text()) if status.exists() else None
    return int(found[1]) / 2**10 if found else float("nan")


def measure(calibration_rows, evaluation_rows, classes):
    logits = torch.randn(BATCH, classes).mul_(3)
    labels = logits.topk(3).indices[torch.arange(BATCH), torch.arange(BATCH) % 3]

    def loader(rows):
        sizes = [min(BATCH, rows - start) for start in range(0, rows, BATCH)]
        return DataLoader([(logits[:size], labels[:size]) for size in sizes], None)

    conformal = EConformalCallback(calibration_loader_idx=0, plot_every_n_epochs=0)
    trainer, loaders = quiet_trainer(conformal), [loader(calibration_rows), loader(evaluation_rows)]
    before, start = resident_mib("VmRSS"), time.perf_counter()
    trainer.validate(Outputs(), loaders, verbose=False)
    assert conformal.report.evaluation_rows == evaluation_rows
    return {
        "seconds": time.perf_counter() - start,
        "mib": resident_mib("VmHWM") - before,
        "batch_mib": logits.nbytes / 2**20,
    }


if __name__ == "__main__":
    print(json.dumps(measure(*map(int, sys.argv[1:]))))
