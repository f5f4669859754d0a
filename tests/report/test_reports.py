"""The table, the page, and the JSON."""

import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import binomtest

from benchmarks.gate_sources import report_for
from lightning_econformal import (
    AnytimeCallback,
    Calibration,
    EConformalCallback,
    InputError,
    Report,
)
from lightning_econformal.report._text import wording
from tests.helpers import Scaled, loader, make_trainer, plain, synthetic

NAMES = ["<script>alert(1)</script>", "a|b", "$x$", r"$\bad{$", "&amp; \x1b[31m", "猫"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.texts, self.sources = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    conformal = EConformalCallback(dirpath=folder, class_names=NAMES)
    make_trainer(conformal, AnytimeCallback()).validate(Scaled(), loader(), verbose=False)
    return folder, conformal.report


def test_the_folder_holds_strict_json_the_calibration_and_the_page(written):
    folder, report = written
    assert sorted(path.name for path in folder.iterdir()) == [
        "calibration.safetensors",
        "report.html",
        "report.json",
        "thresholds.json",
    ]
    document = json.loads((folder / "report.json").read_text(), parse_constant=pytest.fail)
    assert (document["format"], document["version"]) == ("report", 5)
    assert None in document["coverage_by_size"]
    assert plain(Report.load(folder)) == plain(report)
    assert Calibration.load(folder / "calibration.safetensors").n == report.calibration_rows


def test_the_page_is_whole_and_class_names_stay_text(written):
    folder, report = written
    for html in ((folder / "report.html").read_text(encoding="utf-8"), report._repr_html_()):
        page = Page(html)
        assert html.count("<script") == 2  # the table of classes, and the page's own code
        assert {*NAMES[:4], "猫", r"&amp; \x1b[31m"} <= set(page.texts)
        assert [source[:18] for source in page.sources] == ["data:image/svg+xml"] * 4
        text = " ".join(page.texts)
        parts = (
            "Does the coverage hold?",
            "the set held the true label",
            "Guaranteed:",
            "How useful are the sets?",
            "Where do they fail?",
            "What next?",
            "Choose α",
            "Worst-covered",
            "side by side",
            "against α",
            "Set sizes",
            "α̃",
            "The martingale",
            "mean e-value",
            "Exchangeable means",
            "An e-value is",
        )
        assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)


def test_the_table_says_what_is_guaranteed_approximate_and_observed(written):
    _, report = written
    table = " ".join(report.details().split())
    interval = binomtest(
        round(report.coverage * report.evaluation_rows), report.evaluation_rows
    ).proportion_ci()
    assert (
        f"coverage: {wording.percent(interval.low)} to {wording.percent(interval.high)})" in table
    )
    assert re.search(r"e \(e-values\) >= 90% .* p \(classical\) >= 90%", table)
    assert "approximate bound on coverage" in table
    assert "\x1b" not in str(replace(report, classes=replace(report.classes, names=[NAMES[4]] * 6)))


def test_figures_are_never_rounded_into_a_promise():
    assert [wording.percent(share) for share in (0.99996, 0.00004, 1, 0.5)] == [
        "99.996%",
        "0.004%",
        "100.0%",
        "50.0%",
    ]
    assert [wording.promised(share) for share in (2 / 3, 0.82, 0.999)] == [
        "66.666666%",
        "82%",
        "99.9%",
    ]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:500], "truncated"),
        (lambda text: "[]", "not a lightning_econformal report"),
        (lambda text: "[" * 100_000, "not JSON"),
        (lambda text: text.replace('"version": 5', '"version": 6'), "newer"),
        (lambda text: text.replace('"stage"', '"phase"'), "report.phase is unknown"),
        (
            lambda text: text.replace('"alpha": 0.1', '"alpha": "0.1"', 1),
            "report.setup.alpha should be of type float",
        ),
        (lambda text: re.sub(r'"coverage": [\d.]+', '"coverage": 7', text), "its coverage is 7"),
        (lambda text: text.replace('"num_classes": 6', '"num_classes": 7'), "lists by class"),
    ],
)
def test_a_damaged_report_is_named(written, change, message):
    Path("report.json").write_text(change((written[0] / "report.json").read_text()))
    with pytest.raises(InputError, match=message):
        Report.load(".")


def test_with_figures_off_the_folder_is_written_at_the_end():
    make_trainer(EConformalCallback(dirpath="out", plot_every_n_epochs=0), max_epochs=3).fit(
        Scaled(), loader(), loader()
    )
    assert Report.load("out").epoch == 2


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["methods", 0, "guarantee"], 2, "guarantee between 0 and 1"),
        (["classes", "covered", 0], 10**6, "counts by class"),
        (["strata", "covered", 0], 10**6, "counts by stratum"),
        (["accepted", "share"], 1.5, "shares of accepted rows"),
        (["accepted", "error_by"], "chance", "`error_by` is unknown"),
        (["accepted", "by_true_class", "wrong", 0], 10**6, "accepted rows by class"),
        (["quality", "fit", "error"], -1, "figures of the model"),
        (["precision", "variance_shares", 0], 0, "its precision"),
    ],
)
def test_a_report_with_impossible_figures_is_refused(with_every_part, path, value, message):
    part = stored = json.loads(with_every_part)
    for key in path[:-1]:
        part = part[key]
    part[path[-1]] = value
    Path("report.json").write_text(json.dumps(stored))
    with pytest.raises(InputError, match=f"is damaged: .*{message}"):
        Report.load(".")


@pytest.fixture(scope="module")
def with_every_part(tmp_path_factory):
    logits, labels = synthetic(2000)
    report = report_for(logits, labels, 0, "p", strata=np.arange(2000) % 2, max_error=0.3)
    report.save(folder := tmp_path_factory.mktemp("whole"))
    return (folder / "report.json").read_text()
