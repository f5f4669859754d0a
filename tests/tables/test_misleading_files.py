"""Files whose usual names mislead. Each gives the clean file's result, or names its cause."""

import csv
from pathlib import Path

import numpy as np
import pyarrow.parquet
import pytest
import torch

from lightning_econformal import InputError, Report, calibrate
from lightning_econformal._storage.text import with_plain_spaces
from lightning_econformal.cli import main
from lightning_econformal.report._page import page
from tests.helpers import synthetic


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr(page, "report_html", lambda report: "")


def outputs(classes, seed=0):
    logits, labels = synthetic(600, classes, seed)
    return (logits + torch.arange(classes)).softmax(1).double().numpy(), labels.numpy()


def write(columns, path="outputs.csv"):
    if path.endswith("parquet"):
        pyarrow.parquet.write_table(pyarrow.table(columns), path)
    else:
        with Path(path).open("w", newline="") as stream:
            csv.writer(stream).writerows([columns, *zip(*columns.values(), strict=True)])
    return path


def figures(path, *flags, out="out"):
    assert main(["evaluate", path, "--method", "p", "--out", out, *flags]) == 0
    report = Report.load(out)
    return pytest.approx([report.coverage, report.set_size])


def clean(*flags, **arrays):
    np.savez("clean.npz", **arrays)
    return figures("clean.npz", *flags).expected


def refusal(path, capsys, *flags):
    assert main(["evaluate", path, "--out", "out", *flags]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize("name", ["GroundTruth", "annotation"])
def test_a_label_that_is_the_prediction(name, capsys):
    probs, labels = outputs(3)
    columns = {f"prob_{k}": probs[:, k] for k in range(3)}
    path = write({"label": probs.argmax(1), **columns, name: labels})
    line = refusal(path, capsys)
    assert name in line and "--target" in line
    assert figures(path, "--target", name) == clean(probs=probs, labels=labels)


def test_a_model_that_is_always_right_is_no_mistake():
    probs, _ = outputs(3)
    columns = {f"prob_{k}": probs[:, k] for k in range(3)}
    figures(write({"label": probs.argmax(1), **columns, "age": np.arange(600) % 70}))


def test_a_lone_probability_that_is_the_top_classs(capsys):
    probs, labels = outputs(2)
    path = write({"y_true": labels, "probability": probs.max(1)})
    assert "--preds probability" in refusal(path, capsys)
    figures(path, "--preds", "probability")


@pytest.mark.parametrize("path", ["outputs.parquet", "outputs.csv"])
@pytest.mark.parametrize("kind", [bool, int])
def test_truth_values_go_with_their_columns(path, kind):
    probs, labels = outputs(2)
    columns = {"label": labels.astype(kind), "p_true": probs[:, 1], "p_false": probs[:, 0]}
    assert figures(write(columns, path)) == clean(probs=probs, labels=labels)


def test_labels_that_are_whole_column_names():
    probs, labels = outputs(3)
    names = np.array(["score_b", "score_a", "score_c"])
    columns = {"truth": names[labels], **dict(zip(names, probs.T, strict=True))}
    assert figures(write(columns)) == clean(probs=probs, labels=labels)


@pytest.mark.parametrize("order", [("q05", "q95"), ("q95", "q05")])
def test_quantiles_in_named_columns(order):
    middle, values = synthetic(600)[0].T[:2].numpy()
    ends = {"q05": middle - 1, "q95": middle + 1}
    path = write({"y": values, **{name: ends[name] for name in order}})
    stacked = np.stack(list(ends.values()), 1)
    flags = ("--score", "quantile")
    assert figures(path, *flags) == clean(*flags, preds=stacked, labels=values)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
@pytest.mark.parametrize(("classes", "decimals"), [(2, 2), (62, 2), (1000, 3), (5000, 4)])
def test_rounded_probabilities_in_any_precision(classes, decimals, dtype):
    logits, labels = synthetic(200, classes)
    probs = logits.softmax(1).round(decimals=decimals).to(dtype)
    assert calibrate(probs, labels, inputs="probs").n == 200
    with pytest.raises(InputError, match="sum to 1"):
        calibrate(logits.sigmoid().to(dtype), labels, inputs="probs")


@pytest.mark.parametrize("labelled_by", ["name", "column"])
def test_a_later_file_with_its_classes_in_another_order(labelled_by, capsys):
    names = np.array(["owl", "cat", "fox"])

    def table(seed, order, names=names):
        probs, labels = outputs(3, seed)
        truth = names[labels] if labelled_by == "name" else np.argsort(order)[labels]
        return write({f"prob_{names[k]}": probs[:, k] for k in order} | {"label": truth})

    figures(table(0, [0, 1, 2]), "--class-conditional", out="first")
    given = ("--calibration", "first/calibration.safetensors")
    same = figures(table(1, [0, 1, 2]), *given).expected
    assert figures(table(1, [2, 0, 1]), *given) == same
    other = table(1, [2, 0, 1], np.array(["owl", "cat", "elk"]))
    assert "in another column" in refusal(other, capsys, *given, "--method", "p")


@pytest.mark.parametrize(
    ("first", "later"), [(["1", "2", "3b"], [1, 2]), ([1, 2], ["1", "2.0"]), (["1.0", "x"], [1])]
)
def test_a_later_file_whose_strata_parse_as_another_type(first, later):
    probs, labels = outputs(4)
    columns = {f"prob_{k}": probs[:, k] for k in range(4)} | {"label": labels}
    flags = ("--strata", "ward")
    path = write(columns | {"ward": np.resize(first, 600)})
    figures(path, *flags, "--stratum-conditional", out="first")
    path = write(columns | {"ward": np.resize(later, 600)})
    figures(path, *flags, "--calibration", "first/calibration.safetensors")
    assert all(Report.load("out").strata.calibration_rows)


def test_unusual_spaces_in_a_config_become_plain_but_not_inside_values():
    typed = "a:\u00a0\n\u00a0\u00a0b:\u202f1\u00a0# c\n  d: [New\u00a0York,\u00a0'x,\u00a0y']\n"
    assert with_plain_spaces(typed) == "a: \n  b: 1 # c\n  d: [New\u00a0York, 'x,\u00a0y']\n"


def series_with(row, **cells):
    errors = np.random.default_rng(0).normal(size=200)
    table = {"day": [f"day {n}" for n in range(200)], "y_pred": [0.5] * 200, "y_true": [*errors]}
    for name, cell in cells.items():
        table[name][row] = cell
    return write(table)


@pytest.mark.parametrize(
    ("row", "cells", "message"),
    [
        (-1, {"day": "Total", "y_pred": 100}, "row 201, starts with 'Total'"),
        (0, {"y_pred": "#DIV/0!"}, "row 2, column 'y_pred', holds '#DIV/0!'"),
        (5, {"y_true": "about 3"}, "row 7, column 'y_true', holds 'about 3'"),
    ],
)
def test_a_row_of_a_series_that_is_no_example_is_named(row, cells, message, capsys):
    flags = "--task", "regression", "--delay", "1"
    assert message in refusal(series_with(row, **cells), capsys, *flags)


@pytest.mark.parametrize("gap", ["", "NA", "nan"])
def test_a_series_may_lack_a_truth_only_if_it_is_tracked_over_time(gap, capsys):
    path, flags = series_with(150, y_true=gap), ("--task", "regression")
    assert main(["evaluate", path, *flags, "--delay", "1", "--out", "out"]) == 0
    assert 99 * Report.load("out").coverage == pytest.approx(
        round(99 * Report.load("out").coverage)
    )
    assert "where a number should be" in refusal(path, capsys, *flags)
