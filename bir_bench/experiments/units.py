"""Units of work: one method in one trial, giving each metric's value or `Problem`."""

import math
import time
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np

from bir_bench.data.dataset import Dataset
from bir_bench.experiments.folds import split
from bir_bench.experiments.recipes import Pipeline, Recipe, Scoring
from bir_bench.experiments.scores import Scores, features
from recalibrators.fitting import (
    Problem,
    attempt,
    fit_calibrator,
    mean_probabilities,
    model_scores,
    readable,
    require_probabilities,
)
from recalibrators.metrics import evaluate
from recalibrators.metrics.curves import main_curve
from recalibrators.validation import UnsuitableError

Outcome = dict[str, Any]

#: An outcome's key for the points of its reliability diagram.
RELIABILITY = "reliability"
NO_PLATT = "this scikit-learn has no SVC(probability=True), from which the paper took these errors"

#: The work that this process has run once, so that its code is compiled and loaded.
_warm: set[Hashable] = set()


def fitted_members(scores: Scores, method: Recipe, seed: int) -> list[Any]:
    """One fitted calibrator for each base model."""
    calibrator = method.build(random_state=seed, input_kind=scores.kind)
    inputs = readable(scores.calibration, scores.kind, method.accepts)

    def fitted(own: np.ndarray | slice) -> Any:
        weights, groups = (None if part is None else part[own] for part in (scores.weights, scores.groups))
        return fit_calibrator(calibrator, inputs[own], scores.labels[own], weights, groups)

    if len(scores.test) == 1:
        return [fitted(slice(None))]  # which copies no rows
    return [fitted(scores.member == member) for member in range(len(scores.test))]


def calibrated(scores: Scores, method: Recipe, seed: int) -> np.ndarray:
    """The calibrated probabilities of the test rows."""
    tests = (readable(test, scores.kind, method.accepts) for test in scores.test)
    return mean_probabilities(zip(fitted_members(scores, method, seed), tests, strict=True))


def calibration_unit(scores: Scores, method: Recipe, seed: int, scoring: Scoring, platt: bool) -> Outcome:
    """Calibrate and score. With `platt`, all but the accuracy comes from libsvm's probabilities, if any."""
    work = partial(calibrated, scores, method, seed)
    probabilities, timing = _run(work, scoring, (method.name, scores.kind, scores.test.shape[2] == 2))
    values = _metrics(scores.test_labels, probabilities, scoring, scores.test_weights)
    if platt:
        errors = dict.fromkeys(values, Problem("skipped", NO_PLATT))
        if scores.platt.size:
            errors = _metrics(scores.test_labels, scores.platt, scoring)
        values = errors | {"accuracy": values["accuracy"]}
    if scoring.has_diagram:
        values[RELIABILITY] = _reliability(scores, probabilities)
    return values | timing


def single_index_unit(
    dataset: Dataset, method: Recipe, pipeline: Pipeline, seed: int, scoring: Scoring
) -> Outcome:
    """Fit a classifier on the training rows, and score it on the test rows."""
    train, test = split(dataset, seed, pipeline.test_size)
    X, d = features(dataset, train, pipeline), len(dataset.classes)

    def work() -> np.ndarray:
        model = method.build(random_state=seed)
        model.fit(X[train], dataset.labels[train])
        return model_scores(model, X[test], d)

    probabilities, timing = _run(work, scoring, (method.name, d == 2))
    return _metrics(dataset.labels[test], probabilities, scoring) | timing


def _run(work: Callable[[], np.ndarray], scoring: Scoring, kind: Hashable) -> tuple[np.ndarray, Outcome]:
    """The work's result, and its seconds if wanted. The first of a `kind` is timed on a second run."""
    if not scoring.is_timed:
        return work(), {}
    result, seconds = _timed(work)
    if kind not in _warm:
        _warm.add(kind)
        seconds = _timed(work)[1]
    return result, {"seconds": seconds}


def _timed(work: Callable[[], np.ndarray]) -> tuple[np.ndarray, float]:
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def _metrics(
    labels: np.ndarray, probabilities: np.ndarray, scoring: Scoring, weights: np.ndarray | None = None
) -> Outcome:
    checked = require_probabilities(probabilities)
    classes = np.arange(checked.shape[1])
    values: Outcome = evaluate(
        labels, checked, classes=classes, sample_weight=weights, bins=scoring.bins, n_bins=scoring.n_bins
    )
    for metric in scoring.more:
        value = attempt(partial(_value, metric, labels, checked, weights))
        is_missing = isinstance(value, Problem)
        values[metric.name] = Problem(value.status, f"{metric.name}: {value.reason}") if is_missing else value
    return values


def _value(
    metric: Recipe, labels: np.ndarray, probabilities: np.ndarray, weights: np.ndarray | None
) -> float:
    """A metric gets copies, so that none can change what the next one sees."""
    if weights is not None and "sample_weight" not in metric.accepts:
        raise UnsuitableError("it takes no sample_weight")
    context = {} if weights is None else {"sample_weight": weights.copy()}
    value = float(metric.build(labels.copy(), probabilities.copy(), **context))
    if not math.isfinite(value):
        raise ValueError(f"it gave {value}")
    return value


def _reliability(scores: Scores, probabilities: np.ndarray) -> list[Any]:
    """The steps of the curve that `rc.reliability` would give first, and the name of its class."""
    classes = np.arange(probabilities.shape[1]) if scores.classes is None else scores.classes
    weights = np.ones(len(probabilities)) if scores.test_weights is None else scores.test_weights
    steps, label = main_curve(scores.test_labels, probabilities, classes, weights)
    return [*([float(f"{value:.4g}") for value in series] for series in steps), label]
