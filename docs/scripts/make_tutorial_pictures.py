"""Run the tutorial, print the output of each of its samples, and photograph its page."""

import os
import re
import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

DOCS = Path(__file__).resolve().parents[1]


def photograph(browser, report):
    page = browser.new_page(viewport={"width": 1000, "height": 900})
    page.goto(report.as_uri())
    height = page.get_by_role("heading", name="Choose α").bounding_box()["y"] - 20
    top = {"x": 0, "y": 0, "width": 1000, "height": height}
    page.screenshot(path=DOCS / "tutorial-page.png", clip=top, full_page=True)
    page.locator(".gallery").screenshot(path=DOCS / "tutorial-rows.png")


if __name__ == "__main__":
    text = (DOCS / "tutorial.md").read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        names = {}
        for sample in re.findall(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
            exec(sample, names)
        with sync_playwright() as driver:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
            photograph(browser, Path(folder, "training", "report.html"))
