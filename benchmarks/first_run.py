"""What a new environment waits for, beside an earlier release: compiling, importing and loading.

    python benchmarks/first_run.py

Each figure but the last is CPU time, and each is the least of some runs in which the two releases take turns.
"""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

from measure import DOCS, EARLIER, publish, source_of, timed, without_targets

SAMPLES = DOCS.parent / "tests" / "samples" / "calibrators-v1"

#: Each process of a command, workers too, runs this first. It notes the CPU time of numba's compiler.
STOPWATCH = """
import os, time
from numba.core import event

class Stopwatch(event.Listener):
    starts = []

    def on_start(self, _):
        self.starts.append(time.thread_time())

    def on_end(self, _):
        seconds = time.thread_time() - self.starts.pop()
        if not self.starts:
            with open(os.environ["STOPWATCH"], "a") as log:
                print(seconds, file=log)

event.register("numba:compiler_lock", Stopwatch())
"""


def _python(source: str, folder: str, *arguments: str, **variables: str) -> str:
    """Run a release, with both of its caches in a folder."""
    places = {
        "PYTHONPATH": f"{source}{os.pathsep}{folder}",
        "NUMBA_CACHE_DIR": folder,
        "BIR_BENCH_CACHE": folder,
    }
    environment = os.environ | places | {"BIR_BENCH_SOURCE": "bundled"} | variables
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode
    call = [sys.executable, *arguments]
    return subprocess.run(
        call, env=environment, cwd=folder, check=True, capture_output=True, text=True
    ).stdout


def compiling(source: str, jobs: int) -> float:
    """In all processes of the main job. One trial compiles the same kernels as ten."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "seconds")
        Path(folder, "sitecustomize.py").write_text(STOPWATCH)
        command = f"-m bir_bench calibrate --dataset glass --trials 1 --jobs {jobs}"
        _python(source, folder, *command.split(), STOPWATCH=str(log))
        return sum(map(float, log.read_text().split()))


def main_job(source: str) -> float:
    """Seconds on the clock, on every core."""
    with tempfile.TemporaryDirectory() as folder:
        return timed(partial(_python, source, folder, "-m", "bir_bench", "calibrate", "--dataset", "glass"))[
            0
        ]


def program(source: str, code: str, is_first_run: bool = False) -> float:
    """A whole process."""
    with tempfile.TemporaryDirectory() as folder:
        run = partial(_python, source, folder, "-c", f"{code}; import time; print(time.process_time())")
        if not is_first_run:
            run()
        return float(run())


def loading(method: str) -> str:
    """The program that loads a saved sample."""
    return f"import recalibrators as rc; rc.load({str(SAMPLES / f'{method}.json')!r})"


def rows(earlier: str) -> Iterator[tuple[str, ...]]:
    """The work, both releases' seconds, their ratio, and its target."""
    works: dict[str, tuple[Callable[[str], float], str]] = {
        "Compiling for `calibrate --dataset glass`, one worker": (partial(compiling, jobs=1), "0.33"),
        "The same with two workers": (partial(compiling, jobs=2), "as for one"),
        "`import recalibrators`": (partial(program, code="import recalibrators"), "0.5"),
        "Loading a saved `auto`, first run": (
            partial(program, code=loading("auto-with-link"), is_first_run=True),
            "0.5",
        ),
        "The same, later": (partial(program, code=loading("auto-with-link")), "0.5"),
        "Loading a saved `ts`": (partial(program, code=loading("ts")), "0.5"),
        "Importing scikit-learn, which every load does": (partial(program, code="import sklearn.base"), ""),
        "The whole first `calibrate --dataset glass`, on the clock": (main_job, ""),
    }
    for name, (work, target) in works.items():
        runs = [(work(earlier), work(str(DOCS.parent))) for _ in range(3)]
        before, now = map(min, zip(*runs, strict=True))
        row = name, f"{before:.2f} s", f"{now:.2f} s", f"{now / before:.2f}", target
        print(" | ".join(row), flush=True)
        yield row


if __name__ == "__main__":
    with source_of(EARLIER) as folder:
        publish("first run", without_targets(["Work", f"Release {EARLIER}", "Now", "Ratio"], rows(folder)))
