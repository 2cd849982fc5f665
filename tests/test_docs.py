"""The examples in the README and the manual run as written, and print what the pages show."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLE = re.compile(
    r"^```(sh|python)\n(?!make )(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE
)
NUMBER = re.compile(r"\d+\.\d+")


def examples(page):
    """Each example's language and code, and any output that the page shows for it."""
    return EXAMPLE.findall(page.read_text(encoding="utf-8"))


def assert_same_output(printed, shown):
    """The same words, and numbers that differ by no more than another processor makes them."""
    if "fit (s)" in shown:
        printed, shown = (re.sub(r"(?m) +\d+\.\d{3}$", "", text) for text in (printed, shown))
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    numbers = [[*map(float, NUMBER.findall(text))] for text in (printed, shown)]
    assert numbers[0] == pytest.approx(numbers[1], abs=0.0015)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples_run(page, monkeypatch):
    shutil.copytree(ROOT / "examples", "examples")
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    for language, code, shown in examples(page):
        shell = ["bash", "-o", "pipefail", "-ec"] if language == "sh" else [sys.executable, "-c"]
        done = subprocess.run([*shell, code], input="", capture_output=True, text=True, check=False)
        assert done.returncode == 0, f"{code}\n{done.stderr}"
        if shown:
            assert_same_output(done.stdout, shown)


@pytest.mark.parametrize("printed", ["gain 0.225, clear", "gain 0.215, unclear", "gain 0.215"])
def test_other_output_is_noticed(printed):
    with pytest.raises(AssertionError):
        assert_same_output(printed, "gain 0.215, clear")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower()
