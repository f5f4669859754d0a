"""Sets for each pixel of noisy digits: background, faint or dark ink. An image is one example."""

import lightning as L
import torch
from digits import trainer
from sklearn.datasets import load_digits
from torch import nn
from torch.utils.data import DataLoader, TensorDataset, random_split

from lightning_econformal import EConformalCallback

VOID = 255


class Segmenter(L.LightningModule):
    def __init__(self):
        super().__init__()
        self.net = nn.Sequential(nn.Conv2d(1, 8, 3, padding=1), nn.ReLU(), nn.Conv2d(8, 3, 1))

    def training_step(self, batch, batch_idx):
        return nn.functional.cross_entropy(self.net(batch[0]), batch[1], ignore_index=VOID)

    validation_step = training_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.03)


L.seed_everything(0, verbose=False)
ink = torch.tensor(load_digits().images).float() / 16
masks = (ink > 0.1).long() + (ink > 0.6)
masks[:, :, 0] = VOID
images = (ink + 0.15 * torch.randn_like(ink)).unsqueeze(1)
train, val = random_split(TensorDataset(images, masks), [0.5, 0.5])

conformal = EConformalCallback(
    0.1, None, method="tight_e", class_names=["background", "faint", "dark"]
)
model = Segmenter()
trainer(conformal, max_epochs=4).fit(model, DataLoader(train, 32), DataLoader(val, 128))
print(conformal.report)
