"""An existing module gains the callback, and the rows that calibrate choose nothing."""

from digits import DigitClassifier, loaders, trainer
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_econformal import EConformalCallback

train, val, calibration, test = loaders(0.3, 0.3, 0.2, 0.2)
model = DigitClassifier()

# The validation rows choose the checkpoint with the smallest sets.
conformal = EConformalCallback(alpha=0.1, method="tight_e")
best = ModelCheckpoint("runs/existing_module", monitor="val/conformal/set_size")
trainer(conformal, best).fit(model, train, val)

# Rows that had no say in that choice calibrate it, so the guarantee is exact.
final = EConformalCallback(alpha=0.1, method="tight_e", calibration_loader_idx=0)
trainer(final).validate(model, [calibration, test], ckpt_path=best.best_model_path, verbose=False)
print(final.report)
