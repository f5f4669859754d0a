"""Intervals for the progression of diabetes, from a model that also predicts its own error."""

import lightning as L
import torch
from digits import trainer
from sklearn.datasets import load_diabetes
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_econformal import AnytimeCallback, EConformalCallback


class Progression(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.linear = torch.nn.Linear(10, 2)

    def forward(self, features):
        center, log_scale = self.linear(features).unbind(dim=1)
        return torch.stack([150 + 50 * center, 50 * (log_scale / 4).exp()], dim=1)

    def training_step(self, batch, batch_idx):
        center, scale = self(batch[0]).unbind(dim=1)
        return -torch.distributions.Normal(center, scale).log_prob(batch[1]).mean()

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.02)


L.seed_everything(0, verbose=False)
features, progression = (torch.tensor(array).float() for array in load_diabetes(return_X_y=True))
train, val = random_split(TensorDataset(features / features.std(dim=0), progression), [142, 300])

conformal = EConformalCallback(
    alpha=0.1, max_size=200.0, method="tight_e", score="normalized_residual"
)
anytime = AnytimeCallback(strategy="budget", horizon=3, score="normalized_residual")
trainer(conformal, anytime, max_epochs=30).fit(
    Progression(), DataLoader(train, 32), DataLoader(val, 100)
)
print(conformal.report)
