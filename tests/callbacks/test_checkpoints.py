"""The calibration travels with its weights, and is never used with others."""

import pytest
import torch
from lightning.pytorch.callbacks import (
    LambdaCallback,
    ModelCheckpoint,
    StochasticWeightAveraging,
)

from lightning_econformal import (
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    StateError,
)
from lightning_econformal._storage.fingerprints import fingerprints
from tests.helpers import Scaled, loader, make_trainer, synthetic

LOGITS, LABELS = synthetic()
# Training on these keeps raising the scale, so each epoch has its own calibration.
TRAIN, TEST = loader(LOGITS, LOGITS.argmax(1)), loader(*synthetic(seed=1))


def total(calibration):
    return calibration.summary.totals.item()


def fit(*callbacks, **options):
    conformal, model = EConformalCallback(), Scaled()
    saving = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    trainer = make_trainer(
        conformal, *callbacks, **{"max_epochs": 3, "enable_checkpointing": saving, **options}
    )
    trainer.fit(model, TRAIN, loader())
    return trainer, model, conformal


def total_for(weights):
    model, conformal = Scaled(), EConformalCallback()
    model.load_state_dict(weights)
    make_trainer(conformal).validate(model, loader(), verbose=False)
    return total(conformal.calibration)


def test_the_best_checkpoint_brings_its_own_calibration():
    best = ModelCheckpoint(monitor="val/conformal/alpha_tilde", mode="max")
    trainer, model, conformal = fit(best)
    checkpoint = torch.load(best.best_model_path, weights_only=True)
    expected = total_for(checkpoint["state_dict"])
    assert total(conformal.calibration) != expected
    trainer.test(model, TEST, ckpt_path="best", verbose=False)
    assert total(conformal.calibration) == expected
    assert total(Calibration.from_checkpoint(best.best_model_path)) == expected

    other_level = EConformalCallback(alpha=0.2, method="p")
    make_trainer(other_level).test(Scaled(), TEST, ckpt_path=best.best_model_path, verbose=False)
    assert total(other_level.calibration) == expected
    with pytest.raises(StateError, match="no calibration"):
        make_trainer(EConformalCallback(score="lac")).test(
            Scaled(), TEST, ckpt_path=best.best_model_path
        )


def test_a_resumed_fit_starts_with_the_calibration_and_a_plain_one_needs_none():
    trainer, model, conformal = fit()
    trainer.save_checkpoint("last.ckpt")
    resumed, seen = EConformalCallback(), []
    watcher = LambdaCallback(on_train_start=lambda *_: seen.append(total(resumed.calibration)))
    make_trainer(resumed, watcher, max_epochs=4).fit(
        Scaled(), TRAIN, loader(), ckpt_path="last.ckpt"
    )
    assert seen == [total(conformal.calibration)] != [total(resumed.calibration)]
    loaded = Scaled.load_from_checkpoint("last.ckpt", strict=True, weights_only=True)
    assert loaded.state_dict() == model.state_dict() == {"net.weight": model.net.weight}


def test_a_weights_only_checkpoint_says_what_to_do():
    first = ModelCheckpoint(monitor="val/conformal/alpha_tilde", mode="max", save_weights_only=True)
    trainer, model, _ = fit(first)
    with pytest.raises(InputError, match=r"weights-only.*trainer\.validate"):
        Calibration.from_checkpoint(first.best_model_path)
    trainer.save_checkpoint("last.ckpt")
    later = make_trainer(EConformalCallback())
    later.test(model, TEST, ckpt_path="last.ckpt", verbose=False)
    with pytest.raises(StateError, match=r"stale.*save_weights_only.*trainer\.validate"):
        later.test(model, TEST, ckpt_path=first.best_model_path)
    trainer.test(model, TEST, ckpt_path="best", verbose=False)  # it kept that epoch's calibration
    with pytest.raises(StateError, match="weights-only"):
        make_trainer(EConformalCallback()).test(Scaled(), TEST, ckpt_path=first.best_model_path)
    trainer.validate(model, loader(), ckpt_path="best", verbose=False)
    assert trainer.test(model, TEST, verbose=False)[0]["test/conformal/coverage"] > 0.9


def test_a_mid_epoch_save_is_stale():
    saver = ModelCheckpoint(every_n_train_steps=10)
    fit(saver)
    with pytest.raises(StateError, match="stale"):
        Calibration.from_checkpoint(saver.best_model_path)
    for call in ("test", "predict"):
        with pytest.raises(StateError, match="stale"):
            getattr(make_trainer(EConformalCallback()), call)(
                Scaled(), TEST, ckpt_path=saver.best_model_path
            )


def test_weights_changed_by_hand_are_noticed_everywhere():
    trainer, model, conformal = fit()
    calibration = conformal.calibration
    assert ConformalModel(model.net, calibration)(LOGITS)["valid"].all()
    model.net.weight.data += 1e-6
    with pytest.warns(EConformalWarning, match="stale"):
        assert conformal.calibration is calibration
    with pytest.raises(StateError, match="stale"):
        trainer.test(model, TEST)
    calibration.save("calibration")
    with pytest.raises(StateError, match="stale"):
        ConformalModel(model, Calibration.load("calibration"))
    assert ConformalModel(model, calibration, check_weights=False)(LOGITS)["valid"].all()


def test_stochastic_weight_averaging_is_noticed():
    trainer, model, _ = fit(StochasticWeightAveraging(0.05, swa_epoch_start=1, annealing_epochs=1))
    with pytest.raises(StateError, match="stale"):
        trainer.test(model, TEST)


@pytest.mark.parametrize("averaging_first", [False, True])
def test_averaged_weights_that_validate_are_the_ones_fingerprinted(averaging_first):
    averaging = pytest.importorskip("lightning.pytorch.callbacks.weight_averaging")
    conformal, model, saver = EConformalCallback(), Scaled(), ModelCheckpoint()
    callbacks = [conformal, averaging.WeightAveraging()][:: -1 if averaging_first else 1]
    trainer = make_trainer(*callbacks, saver, max_epochs=2, enable_checkpointing=True)
    trainer.fit(model, TRAIN, loader())
    averaged = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    assert total(Calibration.from_checkpoint(saver.best_model_path)) == total_for(averaged)
    assert trainer.test(model, TEST, verbose=False)[0]["test/conformal/coverage"] > 0.9


def test_a_change_of_precision_is_mentioned():
    _, model, conformal = fit()
    with pytest.warns(EConformalWarning, match="precision 32-true.*bf16-mixed"):
        make_trainer(conformal, precision="bf16-mixed").test(model, TEST, verbose=False)


def test_one_of_several_calibrations_is_chosen_by_name():
    trainer, _, _ = fit(EConformalCallback(score="lac", name="lac"))
    trainer.save_checkpoint("both.ckpt")
    assert Calibration.from_checkpoint("both.ckpt", name="lac").score.name == "lac"
    with pytest.raises(InputError, match=r"\['conformal', 'lac'\]"):
        Calibration.from_checkpoint("both.ckpt")


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64, torch.int8])
def test_a_fingerprint_sees_small_changes_anywhere(dtype):
    weights = (torch.arange(2**20 + 50) % 100 + 1).to(dtype)
    changes = [weights, weights.roll(1), -weights, weights[:-1]]
    for index in (0, 2**20 + 49):
        changes.append(weights.clone())
        changes[-1][index] *= -1
    assert len({fingerprints([tensor])[0] for tensor in changes}) == len(changes)
    assert len(fingerprints([weights[:0], weights[0], weights[:9:2], weights > 1])[0]) == 4
    matrix = weights[:12].reshape(3, 4)
    assert fingerprints([matrix.T.contiguous().T])[0] == fingerprints([matrix])[0]


def test_a_calibration_with_no_fingerprint_still_comes_from_its_checkpoint():
    conformal = EConformalCallback(check_weights=False)
    trainer = make_trainer(conformal)
    trainer.validate(Scaled(), loader(), verbose=False)
    trainer.save_checkpoint("model.ckpt")
    assert total(Calibration.from_checkpoint("model.ckpt")) == total(conformal.calibration)


@pytest.mark.parametrize("index", [None, 0])
@pytest.mark.parametrize("saving", [{"save_on_train_epoch_end": False}, {"every_n_train_steps": 3}])
def test_a_fit_resumed_around_a_mid_epoch_validation(index, saving):
    def run(**options):
        conformal, rows = EConformalCallback(calibration_loader_idx=index), []
        watcher = LambdaCallback(on_validation_end=lambda *_: rows.append(conformal.report))
        saver = ModelCheckpoint("saved", "{step}", save_top_k=-1, **saving)
        trainer = make_trainer(
            conformal,
            saver,
            watcher,
            val_check_interval=3,
            enable_checkpointing=True,
            num_sanity_val_steps=0,
        )
        trainer.fit(Scaled(), TRAIN, [loader(), TEST], **options)
        return {report and report.calibration_rows for report in rows}

    assert run() == run(ckpt_path="saved/step=3.ckpt")
