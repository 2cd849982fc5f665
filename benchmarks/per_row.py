"""One cell a row (`n_bins=None`), on one thread, after compilation. Rewrites a table of the docs.

python benchmarks/per_row.py
"""

from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context

import numpy as np
import ot
from measure import peak_memory, publish, timed, without_targets
from tasks import cubic, cubic_map, overconfident
from threadpoolctl import threadpool_limits

from recalibrators import BrenierCalibrator, BrenierIsotonicRegression
from recalibrators.brenier.slsqp import pot_objective
from recalibrators.simplex import one_hot

ROWS, MANY_ROWS, CLASSES = 2000, 20_000, 5
Rows = Iterator[tuple[str, str, str, str]]


def against_pot(name: str, model: type, inputs: np.ndarray, y: np.ndarray, target: str) -> Rows:
    """The whole fit against one transport to its support, and its J against POT's and against fewer cells."""
    model(None).fit(inputs[:50], y[:50])
    seconds, fitted = timed(partial(model(None).fit, inputs, y), 3)
    masses, costs = np.full(ROWS, 1 / ROWS), ot.dist(inputs, fitted.support_)
    emd = timed(partial(ot.emd, masses, masses, costs, numItermax=10**9), 3)[0]
    result = f"**{seconds / emd:.1f}×** its time ({seconds:.1f} s)"
    yield f"{name}, {ROWS:,} rows", f"one `ot.emd`, {emd:.2f} s", result, target
    responses = y if y.ndim == 2 else one_hot(y, CLASSES)
    gap = abs(pot_objective(inputs, responses, fitted.support_) - fitted.objective_)
    half, quarter = (model(ROWS // part).fit(inputs, y).objective_ for part in (2, 4))
    fewer = f"half the cells {half:.4f}, a quarter {quarter:.4f}"
    yield "Its J", fewer, f"**{fitted.objective_:.4f}**, within {gap:.0e} of POT's", "no higher"


def _regress_alone(n: int) -> tuple[float, float, float]:
    """Seconds, the peak memory, and the mean squared error against the true map at new points."""
    with threadpool_limits(1):
        BrenierIsotonicRegression().fit(*cubic(50))
        seconds, fitted = timed(partial(BrenierIsotonicRegression().fit, *cubic(n)))
    queries = cubic(50_000, seed=1)[0]
    return seconds, peak_memory(), np.square(fitted.predict(queries) - cubic_map(queries)).sum(axis=1).mean()


def many_rows() -> Rows:
    """Ten times the rows, in a process of its own."""
    with ProcessPoolExecutor(1, mp_context=get_context("spawn")) as pool:
        (small, _, before), (big, peak, after) = pool.map(_regress_alone, (ROWS, MANY_ROWS))
    result = f"**{big / small:.0f}×** the time ({big:.0f} s), process peak {peak:.0f} MiB"
    yield f"Regression, {MANY_ROWS:,} rows", f"{ROWS:,} rows, {small:.1f} s", result, "10 minutes, 2 GiB"
    yield (
        "Its squared error against the true map",
        f"{ROWS:,} rows, {before:.3f}",
        f"**{after:.3f}**",
        "lower",
    )


if __name__ == "__main__":
    table = []
    with threadpool_limits(1):
        for section in (
            against_pot("Regression", BrenierIsotonicRegression, *cubic(ROWS), "15×"),
            against_pot("Calibrator", BrenierCalibrator, *overconfident(ROWS, CLASSES), "8×"),
            many_rows(),
        ):
            for found in section:
                table.append(found)
                print(" | ".join(found), flush=True)
    publish("per-row", without_targets(["Work", "Against", "Result"], table))
