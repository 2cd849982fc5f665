"""How `evaluate`, `fit` and `apply` grow with a file, and how input beyond each limit is refused.

Rewrites the second table of docs/performance.md. Linux only.
"""

import io
import os
import resource
import subprocess
import sys
import tempfile
import time
import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from measure import markdown, publish
from tasks import overconfident

MEMORY_CAP = 2 << 30
#: Runs the command, then reports its own peak, which `getrusage` would mix up with this process's.
WATCHED = """
import atexit, sys
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(peak(), file=sys.stderr))
from bir_bench.cli import main
main()
"""


def run(line: str, status: int = 0, cap: int = resource.RLIM_INFINITY) -> tuple[float, float]:
    """A command's seconds and peak MiB."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", WATCHED, *line.split()],
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (cap, cap)),
    )
    if done.returncode != status or (status and "limit" not in done.stderr):
        sys.exit(f"{line} ended with status {done.returncode}: {done.stderr}")
    return time.perf_counter() - start, int(done.stderr.split()[-1]) / 1024


def write_predictions(name: str, n: int, d: int = 10) -> None:
    """A CSV file."""
    scores, labels = overconfident(n, d)
    pyarrow.csv.write_csv(pa.table({f"p{c}": scores[:, c].round(8) for c in range(d)} | {"y": labels}), name)


def growth() -> Iterator[list[str]]:
    """From 100,000 to 1,000,000 rows of 10 classes."""
    for n in (1000, 100_000, 1_000_000):
        write_predictions(f"{n}.csv", n)
    for line in (
        "evaluate {}.csv --label y",
        "fit {}.csv --label y --output m.json",
        "apply m.json {}.csv --output out.csv",
    ):
        _, small, big = (run(line.format(n)) for n in (1000, 100_000, 1_000_000))
        ratios = f"{big[0] / small[0]:.1f}× / {big[1] / small[1]:.1f}×"
        yield [f"`{line.split()[0]}`", *(f"{s:.1f} s, {m:.0f} MiB" for s, m in (small, big)), ratios]


def refusals() -> Iterator[tuple[float, float]]:
    """One input beyond each limit."""
    Path("line.csv").write_text("x" * 50_000_000)
    Path("wide.csv").write_text("p," * 70_000 + "y\n" + "0," * 70_000 + "0\n")
    Path("long.csv").write_text("p0,p1,y\n" + "1,0,0\n" * 101_000_000)
    with pyarrow.parquet.ParquetWriter(
        "long.parquet", (part := pa.table(dict.fromkeys(["p0", "p1", "y"], np.zeros(10**6)))).schema
    ) as writer:
        for _ in range(101):
            writer.write_table(part)
    np.lib.format.write_array_header_1_0(
        header := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**9, 10)}
    )
    with zipfile.ZipFile("long.npz", "w") as archive:
        archive.writestr("scores.npy", header.getvalue())
    with (
        zipfile.ZipFile("long.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        archive.open("[Content_Types].xml", "w") as member,
    ):
        for _ in range(1001):
            member.write(bytes(10**6))
    for name in ("huge.json", "huge.arff"):
        Path(name).touch()
        os.truncate(name, 10**10)
    write_predictions("classes.csv", 2000, 301)
    lines = [
        f"evaluate {name} --label y"
        for name in ("line.csv", "wide.csv", "long.csv", "long.parquet", "long.npz", "long.xlsx")
    ]
    lines += [f"fit classes.csv --label y --method {method} --output x.json" for method in ("irp", "sms")]
    lines += [
        "fit 100000.csv --label y --method bir5000 --output x.json",
        "apply huge.json 1000.csv",
        "calibrate --dataset huge.arff",
    ]
    return (run(line, 2, MEMORY_CAP) for line in lines)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        text = markdown(["Command", "100,000 rows", "1,000,000 rows", "Time / memory"], growth())
        refused = np.array(list(refusals()))
    text += (
        f"\n\nUnder a 2 GiB memory cap, {len(refused)} inputs beyond the limits are each refused within "
        f"{refused[:, 0].max():.1f} s and {refused[:, 1].max():.0f} MiB."
    )
    print(text)
    publish("performance.md", "files", text)
