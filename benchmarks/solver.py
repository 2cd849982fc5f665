"""The default solver against the paper's SLSQP recipe, on the paper's 12 tasks, on one thread.

python benchmarks/solver.py [K ...]
"""

import os
import pickle
import subprocess
import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from measure import DOCS, EARLIER, geometric_mean, source_of, timed
from tasks import pipeline_scores
from threadpoolctl import threadpool_limits

from bir_bench.experiments.scores import Scores
from recalibrators import BrenierCalibrator
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.simplex import one_hot

SEEDS = range(5)
#: A process that answers each pickled task with the least seconds of some fits.
TIMER = """
import pickle, sys, timeit, warnings, recalibrators as rc
warnings.simplefilter("ignore")
while sys.stdin.buffer.peek():
    k, kind, rows = pickle.load(sys.stdin.buffer)
    calibrator = rc.BrenierCalibrator(k, input_kind=kind)
    print(min(timeit.repeat(lambda: calibrator.fit(*rows), number=1)), flush=True)
"""


class Outcome(NamedTuple):
    """One task: mean seconds and the ratio of mean J over the seeds, and the largest gap to POT's J."""

    task: str
    slow_seconds: float
    fast_seconds: float
    objective_ratio: float
    pot_gap: float


def _both_solvers(scores: Scores, k: int, seed: int) -> tuple[float, ...]:
    """Seconds and J of SLSQP, the same of the descent, and the gap to POT's J."""
    rows = scores.calibration, scores.labels
    slow, fast = (
        BrenierCalibrator(k, solver=name, input_kind=scores.kind, random_state=seed)
        for name in ("slsqp", "descent")
    )
    seconds = timed(partial(slow.fit, *rows))[0], timed(partial(fast.fit, *rows), 9)[0]
    targets = one_hot(scores.labels, scores.calibration.shape[1])
    gap = abs(pot_objective(scores.calibration, targets, fast.support_) - fast.objective_)
    return seconds[0], slow.objective_, seconds[1], fast.objective_, gap


def against_slsqp(k: int) -> list[Outcome]:
    """Both solvers with their defaults, on the first split of each task."""
    found = []
    for task, (scores,) in pipeline_scores("paper").items():
        runs = np.array([_both_solvers(scores, k, seed) for seed in SEEDS])
        slow, theirs, fast, ours, _ = runs.mean(axis=0)
        found.append(Outcome(f"{task}, k = {k}", slow, fast, ours / theirs, runs[:, -1].max()))
        print(
            f"k={k} {task:<18} {slow:6.2f} s / {1e3 * fast:5.1f} ms, J × {ours / theirs:.3f}", file=sys.stderr
        )
    return found


def against_release(cell_counts: tuple[int, ...]) -> float:
    """Our time over the earlier release's. The two take turns at each task, and the least time counts."""
    tasks = [
        (k, s.kind, (s.calibration, s.labels))
        for (s,) in pipeline_scores("paper").values()
        for k in cell_counts
    ]

    def timer(source: object) -> subprocess.Popen[bytes]:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
        return subprocess.Popen([sys.executable, "-c", TIMER], cwd=str(source), env=environment, **pipes)

    def seconds(process: subprocess.Popen[bytes], task: object) -> float:
        pickle.dump(task, process.stdin)
        process.stdin.flush()
        return float(process.stdout.readline())

    with source_of(EARLIER) as folder, timer(folder) as earlier, timer(DOCS.parent) as ours:
        turns = [[[seconds(each, task) for each in (earlier, ours)] for task in tasks] for _ in range(10)]
    before, now = np.min(turns, axis=0).T
    return geometric_mean(now / before)


def summary(outcomes: list[Outcome]) -> list[float]:
    """Geometric means over the tasks: SLSQP's seconds, the descent's, and the ratio of J."""
    return [geometric_mean(column) for column in list(zip(*outcomes, strict=True))[1:4]]


if __name__ == "__main__":
    with threadpool_limits(1):
        for k in map(int, sys.argv[1:] or [15]):
            slow, fast, ratio = summary(against_slsqp(k))
            print(f"k={k}: {slow / fast:.0f} times faster, J × {ratio:.4f}")
