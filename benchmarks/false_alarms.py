"""How often a study's summary declares a difference, on simulated studies. Rewrites two tables of the docs.

python benchmarks/false_alarms.py [RUNS]
"""

import sys
from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np

from bir_bench.experiments.results import Results, Row
from bir_bench.stats.marks import LEVEL
from bir_bench.stats.standings import rankings
from recalibrators.metrics.table import proper_scores

Draw = Callable[[np.random.Generator, tuple[int, ...]], np.ndarray]
NOISES: dict[str, Draw] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "heavy tails": lambda rng, shape: rng.standard_t(2, shape),
    "unequal": lambda rng, shape: rng.standard_normal(shape) * np.geomspace(0.1, 3, shape[-1]),
    "heavy, unequal": lambda rng, shape: rng.standard_t(3, shape) * np.geomspace(3, 0.1, shape[-1]),
    "skewed": lambda rng, shape: rng.exponential(size=shape),
}
SPREAD, GAINS, RUNS = 0.05, (0.1, 0.25), 400


def simulated(rng: np.random.Generator, datasets: int, methods: int, noise: str, gain: float = 0) -> Results:
    """Three tasks a data set, which share most of their noise. The scores are independent: the worst case.

    The noise is 5% of the loss. The last method's loss is truly lower by the share `gain`.
    """
    draw, names = NOISES[noise], ["none", *(f"m{i}" for i in range(1, methods))]
    shape = (len(proper_scores()), datasets, 3, 2, methods)
    effects = draw(rng, (*shape[:2], 1, 1, methods)) + 0.3 * draw(rng, (*shape[:3], 1, methods))
    losses = np.maximum(1 + SPREAD * (effects + 0.3 * draw(rng, shape)), 0)
    losses *= rng.lognormal(-1, 1, (*shape[:3], 1, 1))
    losses[..., -1] *= 1 - gain
    cells = product(enumerate(proper_scores()), range(datasets), range(3), enumerate(names))
    rows = [
        Row(f"d{data}", f"model{task}", name, score, losses[s, data, task, :, m].tolist())
        for (s, score), data, task, (m, name) in cells
    ]
    settings = {
        "experiment": "calibrate",
        "protocol": "averaged",
        "test": "wilcoxon",
        "trials": 2,
        "models": [f"model{task}" for task in range(3)],
        "methods": names,
        "metrics": list(proper_scores()),
    }
    return Results(settings, {f"d{data}": {"source": "file"} for data in range(datasets)}, {}, rows)


def declares(results: Results) -> bool:
    """Whether any pair is told apart, by either score."""
    return any(found.clear for found in rankings(results))


def finds_the_better(results: Results) -> bool:
    """Whether the last method is declared better than `none`, by either score."""
    return any((results.settings["methods"][-1], "none") in found.clear for found in rankings(results))


def primary_says(results: Results) -> str | None:
    """The better one of the last method and `none`, if their comparison is primary and is clear."""
    pair = {results.settings["methods"][-1], "none"}
    clear = rankings(results.summarised(primary=results.settings["methods"][-1]))[0].clear
    return next((better for better, worse in clear if {better, worse} == pair), None)


def primary_line(rng: np.random.Generator, runs: int, datasets: int) -> list[str]:
    """Among five methods: its false alarms by each kind of noise, and how often it finds a gain of 10%."""
    alarms = [rate(lambda each: bool(primary_says(each)), rng, runs, datasets, 5, noise) for noise in NOISES]
    found = rate(lambda each: primary_says(each) == "m4", rng, runs, datasets, 5, "normal", GAINS[0])
    return [str(datasets), f"{100 * np.mean(alarms):.1f}", f"{100 * max(alarms):.1f}", f"{100 * found:.0f}"]


def rate(judge: Callable[[Results], bool], rng: np.random.Generator, runs: int, *study: Any) -> float:
    """The share of simulated studies of which the judge says yes."""
    return float(np.mean([judge(simulated(rng, *study)) for _ in range(runs)]))


def primary_table(runs: int) -> str:
    """It is printed too."""
    from measure import markdown

    rng = np.random.default_rng(1)
    lines = [primary_line(rng, runs, datasets) for datasets in (2, 3, 5, 10, 25)]
    table = markdown(["Data sets", "False alarms", "By the worst noise", "Found, if 10% better"], lines)
    print(table)
    return table


def main(runs: int) -> None:
    """Print each rate, put their summary into the docs, and fail if false alarms are above 5%."""
    from measure import markdown, publish  # the tests import this file from another folder

    rng, lines, worst = np.random.default_rng(0), [], 0.0
    print("data sets", "methods", *NOISES, "found: 10% better", "found: 25% better", sep=" | ")
    for datasets in (2, 3, 5, 10, 14, 25):
        cells = []
        for methods in (2, 5, 15):
            alarms = [rate(declares, rng, runs, datasets, methods, noise) for noise in NOISES]
            found = [
                rate(finds_the_better, rng, runs // 4, datasets, methods, "normal", gain) for gain in GAINS
            ]
            print(datasets, methods, *(f"{share:.1%}" for share in alarms + found), sep=" | ", flush=True)
            cells.append([f"{100 * np.mean(alarms):.1f}", *(f"{100 * share:.0f}" for share in found)])
            worst = max(worst, float(np.mean(alarms)))
        lines.append([str(datasets), *map(" / ".join, zip(*cells, strict=True))])
    of_primary = primary_table(runs)
    if runs == RUNS:
        publish("primary", of_primary)
        heads = ["Data sets", "False alarms", *(f"Found, if {gain:.0%} better" for gain in GAINS)]
        publish("false alarms", markdown(heads, lines))
    if worst > LEVEL:
        sys.exit(f"False alarms reach {worst:.1%}.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else RUNS)
