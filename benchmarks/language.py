"""What the default callback adds to the validation of distilgpt2, with its pretrained weights."""

import json
import statistics
import subprocess
import sys

import lightning as L
import torch
from torch.utils.data import DataLoader
from transformers import AutoModelForCausalLM, AutoTokenizer

from benchmarks.common import interleaved, median_ratio, show
from benchmarks.scaling import quiet_trainer, resident_mib
from lightning_econformal import EConformalCallback

MODEL = "distilbert/distilgpt2"
SEQUENCES, TOKENS, BATCH = 64, 64, 4


class LanguageModel(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.network = AutoModelForCausalLM.from_pretrained(MODEL)

    def validation_step(self, tokens, batch_idx, dataloader_idx=0):
        self.log("loss", self.network(input_ids=tokens, labels=tokens).loss)


def sequences():
    """English text that every Python has: the help topics of pydoc."""
    from pydoc_data.topics import topics

    words = " ".join(topics.values()).split()[: SEQUENCES * TOKENS]
    tokens = AutoTokenizer.from_pretrained(MODEL)(" ".join(words), verbose=False)["input_ids"]
    return torch.tensor(tokens[: SEQUENCES * TOKENS]).view(SEQUENCES, TOKENS)


def validations():
    model, rows = LanguageModel(), sequences()
    halves = [DataLoader(half, BATCH) for half in rows.chunk(2)]

    def validation(loaders, *callbacks):
        trainer = quiet_trainer(*callbacks)
        return lambda: trainer.validate(model, loaders, verbose=False)

    return {
        "none": validation(DataLoader(rows, BATCH)),
        "the default": validation(DataLoader(rows, BATCH), EConformalCallback()),
        "with a calibration loader": validation(
            halves, EConformalCallback(calibration_loader_idx=0)
        ),
    }


def peak_mib(name):
    """Each peak is measured in a process of its own."""
    command = [sys.executable, "-m", "benchmarks.language", name]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main():
    times = interleaved(validations(), 5)
    peaks = {name: peak_mib(name) for name in times}
    rows = [
        [
            name,
            f"{statistics.median(seconds):.2f}",
            f"{median_ratio(seconds, times['none']) - 1:+.1%}",
            f"{peaks[name] - peaks['none']:.0f}",
        ]
        for name, seconds in times.items()
    ]
    header = ["callback", "median s", "over none", "peak MiB added"]
    show(f"distilgpt2 on {SEQUENCES} sequences of {TOKENS} tokens", [header, *rows])


if __name__ == "__main__":
    if len(sys.argv) > 1:
        validations()[sys.argv[1]]()
        print(resident_mib("VmHWM"))
    else:
        main()
