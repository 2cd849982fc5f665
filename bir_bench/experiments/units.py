"""Units of work: one method in one trial, giving each metric's value or `Problem`."""

import math
import time
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from sklearn.base import BaseEstimator

from bir_bench.data.dataset import Dataset
from bir_bench.experiments.folds import split
from bir_bench.experiments.guard import guard_for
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

#: An outcome's keys beside its metrics: its reliability diagram, its tuned options, and its warnings.
RELIABILITY, TUNED, WARNINGS = "(reliability)", "(tuned)", "(warnings)"
#: The warnings are kept under what gave them: one of these, or a metric's name.
METHOD, MODEL = "(method)", "(model)"
NO_PLATT = "this scikit-learn has no SVC(probability=True), from which the paper took these errors"

#: The work that this process has run once, so that its code is compiled and loaded.
_warm: set[Hashable] = set()


def fitted_members(scores: Scores, method: Recipe, seed: int) -> list[Any]:
    """One fitted calibrator for each base model."""
    calibrator = method.build(random_state=seed, input_kind=scores.kind)
    if scores.test.shape[2] > 2 and _is_for_two_classes(calibrator):
        raise UnsuitableError("it is for two classes")
    inputs = readable(scores.calibration, scores.kind, method.accepts)

    def fitted(own: np.ndarray | slice) -> Any:
        weights, groups = (None if part is None else part[own] for part in (scores.weights, scores.groups))
        return fit_calibrator(calibrator, inputs[own], scores.labels[own], weights, groups)

    if len(scores.test) == 1:
        return [fitted(slice(None))]  # which copies no rows
    return [fitted(scores.member == member) for member in range(len(scores.test))]


def _is_for_two_classes(calibrator: Any) -> bool:
    """As a scikit-learn classifier says it."""
    tags = calibrator.__sklearn_tags__().classifier_tags if isinstance(calibrator, BaseEstimator) else None
    return tags is not None and not tags.multi_class


def calibration_unit(scores: Scores, method: Recipe, seed: int, scoring: Scoring, platt: bool) -> Outcome:
    """Calibrate and score. With `platt`, all but the accuracy comes from libsvm's probabilities, if any."""

    def work() -> tuple[np.ndarray, list[Any]]:
        members = fitted_members(scores, method, seed)
        tests = (readable(test, scores.kind, method.accepts) for test in scores.test)
        return mean_probabilities(zip(members, tests, strict=True)), members

    probabilities, outcome = _run(work, method, seed, scoring, (scores.kind, scores.test.shape[2] == 2))
    if scores.warnings is not None:
        outcome[WARNINGS][MODEL] = scores.warnings.tolist()
    values = _metrics(scores.test_labels, probabilities, scoring, outcome[WARNINGS], scores.test_weights)
    if platt:
        errors = dict.fromkeys(values, Problem("skipped", NO_PLATT))
        if scores.platt.size:
            errors = _metrics(scores.test_labels, scores.platt, scoring, outcome[WARNINGS])
        values = errors | {"accuracy": values["accuracy"]}
    if scoring.has_diagram:
        values[RELIABILITY] = _reliability(scores, probabilities)
    return values | outcome


def single_index_unit(
    dataset: Dataset, method: Recipe, pipeline: Pipeline, seed: int, scoring: Scoring
) -> Outcome:
    """Fit a classifier on the training rows, and score it on the test rows."""
    train, test = split(dataset, seed, pipeline.test_size)
    X, d = features(dataset, train, pipeline), len(dataset.classes)

    def work() -> tuple[np.ndarray, list[Any]]:
        model = method.build(random_state=seed)
        model.fit(X[train], dataset.labels[train])
        return model_scores(model, X[test], d), [model]

    probabilities, outcome = _run(work, method, seed, scoring, d == 2)
    return _metrics(dataset.labels[test], probabilities, scoring, outcome[WARNINGS]) | outcome


def _run(
    work: Callable[[], tuple[np.ndarray, list[Any]]],
    method: Recipe,
    seed: int,
    scoring: Scoring,
    kind: Hashable,
) -> tuple[np.ndarray, Outcome]:
    """The work's probabilities, and all that is not a metric. A first run of its `kind` is not timed."""
    is_cold = scoring.is_timed and (method.name, kind) not in _warm
    for _ in range(1 + is_cold):
        with guard_for(method, seed) as warnings:
            start = time.perf_counter()
            probabilities, members = work()
            seconds = time.perf_counter() - start
    _warm.add((method.name, kind))
    outcome: Outcome = {WARNINGS: {METHOD: warnings}, TUNED: _choices(members)}
    return probabilities, outcome | ({"seconds": seconds} if scoring.is_timed else {})


def _choices(members: list[Any]) -> list[list[Any]]:
    """Of fitted searches, ours or scikit-learn's: each option, its grid, and the value that each chose."""
    chosen = [getattr(member, "best_params_", None) for member in members]
    grid = getattr(members[0], "param_grid", None)
    searches = [each for each in chosen if isinstance(each, Mapping)]
    return [
        [
            str(option),
            [*map(_plain, grid.get(option, ()))] if isinstance(grid, Mapping) else [],
            [_plain(each.get(option)) for each in searches],
        ]
        for option in (searches[0] if searches else ())
    ]


def _plain(value: Any) -> Any:
    """As JSON can hold it."""
    value = value.item() if isinstance(value, np.generic) else value
    is_finite = isinstance(value, float) and math.isfinite(value)
    return value if is_finite or isinstance(value, str | int | None) else repr(value)


def _metrics(
    labels: np.ndarray,
    probabilities: np.ndarray,
    scoring: Scoring,
    warnings: dict[str, list[str]],
    weights: np.ndarray | None = None,
) -> Outcome:
    """Each metric's value. What a metric warns of is added to `warnings`."""
    checked = require_probabilities(probabilities)
    classes = np.arange(checked.shape[1])
    values: Outcome = evaluate(
        labels, checked, classes=classes, sample_weight=weights, bins=scoring.bins, n_bins=scoring.n_bins
    )
    for metric in scoring.more:
        # One seed for all: a metric that draws then gives every method the same draws.
        with guard_for(metric, seed=0) as warnings[metric.name]:
            value = attempt(partial(_value, metric, labels, checked, weights))
        is_missing = isinstance(value, Problem)
        values[metric.name] = replace(value, reason=f"{metric.name}: {value.reason}") if is_missing else value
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
