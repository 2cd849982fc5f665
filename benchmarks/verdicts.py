"""How often `rc.evaluate` finds a fault, and how long it takes. Rewrites a table of the docs.

Real predictions are read from the folder in BIR_BENCH_DATA, if there is one.
"""

import os
import time
import timeit
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import simulations as sim
from measure import publish, without_targets
from threadpoolctl import threadpool_limits

import recalibrators as rc

RUNS, COVERAGE_RUNS = 200, 1000
Simulation = Callable[[np.random.Generator], sim.Arguments]
Line = list[str]


def evaluations(simulation: Simulation, runs: int = RUNS) -> list[rc.Evaluation]:
    """One for each seed."""
    return [rc.evaluate(**simulation(np.random.default_rng(seed))) for seed in range(runs)]


def true_alarms() -> Iterator[Line]:
    """On miscalibrated predictions, with the other verdicts that were given."""
    sharp, odds = partial(sim.stretched, n=2000, d=10, by=1.5), partial(sim.wrong_odds, n=5000)
    cases: dict[str, dict[str, Simulation]] = {
        "at least 95%": {"Logits times 1.5, 2,000 rows": sharp},
        "at least 85%": {
            "Logits times 1.5, 200 rows": partial(sharp, n=200),
            "2% positives, odds 1.5 times too low, 5,000 rows": partial(odds, times=1 / 1.5),
            "2% positives, odds 1.5 times too high, 5,000 rows": partial(odds, times=1.5),
            "2% positives, odds 2 times too low, 2,000 rows": partial(odds, n=2000, times=1 / 2),
            "One rare class of 7, odds 3 times too low, 3,000 rows": partial(
                sim.one_rare_class, n=3000, times=1 / 3
            ),
        },
        "": {
            "2% positives, odds 1.5 times too low, 5,000 subjects of 5 rows": partial(
                sim.rare_subjects, n=25_000, times=1 / 1.5
            ),
            "1% positives, odds 1.5 times too low, thinned to 1,000 weighted rows": partial(
                sim.thinned_negatives, n=1000, shift=-np.log(1.5)
            ),
            "1% positives, odds 2 times too low, 500 rows": partial(
                sim.rare_positives, n=500, shift=-np.log(2)
            ),
            "Logits times 1.5, 2,000 rows, 3 with the truth at 0": lambda rng: sim.with_catastrophes(
                sharp(rng), 3
            ),
            "Logits times 1.05, 20,000 rows": partial(sharp, n=20_000, by=1.05),
            "A curve that winds up to 0.1 from the diagonal, 3,000 rows": partial(sim.bent, n=3000),
        },
    }
    for target, simulations in cases.items():
        for name, simulation in simulations.items():
            said = Counter(found.verdict for found in evaluations(simulation))
            yield [
                name,
                *(str(said[verdict]) for verdict in ("miscalibrated", "slightly off", "too few rows")),
                target,
            ]


def real_predictions() -> Iterator[tuple[str, sim.Arguments]]:
    """news20 and the GPT-2 sets."""
    folder = Path(os.environ.get("BIR_BENCH_DATA", ""))
    for path in folder.glob("predictions/news20.npz"):
        yield path.stem, {"y": np.load(path)["test_labels"], "p": np.load(path)["test_scores"]}
    for path in sorted(folder.glob("published/**/*gpt2*/scores.npy")):
        labels = np.load(path.with_name("targets.npy"))
        yield path.parent.name, {"y": labels, "p": np.load(path), "input_kind": "logits"}


def real_alarms() -> Iterator[Line]:
    """Each is known to be miscalibrated."""
    for name, arguments in real_predictions():
        found = rc.evaluate(**arguments)
        gain = "gain {:.2f} ({:.2f} to {:.2f})".format(*found.gain)
        yield [name, f"{'yes' if found.miscalibrated else 'no'}: {gain}", "yes"]


def coverage() -> Iterator[Line]:
    """Of the intervals at 1,000 rows. The truth is the value on two million rows."""
    for d in (2, 10):
        truth = rc.metrics.evaluate(**sim.stretched(np.random.default_rng(COVERAGE_RUNS), 2_000_000, d, 1.5))
        runs = [
            rc.evaluate(**sim.stretched(np.random.default_rng(seed), 1000, d, 1.5)).metrics
            for seed in range(COVERAGE_RUNS)
        ]
        shares = (
            f"`{name}` {np.mean([run[name].low <= truth[name] <= run[name].high for run in runs]):.1%}"
            for name in ("brier", "log_loss", "accuracy")
        )
        yield [f"{d} classes, 1,000 rows", ", ".join(shares), "92% to 98%"]


def rare_coverage() -> Iterator[Line]:
    """Of the intervals with about 100 positives. The truth is again the value on two million rows."""
    odds = partial(sim.wrong_odds, times=1 / 1.5)
    truth = rc.evaluate(**odds(np.random.default_rng(COVERAGE_RUNS), 2_000_000)).figures()
    runs = [found.figures() for found in evaluations(partial(odds, n=5000), COVERAGE_RUNS)]
    shares = (
        f"`{name}` {np.mean([run[name].low <= truth[name].value <= run[name].high for run in runs]):.1%}"
        for name in ("slope", "intercept", "auc", "average_precision")
    )
    yield ["2% positives, 5,000 rows", ", ".join(shares), ""]


def speed() -> Iterator[Line]:
    """In processor time, the least of three runs."""
    for n, d, target in ((1_000_000, 10, "at most 6×"), (10_000, 1000, "")):
        arguments = sim.stretched(np.random.default_rng(0), n, d, 1.5)
        ours, bare = (
            min(timeit.repeat(partial(function, **arguments), timer=time.process_time, repeat=3, number=1))
            for function in (rc.evaluate, rc.metrics.evaluate)
        )
        name = f"{d:,} classes, {n:,} rows"
        yield [name, f"{ours / bare:.1f}× ({ours:.1f} s)", target]


if __name__ == "__main__":
    tables = {
        "verdicts": ([f"Of {RUNS} runs", "miscalibrated", "slightly off", "too few rows"], [true_alarms]),
        "coverage": (["Predictions", "Intervals that cover the truth"], [coverage, rare_coverage]),
        "verdict speed": (["`rc.evaluate` on", "Against the six metrics alone"], [speed]),
    }
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        print(*map(" | ".join, real_alarms()), sep="\n")
        for name, (heads, parts) in tables.items():
            lines = [line for part in parts for line in part()]
            print(*map(" | ".join, lines), sep="\n", flush=True)
            publish(name, without_targets(heads, lines))
