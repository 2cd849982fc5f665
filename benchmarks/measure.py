"""Timing, and putting a benchmark's table into the docs."""

import io
import re
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

DOCS = Path(__file__).parents[1] / "docs"
#: The release that speed is held against.
EARLIER = "7b856e4"


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of some runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return float(np.median(seconds)), result


def peak_memory() -> float:
    """This process's peak in MiB. On Linux a child starts with its parent's, except in this file."""
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024


def geometric_mean(values: Iterable[float]) -> float:
    """The right mean for ratios."""
    return float(np.exp(np.mean(np.log(list(values)))))


def markdown(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table."""
    head, *lines = (f"| {' | '.join(row)} |" for row in [heads, *rows])
    return "\n".join([head, "|" + "---|" * len(heads), *lines])


def publish(name: str, text: str) -> None:
    """Replace what stands between <!-- name --> and <!-- end --> in the one page of the docs that has it."""
    (path,) = (page for page in DOCS.glob("*.md") if f"<!-- {name} -->" in page.read_text())
    pattern = rf"(?<=<!-- {name} -->\n).*?(?=<!-- end -->)"
    path.write_text(re.sub(pattern, lambda _: text + "\n", path.read_text(), count=1, flags=re.DOTALL))


def without_targets(heads: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table of rows that end in a target. That is for whoever runs the benchmark, and not for the docs."""
    return markdown(heads, (row[:-1] for row in rows))


@contextmanager
def source_of(commit: str) -> Iterator[str]:
    """A folder with the packages as they were at a commit, for PYTHONPATH."""
    archive = subprocess.run(
        ["git", "archive", commit], cwd=DOCS.parent, capture_output=True, check=True
    ).stdout
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
        yield folder
