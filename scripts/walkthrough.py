"""Run the examples of the README and the docs, and put their output and figures into the pages.

An example's standard output replaces the `text` block that follows it. Name some pages to do only those.
"""

import os
import re
import runpy
import shutil
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), *sorted(ROOT.glob("docs/guide/*.md"))]
IMAGES = ROOT / "docs" / "images"
FROM_GALLERY = {"brenier-map": "plot_1_brenier_map", "smooth-regression": "plot_7_smooth_regression"}
#: A block of code, and any output that is shown for it. Blocks that install or call make are not run.
EXAMPLE = re.compile(
    r"^(?P<block>```(?P<language>sh|python)\n(?!make |pip )(?P<code>.*?)^```\n)"
    r"(\n```text\n(?P<shown>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)


def run(example: re.Match[str]) -> str:
    """What the example prints, in the current folder and with this Python's commands."""
    shell = ["bash", "-o", "pipefail", "-ec"] if example["language"] == "sh" else [sys.executable, "-c"]
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(
        [*shell, example["code"]], input="", capture_output=True, text=True, env=environment
    )
    if done.returncode:
        raise RuntimeError(f"this example failed:\n{example['code']}\n{done.stderr}")
    return done.stdout


def with_output(example: re.Match[str]) -> str:
    """The example, and what it prints now."""
    output = run(example).rstrip("\n")
    return example["block"] if example["shown"] is None else f"{example['block']}\n```text\n{output}\n```\n"


def rewrite(page: Path) -> None:
    """Each page starts in a new folder."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        shutil.copytree(ROOT / "examples", "examples")
        page.write_text(EXAMPLE.sub(with_output, page.read_text("utf-8")), "utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, IMAGES)


def draw_pictures() -> None:
    """Some of the manual's pictures are the gallery's."""
    os.environ["MPLBACKEND"] = "agg"
    for name, example in FROM_GALLERY.items():
        figure = runpy.run_path(str(ROOT / "examples" / "gallery" / f"{example}.py"))["figure"]
        figure.savefig(IMAGES / f"{name}.png", dpi=120)


if __name__ == "__main__":
    os.environ["BIR_BENCH_SOURCE"] = "bundled"  # as in the tests
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        rewrite(page)
    draw_pictures()
