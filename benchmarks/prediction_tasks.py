"""The tasks that `auto` and `bir-smooth` are judged on: the paper's, and other models' predictions."""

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
from tasks import pipeline_scores

from bir_bench.data.catalogue import CATALOGUE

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


def all_splits(first_seed: int, n_splits: int) -> list[Split]:
    """Every task on the split seeds from `first_seed` on."""
    splits = []
    studies = [(tuple(CATALOGUE), "mlp", "mlp"), (tuple(CATALOGUE), "svm", "svm")]
    studies += [
        (("yeast",), FOREST, "forest"),
        (("vehicle",), BOOSTING, "boosting"),
        (("segment",), "nb", "bayes"),
    ]
    for datasets, model, label in studies:
        found = pipeline_scores(
            "pooled", datasets=datasets, models=(model,), seed=first_seed, trials=n_splits
        )
        for task, trials in found.items():
            name = f"{task.partition('/')[0]}/{label}"
            splits += [Split(name, s.kind, s.calibration, s.labels, s.test[0], s.test_labels) for s in trials]
    for seed in range(first_seed, first_seed + n_splits):
        splits += [*_digit_splits(seed), *_stored_splits(seed)]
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


def _stored_splits(seed: int) -> Iterator[Split]:
    """New halves of each `predictions/NAME.npz` in the data folder, if there is one."""
    for path in sorted(Path(os.environ.get("BIR_BENCH_DATA", ""), "predictions").glob("*.npz")):
        with np.load(path) as stored:
            scores, labels = (
                np.concatenate([stored[f"cal_{key}"], stored[f"test_{key}"]]) for key in ("scores", "labels")
            )
        cal, test = train_test_split(np.arange(len(labels)), test_size=0.5, random_state=seed)
        yield Split(path.stem, "probabilities", scores[cal], labels[cal], scores[test], labels[test])
