"""Units of work: one method in one trial, giving the six metrics."""

from typing import Any

import numpy as np

from bir_bench.data.dataset import Dataset
from bir_bench.experiments.recipes import Pipeline, Recipe
from bir_bench.experiments.scores import Scores, features, split
from recalibrators.fitting import (
    fit_calibrator,
    mean_probabilities,
    model_scores,
    readable,
    require_probabilities,
)
from recalibrators.metrics import evaluate


def fitted_members(scores: Scores, method: Recipe, seed: int) -> list[Any]:
    """One fitted calibrator for each base model."""
    calibrator = method.build(random_state=seed, input_kind=scores.kind)
    inputs = readable(scores.calibration, scores.kind, method.accepts)

    def fitted(own: np.ndarray) -> Any:
        weights, groups = (None if part is None else part[own] for part in (scores.weights, scores.groups))
        return fit_calibrator(calibrator, inputs[own], scores.labels[own], weights, groups)

    return [fitted(scores.member == member) for member in range(len(scores.test))]


def calibrated(scores: Scores, method: Recipe, seed: int) -> np.ndarray:
    """The calibrated probabilities of the test rows."""
    tests = (readable(test, scores.kind, method.accepts) for test in scores.test)
    return mean_probabilities(zip(fitted_members(scores, method, seed), tests, strict=True))


def calibration_unit(scores: Scores, method: Recipe, seed: int, bins: str, platt: bool) -> dict[str, float]:
    """Calibrate and score. With `platt`, all but the accuracy comes from libsvm's probabilities, if any."""
    d = scores.test.shape[2]
    values = _metrics(scores.test_labels, calibrated(scores, method, seed), d, bins, scores.test_weights)
    if not platt:
        return values
    errors = _metrics(scores.test_labels, scores.platt, d, bins) if scores.platt.size else {}
    return errors | {"accuracy": values["accuracy"]}


def single_index_unit(dataset: Dataset, method: Recipe, pipeline: Pipeline, seed: int) -> dict[str, float]:
    """Fit a classifier on the training rows, and score it on the test rows."""
    train, test = split(dataset, seed)
    X, d, model = features(dataset, train, pipeline), len(dataset.classes), method.build(random_state=seed)
    model.fit(X[train], dataset.labels[train])
    return _metrics(dataset.labels[test], model_scores(model, X[test], d), d, pipeline.bins)


def _metrics(
    labels: np.ndarray, probabilities: np.ndarray, d: int, bins: str, weights: np.ndarray | None = None
) -> dict[str, float]:
    checked = require_probabilities(probabilities)
    return evaluate(labels, checked, classes=np.arange(d), sample_weight=weights, bins=bins)
