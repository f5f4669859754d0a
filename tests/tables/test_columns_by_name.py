"""Columns are paired by name, a report remembers them, and each refusal says where and how."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from lightning_econformal import Report, calibrate
from lightning_econformal.cli import main
from tests.tables.test_misleading_files import clean, figures, no_drawing, outputs, refusal, write

__all__ = ["no_drawing"]
NAMES = np.array(["cat", "dog", "fox"])
PROBS, LABELS = outputs(3)
PRESENT = (np.random.default_rng(0).random(PROBS.shape) < PROBS).astype(int)


def by_class(pattern, values, order=range(3)):
    return {pattern.format(NAMES[k]): values[:, k] for k in order}


def applied(source, path, *flags):
    assert main(["apply", source, path, *flags]) == 0
    with Path("sets.csv").open(newline="", encoding="utf-8") as stream:
        return list(csv.DictReader(stream))


def centres(rows):
    return pytest.approx([(float(row["lower"]) + float(row["upper"])) / 2 for row in rows])


@pytest.mark.parametrize("kind", ["probs", "logits"])
@pytest.mark.parametrize("column", ["{}_ham", "Ham {}", "{}_spam", "{}"])
def test_a_lone_output_is_that_of_the_class_it_names(kind, column, capsys):
    probs, labels = outputs(2)
    as_kind = (lambda p: p) if kind == "probs" else (lambda p: np.log(p / (1 - p)))
    calibration = calibrate(as_kind(probs[:, 1]), labels, inputs=kind, class_names=["ham", "spam"])
    calibration.thresholds(0.3, "p").save("thresholds.json")
    is_ham = "ham" in column.lower()
    name, sure = column.format(kind[:-1]), np.array([0.999, 0.001])
    rows = applied("thresholds.json", write({name: as_kind(sure)}))
    assert [row["set"] for row in rows] == ["ham", "spam"][:: 1 if is_ham else -1]
    assert f"class, {'spam'!r}" in capsys.readouterr().out or column != "{}"

    Path("names.txt").write_text("ham\nspam")
    truth = np.array(["ham", "spam"])[labels]
    path = write({name: as_kind(probs[:, 1 - is_ham]), "label": truth})
    expected = clean(probs=probs, labels=labels)
    assert figures(path, "--class-names", "names.txt", "--inputs", kind) == expected
    if column != "{}":
        assert figures(path, "--inputs", kind) == expected


@pytest.mark.parametrize("pattern", ["{}", "true_{}", "label_{}"])
def test_a_second_files_truth_is_paired_by_name(pattern):
    flags = "--task", "multilabel"
    truth = write({"age": LABELS + 20} | by_class(pattern, PRESENT, [2, 0, 1]), "truth.csv")
    found = figures(write(by_class("prob_{}", PROBS)), "--labels", truth, *flags)
    assert found == clean(*flags, probs=PROBS, labels=PRESENT)


def test_order_is_the_last_resort_and_is_then_named(capsys):
    flags = "--task", "multilabel", "--labels", "truth.csv"
    path = write(by_class("prob_{}", PROBS))
    write(dict(zip("abc", PRESENT.T, strict=True)), "truth.csv")
    figures(path, *flags)
    assert "paired by their order" in Report.load("out").source
    write(dict(zip(["dog", "cat", "owl"], PRESENT.T, strict=True)), "truth.csv")
    assert "--target" in refusal(path, capsys, *flags)
    assert "--target" in refusal(path, capsys, "--labels", "truth.csv")


def test_the_truths_header_names_the_classes():
    np.save("probs.npy", PROBS)
    figures("probs.npy", "--labels", write(by_class("{}", PRESENT)), "--task", "multilabel")
    assert Report.load("out").classes.names == NAMES.tolist()


def test_votes_may_be_names_with_gaps():
    votes = np.stack([LABELS, PROBS.argmax(1), np.where(LABELS, LABELS, -1)], 1)
    columns = {f"rater{k}": np.append(NAMES, "")[votes[:, k]] for k in range(3)}
    columns["rater2"][0], votes[0, 2] = "dog", 1
    flags = "--target-type", "votes", "--ignore-index", "-1"
    path = write(by_class("prob_{}", PROBS) | columns)
    assert figures(path, "--target", "rater", *flags) == clean(*flags, probs=PROBS, labels=votes)


@pytest.mark.parametrize("titles", [range(3), NAMES])
def test_a_predicted_label_is_no_class(titles):
    columns = {"target": np.array(titles)[LABELS], "prediction_label": PROBS.argmax(1)}
    columns |= {f"prediction_score_{title}": PROBS[:, k] for k, title in enumerate(titles)}
    assert figures(write(columns)) == clean(probs=PROBS, labels=LABELS)


def test_a_truth_that_repeats_the_model_is_questioned():
    figures(write(by_class("prob_{}", PROBS) | {"churn": PROBS.argmax(1)}), "--target", "churn")
    assert "own choice" in Report.load("out").notes[0]


def test_a_report_remembers_its_columns(capsys):
    rng = np.random.default_rng(0)
    forecasts, site = rng.integers(80, 120, 600), np.resize([True, False], 600)
    columns = {"price": rng.random(600), "Model": forecasts, "member": site}
    path = write(columns | {"y": forecasts + rng.normal(size=600)})
    flags = "--task", "regression", "--preds", "Model", "--strata", "member"
    figures(path, *flags, "--stratum-conditional")
    new = write({"price": [5.5, 3.5], "MODEL": [100, 90], "member": ["TRUE", "false"]})
    assert centres(applied("out", new)) == [100, 90]
    said = capsys.readouterr().out
    assert "'MODEL' as predictions, as the report did, and 'member' as the strata" in said
    with pytest.raises(Warning, match="--preds MODEL"):
        applied("out/thresholds.json", new, "--strata", "member")


def test_a_remembered_class_list_does_not_hide_a_new_class(capsys):
    figures(write(by_class("prob_{}", PROBS) | {"label": LABELS}))
    expected = applied("out", "outputs.csv")
    assert (
        applied("out", write(by_class("Prob {}", PROBS, [2, 0, 1]) | {"label": LABELS})) == expected
    )
    assert (
        main(["apply", "out", write(by_class("prob_{}", PROBS) | {"prob_owl": PROBS[:, 0] * 0})])
        == 2
    )
    error = capsys.readouterr().err
    assert "3 classes" in error and "'prob_owl'" in error and "--preds" in error
    listed = applied("out", "outputs.csv", "--preds", "prob_fox,prob_cat,prob_dog")
    assert [row["set"] for row in listed] == [row["set"] for row in expected]


def test_a_missing_class_is_named(capsys):
    figures(write(by_class("prob_{}", PROBS) | {"label": LABELS}))
    path = write(by_class("logit_{}", PROBS, [0, 2]) | {"label": LABELS % 2}, "a.csv")
    assert "no column for 'dog'" in refusal(
        path, capsys, "--calibration", "out/calibration.safetensors"
    )
    assert main(["apply", "out", write(by_class("prob_{}", PROBS, [0, 2]))]) == 2
    assert "no column for 'dog'" in capsys.readouterr().err


def test_a_mean_is_told_from_its_scale_by_name(capsys):
    pairs = np.stack([PROBS[:, 0], PROBS[:, 1] + 1], 1)
    calibrate(pairs, PROBS[:, 2], "normalized_residual").thresholds(0.1, "p").save("t.json")
    named = {"price": [1.5], "pred_std": [5.5], "pred_mean": [100.5]}
    assert centres(applied("t.json", write(named))) == [100.5]
    assert "in that order" not in capsys.readouterr().out
    assert centres(applied("t.json", write({"a": [5.5], "b": [100.5]}))) == [5.5]
    assert "in that order" in capsys.readouterr().out


@pytest.mark.parametrize("source", ["t.json", "c.safetensors"])
def test_apply_takes_weights_from_a_column(source, capsys):
    weights = 1 + 9 * PROBS[:, 0] ** 8
    calibration = calibrate(PROBS, LABELS, inputs="probs", weights=weights)
    calibration.save("c.safetensors")
    calibration.thresholds().save("t.json")
    path = write(by_class("{}", PROBS) | {"w": weights})
    sizes = [int(row["size"]) for row in applied(source, path, "--weights", "w")]
    assert sizes == calibration.predict(PROBS, weights=weights).sum(1).tolist()
    assert main(["apply", source, path]) == 2
    assert "--weights" in capsys.readouterr().err
    assert (
        main(["apply", source, write(by_class("{}", PROBS) | {"w": -weights}), "--weights", "w"])
        == 2
    )
    assert "row 2, column 'w'" in capsys.readouterr().err


def test_a_carriage_return_stays_in_its_cell():
    calibrate(PROBS, LABELS, inputs="probs").thresholds().save("t.json")
    Path("a.jsonl").write_text(json.dumps({"text": "a\r=1+1", "probs": [0.5, 0.3, 0.2]}))
    for path in ("a.jsonl", write({"text": ["a\r=1+1"]} | by_class("prob_{}", PROBS[:1]))):
        assert [row["text"] for row in applied("t.json", path)] == ["a\r=1+1"]


def test_a_word_among_json_numbers_is_named_and_drops_no_class(capsys):
    rows = [{"label": 0, "logit_a": 1.5, "logit_b": 0.5, "logit_c": 0.1}] * 40
    Path("a.jsonl").write_text("\n".join(map(json.dumps, [*rows, rows[0] | {"logit_c": "n/a"}])))
    assert "row 41, column 'logit_c', is no number" in refusal("a.jsonl", capsys)


def test_gaps_in_a_column_that_is_not_read_do_no_harm():
    probs, labels = outputs(2)
    path = write({"age": [None, 3] * 300, "prob": probs[:, 1], "y": labels}, "a.parquet")
    assert figures(path) == clean(probs=probs, labels=labels)


def spoilt(value, row=40, column=1):
    probs = PROBS.copy()
    probs[row, column] = value
    return by_class("prob_{}", probs) | {"label": LABELS}


@pytest.mark.parametrize(
    ("columns", "path", "said"),
    [
        (spoilt(np.nan), "a.parquet", ["row 41, column 'prob_dog', is NaN", "Mend or remove"]),
        (spoilt(np.nan, slice(None)), "a.parquet", ["diverged"]),
        (spoilt(7.0), "a.csv", ["row 42, column 'prob_dog'", "--inputs logits"]),
        (spoilt(0.5) | {"label": [0.5, *LABELS[1:]]}, "a.csv", ["row 2, column 'label'"]),
        ({"logit": PROBS[:, 0], "y": PROBS[:, 1]}, "a.csv", ["--task regression"]),
        ({"pred": 90 * PROBS[:, 0], "y": 40 * LABELS}, "a.csv", ["'y'", "--task regression"]),
        ({"actual": NAMES[LABELS], "distribution": ["*0.9", "0.1"] * 300}, "a.csv", ["star"]),
    ],
)
def test_a_refusal_names_the_place_and_a_flag(columns, path, said, capsys):
    line = refusal(write(columns, path), capsys)
    assert [part for part in said if part not in line] == [], line
