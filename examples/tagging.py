"""Sets for each token of simulated, padded sentences. A sentence is one example."""

import lightning as L
import torch
from digits import trainer
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_econformal import EConformalCallback

WORDS, TAGS, LONGEST = 60, 8, 20


class Tagger(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Embedding(WORDS, 16), nn.Linear(16, TAGS))

    def training_step(self, batch, batch_idx):
        logits = self.net(batch[0])  # (N, T, K): the callback sees how the loss flattens them
        return nn.functional.cross_entropy(logits.view(-1, TAGS), batch[1].view(-1))

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.05)


L.seed_everything(0, verbose=False)
words = torch.randint(WORDS, (1500, LONGEST))
tags = torch.distributions.Categorical(logits=4 * torch.randn(WORDS, TAGS)[words]).sample()
tags[torch.arange(LONGEST) >= torch.randint(3, LONGEST, (1500, 1))] = -100
train, val = random_split(TensorDataset(words, tags), [0.5, 0.5])

conformal = EConformalCallback(alpha=0.1, method="tight_e")
trainer(conformal, max_epochs=3).fit(Tagger(), DataLoader(train, 32), DataLoader(val, 128))
print(conformal.report)
