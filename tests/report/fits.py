"""A module whose best epoch is chosen by the test, on inputs that are small images."""

import torch
from torch import nn

from tests.helpers import Scaled, loader, synthetic

NAMES = [
    "</script><script>alert(1)</script>",
    "[a](http://b.c)",
    "*x* `y`",
    "a|b",
    "<img src=x>",
    "猫",
]


def pictured_loader(**options):
    """Each image holds its row's six logits in its first line."""
    logits, labels = synthetic(600)
    images = torch.zeros(600, 1, 5, 6)
    images[:, 0, 0] = logits
    return loader(images, labels, **options)


class Scripted(Scaled):
    """Logs the given `score` in each epoch."""

    def __init__(self, scores):
        super().__init__()
        self.scores = scores

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self(batch[0][:, 0, 0]), batch[1])

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        self.log("score", float(self.scores[self.current_epoch]), add_dataloader_idx=False)
        return self.training_step(batch, batch_idx)

    test_step = validation_step
