"""The examples in the README and the manual run as written, and print what the pages show."""

import re
import shutil

import pytest

from scripts.walkthrough import EXAMPLE, PAGES, run
from tests.support import ROOT

NUMBER = re.compile(r"\d+\.\d+")
LINK = re.compile(r"\]\((?!http)([^)#]*)#?([^)]*)\)")


def examples(page):
    return list(EXAMPLE.finditer(page.read_text(encoding="utf-8")))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8").lower())
    return [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings]


def assert_same_output(printed, shown):
    """The same words, and numbers that differ by no more than another processor makes them."""
    if "fit (s)" in shown:
        printed, shown = (re.sub(r"(?m) +\d+\.\d{3}$", "", text) for text in (printed, shown))
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    numbers = [[*map(float, NUMBER.findall(text))] for text in (printed, shown)]
    assert numbers[0] == pytest.approx(numbers[1], abs=0.0015)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page):
    shutil.copytree(ROOT / "examples", "examples")
    for example in examples(page):
        printed = run(example)
        if example["shown"] is not None:
            assert_same_output(printed, example["shown"])


@pytest.mark.parametrize("printed", ["gain 0.225, clear", "gain 0.215, unclear", "gain 0.215"])
def test_other_output_is_noticed(printed):
    with pytest.raises(AssertionError):
        assert_same_output(printed, "gain 0.215, clear")


@pytest.mark.parametrize("page", [*PAGES, ROOT / "results" / "README.md"], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in LINK.findall(page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path), f"{target}#{anchor}"


def test_the_readme_leads_to_every_page():
    linked = {ROOT / target for target, _ in LINK.findall(PAGES[0].read_text(encoding="utf-8"))}
    assert set(PAGES[1:]) <= linked


def test_the_manual_stays_short():
    assert sum(len(page.read_text(encoding="utf-8").split()) for page in PAGES) <= 28_000
