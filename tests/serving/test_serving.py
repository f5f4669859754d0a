"""`trainer.predict`, and the module for serving."""

import math

import pytest
import torch
from lightning.pytorch.callbacks import BasePredictionWriter
from safetensors.torch import load_file
from torch import nn

from lightning_econformal import ConformalModel, EConformalCallback, InputError, calibrate
from lightning_econformal import functional as F
from tests.helpers import Scaled, loader, make_trainer, synthetic

LOGITS, LABELS = synthetic()
NEW = synthetic(150, seed=1)[0]


def expected_for(calibration, new, method="e", **options):
    fixed, levels = calibration.predict_fixed_size(new, 3, method, **options)
    result = {
        "sets": calibration.predict(new, 0.1, method),
        "fixed_size_sets": fixed,
        "alpha_tilde": levels,
    }
    return result | ({"e_values": calibration.e_values(new)} if calibration.num_classes else {})


def calibrated(*more, model=None, **options):
    conformal, model = EConformalCallback(**options), model or Scaled()
    trainer = make_trainer(conformal, *more)
    trainer.validate(model, loader(), verbose=False)
    return trainer, model, conformal


def joined(batches, *keys):
    return {key: torch.cat([batch[key] for batch in batches]) for key in keys}


def test_predict_returns_and_writes_sets_with_their_rows():
    trainer, model, conformal = calibrated(dirpath="out")
    order = torch.randperm(150).tolist()
    batches = trainer.predict(model, loader(NEW, sampler=order))
    expected = expected_for(conformal.calibration, NEW) | {"rows": torch.arange(150)}
    torch.testing.assert_close(
        joined(batches, *expected), {key: value[order] for key, value in expected.items()}
    )
    assert torch.equal(joined(batches, "output")["output"], NEW[order])
    torch.testing.assert_close(load_file("out/predictions.safetensors"), expected)


def test_predict_takes_the_outputs_that_calibrated_whatever_its_step_returns():
    class Probabilities(Scaled):
        def predict_step(self, batch, batch_idx):
            return self(batch[0]).softmax(1)

    class Hidden(Scaled):
        def predict_step(self, batch, batch_idx):
            return self.net(batch[0]).softmax(1)

    trainer, model, conformal = calibrated(model=Probabilities())
    assert torch.equal(
        joined(trainer.predict(model, loader(NEW)), "sets")["sets"],
        conformal.calibration.predict(NEW),
    )
    assert torch.equal(
        joined(trainer.predict(Hidden(), loader(NEW)), "sets")["sets"],
        conformal.calibration.predict(NEW),
    )


def test_predict_with_several_loaders_callbacks_and_a_writer():
    class Writer(BasePredictionWriter):
        def write_on_epoch_end(self, trainer, pl_module, predictions, batch_indices):
            self.first = predictions[0][0]

    writer = Writer("epoch")
    trainer, model, conformal = calibrated(EConformalCallback(alpha=0.3), writer)
    first, second = trainer.predict(model, [loader(NEW), loader(NEW[:9])])
    assert (len(first), second[0]["rows"].tolist()) == (3, list(range(9)))
    assert torch.equal(second[0]["conformal_0.3/sets"], conformal.calibration.predict(NEW[:9], 0.3))
    assert torch.equal(writer.first, NEW[:64])


def test_predict_can_be_left_alone_and_refuses_nan():
    assert torch.equal(
        torch.cat(make_trainer(EConformalCallback(predict=False)).predict(Scaled(), loader(NEW))),
        NEW,
    )
    trainer, model, _ = calibrated()
    with pytest.raises(InputError, match="NaN"):
        trainer.predict(model, loader(torch.cat([NEW, NEW[:1] * math.nan])))


CASES = [
    ({}, {}),
    ({}, {"grid": F.PAPER_GRID}),
    ({"score": F.RAPS(randomized=True)}, {"method": "rank_e"}),
    ({"class_conditional": True}, {}),
    ({"score": lambda probs: (1 - probs) ** 2}, {}),
]


@pytest.mark.parametrize(("settings", "options"), CASES)
def test_the_module_exports_and_compiles_as_one_graph(settings, options):
    with torch.inference_mode():
        calibration = calibrate(LOGITS, LABELS, **settings)
    served = ConformalModel(nn.Identity(), calibration, max_size=3, **options)
    program = torch.export.export(
        served, (NEW[:8],), dynamic_shapes=(({0: torch.export.Dim.DYNAMIC},),)
    )
    torch.export.save(program, "served.pt2")
    expected = expected_for(calibration, NEW, **options) | {"valid": torch.ones(150).bool()}
    torch._dynamo.reset()
    for module in (
        served,
        torch.export.load("served.pt2").module(),
        torch.compile(served, fullgraph=True, backend="aot_eager"),
    ):
        torch.testing.assert_close(module(NEW), expected)


def test_the_module_compiles_with_the_default_backend():
    calibration = calibrate(LOGITS, LABELS)
    torch._dynamo.reset()
    result = torch.compile(ConformalModel(nn.Identity(), calibration, max_size=3), fullgraph=True)(
        NEW
    )
    del result["valid"]
    torch.testing.assert_close(result, expected_for(calibration, NEW))


def test_intervals_are_served_too():
    calibration = calibrate(LOGITS[:, 0], LOGITS[:, 1], task="regression")
    new = torch.tensor([1.0, math.nan])
    result = torch.export.export(ConformalModel(nn.Identity(), calibration), (new,)).module()(new)
    assert result["sets"].tolist() == [
        *calibration.predict(new[:1]).tolist(),
        [-math.inf, math.inf],
    ]


def test_a_broken_row_gets_every_label_and_no_guarantee():
    result = ConformalModel(nn.Identity(), calibrate(LOGITS, LABELS), max_size=2)(
        NEW[:2] * torch.tensor([[1], [math.nan]])
    )
    assert result["valid"].tolist() == [True, False]
    assert result["sets"][1].all()
    assert result["alpha_tilde"][1] == math.inf
    assert not result["e_values"].isnan().any()


def test_casting_the_module_does_not_round_its_thresholds():
    calibration = calibrate(LOGITS, LABELS)
    served = ConformalModel(nn.Identity(), calibration).to(torch.bfloat16)
    assert torch.equal(served.head.threshold, F.threshold(calibration.summary, 0.1))
    assert torch.equal(served(NEW.bfloat16())["e_values"], calibration.e_values(NEW.bfloat16()))
