"""Forecasters from other packages get online intervals, with no change to their modules."""

import torch

from compat.forecasting import noisy_wave
from compat.harness import QUIET
from lightning_econformal import OnlineCallback

ROWS = 1200


def darts_fit(callback):
    import darts
    from darts.models import NBEATSModel

    series = darts.TimeSeries.from_values(noisy_wave(3 * ROWS))
    trainer = QUIET | {"callbacks": [callback]}
    sizes = {"num_stacks": 2, "layer_widths": 16}
    model = NBEATSModel(12, 4, n_epochs=1, random_state=0, pl_trainer_kwargs=trainer, **sizes)
    model.fit(series[:ROWS], val_series=series[ROWS:])
    return next(one for one in model.trainer.callbacks if isinstance(one, OnlineCallback))


def pytorch_forecasting_test(callback):
    import lightning
    import pandas as pd
    from pytorch_forecasting import MAE, NHiTS, TimeSeriesDataSet

    values = 50 + 10 * noisy_wave(2 * ROWS)
    table = pd.DataFrame({"value": values, "time": range(2 * ROWS), "series": "a"})
    val = TimeSeriesDataSet(
        table[:ROWS],
        time_idx="time",
        target="value",
        group_ids=["series"],
        max_encoder_length=12,
        max_prediction_length=4,
        time_varying_unknown_reals=["value"],
    )
    test = TimeSeriesDataSet.from_dataset(val, table[ROWS:])
    module = NHiTS.from_dataset(val, hidden_size=16, loss=MAE())
    trainer = lightning.Trainer(callbacks=[callback], **QUIET)
    trainer.validate(module, val.to_dataloader(train=False, batch_size=64), verbose=False)
    trainer.test(module, test.to_dataloader(train=False, batch_size=64), verbose=False)
    return callback


def check_online():
    """Print each forecaster's result, and return whether all are as they should be."""
    are_right = []
    for name, run in (("darts", darts_fit), ("pytorch-forecasting", pytorch_forecasting_test)):
        torch.manual_seed(0)
        report = run(OnlineCallback(task="regression", delay="horizon")).report
        is_near = all(abs(coverage - 0.9) < 0.02 for coverage in report.online.step_coverage)
        are_right.append(
            is_near and report.online.delays == [1, 2, 3, 4] and not report.unconfirmed
        )
        verdict = "right" if are_right[-1] else "WRONG"
        print(f"{name}, online: {verdict}, covered {report.online.step_coverage}. {report.notes}")
    return all(are_right)
