"""What the default callback adds to the validation of segmentation and language models.

Each is run with its real network, and with fixed logits in place of it. The fixed logits cost
nothing, so the time added can be given in units of the step's own loss.
"""

import json
import subprocess
import sys
import time

import lightning as L
import torch
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from benchmarks.common import show
from benchmarks.scaling import quiet_trainer, resident_mib
from lightning_econformal import EConformalCallback

LANGUAGE_MODEL = "distilbert/distilgpt2"
IMAGES, SIDE, CLASSES, IMAGE_BATCH = 160, 512, 19, 4
SEQUENCES, TOKENS, VOCABULARY, SEQUENCE_BATCH = 96, 256, 50_257, 2


class FixedLogits(L.LightningModule):
    def validation_step(self, batch, batch_idx):
        logits, labels = batch
        if logits.ndim == 3:
            loss = cross_entropy(logits.movedim(1, -1).flatten(0, 1), labels.flatten())
        else:
            loss = cross_entropy(logits, labels)
        return {"loss": loss, "logits": logits, "target": labels}


class Segmenter(L.LightningModule):
    def __init__(self):
        from torchvision.models.segmentation import lraspp_mobilenet_v3_large

        super().__init__()
        self.network = lraspp_mobilenet_v3_large(num_classes=CLASSES, weights_backbone=None)

    def validation_step(self, batch, batch_idx):
        self.log("loss", cross_entropy(self.network(batch[0])["out"], batch[1]))


class LanguageModel(L.LightningModule):
    def __init__(self):
        from transformers import AutoModelForCausalLM

        super().__init__()
        self.network = AutoModelForCausalLM.from_pretrained(LANGUAGE_MODEL)

    def validation_step(self, tokens, batch_idx):
        self.log("loss", self.network(input_ids=tokens, labels=tokens).loss)


def repeated(batch, items):
    """Every batch is the same memory, so what grows is the callback's."""
    size = len(batch[0])
    return DataLoader(range(items), size, collate_fn=lambda _: batch)


def with_labels(logits):
    labels = torch.randint(logits.shape[1], (len(logits), *logits.shape[2:]))
    index = labels.unsqueeze(1)
    return logits.scatter_add_(1, index, torch.full(index.shape, 3.0)), labels


def fixed_pixels():
    batch = with_labels(torch.randn(IMAGE_BATCH, CLASSES, SIDE, SIDE))
    return FixedLogits(), repeated(batch, IMAGES)


def fixed_tokens():
    batch = with_labels(torch.randn(SEQUENCE_BATCH, TOKENS, VOCABULARY).movedim(-1, 1))
    return FixedLogits(), repeated(batch, SEQUENCES)


def segmenter():
    images = torch.randn(IMAGE_BATCH, 3, SIDE, SIDE)
    masks = torch.randint(CLASSES, (IMAGE_BATCH, SIDE, SIDE))
    return Segmenter(), repeated((images, masks), IMAGES)


def language_model():
    """On English text that every Python has: the help topics of pydoc."""
    from pydoc_data.topics import topics

    from transformers import AutoTokenizer

    count = SEQUENCES * TOKENS
    text = " ".join(" ".join(topics.values()).split()[:count])
    tokens = AutoTokenizer.from_pretrained(LANGUAGE_MODEL)(text, verbose=False)["input_ids"]
    rows = torch.tensor(tokens[:count]).view(SEQUENCES, TOKENS)
    return LanguageModel(), DataLoader(rows, SEQUENCE_BATCH)


WORK = {
    "pixels": fixed_pixels,
    "tokens": fixed_tokens,
    "LRASPP": segmenter,
    "distilgpt2": language_model,
}


class Stopwatch(L.Callback):
    """Adds up the time of the steps. A ratio within one run is steadier than one of two runs."""

    def __init__(self):
        self.seconds = 0.0

    def setup(self, trainer, pl_module, stage):
        step = pl_module.validation_step

        def timed(batch, batch_idx):
            start = time.perf_counter()
            outputs = step(batch, batch_idx)
            self.seconds += time.perf_counter() - start
            return outputs

        pl_module.validation_step = timed


def measure(name, with_callback):
    """Return the seconds inside the steps and outside them, and the peak memory."""
    model, loader = WORK[name]()
    stopwatch = Stopwatch()
    trainer = quiet_trainer(stopwatch, *[EConformalCallback()] * with_callback)
    start = time.perf_counter()
    trainer.validate(model, loader, verbose=False)
    outside = time.perf_counter() - start - stopwatch.seconds
    return {"steps": stopwatch.seconds, "outside": outside, "mib": resident_mib("VmHWM")}


def in_own_process(name, with_callback):
    command = [sys.executable, "-m", "benchmarks.large_outputs", "--one", name, str(with_callback)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def main(names):
    table = [["work", "s of steps, without and with", "time added", "peak MiB added"]]
    for name in names:
        bare, ours = in_own_process(name, 0), in_own_process(name, 1)
        added = ours["outside"] / ours["steps"] - bare["outside"] / bare["steps"]
        table.append(
            [
                name,
                f"{bare['steps']:.1f}, {ours['steps']:.1f}",
                f"{added:.2f} losses" if name in ("pixels", "tokens") else f"{added:.1%}",
                f"{ours['mib'] - bare['mib']:.0f}",
            ]
        )
    show("What the default callback adds to the steps, on large outputs", table)


if __name__ == "__main__":
    torch.manual_seed(0)
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(measure(sys.argv[2], int(sys.argv[3]))))
    else:
        main(sys.argv[1:] or WORK)
