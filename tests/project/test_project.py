"""The examples, the manual's samples, the layers and the built package."""

import re
import runpy
import shutil
import zipfile
from pathlib import Path

import pytest

from tests.conftest import ROOT
from tests.helpers import run_python

EXAMPLES = {
    "quickstart": "Guaranteed:",
    "existing_module": "Guaranteed:",
    "hospitals": "hospital 12: at most",
    "annotator_votes": "p       guaranteed 0.80",
    "serving": "top two at alpha~",
    "release_check": "would exit with 1",
    "regression": "mean width",
    "segmentation": "leaving out the label 255",
    "tagging": "sequences or images",
    "multilabel": "Lowest recall",
}
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
SAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize(("name", "printed"), EXAMPLES.items())
def test_the_examples_run(name, printed, capsys, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples")
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"), run_name="__main__")
    assert printed in capsys.readouterr().out


def test_no_example_is_left_out():
    assert {path.stem for path in (ROOT / "examples").glob("*.py")} == {
        *EXAMPLES,
        "digits",
        "service",
    }


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if SAMPLE.search(page.read_text("utf-8"))],
    ids=lambda page: page.name,
)
def test_the_manuals_samples_run(page, monkeypatch):
    """A page's samples run in order, given the names that stand for the reader's own."""
    monkeypatch.syspath_prepend(ROOT / "examples")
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
    names = {} if page.name == "README.md" else names  # its sample runs as it stands
    given = set(names)
    for sample in SAMPLE.findall(page.read_text("utf-8")):
        exec(compile(sample, str(page), "exec"), names)
    assert set(names) - given - {"__builtins__"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_manuals_links_lead_somewhere(page):
    text = page.read_text("utf-8")
    links = re.findall(r'(?:\]\(|src=")(?!https?:)([^)#"]+)(?:#([\w-]+))?', text)
    assert [link for link, _ in links if not (page.parent / link).exists()] == []
    for link, anchor in links:
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / link).read_text("utf-8"), re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", one.lower()).replace(" ", "-") for one in headings
            ]


def test_the_reference_is_that_of_the_docstrings():
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    assert script["PAGE"].read_text("utf-8") == script["reference"](), "Run `make docs`."


def test_importing_loads_no_heavy_package_of_its_own_accord():
    result = run_python(
        "-c",
        "import sys\n"
        "heavy = lambda: {'matplotlib', 'torchvision', 'scipy', 'wandb'} & set(sys.modules)\n"
        "import lightning_econformal; assert 'torch' not in sys.modules\n"
        "from lightning_econformal import calibrate, AnytimePredictor, ConformalModel\n"
        "assert not heavy() and 'lightning' not in sys.modules\n"
        "import lightning; before = heavy()\n"
        "from lightning_econformal import EConformalCallback; assert heavy() == before",
    )
    assert result.returncode == 0, result.stderr


def test_the_wheel_holds_all_that_the_callback_needs():
    shutil.copytree(
        ROOT / "lightning_econformal",
        "source/lightning_econformal",
        ignore=shutil.ignore_patterns("__pycache__"),
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    built = run_python("-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", "source")
    assert built.returncode == 0, built.stdout + built.stderr
    with zipfile.ZipFile(next(Path("dist").glob("*.whl"))) as wheel:
        wheel.extractall("site")
    assert Path("site/lightning_econformal/py.typed").exists()
    script = (ROOT / "examples" / "quickstart.py").read_text() + (
        "conformal.report.save('out'); import lightning_econformal as own; print(own.__file__)"
    )
    result = run_python("-c", script, env={"PYTHONPATH": str(Path("site").resolve())})
    assert str(Path("site").resolve()) in result.stdout, result.stderr
    assert Path("out/report.html").exists()
