"""`econformal apply` writes each row of any file of outputs with its set."""

import csv
import gzip
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import safetensors.numpy
import torch
from pyarrow import parquet

from lightning_econformal import Report, calibrate
from lightning_econformal._tables import chunks
from lightning_econformal.cli import main
from tests.conftest import ROOT
from tests.helpers import synthetic
from tests.serving.serving_cases import case

NAMES = ["=cat", "dog", "é", "-1"]
OLD = synthetic(1000, 4)
LOGITS = synthetic(300, 4, seed=1)[0].numpy().round(3)
IDS = [f"00{row}" for row in range(300)]
CALIBRATION = calibrate(*OLD, class_names=NAMES, max_error=0.2)
SETS = ["|".join(labels) for labels in CALIBRATION.labels(LOGITS, 0.1, "p")]


@pytest.fixture(autouse=True)
def thresholds_and_small_chunks(monkeypatch):
    CALIBRATION.thresholds(0.1, "p").save("thresholds.json")
    monkeypatch.setattr(chunks, "_CHUNK_VALUES", 1000)
    monkeypatch.setattr(chunks, "_CHUNK_CHARACTERS", 3000)


def applied(file, *flags, source="thresholds.json"):
    assert main(["apply", str(source), file, "--out", "sets.csv", *flags]) == 0
    with Path("sets.csv").open(encoding="utf-8", newline="") as stream:
        header, *rows = csv.reader(stream)
    return dict(zip(header, map(list, zip(*rows, strict=True)), strict=True))


def refusal(capsys, *arguments):
    assert main(["apply", *arguments]) == 2
    assert not list(Path().glob("*sets.csv*"))
    return capsys.readouterr().err


def as_csv(name, header, rows, opener=open, encoding="utf-8", **options):
    with opener(name, "wt", encoding=encoding, newline="") as stream:
        csv.writer(stream, **options).writerows([header, *rows])
    return name


def table(name, order=range(4), prefix="logit_", **options):
    rows = ([one, *row[list(order)]] for one, row in zip(IDS, LOGITS, strict=True))
    return as_csv(name, ["id", *(prefix + NAMES[column] for column in order)], rows, **options)


def written(name, write, *arguments, **options):
    write(*arguments, **options)
    return name


FILES = {
    "csv": lambda: table("new.csv", prefix=""),
    "reordered": lambda: table("new.csv", [2, 0, 3, 1], prefix=""),
    "gzip": lambda: table("new.tsv.gz", prefix="", opener=gzip.open, delimiter="\t"),
    "utf-16": lambda: table("new.csv", prefix="", encoding="utf-16"),
    "excel": lambda: table("new.csv", prefix="", encoding="cp1252", delimiter=";"),
    "npz": lambda: written("new.npz", np.savez_compressed, "new.npz", id=IDS, logits=LOGITS),
    "npz by column, reordered": lambda: written(
        "new.npz",
        np.savez,
        "new.npz",
        id=IDS,
        logits=np.asfortranarray(LOGITS[:, ::-1]),
        class_names=NAMES[::-1],
    ),
    "npy": lambda: written("new.npy", np.save, "new.npy", LOGITS),
    "safetensors": lambda: written(
        "new.safetensors", safetensors.numpy.save_file, {"logits": LOGITS}, "new.safetensors"
    ),
    "pt": lambda: written("new.pt", torch.save, list(torch.tensor(LOGITS).split(64)), "new.pt"),
    "parquet": lambda: written(
        "new.parquet",
        parquet.write_table,
        pyarrow.table({"id": IDS, "logits": list(LOGITS), "note": [None] * 300}),
        "new.parquet",
    ),
}


@pytest.mark.parametrize("kind", FILES)
def test_every_kind_of_file_gets_the_same_sets(kind):
    found = applied(FILES[kind]())
    assert list(found)[-3:] == ["set", "size", "accepted"]
    assert [cell.removeprefix("'") for cell in found["set"]] == SETS
    assert found["size"] == [str(cell.count("|") + bool(cell)) for cell in SETS]
    assert found["accepted"] == list(map(str, CALIBRATION.accept(LOGITS).tolist()))
    assert found.get("id", IDS) == IDS


def test_other_columns_stay_as_written_and_no_cell_is_a_formula():
    notes = ['two\nlines, "quoted"', "=1+1", "-3.50", ""] * 75
    rows = ([note, "dog", 7, *row] for note, row in zip(notes, LOGITS, strict=True))
    header = ["@note", "label", "size", *(f"logit_{column}" for column in range(4))]
    found = applied(as_csv("new.csv", header, rows))
    assert list(found) == ["'@note", "label", "input_size", "set", "size", "accepted"]
    assert found["'@note"] == ['two\nlines, "quoted"', "'=1+1", "-3.50", ""] * 75
    assert {"'=cat", "-1"} <= set(found["set"])
    assert not any(cell.startswith(("=", "-1|")) for cell in found["set"])


@pytest.mark.parametrize(
    "kind", ["one value", "columns by stratum", "quantiles", "upper bound", "tokens", "one logit"]
)
@pytest.mark.parametrize("source", ["thresholds.json", "calibration.safetensors"])
def test_each_task(kind, source):
    calibration, outputs, ids = case(kind)
    calibration.thresholds().save("thresholds.json")
    calibration.save("calibration.safetensors")
    np.savez("new.npz", outputs=outputs, **{name: values.numpy() for name, values in ids.items()})
    found = applied("new.npz", *(["--strata", "strata"] if ids else []), source=source)
    wanted = calibration.predict(outputs, **ids)
    if calibration.num_classes:
        assert list(map(int, found["size"])) == wanted.sum(1).flatten().tolist()
        assert kind != "tokens" or found["position"][:4] == ["0", "1", "2", "0"]
    else:
        ends = [list(map(float, cells)) for name, cells in found.items() if name != "strata"]
        assert ends == wanted.flatten(1).T.tolist()


def test_a_released_folder_is_applied_at_its_reports_level_or_another(capsys):
    shutil.copytree(ROOT / "tests" / "fixtures" / "v2" / "report", "old")
    usual = applied(file := FILES["npy"](), source="old")
    assert "alpha = 0.1 by method e" in capsys.readouterr().out
    smaller = applied(file, "--alpha", "0.3", "--method", "p", source="old")
    assert sum(map(int, smaller["size"])) < sum(map(int, usual["size"]))


def test_bad_input_is_named_and_writes_nothing(capsys):
    np.save("nan.npy", np.where(np.arange(300)[:, None] == 250, np.nan, LOGITS))
    np.save("narrow.npy", LOGITS[:, :3])
    np.savez("probs.npz", probs=LOGITS)
    lines = Path(table("new.csv", prefix="")).read_text("utf-8").splitlines()
    Path("gap.csv").write_text("\n".join([*lines[:280], "x,1,,2,3", *lines[280:]]), "utf-8")
    Path("cut.npy").write_bytes(Path("nan.npy").read_bytes()[:2000])
    for file, cause in [
        ("nan.npy", "row 250"),
        ("narrow.npy", "for 4 classes"),
        ("probs.npz", "holds probs"),
        ("gap.csv", "row 281, column 'dog', is empty"),
        ("cut.npy", "truncated"),
        (as_csv("empty.csv", ["id", "logit_a", "logit_b"], []), "no rows under its header"),
    ]:
        assert cause in refusal(capsys, "thresholds.json", file)
    assert "would replace" in refusal(capsys, "thresholds.json", "new.csv", "--out", "./new.csv")
    assert "one α and method" in refusal(capsys, "thresholds.json", "new.csv", "--alpha", "0.2")


@pytest.mark.parametrize("suffix", ["csv", "npz"])
def test_memory_does_not_grow_with_the_file(suffix, monkeypatch):
    monkeypatch.setattr(chunks, "_CHUNK_VALUES", 20_000)
    monkeypatch.setattr(chunks, "_CHUNK_CHARACTERS", 20_000)
    peaks = []
    for copies in (10, 10, 100):
        logits = np.tile(LOGITS, (copies, 1))
        np.savez("new.npz", logits=logits)
        as_csv("new.csv", NAMES, logits)
        tracemalloc.start()
        assert main(["apply", "thresholds.json", f"new.{suffix}"]) == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.3 * peaks[1]


def with_names(names, order, prefix="logit_"):
    return as_csv("new.csv", [prefix + names[column] for column in order], LOGITS[:, order])


def sets_by(names):
    calibration = calibrate(*OLD, class_names=names)
    calibration.thresholds(0.1, "p").save("thresholds.json")
    return ["|".join(labels) for labels in calibration.labels(LOGITS, 0.1, "p")]


@pytest.mark.parametrize("prefix", ["logit_", ""])
@pytest.mark.parametrize("spelling", [str.upper, str.title, lambda name: name.replace(" ", "_")])
def test_classes_are_matched_in_any_letter_case_and_spacing(spelling, prefix):
    wanted = sets_by(names := ["cat", "Dog", "big ship", "old car"])
    assert applied(with_names(list(map(spelling, names)), [2, 0, 3, 1], prefix))["set"] == wanted


def test_classes_that_differ_only_in_their_case_are_kept_apart():
    wanted = sets_by(names := ["a", "A", "b", "B"])
    assert applied(with_names(names, [1, 0, 3, 2]))["set"] == wanted


@pytest.mark.parametrize("own", ["cats dogs ships cars", "cat dog ship truck"])
def test_other_class_names_are_refused_with_advice_that_works(own, capsys):
    wanted = sets_by(names := ["cat", "dog", "ship", "car"])
    file = with_names(own.split(), order := [0, 1, 3, 2])
    assert "--class-names" in refusal(capsys, "thresholds.json", file)
    Path("names.txt").write_text("\n".join(names[column] for column in order))
    assert applied(file, "--class-names", "names.txt")["set"] == wanted


def test_columns_that_are_only_counted_are_taken_in_order():
    wanted = sets_by(["cat", "dog", "ship", "car"])
    assert applied(with_names([f"LABEL_{n}" for n in range(4)], [0, 1, 2, 3]))["set"] == wanted


@pytest.mark.parametrize("prefix", ["logit_", ""])
def test_classes_that_are_named_by_numbers(prefix, capsys):
    wanted = sets_by(names := ["10", "20", "5", "50"])  # as ImageFolder sorts them
    assert applied(with_names(names, [2, 0, 1, 3], prefix))["set"] == wanted
    wanted = sets_by(names := ["0", "2", "3", "1"])
    assert applied(with_names(names, [0, 1, 2, 3], prefix))["set"] == wanted
    Path("sets.csv").unlink()
    file = with_names(["0", "1", "2", "3"], [0, 1, 2, 3], prefix)
    assert "could mean the class '1'" in refusal(capsys, "thresholds.json", file)
    Path("names.txt").write_text("\n".join(names))
    assert applied(file, "--class-names", "names.txt")["set"] == wanted


@pytest.mark.filterwarnings("default:The file has the class")
def test_evaluate_matches_the_names_too_and_warns_of_others(capsys):
    names, (logits, labels) = ["cat", "dog", "ship", "car"], synthetic(300, 4, seed=1)
    calibrate(*OLD, class_names=names).save("old.safetensors")
    flags = ["new.npz", "--calibration", "old.safetensors", "--out", "out"]
    reports = []
    for own, order in [(names, [0, 1, 2, 3]), (["SHIP", "Cat", "car", "Dog"], [2, 0, 3, 1])]:
        target = np.argsort(order)[labels]
        np.savez("new.npz", logits=logits[:, order], labels=target, class_names=own)
        assert main(["evaluate", *flags]) == 0
        reports.append(Report.load("out").classes)
    assert reports[0] == reports[1]
    np.savez("new.npz", logits=logits, labels=labels, class_names=[f"{n}s" for n in names])
    assert main(["evaluate", *flags]) == 0
    assert "warning: The file has the class 'cats' where" in capsys.readouterr().err


def test_a_list_in_another_column_is_written_as_json():
    lines = (json.dumps({"tags": ["a", None], "logits": row}) for row in LOGITS.tolist())
    Path("new.jsonl").write_text("\n".join(lines))
    assert set(applied("new.jsonl")["tags"]) == {'["a", null]'}


@pytest.mark.parametrize("header", [["photo", 0, 1, 2, 3], ["file", 0, 1], []])
def test_a_header_of_numbers_is_no_row_and_a_sure_row_is_no_header(header):
    classes = max(len(header) - 1, 2)
    logits, labels = synthetic(1000, classes)
    calibrate(logits.softmax(1), labels, inputs="probs").thresholds().save("thresholds.json")
    rows = [[f"{row}.png", *probs] for row, probs in enumerate(logits.softmax(1)[:50].tolist())]
    found = applied(as_csv("new.csv", header or ["sure.png", 0, 1], rows))
    assert len(found["set"]) == (50 if header else 51)
