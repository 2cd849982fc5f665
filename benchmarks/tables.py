"""A user's table of 30 mixed columns, from the file to the first fit, against pyarrow's own read.

Rewrites a table of the docs. Linux only.
"""

import json
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
from measure import markdown, peak_memory, publish

SIZES, REPEATS = (100_000, 1_000_000), 5
MOST_TIMES_ARROW, MOST_GROWTH = 5, 12


def write_table(path: Path, n: int) -> None:
    """Fractions and counts, some with blanks, categories, a date, an id and a note. All text is quoted."""
    rng = np.random.default_rng(0)

    def words(prefix: str, numbers: np.ndarray, blank: float = 0) -> Any:
        return pa.array(np.strings.add(prefix, numbers.astype(str)), mask=rng.random(n) < blank)

    columns = {"label": words("class ", rng.integers(3, size=n))}
    for c in range(12):
        columns[f"x{c}"] = pa.array(rng.normal(size=n).round(4), mask=rng.random(n) < 0.05 * (c < 4))
    columns |= {f"count{c}": rng.poisson(30, n) for c in range(6)}
    columns |= {f"kind{c}": words("kind ", rng.integers(2 + c, size=n), 0.02 * (c < 2)) for c in range(8)}
    columns["day"] = np.datetime64("2020-01-01") + rng.integers(1500, size=n)
    columns["id"] = words("C", rng.permutation(n))
    columns["note"] = words("Called back, case ", np.arange(n), 0.7)
    pyarrow.csv.write_csv(pa.table(columns), path)


class FirstFit(BaseException):
    """Ends the command where a base model would start to train."""


class Stop:
    """A base model that does no work."""

    def fit(self, X: np.ndarray, y: np.ndarray) -> None:
        raise FirstFit

    def predict_proba(self, X: np.ndarray) -> None:
        """Never reached."""


def arrow(path: str) -> Callable[[], Any]:
    """pyarrow's reader as it comes, on every core."""
    return lambda: pyarrow.csv.read_csv(path)


def data_set(path: str) -> Callable[[], Any]:
    """Reading the file, deciding the roles, and looking for leaks."""
    from bir_bench.data.table_options import TableOptions
    from bir_bench.data.tables import from_file
    from bir_bench.files.encoding import Dialect

    return lambda: from_file(Path(path), TableOptions("label"), Dialect()).fingerprint


def first_fit(path: str) -> Callable[[], Any]:
    """The whole command, which also splits the rows, imputes, encodes and standardises."""
    import bir_bench.experiments.runner  # noqa: F401
    from bir_bench.cli import main

    def work() -> None:
        options = "--target label --model __main__:Stop --method ts --trials 1 --jobs 1 --cache-dir"
        try:
            main(["calibrate", "--dataset", path, *options.split(), f"{path}.cache"])
        except FirstFit:
            return
        raise RuntimeError("no fit was reached")

    return work


STAGES = {"pyarrow's `read_csv`": arrow, "Read and checked": data_set, "Up to the first fit": first_fit}


def measured(stage: str, path: Path) -> list[float]:
    """The seconds and the added MiB of a stage, in a new process, once its modules are loaded."""
    done = subprocess.run(
        [sys.executable, __file__, stage, path], capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(done.stdout)


def main() -> None:
    """The stages take turns, so that a busy spell slows them alike."""
    costs = []
    with tempfile.TemporaryDirectory() as folder:
        for n in SIZES:
            write_table(path := Path(folder, f"{n}.csv"), n)
            costs.append(
                np.median([[measured(stage, path) for stage in STAGES] for _ in range(REPEATS)], axis=0)
            )
    small, large = costs
    lines = [
        [
            stage,
            f"{large[row, 0]:.1f} s, {large[row, 1]:,.0f} MiB",
            f"{large[row, 0] / large[0, 0]:.1f}×",
            "{:.1f}× the time, {:.1f}× the memory".format(*large[row] / small[row]),
        ]
        for row, stage in enumerate(STAGES)
    ]
    table = markdown(["Stage", "1,000,000 rows", "Against pyarrow", "Against 100,000 rows"], lines)
    print(table, f"Targets: {MOST_TIMES_ARROW}× pyarrow, and a growth of {MOST_GROWTH}×.", sep="\n")
    publish("tables", table)


if __name__ == "__main__":
    if sys.argv[1:]:
        work = STAGES[sys.argv[1]](sys.argv[2])
        before, start = peak_memory(), time.perf_counter()
        work()
        print(json.dumps([time.perf_counter() - start, peak_memory() - before]))
    else:
        main()
