"""Inputs and checks that several test files share."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.special import softmax

from bir_bench.experiments.results import Gap, Results, Row

ROOT = Path(__file__).parents[1]
SAMPLES = ROOT / "tests" / "samples"
SHARED_DATA = ROOT.parent / "shared" / "data"
needs_shared_data = pytest.mark.skipif(
    not SHARED_DATA.is_dir(), reason="OpenML's files and the real predictions are not in ../shared/data"
)


def overconfident(n, d=3, seed=0):
    """Scores that are too sharp by a temperature of exactly 2, and their labels."""
    rng = np.random.default_rng(seed)
    logits = 2 * rng.standard_normal((n, d))
    return softmax(2 * logits, axis=1), (logits + rng.gumbel(size=(n, d))).argmax(axis=1)


def calibrated(n, d=3, seed=0):
    """Probabilities, and labels that follow them."""
    rng = np.random.default_rng(seed)
    logits = 1.5 * rng.standard_normal((n, d))
    return softmax(logits, axis=1), (logits + rng.gumbel(size=(n, d))).argmax(axis=1)


def json_lines(path, frame):
    Path(path).write_text("".join(json.dumps(row) + "\n" for row in frame.to_dict("records")))


def evaluated(cli, line, *more):
    """Each metric's value by `evaluate`, and its notices."""
    result = cli(f"evaluate {line} --format csv", *more)
    return {row["metric"]: float(row["value"]) for row in csv_rows(result.stdout)}, result.stderr


def improvement_by_reassignment(points, values):
    """How much some permutation of the values raises Σ z·u. It is 0 exactly for a cyclically monotone set."""
    worth = points @ values.T
    return worth[linear_sum_assignment(worth, maximize=True)].sum() - worth.trace()


def central_differences(function, point, step=1e-6):
    return np.array([function(point + step * e) - function(point - step * e) for e in np.eye(len(point))]) / (
        2 * step
    )


def csv_rows(text):
    return list(csv.DictReader(io.StringIO(text)))


def study_of(metrics=("brier",), **losses):
    """From each method's losses as (data set, model, trial). NaN is a gap, or if all have it, no task."""
    values = np.array(list(losses.values()), dtype=float)
    settings = {
        "experiment": "calibrate",
        "protocol": "averaged",
        "test": "wilcoxon",
        "methods": list(losses),
    }
    settings |= {"metrics": list(metrics), "trials": values.shape[3]}
    results = Results(settings | {"models": [f"m{model}" for model in range(values.shape[2])]}, {}, {})
    for data, model in np.argwhere(~np.isnan(values).all(axis=(0, 3))):
        task = f"d{data}", f"m{model}"
        results.datasets.setdefault(task[0], {"source": "file", "models": []})["models"].append(task[1])
        for method, trials in zip(losses, values[:, data, model], strict=True):
            if np.isnan(trials).any():
                results.gaps.append(Gap(*task, method, "skipped", "too many classes"))
            else:
                results.rows += [Row(*task, method, metric, trials.tolist()) for metric in metrics]
    return results


def many_tasks(datasets=50, models=10):
    """A study in which each data set lacks one of the models, and `ir` is often skipped."""
    methods = [
        "none",
        "ts",
        "ets",
        "svs",
        "sms",
        "ir",
        "bir-order",
        "a.module:AVeryLongNameForMyOwnCalibrator",
    ]
    losses = np.random.default_rng(0).uniform(0.1, 0.2, (len(methods), datasets, models + 1, 6))
    losses[:, range(datasets), np.arange(datasets) % (models + 1)] = losses[5, ::3] = np.nan
    return study_of(**dict(zip(methods, losses, strict=True)))


def assert_keeps_fields(found, sample):
    """JSON has the sample's format and version, and at every depth its keys, first and in their order."""
    if isinstance(sample, dict):
        assert list(found)[: len(sample)] == list(sample)
        assert all(found[key] == sample[key] for key in ("format", "version") if key in sample)
        for key in sample:
            assert_keeps_fields(found[key], sample[key])
    elif isinstance(sample, list) and sample and found:
        assert_keeps_fields(found[0], sample[0])
