"""The default solver against the paper's SLSQP recipe, on the paper's 12 tasks, on one thread.

python benchmarks/solver.py [K ...]
"""

import sys
from functools import partial
from typing import NamedTuple

from measure import geometric_mean, timed
from tasks import pipeline_scores
from threadpoolctl import threadpool_limits

from recalibrators import BrenierCalibrator
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.simplex import one_hot


class Outcome(NamedTuple):
    """Geometric means over the tasks, and the largest gap between `objective_` and POT's J."""

    slow_seconds: float
    fast_seconds: float
    objective_ratio: float
    pot_gap: float


def against_slsqp(k: int) -> Outcome:
    """Both solvers with their defaults and seed 0."""
    found = []
    for task, (scores,) in pipeline_scores("paper").items():
        rows = scores.calibration, scores.labels
        fast, slow = (
            BrenierCalibrator(k, solver=name, input_kind=scores.kind) for name in ("descent", "slsqp")
        )
        targets = one_hot(scores.labels, scores.calibration.shape[1])
        gap = abs(pot_objective(scores.calibration, targets, fast.fit(*rows).support_) - fast.objective_)
        seconds = timed(partial(slow.fit, *rows))[0], timed(partial(fast.fit, *rows), 9)[0]
        found.append(Outcome(*seconds, fast.objective_ / slow.objective_, gap))
        print(
            f"k={k} {task:<18} {seconds[0]:6.2f} s / {1e3 * seconds[1]:5.1f} ms, J × {found[-1][2]:.3f}",
            file=sys.stderr,
        )
    columns = list(zip(*found, strict=True))
    return Outcome(*map(geometric_mean, columns[:3]), max(columns[3]))


if __name__ == "__main__":
    with threadpool_limits(1):
        for k in map(int, sys.argv[1:] or [15]):
            slow, fast, ratio, gap = against_slsqp(k)
            print(f"k={k}: {slow / fast:.0f} times faster, J × {ratio:.4f}, within {gap:.0e} of POT's J")
