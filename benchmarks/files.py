"""`evaluate`, `fit` and `apply` against pyarrow's read and copy, the first `fit`, and the limits on input.

Rewrites two tables of the docs. Linux only.
"""

import gzip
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
from measure import publish, without_targets
from tasks import overconfident

MEMORY_CAP = 2 << 30
#: Makes a process report its own peak, which `getrusage` would mix up with this process's.
WATCHED = """
import atexit, sys
peak = lambda: open("/proc/self/status").read().split("VmHWM:")[1].split()[0]
atexit.register(lambda: print(peak(), file=sys.stderr))
"""
COMMAND = "from bir_bench.cli import main; main()"
READ = "import pyarrow.csv as c; table = c.read_csv(sys.argv[1])"
COPY = f"{READ}; c.write_csv(table, 'copy.csv')"
TARGETS = {"evaluate": ("read", 10), "fit": ("read", 15), "apply": ("copy", 5)}
REPEATS = 3


def run(
    line: str, status: int = 0, cap: int = resource.RLIM_INFINITY, code: str = COMMAND
) -> tuple[float, float]:
    """A command's seconds and peak MiB."""
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", WATCHED + code, *line.split()],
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


def speeds() -> Iterator[list[str]]:
    """On 10 classes. The processes take turns, so that a busy spell slows them alike."""
    for n in (1000, 100_000, 1_000_000):
        write_predictions(f"{n}.csv", n)
    processes = {
        "read": ("{}.csv", READ),
        "copy": ("{}.csv", COPY),
        "evaluate": ("evaluate {}.csv --label y", COMMAND),
        "fit": ("fit {}.csv --label y --output m.json", COMMAND),
        "apply": ("apply m.json {}.csv --output out.csv", COMMAND),
    }

    def turn(n: int) -> list[tuple[float, float]]:
        return [run(line.format(n), code=code) for line, code in processes.values()]

    turn(1000)  # compiles the kernels
    small = dict(zip(processes, turn(100_000), strict=True))
    big = dict(zip(processes, np.median([turn(1_000_000) for _ in range(REPEATS)], axis=0), strict=True))
    for name in processes:
        costs = [f"{seconds:.1f} s, {peak:.0f} MiB" for seconds, peak in (small[name], big[name])]
        if name in TARGETS:
            base, most = TARGETS[name]
            yield [f"`{name}`", *costs, f"**{big[name][0] / big[base][0]:.1f}×** its {base}", f"{most}×"]
        else:
            yield [f"pyarrow's {name}", *costs, "", ""]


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
    Path("line.jsonl").write_text('{"y": 0, "scores": [' + "0," * 25_000_000)
    Path("wide.jsonl").write_text("".join(f'{{"p{key}": 0}}\n' for key in range(70_000)))
    Path("endless.gz").write_bytes(gzip.compress(b"1,0,0\n" * 10_000_000) * 100)
    Path("parts").mkdir()
    for number in range(101):
        pyarrow.parquet.write_table(part, f"parts/{number}.parquet")
    pyarrow.parquet.write_table(pa.table({"y": [0], "scores": [np.full(70_000, 0.5)]}), "lists.parquet")
    for name in ("huge.json", "huge.arff"):
        Path(name).touch()
        os.truncate(name, 10**10)
    write_predictions("classes.csv", 2000, 301)
    names = ["line.csv", "wide.csv", "long.csv", "long.parquet", "long.npz", "long.xlsx"]
    names += ["line.jsonl", "wide.jsonl", "endless.gz", "parts", "lists.parquet"]
    lines = [f"evaluate {name} --label y" for name in names]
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
        lines = list(speeds())
        print(*map(" | ".join, lines), sep="\n", flush=True)
        text = without_targets(["Process", "100,000 rows", "1,000,000 rows", "Against pyarrow"], lines)
        refused = np.array(list(refusals()))
    note = (
        f"Under a 2 GiB memory cap, {len(refused)} inputs beyond the limits are each refused within "
        f"{refused[:, 0].max():.1f} s and {refused[:, 1].max():.0f} MiB."
    )
    print(note)
    publish("files", f"{text}\n\n{note}")
