"""Modules of forecasting libraries, pytorch-tabular and Chemprop."""

import tempfile

import numpy as np
import pandas as pd
import torch

from compat.harness import QUIET, ROWS, case, dicts, validation


def noisy_wave(length):
    return (np.sin(np.arange(length) / 5) + np.random.default_rng(0).normal(0, 0.2, length)).astype(
        "float32"
    )


def darts_case(name, **options):
    import darts
    import darts.models
    from darts.models.forecasting.pl_forecasting_module import ModuleStage

    series = darts.TimeSeries.from_values(noisy_wave(2 * ROWS))

    def run(callback):
        trainer = QUIET | {"callbacks": [callback]}
        kind = getattr(darts.models, name)
        model = kind(12, 4, n_epochs=1, random_state=0, pl_trainer_kwargs=trainer, **options)
        model.fit(series[:ROWS], val_series=series[ROWS:])
        return next(one for one in model.trainer.callbacks if type(one) is type(callback))

    def extract(module, outputs, batch):
        forecast = module(batch.to_module_input(stage=ModuleStage.VALIDATE)).prediction
        return forecast.flatten(1), batch.future_target.flatten(1)

    return run, extract


@case("darts", "`NBEATSModel`", task="regression")
def darts_nbeats():
    return darts_case("NBEATSModel", num_stacks=2, layer_widths=16)


@case("darts", "`TiDEModel`, reversible instance norm", task="regression")
def darts_tide():
    return darts_case("TiDEModel", use_reversible_instance_norm=True)


def forecasting_case(kind, point, **options):
    from pytorch_forecasting import TimeSeriesDataSet

    table = pd.DataFrame({"value": 50 + 10 * noisy_wave(ROWS), "time": range(ROWS), "series": "a"})
    windows = TimeSeriesDataSet(
        table,
        time_idx="time",
        target="value",
        group_ids=["series"],
        max_encoder_length=12,
        max_prediction_length=4,
        time_varying_unknown_reals=["value"],
    )

    def extract(module, outputs, batch):
        return point(module(batch[0])["prediction"]), batch[1][0]

    loader = windows.to_dataloader(train=False, batch_size=16)
    return validation(kind.from_dataset(windows, **options), loader), extract


@case("pytorch-forecasting", "`NHiTS`", task="regression")
def forecasting_nhits():
    from pytorch_forecasting import MAE, NHiTS

    return forecasting_case(
        NHiTS, lambda forecast: forecast.squeeze(-1), hidden_size=16, loss=MAE()
    )


@case("pytorch-forecasting", "`TemporalFusionTransformer`, seven quantiles", task="regression")
def forecasting_tft():
    from pytorch_forecasting import TemporalFusionTransformer

    return forecasting_case(TemporalFusionTransformer, lambda forecast: forecast[..., 3])


@case("gluonts", "`SimpleFeedForward`, a scaled Student's t", task="regression")
def gluonts_feed_forward():
    from gluonts.torch.model.simple_feedforward import SimpleFeedForwardLightningModule

    windows = torch.from_numpy(50 + 10 * noisy_wave(ROWS + 15)).unfold(0, 16, 1)
    windows = windows[torch.randperm(ROWS)]
    loader = dicts(
        past_target=windows[:, :12],
        future_target=windows[:, 12:],
        future_observed_values=torch.ones(ROWS, 4),
    )

    def extract(module, outputs, batch):
        (_, location, _), shift, scale = module.model(batch["past_target"])
        return shift + scale * location, batch["future_target"]

    options = {"prediction_length": 4, "context_length": 12}
    return validation(SimpleFeedForwardLightningModule(options), loader), extract


@case("neuralforecast", "`NHITS`", task="regression")
def neuralforecast_nhits():
    from neuralforecast import NeuralForecast
    from neuralforecast.losses.pytorch import MAE
    from neuralforecast.models import NHITS

    values = 50 + 10 * noisy_wave(30 * ROWS)
    table = pd.DataFrame(
        {"unique_id": np.arange(ROWS).repeat(30), "ds": np.tile(np.arange(30), ROWS), "y": values}
    )
    scored = []

    class NotingMAE(MAE):
        """The step cuts its own windows, so the `extract` takes what its loss was given."""

        def __call__(self, **given):
            scored.append(given)
            return super().__call__(**given)

    def run(callback):
        quiet = {key: value for key, value in QUIET.items() if key != "enable_checkpointing"}
        options = {"mlp_units": [[16, 16]] * 3, "valid_loss": NotingMAE(), "callbacks": [callback]}
        forecaster = NeuralForecast([NHITS(4, 12, max_steps=1, **options, **quiet)], freq=1)
        forecaster.fit(table, val_size=4)
        attached = forecaster.models[0].trainer_kwargs["callbacks"]
        return next(one for one in attached if type(one) is type(callback))

    return run, lambda *_: (scored[-1]["y_hat"].flatten(1), scored[-1]["y"].flatten(1))


def tabular_case(task):
    from pytorch_tabular import TabularModel
    from pytorch_tabular.config import DataConfig, OptimizerConfig, TrainerConfig
    from pytorch_tabular.models import CategoryEmbeddingModelConfig

    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {"a": rng.normal(size=2 * ROWS), "kind": rng.choice(list("xyz"), 2 * ROWS)}
    )
    table["y"] = (
        rng.integers(4, size=2 * ROWS)
        if task == "classification"
        else table["a"] + rng.normal(size=2 * ROWS)
    )

    def run(callback):
        with tempfile.TemporaryDirectory() as folder:
            training = TrainerConfig(
                max_epochs=1,
                accelerator="cpu",
                checkpoints=None,
                early_stopping=None,
                load_best=False,
                progress_bar="none",
                trainer_kwargs={"default_root_dir": folder, "enable_model_summary": False},
            )
            model = TabularModel(
                data_config=DataConfig(["y"], continuous_cols=["a"], categorical_cols=["kind"]),
                model_config=CategoryEmbeddingModelConfig(task=task, layers="16"),
                optimizer_config=OptimizerConfig(),
                trainer_config=training,
                verbose=False,
            )
            model.fit(table[:ROWS], table[ROWS:], callbacks=[callback])

    return run, lambda module, outputs, batch: (module(batch)["logits"], batch["target"])


@case("pytorch-tabular", "`CategoryEmbeddingModel`")
def tabular_classes():
    return tabular_case("classification")


@case("pytorch-tabular", "`CategoryEmbeddingModel`, regression", task="regression")
def tabular_regression():
    return tabular_case("regression")


def chemprop_case(predictor, targets):
    from chemprop import data, models, nn

    molecules = ["C" * (1 + row % 9) + "ONS"[row % 3] + "C" * (row % 7) for row in range(ROWS)]
    points = [
        data.MoleculeDatapoint.from_smi(text, [y])
        for text, y in zip(molecules, targets, strict=True)
    ]
    loader = data.build_dataloader(data.MoleculeDataset(points), batch_size=16, shuffle=False)
    module = models.MPNN(nn.BondMessagePassing(), nn.MeanAggregation(), predictor)
    return validation(module, loader), lambda module, outputs, batch: (module(*batch[:3]), batch[3])


@case("chemprop", "`MPNN`, regression", task="regression")
def chemprop_regression():
    from chemprop import nn

    return chemprop_case(nn.RegressionFFN(), noisy_wave(ROWS))


@case("chemprop", "`MPNN`, binary", told={"inputs": "probs"})
def chemprop_binary():
    from chemprop import nn

    return chemprop_case(nn.BinaryClassificationFFN(), (noisy_wave(ROWS) > 0).astype(float))
