"""Sets of a digit's properties, with a guarantee on their recall."""

import lightning as L
import torch
from digits import loaders, trainer
from torch import nn

from lightning_econformal import EConformalCallback

PROPERTIES = {
    "even": (0, 2, 4, 6, 8),
    "prime": (2, 3, 5, 7),
    "large": (5, 6, 7, 8, 9),
    "square": (0, 1, 4, 9),
}
MULTI_HOT = torch.tensor([[digit in own for own in PROPERTIES.values()] for digit in range(10)])


class Describer(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Linear(64, len(PROPERTIES))

    def training_step(self, batch, batch_idx):
        target = MULTI_HOT.to(self.device)[batch[1]].float()
        return nn.functional.binary_cross_entropy_with_logits(self.net(batch[0]), target)

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


conformal = EConformalCallback(
    0.1, None, method="tight_e", task="multilabel", class_names=list(PROPERTIES)
)
trainer(conformal).fit(Describer(), *loaders(0.5, 0.5))
print(conformal.report)
