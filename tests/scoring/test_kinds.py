"""Sequences, images, groups, multi-label rows and several outputs, through every way in."""

import math

import numpy as np
import pytest
import torch

from lightning_econformal import (
    AnytimeCallback,
    Calibration,
    ConformalModel,
    EConformalCallback,
    EConformalWarning,
    InputError,
    Report,
    calibrate,
)
from lightning_econformal._core import draws
from lightning_econformal.cli import main
from lightning_econformal.metrics import Calibrator, Coverage
from tests.helpers import Scaled, loader, make_trainer, plain, synthetic, validate

X, Y = synthetic(1800)
ROWS = 300
GROUPS = torch.arange(ROWS) * 7 % 100
TAGS = (
    torch.where(X[:, 0] > 2, -1, Y)
    .view(ROWS, 6)
    .index_put((torch.arange(ROWS), torch.tensor(0)), Y[::6])
)
KINDS = {
    "tokens": (X.view(ROWS, 6, 6).movedim(-1, 1), TAGS, {"ignore_index": -1}),
    "pixels by class": (
        X.view(ROWS, 2, 3, 6).movedim(-1, 1),
        Y.view(ROWS, 2, 3),
        {"class_conditional": True},
    ),
    "groups": (X[:ROWS], Y[:ROWS], {"unit": "group"}),
    "multilabel": (
        X[:ROWS],
        (X[:ROWS] + X[-ROWS:] > 0) | (torch.arange(6) == 0),
        {"task": "multilabel"},
    ),
    "columns": (X[:ROWS], X[:ROWS] + X[-ROWS:] * torch.arange(1, 7), {"task": "regression"}),
    "quantiles": (X[:ROWS, :2], X[:ROWS, 2], {"score": "quantile"}),
}


class Named(Scaled):
    @torch.no_grad()
    def validation_step(self, batch):
        return {"logits": self(batch[0])}


def flags(options):
    pairs = (
        [f"--{name.replace('_', '-')}", *[str(value)] * (value is not True)]
        for name, value in options.items()
    )
    return [word for pair in pairs for word in pair]


@pytest.mark.parametrize("method", ["p", "tight_e"])
@pytest.mark.parametrize(("preds", "target", "options"), KINDS.values(), ids=KINDS)
def test_every_way_in_agrees(preds, target, options, method):
    grouped = options.get("unit") == "group"
    held = torch.from_numpy(
        draws.calibrates((GROUPS if grouped else torch.arange(ROWS)).numpy(), 0, 0.5)
    )
    ids, new_ids = ({"groups": GROUPS[side]} if grouped else {} for side in (held, ~held))
    calibration = calibrate(preds[held], target[held], **options, **ids)
    sets = calibration.predict(preds, 0.1, method)

    calibrator = Calibrator(**options)
    for part in torch.arange(ROWS)[held].split(40):
        calibrator.update(preds[part], target[part], **{"groups": GROUPS[part]} if grouped else {})
    calibrator.calibration().save("file")
    assert torch.equal(Calibration.load("file").predict(preds, 0.1, method), sets)
    assert torch.equal(ConformalModel(Scaled(), calibration, method=method)(preds)["sets"], sets)

    conformal, model = (
        EConformalCallback(method=method, groups=2 if grouped else None, **options),
        Named(),
    )
    trainer = make_trainer(conformal)
    trainer.validate(model, loader(preds, target, GROUPS, batch_size=37), verbose=False)
    assert torch.equal(torch.cat([b["sets"] for b in trainer.predict(model, loader(preds))]), sets)
    assert (
        conformal.report.calibration_rows
        == calibration.n
        == len(GROUPS[held].unique() if grouped else preds[held])
    )

    measuring = {
        name: options[name] for name in ("ignore_index", "task", "unit") if name in options
    }
    coverage = Coverage(**measuring | ({"task": "regression"} if "score" in options else {}))
    coverage.update(sets[~held], target[~held], **new_ids)
    assert conformal.report.coverage == pytest.approx(coverage.compute().item())

    np.savez("a.npz", logits=preds, labels=target, groups=GROUPS)
    assert main(["evaluate", "a.npz", "--out", "out", "--method", method, *flags(options)]) == 0
    assert plain(Report.load("out"))["methods"] == plain(conformal.report)["methods"]


@pytest.mark.parametrize(
    ("kind", "said"),
    [
        ("tokens", "share of an example's positions"),
        ("groups", "calibration groups"),
        ("multilabel", "Labels with the lowest recall"),
        ("columns", "for each output column on its own, not for all at once"),
    ],
)
def test_the_report_says_what_a_miss_is(kind, said):
    preds, target, options = KINDS[kind]
    extract = lambda module, outputs, batch: tuple(batch)  # noqa: E731
    report = validate(EConformalCallback(extract=extract, **options), loader(preds, target, GROUPS))
    assert said in " ".join(report.details().split())
    assert "Guaranteed" in str(report)


def test_positions_as_examples_are_never_called_guaranteed():
    preds, target, options = KINDS["tokens"]
    conformal = EConformalCallback(unit="position", extract=lambda m, o, batch: batch, **options)
    anytime = AnytimeCallback(unit="position", extract=lambda m, o, batch: batch, **options)
    make_trainer(conformal, anytime).validate(Scaled(), loader(preds, target), verbose=False)
    assert "uaranteed" not in str(conformal.report) and "Approximate" in str(conformal.report)
    with pytest.warns(EConformalWarning, match="unit='position'"):
        calibrate(preds[:4], target[:4], **options).predict(preds)


def test_the_martingale_says_what_it_draws_or_cannot_do():
    def run(kind):
        preds, target, options = KINDS[kind]
        return validate(
            AnytimeCallback(extract=lambda m, o, batch: batch, **options), loader(preds, target)
        )

    assert "one position that is drawn" in str(run("tokens"))
    assert "one label that is drawn" in str(run("multilabel"))
    with pytest.raises(InputError, match="for one target"):
        run("columns")


def test_a_large_image_keeps_a_bounded_sample():
    calibrator, logits = Calibrator(), torch.randn(1, 21, 512, 512)
    for _ in range(2):
        calibrator.update(logits, torch.randint(21, (1, 512, 512)))
    states = [state for state in calibrator.metric_state.values() if isinstance(state, list)]
    assert 250 * sum(piece.nbytes for state in states for piece in state) < 50 * 2**20


@pytest.mark.parametrize("dtype", [torch.int64, torch.float64])
def test_large_values_keep_their_digits(dtype):
    predicted = 1_700_000_000_000 + torch.arange(1800) * 1000
    observed = (predicted + (10 * X[:, 0]).long()).to(dtype)
    low, high = (
        calibrate(predicted.to(dtype), observed, task="regression")
        .predict(predicted.to(dtype), 0.1, "p")
        .T
    )
    assert ((low <= observed) & (observed <= high)).double().mean() == pytest.approx(0.9, abs=0.015)


def test_bad_input_names_its_cause():
    hot = KINDS["multilabel"][1]
    for call, message in [
        (
            lambda: calibrate(X, Y, unit="group", groups=GROUPS),
            "one id in `groups` for each of 1800",
        ),
        (lambda: calibrate(X, Y, unit="group"), "needs `groups`"),
        (lambda: EConformalCallback(groups=2), "unit='group'"),
        (lambda: EConformalCallback(unit="group", groups=GROUPS), "where the batch holds"),
        (lambda: calibrate(X[:ROWS], hot), "task='multilabel'"),
        (lambda: calibrate(X[:ROWS], 2 * hot, task="multilabel"), "0 and 1"),
        (lambda: calibrate(X, X, task="regression").predict(X[:, :2]), "6 output"),
        (lambda: calibrate(X, X * math.nan, task="regression"), "finite"),
    ]:
        with pytest.raises(InputError, match=message):
            call()
    with pytest.warns(EConformalWarning, match="made on single rows"):
        calibrate(X, Y).predict(KINDS["tokens"][0])
    rows = loader(X[:ROWS], Y[:ROWS], GROUPS)
    with pytest.warns(EConformalWarning, match="groups also calibrated"):
        validate(EConformalCallback(unit="group", groups=2, calibration_loader_idx=0), [rows, rows])


@pytest.mark.parametrize(
    ("options", "cause"),
    [({"target_type": "votes"}, "multi-hot target"), ({"score": "aps"}, "sum to 1")],
)
def test_settings_for_one_label_are_refused_for_many(options, cause):
    with pytest.raises(InputError, match=cause):
        calibrate(torch.zeros(9, 3), torch.ones(9, 3), task="multilabel", **options)
