"""The table, the page, the JSON and the loggers."""

import csv
import json
import re
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from scipy.stats import binomtest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from lightning_econformal import (
    AnytimeCallback,
    Calibration,
    EConformalCallback,
    InputError,
    Report,
)
from lightning_econformal.report import wording
from tests.helpers import Scaled, loader, make_trainer, plain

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
    assert (document["format"], document["version"]) == ("report", 4)
    assert None in document["coverage_by_size"]
    assert plain(Report.load(folder)) == plain(report)
    assert Calibration.load(folder / "calibration.safetensors").n == report.calibration_rows


def test_the_page_is_whole_and_class_names_stay_text(written):
    folder, report = written
    for html in ((folder / "report.html").read_text(encoding="utf-8"), report._repr_html_()):
        page = Page(html)
        assert "script" not in page.tags
        assert {*NAMES[:4], "猫", r"&amp; \x1b[31m"} <= set(page.texts)
        assert [source[:18] for source in page.sources] == ["data:image/svg+xml"] * 4
        text = " ".join(page.texts)
        parts = (
            "the set held the true label",
            "Guaranteed:",
            "Exchangeable means",
            "Next:",
            "side by side",
            "An e-value is",
            "Set sizes",
            "against α",
            "α̃",
            "The martingale",
            "Worst-covered",
            "mean e-value",
        )
        assert [text.index(part) for part in parts] == sorted(text.index(part) for part in parts)


def test_the_table_says_what_is_guaranteed_approximate_and_observed(written):
    _, report = written
    table = " ".join(str(report).split())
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
        (lambda text: text.replace('"version": 4', '"version": 5'), "newer"),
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


def wandb_history(folder):
    """An offline run is a log of length-prefixed records, in blocks of 32 KiB."""
    from wandb.proto.wandb_internal_pb2 import Record

    content, position, pending = (
        next(Path(folder).glob("wandb/offline-run-*/*.wandb")).read_bytes(),
        7,
        b"",
    )
    while position + 7 <= len(content):
        if (room := -position % 32768) and room < 7:
            position += room
            continue
        length, kind = (
            int.from_bytes(content[position + 4 : position + 6], "little"),
            content[position + 6],
        )
        pending, position = (
            pending + content[position + 7 : position + 7 + length],
            position + 7 + length,
        )
        if kind in (1, 4):
            record, pending = Record.FromString(pending), b""
            if record.HasField("history"):
                row = {
                    item.key or ".".join(item.nested_key): json.loads(item.value_json)
                    for item in record.history.item
                }
                # Older releases keep a histogram as one dict.
                nested = {key: value for key, value in row.items() if isinstance(value, dict)}
                yield row | {f"{key}.values": value.get("values") for key, value in nested.items()}


def test_every_logger_gets_scalars_and_two_get_media_at_the_interval(monkeypatch, tmp_path):
    for name in ("DIR", "CACHE_DIR", "CONFIG_DIR", "DATA_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path))
    monkeypatch.setenv("WANDB_MODE", "offline")
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    loggers = [
        CSVLogger("csv"),
        TensorBoardLogger("board"),
        WandbLogger(offline=True, save_dir=tmp_path),
    ]
    conformal = EConformalCallback(plot_every_n_epochs=2)
    trainer = make_trainer(
        conformal, AnytimeCallback(plot_every_n_epochs=2), logger=loggers, max_epochs=3
    )
    trainer.fit(Scaled(), loader(), loader())
    loggers[2].experiment.finish()
    report, key = conformal.report, "val/conformal/set_size"

    with (Path(loggers[0].log_dir) / "metrics.csv").open() as file:
        assert float(list(csv.DictReader(file))[-1][key]) == pytest.approx(report.set_size)

    events = EventAccumulator(loggers[1].log_dir, {"histograms": 0, "images": 0}).Reload()
    assert len(events.Scalars(key)) == len(events.Scalars("val/anytime/log_martingale")) == 3
    assert events.Scalars(key)[-1].value == pytest.approx(report.set_size)
    sizes = events.Histograms(f"{key}_histogram")
    assert [event.step for event in sizes] == [e.step for e in events.Scalars(key)[::2]]
    assert sizes[-1].histogram_value.sum / sizes[-1].histogram_value.num == pytest.approx(
        report.set_size
    )
    assert (
        events.Histograms("val/conformal/alpha_tilde_histogram")[-1].histogram_value.num
        == report.evaluation_rows
    )
    figures = {
        "val/anytime/martingale_figure",
        *(f"val/conformal/{name}_figure" for name in ("set_sizes", "against_alpha", "alpha_tilde")),
    }
    assert set(events.Tags()["images"]) == figures
    assert all(len(events.Images(name)) == 2 for name in figures)

    history = list(wandb_history(tmp_path))
    assert [row[key] for row in history if key in row][-1] == pytest.approx(report.set_size)
    counts = [row[f"{key}_histogram.values"] for row in history if f"{key}_histogram.values" in row]
    assert [sum(values) for values in counts] == [report.evaluation_rows] * 2
    assert len(list(tmp_path.glob("wandb/offline-run-*/files/media/images/**/*.png"))) == 8
