"""The reference figures on real outputs, to within sampling error."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.figures import kinds, through_a_trainer
from lightning_econformal import EConformalCallback, calibrate
from lightning_econformal import functional as F
from lightning_econformal.cli import main
from tests.conftest import DATA, data_file
from tests.helpers import Scaled, make_trainer


def test_the_femnist_tables_through_a_trainer(femnist):
    logits, labels = torch.from_numpy(femnist["logits"]), torch.from_numpy(femnist["labels"]).long()
    choices = [
        (0.1, 3, {}),
        (0.05, 5, {}),
        (0.1, 3, {"grid": F.PAPER_GRID}),
        (0.1, 5, {"grid": F.PAPER_GRID}),
    ]
    choices += [(0.1, size, {"method": "rank_e"}) for size in (3, 5)]
    rows = []
    for _ in range(25):
        held, new = torch.randperm(len(labels))[:8000].split([2000, 6000])
        callbacks = [
            EConformalCallback(
                alpha,
                size,
                calibration_loader_idx=0,
                plot_every_n_epochs=0,
                name=f"c{i}",
                predict=False,
                **options,
            )
            for i, (alpha, size, options) in enumerate(choices)
        ]
        loaders = [
            torch.utils.data.DataLoader([(logits[part], labels[part])], None)
            for part in (held, new)
        ]
        make_trainer(*callbacks).validate(Scaled(), loaders, verbose=False)
        reports = [callback.report for callback in callbacks]
        rows.append(
            [
                value
                for report in reports[:2]
                for m in report.methods[:2]
                for value in (m.coverage, m.set_size)
            ]
            + [
                value
                for report in reports[:2]
                for value in (report.fixed_size.coverage, report.fixed_size.post_hoc_ratio)
            ]
            + [1 - report.alpha_tilde for report in reports]
        )
    expected = (
        "0.988 1.77 0.90 1.06 0.999 4.05 0.95 1.25 "  # coverage and size, by e and p
        "0.989 0.11 0.996 0.05 "  # coverage and ratio at C = 3 and 5
        "0.948 0.960 0.943 0.955 0.988 0.995"  # 1 − mean α̃: exact, on the grid, by rank_e
    )
    for values, figure in zip(np.transpose(rows), expected.split(), strict=True):
        rounding = 0.5 * 10.0 ** -len(figure.split(".")[1])
        assert values.mean() == pytest.approx(float(figure), abs=rounding + 3.5 * values.std() / 5)


def test_the_first_order_bound_really_fails_and_the_guaranteed_ratio_does_not(cifar10h):
    probs, labels = torch.from_numpy(cifar10h["probs"]), torch.from_numpy(cifar10h["labels"]).long()
    rows = []
    for _ in range(30):
        held, new = torch.randperm(10_000).split([2000, 8000])
        sets, levels = calibrate(probs[held], labels[held], inputs="probs").predict_fixed_size(
            probs[new], 1
        )
        hits = sets[torch.arange(8000), labels[new]]
        rows.append(
            [
                F.approximate_coverage_bound(levels),
                hits.double().mean(),
                F.post_hoc_ratio(hits, levels),
            ]
        )
    claimed, coverage, ratio = np.mean(rows, axis=0)
    assert (claimed, coverage) == pytest.approx((0.947, 0.929), abs=0.004)
    assert ratio <= 1


@pytest.mark.filterwarnings("ignore:.*round to 1")
def test_a_very_confident_model_is_covered():
    with np.load(data_file("mnist_outputs.npz")) as mnist:
        probs, labels = mnist["probs"], mnist["labels"]
    order = np.random.default_rng(0).permutation(10_000)
    for score in ("cross_entropy", "lac", "aps", F.APS(randomized=True), "margin"):
        calibration = calibrate(probs[order[:5000]], labels[order[:5000]], score, "probs")
        for method in ("e", "p"):
            sets = calibration.predict(probs[order[5000:]], 0.1, method).numpy()
            assert sets[np.arange(5000), labels[order[5000:]]].mean() > 0.885


def reproduce(name, file, figures, *arguments):
    assert main(["reproduce", name, str(data_file(file)), "--out", "out", *arguments]) == 0
    assert len(list(Path("out").glob("*.png"))) == figures
    return json.loads(Path("out/results.json").read_text())["rows"]


def near(cell, figure, rounding):
    return cell["mean"] == pytest.approx(figure, abs=rounding + 3 * cell["standard_error"])


def test_reproduce_anytime():
    product, open_ended, horizon = reproduce("anytime", "femnist_outputs.npz", 4)
    assert near(product["all covered"], 0.95, 0.01)
    assert near(product["mean size"], 22.2, 0.5)
    assert open_ended["mean size"]["mean"] <= 5.4
    assert horizon["mean size"]["mean"] <= 4.0
    assert near(horizon["all covered"], 0.88, 0.01)


def test_reproduce_fixed_size():
    rows = reproduce("fixed-size", "femnist_outputs.npz", 2, "--runs", "30")
    for row, figure in zip(rows, (0.943, 0.948, 0.988, 0.955, 0.960, 0.995), strict=True):
        assert near(row["1 - mean alpha~"], figure, 0.001)


def test_reproduce_ambiguous():
    rows = {
        (row["method"], row["m"]): row for row in reproduce("ambiguous", "cifar10h_outputs.npz", 3)
    }
    for key, coverage, size in [
        (("e", "1"), 0.889, 3.13),
        (("e", "20"), 0.889, 3.10),
        (("p", "1"), 0.699, 1.44),
        (("p", "20"), 0.700, 1.44),
        (("p at alpha/2", "20"), 0.852, 2.57),
        (("rank_e", "20"), 0.743, 1.65),
    ]:
        assert near(rows[key]["coverage"], coverage, 0.003)
        assert near(rows[key]["mean size"], size, 0.03)
    assert rows["rank_e", "20"]["mean size"]["mean"] <= 1.7
    assert rows["p", "20"]["guaranteed"] == ">= 0.70"


def test_reproduce_names_what_is_missing(capsys):
    np.savez("few.npz", logits=np.eye(3) - 1, labels=[0, 1, 2], groups=[0, 0, 1])
    for name, message in (
        ("anytime", "needs 50 groups"),
        ("fixed-size", "over 2000 rows"),
        ("ambiguous", "votes_per_class"),
    ):
        assert main(["reproduce", name, "few.npz", "--out", "out"]) == 2
        assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("kind", "figures"),
    [
        ("tokens", [0.900, 1.02, 0.957, 1.32, 0.973, 1.59]),
        ("pixels", [0.907, 1.63, 0.965, 2.52, 0.999, 6.9]),
        ("writers", [0.904, 1.09, 0.962, 1.38, 0.99, 1.91]),
        ("recall", [0.900, 6.36, 0.957, 10.8, 1.0, 28]),
    ],
)
@pytest.mark.filterwarnings("ignore::lightning_econformal.EConformalWarning")
def test_examples_with_many_labels_through_a_trainer(kind, figures, monkeypatch):
    for name in ("femnist", "ewt", "camvid", "goemotions"):
        data_file(f"{name}_outputs.npz")
    monkeypatch.setenv("ECONFORMAL_DATA", str(DATA))
    splits = through_a_trainer(*kinds()[kind], splits=9)
    for values, figure in zip(splits.T, figures, strict=True):
        assert values.mean() == pytest.approx(figure, abs=0.003 * figure + 1.3 * values.std())
