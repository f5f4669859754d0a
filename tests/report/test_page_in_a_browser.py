"""The page's controls in a real Chromium, found on the PATH."""

import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

from lightning_econformal import EConformalCallback
from lightning_econformal.report._fields import ClassResults
from lightning_econformal.report._page.page import report_html
from lightning_econformal.report._text import wording
from lightning_econformal.report._text.wording import distinct_rows
from tests.helpers import make_trainer
from tests.report.fits import NAMES, Scripted, pictured_loader

BROWSER = next(
    filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
)
pytestmark = pytest.mark.skipif(BROWSER is None, reason="There is no Chromium on the PATH.")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=BROWSER)


@pytest.fixture(scope="module")
def report():
    conformal = EConformalCallback(method="p", class_names=NAMES, show_inputs=True)
    trainer = make_trainer(conformal, max_epochs=3)
    trainer.fit(Scripted([0] * 3), pictured_loader(), pictured_loader())
    return conformal.report


@pytest.fixture
def visit(browser):
    """Opens a report's page. No page may raise an error, open a dialog or ask for another file."""
    events = []

    def open_page(report, **options):
        Path("page.html").write_text(report_html(report), "utf-8")
        page, address = browser.new_page(**options), Path("page.html").resolve().as_uri()
        for kind in ("console", "pageerror", "dialog"):
            page.on(kind, lambda event: events.append(event))
        page.on("request", lambda sent: sent.url == address or events.append(sent.url))
        page.goto(address)
        return page

    yield open_page
    assert events == []


def cells(page, selector):
    rows = page.locator(f"{selector} tbody tr:visible").all()
    return [row.locator("td").all_inner_texts() for row in rows]


def test_the_control_for_alpha_shows_the_reports_own_figures(visit, report):
    page, seen = visit(report), []
    slider = page.locator(".levels input")
    slider.press("Home")
    for _ in range(10):
        alpha = float(page.locator("output").inner_text())
        seen.append(alpha)
        for name, coverage, size, promise in cells(page, ".levels"):
            method = name.split()[0]
            lower = [one for one in report.curve if one.method == method and one.alpha <= alpha]
            assert method == "tight_e" or lower[-1].alpha == alpha
            assert coverage == wording.percent(lower[-1].coverage)
            assert size.strip() == wording.number(lower[-1].set_size)
            assert (promise == "keeps its guarantee") == (method != "p")
        slider.press("ArrowRight")
    assert seen == sorted({point.alpha for point in report.curve})


def test_21000_classes_can_be_searched_and_sorted_and_their_names_stay_text(visit, report):
    names = [*NAMES, *(f"class {number}" for number in range(6, 21_000))]
    rows = [float(5 + number % 1500) for number in range(21_000)]
    classes = ClassResults(names, rows, [count - 1 for count in rows], [0.01] * 21_000)
    page = visit(replace(report, classes=classes, quality=None))
    assert page.locator(".searchable tbody tr").count() == 10
    page.get_by_role("searchbox").fill("SCRIPT>")
    assert [row[:3] for row in cells(page, ".searchable")] == [[NAMES[0], "5", "80.0%"]]
    page.get_by_role("searchbox").fill("")
    for first in ("5", "1,504"):
        page.get_by_role("button", name="rows").click()
        assert cells(page, ".searchable")[0][1] == first
    page.get_by_role("button", name="Show more").click()
    assert page.locator(".count").inner_text() == "Showing 110 of 21,000."


def test_it_reads_on_a_phone_in_dark_mode_without_javascript(visit, report):
    phone = {"viewport": {"width": 360, "height": 740}, "color_scheme": "dark"}
    page = visit(report, java_script_enabled=False, **phone)
    assert cells(page, ".levels")[0][1] == wording.percent(report.coverage)
    assert sorted(row[0] for row in cells(page, ".searchable")) == sorted(NAMES)
    assert not page.locator(".levels input").is_visible()
    assert page.locator("figure img").count() == len(distinct_rows(report.shown))
    assert page.locator("circle.best").count() == 2
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    assert page.evaluate("getComputedStyle(document.body).backgroundColor") == "rgb(18, 22, 28)"
