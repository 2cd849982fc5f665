"""The tasks that `auto` and `bir-smooth` are judged on: published predictions, and models trained here."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import train_test_split
from sklearn.naive_bayes import GaussianNB
from tasks import default_sources, pipeline_scores

from bir_bench.data.catalogue import CATALOGUE
from bir_bench.experiments.runner import Study, prediction_scores
from bir_bench.experiments.settings import make_settings

MOST_CALIBRATION_ROWS, TEST_ROWS = 5000, 10_000
FOREST = "sklearn.ensemble:RandomForestClassifier"
BOOSTING = "sklearn.ensemble:HistGradientBoostingClassifier"


class Split(NamedTuple):
    """Calibration and test rows of one task."""

    task: str
    kind: str
    scores: np.ndarray
    labels: np.ndarray
    test_scores: np.ndarray
    test_labels: np.ndarray


def published_splits(seeds: range, calibration_rows: int | None) -> list[Split]:
    """The splits of `bir-bench calibrate --predictions published`, with at most `TEST_ROWS` to test on."""
    chosen = {"calibration_rows": calibration_rows} if calibration_rows else {}
    settings = make_settings(
        "calibrate", predictions=["published"], seed=seeds[0], trials=len(seeds), **chosen
    )
    study = Study.prepare(settings, default_sources())
    splits = [
        Split(
            f"{name}/{model}",
            s.kind,
            s.calibration,
            s.labels,
            s.test[0, :TEST_ROWS].copy(),
            s.test_labels[:TEST_ROWS],
        )
        for trial in range(len(seeds))
        for name, model, s in prediction_scores(study, trial)
    ]
    return sorted(splits, key=lambda split: split.task)


def field_splits(seeds: range, calibration_rows: int | None) -> list[Split]:
    """Random splits of each `field/NAME.npz` in the data folder. The calibration rows hold every class."""
    splits = []
    for path in sorted(Path(os.environ.get("BIR_BENCH_DATA", ""), "field").glob("*.npz")):
        with np.load(path) as stored:
            scores, labels = stored["scores"].astype(float), stored["labels"].astype(int)
        if scores.ndim == 1:
            scores = np.column_stack([1 - scores, scores])
        size = calibration_rows or min(len(labels) // 2, MOST_CALIBRATION_ROWS)
        for seed in seeds:
            rng = np.random.default_rng(seed)
            order = rng.permutation(len(labels))
            while len(set(labels[order[:size]])) < scores.shape[1]:
                order = rng.permutation(len(labels))
            cal, test = order[:size], order[size : size + TEST_ROWS]
            parts = scores[cal], labels[cal], scores[test], labels[test]
            splits.append(Split(path.stem, "probabilities", *parts))
    return splits


def trained_splits(seeds: range) -> list[Split]:
    """The paper's tasks and others, task by task."""
    splits = []
    studies = [(tuple(CATALOGUE), "mlp", "mlp"), (tuple(CATALOGUE), "svm", "svm")]
    studies += [
        (("yeast",), FOREST, "forest"),
        (("vehicle",), BOOSTING, "boosting"),
        (("segment",), "nb", "bayes"),
    ]
    for datasets, model, label in studies:
        found = pipeline_scores(
            "pooled", datasets=datasets, models=(model,), seed=seeds[0], trials=len(seeds)
        )
        for task, trials in found.items():
            name = f"{task.partition('/')[0]}/{label}"
            splits += [Split(name, s.kind, s.calibration, s.labels, s.test[0], s.test_labels) for s in trials]
    for seed in seeds:
        splits += [*_digit_splits(seed), *stored_splits(seed)]
    return sorted(splits, key=lambda split: split.task)


def _digit_splits(seed: int) -> Iterator[Split]:
    """scikit-learn's digits in thirds, and 100 classes of two-digit numbers made within each third."""
    images, digits = load_digits(return_X_y=True)
    rng = np.random.default_rng(seed)
    thirds = np.array_split(rng.permutation(len(digits)), 3)
    parts = [(images[rows] / 16, digits[rows]) for rows in thirds]
    yield _predicted("digits/forest", RandomForestClassifier(random_state=seed), parts)
    yield _predicted("digits/bayes", GaussianNB(var_smoothing=1e-3), parts)

    def numbers(pixels: np.ndarray, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        left, right = rng.integers(len(labels), size=(2, 5000))
        noise = 0.3 * rng.standard_normal((5000, 128))
        return np.hstack([pixels[left], pixels[right]]) + noise, 10 * labels[left] + labels[right]

    yield _predicted(
        "numbers100/linear", LogisticRegression(C=10, max_iter=200), [numbers(*p) for p in parts]
    )


def _predicted(task: str, model: Any, parts: list[tuple[np.ndarray, np.ndarray]]) -> Split:
    (X, y), (X_cal, y_cal), (X_test, y_test) = parts
    model.fit(X, y)
    return Split(
        task, "probabilities", model.predict_proba(X_cal), y_cal, model.predict_proba(X_test), y_test
    )


def stored_splits(seed: int) -> Iterator[Split]:
    """New halves of each `predictions/NAME.npz` in the data folder, if there is one."""
    for path in sorted(Path(os.environ.get("BIR_BENCH_DATA", ""), "predictions").glob("*.npz")):
        with np.load(path) as stored:
            scores, labels = (
                np.concatenate([stored[f"cal_{key}"], stored[f"test_{key}"]]) for key in ("scores", "labels")
            )
        cal, test = train_test_split(np.arange(len(labels)), test_size=0.5, random_state=seed)
        yield Split(path.stem, "probabilities", scores[cal], labels[cal], scores[test], labels[test])
