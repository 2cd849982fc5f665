"""Run the examples of docs/predictions.md, and put their output and figures into the docs.

An example's standard output replaces the `text` block that follows it.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGE = ROOT / "docs" / "predictions.md"
EXAMPLE = re.compile(r"^(```(sh|python)\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def with_output(example: re.Match[str]) -> str:
    """The example, and what it prints now."""
    block, language, code, shown = example.groups()
    shell = ["bash", "-o", "pipefail", "-ec"] if language == "sh" else [sys.executable, "-c"]
    output = subprocess.run([*shell, code], stdout=subprocess.PIPE, text=True, check=True).stdout
    return f"{block}\n```text\n{output}```\n" if shown else block


if __name__ == "__main__":
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        shutil.copytree(ROOT / "examples", "examples")
        PAGE.write_text(EXAMPLE.sub(with_output, PAGE.read_text("utf-8")), "utf-8")
        for figure in Path().glob("*.png"):
            shutil.copy(figure, PAGE.parent)
