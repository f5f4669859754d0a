"""From a checkpoint to an exported program that returns sets."""

import torch
from digits import DigitClassifier, loaders, trainer

from lightning_econformal import Calibration, ConformalModel, EConformalCallback

train, val, new = loaders(0.5, 0.4, 0.1)
training = trainer(EConformalCallback(alpha=0.05, max_size=2, method="tight_e"))
training.fit(DigitClassifier(), train, val)
training.save_checkpoint("runs/serving/model.ckpt")

model = DigitClassifier.load_from_checkpoint("runs/serving/model.ckpt", weights_only=True)
calibration = Calibration.from_checkpoint("runs/serving/model.ckpt")
served = ConformalModel(model.net.cpu(), calibration.as_reported())

pixels, labels = next(iter(new))
program = torch.export.export(served, (pixels,), dynamic_shapes=(({0: torch.export.Dim.DYNAMIC},),))
torch.export.save(program, "runs/serving/model.pt2")

result = program.module()(pixels[:5])
for label, mask, level in zip(labels, result["sets"], result["alpha_tilde"], strict=False):
    print(f"digit {label}: set {mask.nonzero().flatten().tolist()}, top two at alpha~ {level:.3f}")
