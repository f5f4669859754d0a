"""Train on handwritten digits, and get prediction sets with a guarantee."""

import lightning as L
import torch
from sklearn.datasets import load_digits
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_econformal import EConformalCallback


class Digits(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Linear(64, 10)

    def forward(self, pixels):
        return self.net(pixels)

    def training_step(self, batch, batch_idx):
        return torch.nn.functional.cross_entropy(self(batch[0]), batch[1])

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


L.seed_everything(0)
pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
train, val = random_split(TensorDataset(pixels.float() / 16, labels), [0.5, 0.5])
conformal = EConformalCallback(alpha=0.1, method="tight_e")
trainer = L.Trainer(max_epochs=25, callbacks=[conformal], logger=False, enable_checkpointing=False)
trainer.fit(Digits(), DataLoader(train, 64, shuffle=True), DataLoader(val, 256))
print(conformal.report)
