"""The inputs that the benchmarks share."""

import os
from pathlib import Path

import numpy as np
from scipy.special import softmax

from bir_bench.cache import Cache
from bir_bench.data.sources import Sources
from bir_bench.experiments.runner import Study, trained_scores
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import make_settings
from bir_bench.experiments.workers import Workers


def overconfident(n: int, d: int = 10, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Logits from 2·N(0, 1), labels from their softmax, and softmax(2·logits) as the scores."""
    rng = np.random.default_rng(seed)
    scores, labels = np.empty((n, d)), np.empty(n, dtype=np.intp)
    for start in range(0, n, 10_000):  # in blocks, so that making the data does not set the peak memory
        logits = 2 * rng.standard_normal((min(10_000, n - start), d))
        labels[start : start + 10_000] = (logits + rng.gumbel(size=logits.shape)).argmax(axis=1)
        scores[start : start + 10_000] = softmax(2 * logits, axis=1)
    return scores, labels


def cubic_map(inputs: np.ndarray) -> np.ndarray:
    """The gradient of a convex function, which `cubic` hides in noise."""
    return inputs**3 / 3 + inputs


def cubic(n: int, seed: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """Inputs from N(0, I) in two dimensions, and their `cubic_map` plus 0.5·N(0, I) as the responses."""
    rng = np.random.default_rng(seed)
    inputs = rng.standard_normal((n, 2))
    return inputs, cubic_map(inputs) + 0.5 * rng.standard_normal((n, 2))


def default_sources() -> Sources:
    """Where the command line would look for data."""
    cache_dir, data_dir = (os.environ.get(name) for name in ("BIR_BENCH_CACHE", "BIR_BENCH_DATA"))
    cache = Cache.at(Path(cache_dir) if cache_dir else None)
    return Sources(cache, Path(data_dir) if data_dir else None, os.environ.get("BIR_BENCH_SOURCE", "auto"))


def pipeline_scores(protocol: str, **chosen: object) -> dict[str, list[Scores]]:
    """The base models' scores in each trial, by "dataset/model"."""
    settings, sources = (
        make_settings("calibrate", protocol=protocol, **{"trials": 1} | chosen),
        default_sources(),
    )
    study = Study.prepare(settings, sources)
    plan = {
        f"{dataset.name}/{model}": [study.scores_unit(dataset, model, t) for t in range(settings.trials)]
        for dataset in study.datasets
        for model in settings.models
    }
    with Workers(1).start() as pool:
        trained = trained_scores(
            {unit.key: unit for units in plan.values() for unit in units}, pool, sources.cache
        )
    return {task: [trained[unit.key] for unit in units] for task, units in plan.items()}
