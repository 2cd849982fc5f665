"""From a data set to a base model's scores: the preprocessing, and the training on each fold."""

import io
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.impute import SimpleImputer
from sklearn.preprocessing import StandardScaler
from sklearn.utils import gen_batches

from bir_bench.data.dataset import Dataset
from bir_bench.experiments.folds import folds, split
from bir_bench.experiments.guard import guard_for
from bir_bench.experiments.recipes import Pipeline, Recipe
from recalibrators.fitting import model_scores, score_kind

#: So many rows are handled at a time, which spares copies of a large table. The second decides the last bit
#: of the scaler's sums.
ENCODED_ROWS, SCALED_ROWS = 2000, 50_000


@dataclass(frozen=True)
class Scores:
    """What all methods of a trial share.

    Calibrator m is fitted on the `calibration` rows whose `member` is m, and applied to `test[m]`.
    `platt` holds libsvm's own test probabilities where the protocol asks for them, and is else empty.
    The calibration rows may have `groups`. Stored predictions may also have `weights` and `test_weights`,
    and have the names of their `classes`. `warnings` has the texts of those that a plug-in model gave.
    """

    kind: str
    calibration: np.ndarray
    labels: np.ndarray
    member: np.ndarray
    test: np.ndarray
    test_labels: np.ndarray
    platt: np.ndarray
    weights: np.ndarray | None = None
    test_weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    classes: np.ndarray | None = None
    warnings: np.ndarray | None = None

    def to_bytes(self) -> bytes:
        """For the cache."""
        present = {name: value for name, value in vars(self).items() if value is not None}
        np.savez(stream := io.BytesIO(), **present)
        return stream.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Scores":
        """From the cache."""
        arrays = dict(np.load(io.BytesIO(content), allow_pickle=False))
        return cls(str(arrays.pop("kind")), **arrays)


def features(dataset: Dataset, train: np.ndarray, pipeline: Pipeline) -> np.ndarray:
    """All rows, preprocessed as learnt from `train`: numeric columns, one-hot columns, then standardised.

    The order of the columns changes the MLP's result. Levels are sorted, with "missing" last and the first
    dropped; a level that was not seen encodes like the first.
    """
    seen = slice(None) if pipeline.encode_all_rows else train
    numeric, nominal = dataset.numeric, dataset.nominal
    means = _means(numeric, seen)
    levels = [_levels(codes[seen])[1:] for codes in nominal.T]
    # For each one-hot column, the nominal column that it comes from and the level that it marks.
    origin = np.repeat(np.arange(len(levels)), [len(each) for each in levels])
    marked = np.concatenate([np.empty(0, int), *levels])
    encoded = np.empty((len(numeric), len(means) + len(marked)))
    for rows in gen_batches(len(encoded), ENCODED_ROWS):
        encoded[rows, : len(means)] = np.where(np.isnan(numeric[rows]), means, numeric[rows])
        encoded[rows, len(means) :] = nominal[rows][:, origin] == marked
    scaler = StandardScaler()
    for rows in gen_batches(len(train), SCALED_ROWS):
        scaler.partial_fit(encoded[train[rows]])
    encoded -= scaler.mean_
    encoded /= scaler.scale_
    return encoded


def _means(numeric: np.ndarray, seen: np.ndarray | slice) -> np.ndarray:
    """What stands in for a missing number: its column's mean, or 0 if all are missing."""
    if not np.isnan(numeric).any():
        return np.zeros(numeric.shape[1])
    return SimpleImputer(keep_empty_features=True, copy=False).fit(numeric[seen]).statistics_


def _levels(codes: np.ndarray) -> np.ndarray:
    """Those that occur, in order, with "missing" last."""
    levels = np.flatnonzero(np.bincount(codes + 1)) - 1
    return np.roll(levels, -1) if levels[0] < 0 else levels


def base_scores(dataset: Dataset, model: Recipe, pipeline: Pipeline, seed: int) -> Scores:
    """Train the base models of one trial, and score the calibration and test rows."""
    with guard_for(model, seed) as warnings:
        scores = _train_and_score(dataset, model, pipeline, seed)
    return replace(scores, warnings=np.array(warnings)) if warnings else scores


def _train_and_score(dataset: Dataset, model: Recipe, pipeline: Pipeline, seed: int) -> Scores:
    train, test = split(dataset, seed, pipeline.test_size)
    labels, d = dataset.labels, len(dataset.classes)
    kind = score_kind(model.build())

    def trained(rows: np.ndarray, estimator: Any) -> tuple[Any, np.ndarray]:
        # The paper's authors fitted the scaler once, on the whole training part.
        X = features(dataset, train if pipeline.encode_all_rows else rows, pipeline)
        estimator.fit(X[rows], labels[rows])
        return estimator, X

    calibration, member, members = np.empty((len(train), d)), np.zeros(len(train), dtype=int), []
    for fold, (rest, held_out) in enumerate(folds(dataset, train, pipeline, seed)):
        estimator, X = trained(train[rest], model.build(random_state=seed))
        calibration[held_out] = model_scores(estimator, X[train[held_out]], d, kind)
        if pipeline.ensemble:
            member[held_out] = fold
            members.append((estimator, X[test]))
    if not pipeline.ensemble:
        estimator, X = trained(train, model.build(random_state=seed))
        members.append((estimator, X[test]))
    platt = np.empty(0)
    if pipeline.platt_svm and model.name == "svm" and "probability" in model.accepts:
        estimator, X = trained(train, model.build(random_state=seed, probability=True))
        platt = model_scores(estimator, X[test], d)
    scores = np.array([model_scores(estimator, X, d, kind) for estimator, X in members])
    groups = None if dataset.groups is None else dataset.groups[train]
    return Scores(kind, calibration, labels[train], member, scores, labels[test], platt, groups=groups)
