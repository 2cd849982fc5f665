"""How often `rc.evaluate` finds a fault in one range of scores or errs, and whether its advice helps.

Rewrites four tables of the docs. Real scores are read from the folder in BIR_BENCH_DATA. Their
labels are drawn anew, so that the truth is known.
"""

import os
import subprocess
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import simulations as sim
from joblib import Parallel, delayed
from measure import DOCS, EARLIER, markdown, publish, source_of
from scipy.special import expit, logit

import recalibrators as rc

RUNS = 200
#: A fault in real scores counts if it changes so many labels on average. No fault moves odds of 0.
LEAST_CHANGED = 25
#: The runs for each kind of calibrated predictions, by their number of rows.
ALARM_RUNS = {200: 400, 5000: 400, 100_000: 60, 1_000_000: 20}
METHODS = ["auto", "ts", "platt", "beta", "spline", "ir", "bir-link"]
Simulation = Callable[[np.random.Generator], sim.Arguments]


class Fault(NamedTuple):
    """Between two quantiles of so many scores, the true odds are `times` the predicted ones."""

    n: int
    start: float
    end: float
    times: float

    def simulated(self, rng: np.random.Generator) -> sim.Arguments:
        return sim.off_in_a_range(rng, sim.usual_scores(rng, self.n), *self[1:])

    def in_real(self, scores: np.ndarray, rng: np.random.Generator) -> sim.Arguments:
        return sim.off_in_a_range(rng, rng.choice(scores, self.n), *self[1:])

    def changes(self, scores: np.ndarray) -> float:
        return self.n * np.abs(sim.truth_with_fault(scores, *self[1:]) - scores).mean()


FAULTS = {
    "Highest 0.7% of 20,000: odds 4.5 times lower": Fault(20_000, 0.993, 1, 1 / 4.5),
    "Highest 2% of 20,000: 2.5 times lower": Fault(20_000, 0.98, 1, 1 / 2.5),
    "Lowest 2% of 100,000: 4 times higher": Fault(100_000, 0, 0.02, 4),
    "85th to 95th percentile of 20,000: 1.9 times lower": Fault(20_000, 0.85, 0.95, 1 / 1.9),
}


def real_files() -> list[Path]:
    """The sets in field/."""
    return sorted(Path(os.environ.get("BIR_BENCH_DATA", ""), "field").glob("*.npz"))


def real_scores(path: Path) -> np.ndarray:
    """One column for two classes, or else rows that sum to 1."""
    p = np.load(path)["scores"].astype(float)
    return p if p.ndim == 1 else p / p.sum(axis=1, keepdims=True)


def in_runs(work: Callable[[np.random.Generator], Any], runs: int) -> list[Any]:
    """The work's result for each seed, on every core."""

    def run(seed: int) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return work(np.random.default_rng([28, seed]))

    return Parallel(-1)(map(delayed(run), range(runs)))


def share(simulation: Simulation, runs: int = RUNS, verdicts: tuple[str, ...] = ("miscalibrated",)) -> str:
    """How many runs get one of these verdicts."""
    said = in_runs(lambda rng: rc.evaluate(**simulation(rng)).verdict, runs)
    return f"{sum(verdict in verdicts for verdict in said)} of {runs}"


def faults_found(name: str, fault: Fault) -> list[str]:
    """One line of the first table."""
    real = [p for p in map(real_scores, real_files()) if p.ndim == 1 and fault.changes(p) >= LEAST_CHANGED]
    simulations: list[Simulation] = [
        fault.simulated,
        lambda rng: sim.with_negatives_thinned(rng, fault._replace(n=4 * fault.n).simulated(rng)),
        lambda rng: sim.in_copies(fault.simulated(rng)),
        lambda rng: sim.with_negatives_split(rng, fault.simulated(rng)),
    ]
    of_real = (
        f"{share(lambda rng: fault.in_real(real[rng.integers(len(real))], rng))} ({len(real)} sets)"
        if real
        else "–"
    )
    first, *others = map(share, simulations)
    return [name, first, of_real, *others]


def relabelled(rng: np.random.Generator, n: int) -> sim.Arguments:
    """Real scores, with labels that follow them."""
    files = real_files()
    p = rng.choice(real_scores(files[rng.integers(len(files))]), n)
    p = np.column_stack([1 - p, p]) if p.ndim == 1 else p
    return {"y": sim.labels_from(p, rng), "p": p, "classes": range(p.shape[1])}


def slightly_off(rng: np.random.Generator, n: int) -> sim.Arguments:
    """The true odds are 3% above the predicted ones."""
    p = sim.usual_scores(rng, n)
    return {"y": 1 * (rng.random(n) < expit(logit(p) + np.log(1.03))), "p": p}


def false_alarms() -> Iterator[list[str]]:
    """From all tests together, on calibrated predictions."""
    cases: dict[str, Callable[..., sim.Arguments]] = {
        "Two classes": partial(sim.stretched, d=2),
        "Ten classes": partial(sim.stretched, d=10),
        "100 classes": partial(sim.stretched, d=100),
        "Two classes, 10 rows a subject": partial(sim.repeated_subjects, d=2),
        "Ten classes, 10 rows a subject": partial(sim.repeated_subjects, d=10),
        "1% positives": sim.rare_positives,
        "1% positives, negatives thinned and weighted": sim.thinned_negatives,
        "Seven classes, one of them rare": sim.one_rare_class,
        "Three classes, log-normal weights": partial(sim.weighted, d=3),
        "2% positives, 5 rows a subject": sim.rare_subjects,
        "Three classes, 20 groups whose labels differ": partial(sim.sites, d=3),
        "Ten classes, exact zeros": partial(sim.exact_zeros, d=10),
    }
    if real_files():
        cases["Real scores"] = relabelled
    for name, simulation in cases.items():
        alarms = ("miscalibrated", "slightly off")
        most_rows = 5000 if name == "100 classes" else np.inf  # more would take hours
        cells = (
            share(partial(simulation, n=n), runs, alarms) if n <= most_rows else "–"
            for n, runs in ALARM_RUNS.items()
        )
        print(line := [name, *cells], flush=True)
        yield line


def pooled(lines: list[list[str]]) -> Iterator[list[str]]:
    """For each size, the false alarms of all kinds of predictions, and of the kind that has most."""
    names, *columns = zip(*lines, strict=True)
    for size, cells in zip(ALARM_RUNS, columns, strict=True):
        counts = {name: int(cell.split()[0]) for name, cell in zip(names, cells, strict=True) if cell != "–"}
        n_runs = len(counts) * ALARM_RUNS[size]
        worst = f"{max(counts.values())} of {ALARM_RUNS[size]}"
        yield [f"{size:,}", f"{sum(counts.values()) / n_runs:.1%} of {n_runs:,}", worst]


def advice_followed(fault: Fault, rng: np.random.Generator) -> tuple[bool, bool]:
    """Whether `compare` says that its winner mends the fault, and whether that holds on as many new rows."""
    old, new = fault.simulated(rng), fault.simulated(rng)
    comparison = rc.compare(**old, methods=METHODS)
    if not (comparison.ranges and comparison.winner and not comparison.unmended[comparison.winner]):
        return False, False
    fitted = rc.make(comparison.winner).fit(old["p"], old["y"])
    return True, rc.before_after(fitted, new["y"], new["p"]).after.verdict != "miscalibrated"


def slowdown() -> Iterator[list[str]]:
    """On a million rows, in processor time on one thread. The releases take turns, and the least counts."""
    code = (
        "import sys, time, timeit, numpy as np, simulations as sim, recalibrators as rc;"
        "rows = sim.stretched(np.random.default_rng(0), 10**6, int(sys.argv[1]), 1.5);"
        "print(min(timeit.repeat(lambda: rc.evaluate(**rows), timer=time.process_time, repeat=4, number=1)))"
    )

    def seconds(source: Any, d: int) -> float:
        environment = os.environ | {"PYTHONPATH": str(source), "OPENBLAS_NUM_THREADS": "1"}
        return float(
            subprocess.check_output(
                [sys.executable, "-c", code, str(d)], cwd=Path(__file__).parent, env=environment
            )
        )

    with source_of(EARLIER) as old:
        for d in (2, 10):
            before, now = np.min(
                [[seconds(source, d) for source in (old, DOCS.parent)] for _ in range(4)], axis=0
            )
            yield [str(d), f"{now:.1f} s", f"{now / before:.2f}×"]


def show(name: str, heads: list[str], lines: Any, note: str = "") -> None:
    """Print a table, and put it into the docs."""
    text = f"{markdown(heads, lines)}\n\n{note}".strip()
    print(text, end="\n\n", flush=True)
    publish(name, text)


if __name__ == "__main__":
    heads = ["Fault", "Simulated", "Real scores", "Thinned and weighted", "In groups of 3", "One class of 5"]
    show("ranges found", heads, [faults_found(*item) for item in FAULTS.items()])
    lines = []
    for name, fault in FAULTS.items():
        said, held = np.sum(in_runs(partial(advice_followed, fault), 20), axis=0)
        lines.append([name, f"{said} of 20", f"{held} of {said}"])
    show(
        "ranges mended",
        ["Fault", "`compare` names a method that mends it", "It then passes on new rows"],
        lines,
    )
    condemned = share(partial(slightly_off, n=10**6), 40)
    note = f'Odds that are 3% off on a million rows are called "miscalibrated" in {condemned} runs.'
    show(
        "all false alarms",
        ["Rows", "False alarms", "In the worst kind"],
        pooled([*false_alarms()]),
        note,
    )
    print(markdown(["Classes", "`rc.evaluate`", f"Against {EARLIER}"], slowdown()))
