"""The paper's timing table: seconds to fit and predict. Timings are never cached."""

import time
from functools import partial
from itertools import product
from typing import Any

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.experiments.ingredients import Recipe
from bir_bench.experiments.runner import Study, trained_scores
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import Settings, make_settings
from bir_bench.experiments.units import calibrated
from bir_bench.experiments.workers import LocalPool, Pool, Problem
from bir_bench.results import Gap, Results, Row


def timing_settings(
    datasets: tuple[str, ...] = (), methods: tuple[str, ...] = (), trials: int | None = None
) -> Settings:
    """The paper's set-up, on the MLP's scores."""
    chosen: dict[str, Any] = {
        "datasets": datasets or tuple(CATALOGUE),
        "methods": methods or ("bir15", "bir30", "bir50", "irp"),
    }
    return make_settings("calibrate", protocol="paper", models=("mlp",), trials=trials, **chosen)


def run_timing(study: Study, pool: Pool, cache: Cache) -> Results:
    """Train the base models on `pool`, then time each method alone, in this process, on one thread."""
    settings, results = study.settings, study.empty_results()
    results.settings |= {"experiment": "timing", "metrics": ["seconds"]}
    plan = {
        (dataset.name, model): [study.scores_unit(dataset, model, trial) for trial in range(settings.trials)]
        for dataset, model in product(study.datasets, settings.models)
    }
    trained = trained_scores({unit.key: unit for trials in plan.values() for unit in trials}, pool, cache)
    tasks = {
        (name, model, method): partial(
            _seconds, [trained[unit.key] for unit in trials], study.recipe(name, model, method), settings.seed
        )
        for ((name, model), trials), method in product(plan.items(), settings.methods)
    }
    for task, outcome in LocalPool(1).run("Timing", tasks):
        if isinstance(outcome, Problem):
            results.gaps.append(Gap(*task, outcome.status, outcome.reason))
        else:
            results.rows.append(Row(*task, "seconds", outcome))
    return results


def _seconds(trials: list[Scores | Problem], method: Recipe, seed: int) -> list[float]:
    seconds = []
    # The first trial is run once more beforehand, so that compiling is not timed.
    for trial, scores in [(0, trials[0]), *enumerate(trials)]:
        if isinstance(scores, Problem):
            raise RuntimeError(f"base model: {scores.reason}")
        start = time.perf_counter()
        calibrated(scores, method, seed + trial)
        seconds.append(time.perf_counter() - start)
    return seconds[1:]
