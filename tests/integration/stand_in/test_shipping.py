"""The best epoch's folder, thresholds and named sets, under the rules of CUDA and of MPS."""

import torch
from lightning.pytorch.callbacks import ModelCheckpoint

from lightning_econformal import EConformalCallback, Report, Thresholds
from tests.cases import Replay
from tests.helpers import synthetic
from tests.integration.stand_in.helpers import (
    ignore_warnings,
    loader,
    make_trainer,
    on,
    on_each_device,
)
from tests.integration.stand_in.strict_device import strict

pytestmark = ignore_warnings
X, Y = synthetic(600)


@on_each_device
def test_the_best_folder_serves_the_named_sets_of_a_cpu(device):
    def life(folder, *, on_device):
        conformal = EConformalCallback(method="p", dirpath=folder, class_names=list("abcdef"))
        saver = ModelCheckpoint(folder, monitor="val/conformal/set_size")
        trainer = make_trainer(conformal, saver, device=on_device, max_epochs=2)
        trainer.fit(Replay(), loader(X, Y), loader(X, Y))
        assert Report.load(f"{folder}/best").checkpoint == saver.best_model_path
        logits, calibration = (on if on_device else torch.as_tensor)(X), conformal.calibration
        named = calibration.labels(logits, 0.1, "p")
        assert calibration.thresholds(0.1, "p").labels(logits) == named
        assert Thresholds.load(f"{folder}/best").labels(logits) == named
        return named

    with strict(device):
        named = life("device", on_device=True)
    assert named == life("cpu", on_device=False)
