"""The studies whose numbers `tables` writes and `check` guards, and the paper's timings."""

import time
from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

from bir_bench.cache import Cache
from bir_bench.data.catalogue import CATALOGUE
from bir_bench.experiments.recipes import Recipe
from bir_bench.experiments.results import Gap, Results, Row
from bir_bench.experiments.runner import Study, trained_scores
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import DATASET_METHODS, Settings, make_settings
from bir_bench.experiments.units import calibrated
from bir_bench.experiments.workers import LocalPool, Pool, Problem
from bir_bench.messages import require_known
from recalibrators.registry import SINGLE_INDEX, lacks_extra

#: The paper's SVM columns of these methods come from the dirichletcal package, given the margins to clip.
PACKAGED = {method: f"dirichletcal-{method}" for method in ("dir", "ms", "ts")}


def reported_settings(
    datasets: Collection[str] = (),
    methods: Collection[str] = (),
    protocol: str | None = None,
    trials: int | None = None,
) -> Iterator[Settings]:
    """Both experiments under `paper` and `averaged`, narrowed to whatever is chosen."""
    for method in methods:
        require_known("method", method, [*DATASET_METHODS, *PACKAGED.values(), *SINGLE_INDEX])
    for experiment, name in product(("calibrate", "sim"), [protocol] if protocol else ["paper", "averaged"]):
        full = make_settings(experiment, protocol=name, trials=trials)
        chosen = [method for method in full.methods if not methods or method in methods]
        if (experiment, name) == ("calibrate", "paper"):
            chosen += [
                theirs
                for ours, theirs in PACKAGED.items()
                if theirs in methods or (ours in chosen and not lacks_extra(theirs))
            ]
        settings = replace(
            full,
            datasets=tuple(dataset for dataset in full.datasets if not datasets or dataset in datasets),
            methods=tuple(chosen),
        )
        if settings.datasets and settings.methods:
            yield settings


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
    """Train the base models on `pool`, then time each method alone, in this process. Nothing is cached."""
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
