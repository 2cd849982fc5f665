"""The HTML report, in Chromium."""

import shutil
from pathlib import Path

import pytest

from tests.support import ROOT, SAMPLES, many_tasks

NASTY = "<img src=x onerror=alert(1)></script>"
CUT_OFF = """[...document.querySelectorAll(".scroll, th, td")].filter(box => box.checkVisibility()
    && (box.scrollWidth > box.clientWidth + 1 || box.getBoundingClientRect().right > innerWidth))
    .map(box => box.textContent)"""
QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("needs Chromium")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def page(browser, cli):
    Path("mine.json").write_text((SAMPLES / "results-v1.json").read_text().replace('"bir15"', f'"{NASTY}"'))
    cli("report mine.json", ROOT / "results" / "sim-paper.json")
    page, events = browser.new_page(offline=True), []
    page.on(
        "request", lambda request: request.url.startswith(("file:", "data:")) or events.append(request.url)
    )
    for kind in ("dialog", "pageerror", "console"):
        page.on(kind, lambda event: events.append(event))
    page.goto(Path("report.html").resolve().as_uri())
    yield page
    assert events == []
    page.close()


def test_the_page_is_whole_and_names_are_text(page):
    assert page.locator("table.summary").first.get_by_text(NASTY).is_visible()
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert page.locator("table.paper tbody tr").count() == 32
    assert page.locator("table.results strong").count() > 0
    assert "irp skipped" in page.inner_text("body")


def test_tables_sort_by_value_with_gaps_last(page):
    table = page.locator("table.results").first
    for reverse in (False, True):
        table.get_by_role("button", name="glass").click()
        *numbers, last = table.locator("tbody tr td:nth-child(2)").all_inner_texts()
        assert (numbers, last) == (sorted(numbers, key=float, reverse=reverse), "skipped")


def test_tables_filter_by_model_and_metric(page):
    page.select_option("#model", "svm")
    page.select_option("#metric", "brier")
    assert page.locator("table.results:visible caption").all_inner_texts() == ["brier, svm", "brier"]


def test_it_fits_a_phone_and_prints(page):
    page.set_viewport_size({"width": 375, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.evaluate(CUT_OFF) == []
    page.emulate_media(media="print")
    assert page.locator("#filters").is_hidden()
    assert page.pdf().startswith(b"%PDF")


def test_many_tasks_get_a_line_each_and_a_diagram(browser, cli):
    Path("many.json").write_text(many_tasks(20, 3).to_json())
    cli("report many.json")
    page = browser.new_page(offline=True, viewport={"width": 375, "height": 700})
    page.goto(Path("report.html").resolve().as_uri())
    lines = page.locator("table.results tbody tr:not([hidden]) th")
    page.locator(".long").scroll_into_view_if_needed()
    assert (lines.count(), page.evaluate(CUT_OFF)) == (60, [])
    assert page.get_by_text("Critical-difference diagram").is_visible()
    page.fill("#task", "D12")
    assert lines.all_text_contents() == ["d12, m1", "d12, m2", "d12, m3"]
    page.select_option("#model", "m2")
    assert lines.all_text_contents() == ["d12, m2"]
    page.close()


def test_the_default_is_the_latest_run(cli, refused):
    assert "no stored results" in refused("report")
    cli("sim --dataset glass --method log --trials 1")
    cli("report")
    assert "Single-index models, protocol averaged" in Path("report.html").read_text(encoding="utf-8")
