"""The default solver against the paper's SLSQP recipe, on the paper's 12 tasks, on one thread.

python benchmarks/solver.py [K ...]
"""

import sys
from functools import partial
from typing import NamedTuple

import numpy as np
from measure import geometric_mean, timed
from tasks import pipeline_scores
from threadpoolctl import threadpool_limits

from bir_bench.experiments.scores import Scores
from recalibrators import BrenierCalibrator
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.simplex import one_hot

SEEDS = range(5)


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


def summary(outcomes: list[Outcome]) -> list[float]:
    """Geometric means over the tasks: SLSQP's seconds, the descent's, and the ratio of J."""
    return [geometric_mean(column) for column in list(zip(*outcomes, strict=True))[1:4]]


if __name__ == "__main__":
    with threadpool_limits(1):
        for k in map(int, sys.argv[1:] or [15]):
            slow, fast, ratio = summary(against_slsqp(k))
            print(f"k={k}: {slow / fast:.0f} times faster, J × {ratio:.4f}")
