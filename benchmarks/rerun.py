"""What a study costs after an edit to one method, beyond that method's fits. Rewrites a table of the docs."""

import os
import re
import subprocess
import sys
import tempfile
from contextlib import chdir
from pathlib import Path

import numpy as np
from measure import markdown, publish, timed

from bir_bench.experiments.settings import DATASET_METHODS

#: It notes the seconds of each of its calls.
METHOD = """
import time
import numpy as np

def noted(call):
    def run(*arguments):
        start = time.perf_counter()
        result = call(*arguments)
        with open("seconds.txt", "a") as log:
            print(time.perf_counter() - start, file=log)
        return result
    return run

class Shrink:
    @noted
    def fit(self, scores, labels):
        self.frequencies = np.bincount(labels, minlength=scores.shape[1]) / len(labels)
        return self

    @noted
    def predict_proba(self, scores):
        return (1 - SHARE) * scores + SHARE * self.frequencies
"""
IN_PYTHON = f"""{METHOD}
import bir_bench
for SHARE in (0.6, 0.7, 0.8, 0.9):
    open("seconds.txt", "w").close()
    start = time.perf_counter()
    bir_bench.run(methods=[*{DATASET_METHODS}, Shrink], jobs=1)
    print(time.perf_counter() - start - np.loadtxt("seconds.txt").sum())
"""
COMMAND = [
    "-m",
    "bir_bench",
    "calibrate",
    *(f"--method={name}" for name in (*DATASET_METHODS, "mine:Shrink")),
]


def python(*arguments: str) -> subprocess.CompletedProcess[str]:
    """Run it in a new process."""
    return subprocess.run([sys.executable, "-B", *arguments], capture_output=True, text=True, check=True)


def command_after_an_edit(share: float) -> float:
    """The command's seconds beyond the fits. It must fit nothing else."""
    Path("mine.py").write_text(f"{METHOD}\nSHARE = {share}")
    Path("seconds.txt").unlink()
    seconds, done = timed(lambda: python(*COMMAND, "--jobs=1"))
    if re.findall(r"(?m)^(.*): 0/(\d+)", done.stderr) != [("Fitting methods", "120")]:
        sys.exit(f"Other work was done again:\n{done.stderr}")
    return seconds - np.loadtxt("seconds.txt").sum()


def import_seconds(module: str) -> float:
    """The median of some new processes."""
    code = f"import time; start = time.perf_counter(); import {module}; print(time.perf_counter() - start)"
    return float(np.median([float(python("-c", code).stdout) for _ in range(5)]))


def main() -> None:
    """Fill a new cache, and then time the runs after an edit."""
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        os.environ["BIR_BENCH_CACHE"] = str(Path(folder, "cache"))
        os.environ["BIR_BENCH_SOURCE"] = "bundled"
        Path("mine.py").write_text(f"{METHOD}\nSHARE = 0.1")
        python(*COMMAND)
        seconds = {
            "`bir_bench.run`, again in one Python": np.median(
                [*map(float, python("-c", IN_PYTHON).stdout.split()[1:])]
            ),
            "The command, with its start and its tables": np.median(
                [*map(command_after_an_edit, (0.2, 0.3, 0.4))]
            ),
            "Importing the whole library": (library := import_seconds("recalibrators.public")),
        }
    lines = [[work, f"{value:.2f} s", f"{value / library:.2f}×"] for work, value in seconds.items()]
    print(table := markdown(["Work", "Time", "Against the library's import"], lines))
    publish("rerun", table)


if __name__ == "__main__":
    main()
