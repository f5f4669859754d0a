"""An ordinary file gives the report of a clean one. An ambiguous one gets one line and exit 2."""

import gzip
import json
from pathlib import Path

import fsspec
import numpy as np
import pyarrow
import pytest
import torch
from pyarrow import parquet

from lightning_econformal import Report
from lightning_econformal.cli import main
from tests.helpers import synthetic

X, Y = synthetic(200, 3)
X = X.double().round(decimals=4)
NAMES = ["élan", "b, c", "7"]
CELLS = [[str(y), *map(repr, x)] for x, y in zip(X.tolist(), Y.tolist(), strict=True)]
HEADER = ["label", "logit_0", "logit_1", "logit_2"]


def run(*arguments):
    assert main(["evaluate", *arguments, "--out", "out"]) == 0
    report = Report.load("out")
    return [report.set_size, report.mean_e_value, *report.classes.rows]


@pytest.fixture
def clean():
    np.savez("clean.npz", logits=X, labels=Y)
    return pytest.approx(run("clean.npz"), rel=1e-4)


def text(rows, separator=",", end="\n"):
    return "".join(separator.join(row) + end for row in rows)


def quoted(rows):
    return [[f'"{cell}"' for cell in row] for row in rows]


COMMAS = [[cell.replace(".", ",") for cell in row] for row in [HEADER, *CELLS]]
NUMBERED = [[str(i + 1), *row] for i, row in enumerate(CELLS)]
BY_NAME = quoted([["Truth", *NAMES], *([NAMES[int(row[0])], *row[1:]] for row in CELLS)])
TABLES = {
    "tabs": text([HEADER, *CELLS], "\t").encode("utf-16"),
    "a French spreadsheet": ("sep=;\r\n" + text(COMMAS, ";", "\r\n")).encode("cp1252"),
    "quoted decimal commas": text(quoted(COMMAS)).encode("utf-8-sig"),
    "spaces after commas": text([HEADER, *CELLS], ", ", "\r").encode(),
    "pandas": text([["", *HEADER], *NUMBERED]).encode(),
    "R's write.table": text(quoted([HEADER]) + NUMBERED, " ").encode(),
    "NumPy": ("# " + text([HEADER, *CELLS], " ")).encode(),
    "a padded title": text([["Run 3", "", "", ""], [""] * 4, HEADER, *CELLS, [""] * 4]).encode(),
    "a trailing separator": text([HEADER, *CELLS], end=",\n").encode(),
    "joined files": text([HEADER, *CELLS[:99], HEADER, *CELLS[99:]]).encode(),
    "any order": text([[row[i] for i in (3, 0, 1, 2)] for row in [HEADER, *CELLS]]).encode(),
    "capitals": text([["Y_True", "Logits.0", "Logits.1", "Logits.2"], *CELLS]).encode(),
    "plain numbers": text([["label", "0", "1", "2"], *CELLS]).encode(),
    "from 1": text(
        [["y", "logit1", "logit2", "logit3"], *([str(int(r[0]) + 1), *r[1:]] for r in CELLS)]
    ).encode(),
    "true minus signs": text([HEADER, *CELLS]).replace("-", "−").encode(),
    "class names": text(BY_NAME).encode("cp1252"),
    "accents apart": text(BY_NAME).replace('\n"é', '\n"e\u0301').encode(),
    "a predicted class": text([[*HEADER, "pred"], *([*row, "1"] for row in CELLS)]).encode(),
}


@pytest.mark.parametrize("content", TABLES.values(), ids=TABLES)
def test_tables(content, clean):
    Path("a.csv").write_bytes(content)
    assert run("a.csv") == clean


def test_other_containers(clean, capsys):
    batches = list(zip(X.split(64), Y.split(64), strict=True))
    for saved in [
        (X, Y),
        (Y, X),
        [X, Y],
        batches,
        [list(batch) for batch in batches],
        [{"output": {"Logits": x, "y": y, "name": ["a"] * len(y)}} for x, y in batches],
        {"predictions": [x for x, _ in batches], "label_ids": Y.tolist()},
    ]:
        torch.save(saved, "a.pt")
        assert run("a.pt") == clean
    torch.save([x for x, _ in batches], "outputs.pt")
    np.save("truth.npy", Y)
    Path("truth.csv").write_text(text([["", "kind"], *(row[:2] for row in NUMBERED)]))
    assert (
        run("outputs.pt", "--labels", "truth.npy")
        == run("outputs.pt", "--labels", "truth.csv")
        == clean
    )
    Path("a.csv.gz").write_bytes(gzip.compress(TABLES["pandas"]))
    fsspec.filesystem("memory").pipe_file("saved/a.npz", Path("clean.npz").read_bytes())
    assert run("a.csv.gz") == run("memory://saved/a.npz") == clean
    parquet.write_table(
        pyarrow.table({"y_score": X.softmax(1).tolist(), "Label": Y.numpy()}), "a.parquet"
    )
    capsys.readouterr()
    assert run("a.parquet") == clean
    assert "'y_score' of a.parquet as probabilities" in capsys.readouterr().out


@pytest.mark.parametrize(
    "names",
    [
        NAMES,
        dict(enumerate(NAMES)),
        {name: i * 1.0 for i, name in reversed(list(enumerate(NAMES)))},
    ],
)
def test_class_names_order_the_columns_and_give_the_labels(names, clean):
    Path("names.json").write_text(json.dumps(names))
    Path("a.csv").write_text(text([row[::-1] for row in BY_NAME]), "utf-8")
    assert run("a.csv", "--class-names", "names.json") == clean
    assert Report.load("out").classes.names == NAMES


def test_an_empty_file_of_class_names_is_refused(clean, capsys):
    Path("names.txt").write_text("\n")
    assert main(["evaluate", "clean.npz", "--class-names", "names.txt", "--out", "out"]) == 2
    assert "names.txt is empty" in capsys.readouterr().err


def with_cell(cell, column=2, rows=CELLS):
    changed = [*rows[3][:column], cell, *rows[3][column + 1 :]]
    return text([HEADER, *rows[:3], changed, *rows[4:]])


REFUSED = {
    "row 5, column 'logit_1', holds 'n/a'": with_cell("n/a"),
    "row 5, column 'logit_1', is empty": with_cell(""),
    "row 5, column 'logit_1', holds '1,234'": with_cell('"1,234"'),
    "row 5, column 'label', holds 'two'": with_cell("two", 0),
    "row 5, column 'logit_1', is infinite": with_cell("inf"),
    "row 5, column 'label', is no label in 0..2": with_cell("3", 0),
    "row 2, column 'label', is empty": text([HEADER, *(["", *row[1:]] for row in CELLS)]),
    "row 2, column 'logit_2', holds '(1)'": text([HEADER, *([*row[:3], "(1)"] for row in CELLS)]),
    "row 5, has 5 cells": with_cell("1,5"),
    "more than one column named 'logit_0'": text([[*HEADER[:3], "logit_0"], *CELLS]),
    "either 'label' or 'target'": text([["target", *HEADER], *NUMBERED]),
    "--target": text(CELLS),
    "--class-names": text([HEADER, *(["cat", *row[1:]] for row in CELLS)]),
    "--inputs": text([["label", "score"], *(["1", "0.25"] for _ in CELLS)]),
    "like predicted labels": text([["y_true", "y_pred"], *([row[0], row[0]] for row in CELLS)]),
    "could count from there or from 0": text(
        [["y", "p1", "p2", "p3"], *(["1", ".2", ".3", ".5"] for _ in CELLS)]
    ),
    "no rows under its header": text([HEADER]),
    "is empty": "",
    "web page": "<!doctype html><title>Sign in</title>",
    "git lfs pull": "version https://git-lfs.github.com/spec/v1\n",
}


@pytest.mark.parametrize(("message", "content"), REFUSED.items(), ids=REFUSED)
def test_the_cause_is_named_in_one_line(message, content, capsys):
    Path("a.csv").write_text(content)
    assert main(["evaluate", "a.csv", "--out", "out"]) == 2
    error = capsys.readouterr().err
    assert message in error and error.count("\n") == 1


def test_the_size_limit_holds_for_what_unpacks_to_more(capsys):
    Path("a.csv.gz").write_bytes(gzip.compress(b"1,1\n" * 2**20))
    parquet.write_table(
        pyarrow.table({"logits": np.zeros(2**20), "labels": np.zeros(2**20)}), "a.parquet"
    )
    torch.save({"logits": torch.zeros(1).expand(2**20, 9), "labels": torch.zeros(1)}, "a.pt")
    for name in ("a.csv.gz", "a.parquet", "a.pt"):
        assert Path(name).stat().st_size < 2**20
        assert main(["evaluate", name, "--out", "out", "--max-mb", "1"]) == 2
        assert "--max-mb" in capsys.readouterr().err


def test_two_files_whose_rows_do_not_match_are_refused(capsys):
    Path("a.csv").write_text(text([["id", *HEADER[1:]], *([row[0], *row[2:]] for row in NUMBERED)]))
    Path("b.csv").write_text(text([["id", "label"], *(row[:2] for row in NUMBERED[::-1])]))
    assert main(["evaluate", "a.csv", "--labels", "b.csv", "--out", "out"]) == 2
    assert "rows do not match" in capsys.readouterr().err


@pytest.mark.parametrize(("usual", "stray"), [("0.5", "1,234"), ("0,5", "1.234")])
@pytest.mark.parametrize("row", [0, 1000, 40_000])
def test_a_stray_decimal_mark_is_named_wherever_it_lies(capsys, usual, stray, row):
    rows = [["1", "7", "2"] for _ in range(40_001)]
    for cells in rows[500:1000]:
        cells[1] = usual
    rows[row][1] = stray
    Path("marks.csv").write_text(text([HEADER[:3], *rows], ";"))
    assert main(["evaluate", "marks.csv", "--out", "out"]) == 2
    assert f"row {row + 2}, column 'logit_0', holds '{stray}'" in capsys.readouterr().err
