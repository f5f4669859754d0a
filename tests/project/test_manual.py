"""The manual: its samples and commands run, its links and quotations hold, and it is whole."""

import ast
import importlib
import inspect
import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import torch

from lightning_econformal.cli import main
from tests.conftest import ROOT
from tests.helpers import synthetic

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLE = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)
# These pages bring their own model and data.
WHOLE_PAGES = ("README.md", "tutorial.md")


def write_table(path, **columns):
    rows = zip(*(np.asarray(values).tolist() for values in columns.values()), strict=True)
    Path(path).write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]) + "\n")


def write_the_readers_files(page):
    """Write the files that a page's commands take for granted."""
    logits, labels = (values.numpy() for values in synthetic(4000, 10, sharpness=8))
    is_named = page.name == "serving.md"
    columns = {f"logit_{'digit ' * is_named}{k}": logits[:, k] for k in range(10)}
    write_table("outputs.csv", **columns, labels=labels)
    write_table("new_outputs.csv", **columns)
    np.savez("this_week.npz", logits=logits[::-1], labels=labels[::-1])
    for recipe in ("femnist", "cifar10h_cpu"):
        Path("runs", recipe).mkdir(parents=True)
    writers = np.arange(4000) // 50
    np.savez("runs/femnist/outputs.npz", logits=logits, labels=labels, groups=writers)
    probs = torch.from_numpy(logits[:500] / 4).softmax(1).numpy()
    votes = (50 * probs).round().astype(int)
    np.savez("runs/cifar10h_cpu/outputs.npz", probs=probs, votes_per_class=votes)
    for name, first in (("cv.csv", 0), ("next.csv", 200)):
        cutoffs = np.datetime64("2023-01-01") + np.arange(first, first + 200).repeat(2)
        dates = cutoffs + np.tile([1, 2], 200)
        truth = np.sin(dates.astype(int) ** 2)
        write_table(
            name, unique_id=["H1"] * 400, ds=dates, cutoff=cutoffs, y=truth, AutoETS=0 * truth
        )
    if "released" in page.read_text("utf-8") and page.name != "tutorial.md":
        for folder in ("released", "candidate"):
            assert main(["evaluate", "outputs.csv", "--method", "tight_e", "--out", folder]) == 0


def the_readers_names():
    import digits

    train, val, held_out, test = digits.loaders(0.25, 0.35, 0.2, 0.2)
    model = digits.DigitClassifier()
    digits.trainer(max_epochs=5).fit(model, train)
    names = {
        "model": model,
        "train_loader": train,
        "val_loader": val,
        "calibration_loader": held_out,
        "test_loader": test,
    }
    for prefix, rows in (("", val), ("new_", test)):
        pixels, labels = rows.dataset[:]
        names |= {
            f"{prefix}images": pixels,
            f"{prefix}logits": model(pixels).detach(),
            f"{prefix}labels": labels,
        }
    return names


def commands_in(sample):
    """Return the calls of our own command. The Makefile's targets cover the installs."""
    lines = (shlex.split(line, comments=True) for line in sample.splitlines())
    return [words[1:] for words in lines if words[:1] == ["econformal"]]


def samples_of(page):
    found = SAMPLE.findall(page.read_text("utf-8"))
    return [(kind, sample) for kind, sample in found if kind == "python" or commands_in(sample)]


@pytest.mark.parametrize("page", list(filter(samples_of, PAGES)), ids=lambda page: page.name)
def test_a_pages_samples_and_commands_run_in_order(page, monkeypatch, capsys):
    monkeypatch.syspath_prepend(ROOT / "examples")
    kinds = {kind for kind, _ in samples_of(page)}
    names = the_readers_names() if "python" in kinds and page.name not in WHOLE_PAGES else {}
    given = set(names)
    if "sh" in kinds:
        write_the_readers_files(page)
    for kind, sample in samples_of(page):
        if kind == "python":
            exec(compile(sample, str(page), "exec"), names)
        for command in commands_in(sample) if kind == "sh" else ():
            brief = ["--runs", "2"] if command[0] == "reproduce" else []
            assert main([*command, *brief]) == 0, command
    assert "python" not in kinds or set(names) - given - {"__builtins__"}
    if page.name == "tutorial.md":
        printed = capsys.readouterr().out
        for outcome in (
            "longer Passes",
            "stopped Fails",
            "ordinary images: False",
            "faint images: True",
            "true labels: False",
            "with 1 and 7 swapped: True",
        ):
            assert outcome in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere_in_the_repository(page):
    text = page.read_text("utf-8")
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]*)(?:#([\w-]+))?', text)
    assert [link for link, _ in links if not (page.parent / link).exists()] == []
    for link, anchor in links:
        if anchor:
            target = page.parent / link if link else page
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings]
            assert anchor in slugs


def test_every_message_that_the_manual_quotes_is_in_the_source():
    texts = [
        node.value
        for file in (ROOT / "lightning_econformal").rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text("utf-8")))
        if isinstance(node, ast.Constant) and isinstance(node.value, str)
    ]
    quoted = re.findall(r'^### "(.*)"', (ROOT / "docs/troubleshooting.md").read_text("utf-8"), re.M)
    assert len(quoted) > 10
    assert [part for part in quoted if not any(part in text for text in texts)] == []


def test_every_example_has_a_picture_and_a_line_in_the_gallery():
    examples = {path.stem for path in (ROOT / "examples").glob("*.py")} - {"digits"}
    gallery = (ROOT / "docs" / "gallery.md").read_text("utf-8")
    assert set(re.findall(r"examples/(\w+)\.py\).*gallery/\1\.png", gallery)) == examples


@pytest.mark.parametrize(
    "module", ["", ".metrics", ".functional", ".gate", ".report", ".models", ".data"]
)
def test_every_public_class_and_function_has_an_example(module):
    imported = importlib.import_module(f"lightning_econformal{module}")
    entries = {name: getattr(imported, name) for name in imported.__all__}
    documented = {name: inspect.getdoc(one) or "" for name, one in entries.items() if callable(one)}
    assert [name for name, text in documented.items() if ">>> " not in text] == []
