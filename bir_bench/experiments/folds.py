"""Which rows of a data set train and which test, and the folds of those that train.

Every split is stratified by class, and keeps each group on one side.
"""

import math

import numpy as np
from sklearn.model_selection import StratifiedKFold, train_test_split

from bir_bench.data.dataset import Dataset
from bir_bench.experiments.recipes import TEST_SIZE, Pipeline
from bir_bench.messages import InputError


def split(dataset: Dataset, seed: int, test_size: float = TEST_SIZE) -> list[np.ndarray]:
    """The training and test rows. With groups, `test_size` is a share of those."""
    rows = np.arange(len(dataset.labels))
    if dataset.groups is None:
        return train_test_split(rows, test_size=test_size, stratify=dataset.labels, random_state=seed)
    rng = np.random.default_rng(seed)
    order = _groups_by_class(dataset.groups, dataset.labels, rng)
    # Systematic sampling: even steps through that order take each class's share, to within one group.
    n_test = _n_test_groups(len(order), test_size)
    places = (np.arange(n_test) * len(order) + rng.integers(len(order))) // n_test
    is_test = np.isin(dataset.groups, order[places])
    return [rng.permutation(rows[~is_test]), rows[is_test]]


def folds(dataset: Dataset, train: np.ndarray, pipeline: Pipeline, seed: int) -> list[tuple[np.ndarray, ...]]:
    """For each fold, the places in `train` of the rows that train the base model, and of those held out."""
    labels, shuffle = dataset.labels[train], pipeline.shuffle_folds
    if dataset.groups is None:
        splitter = StratifiedKFold(pipeline.folds, shuffle=shuffle, random_state=seed if shuffle else None)
        return list(splitter.split(train, labels))
    groups = np.unique(dataset.groups[train], return_inverse=True)[1]
    order = _groups_by_class(groups, labels, np.random.default_rng(seed) if shuffle else None)
    fold_of_row = np.argsort(order)[groups] % pipeline.folds
    held_out = (fold_of_row == fold for fold in range(pipeline.folds))
    return [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held_out]


def _groups_by_class(groups: np.ndarray, labels: np.ndarray, rng: np.random.Generator | None) -> np.ndarray:
    """The groups, sorted by the rarest class that each has, and shuffled within those.

    scikit-learn's StratifiedGroupKFold takes no share, and parts unequal groups alike under every seed.
    """
    rarity = np.argsort(np.argsort(np.bincount(labels), kind="stable"))
    rarest = np.full(groups.max() + 1, len(rarity))
    np.minimum.at(rarest, groups, rarity[labels])
    order = np.arange(len(rarest)) if rng is None else rng.permutation(len(rarest))
    return order[np.argsort(rarest[order], kind="stable")]


def _n_test_groups(n_groups: int, test_size: float) -> int:
    return max(1, round(test_size * n_groups))


def check_split(dataset: Dataset, pipeline: Pipeline, has_folds: bool) -> None:
    """Refuse a test size or a number of folds for which the data set is too small."""
    size, n_classes = pipeline.test_size, len(dataset.classes)
    in_training = np.floor(np.round((1 - size) * dataset.class_sizes, 9)).astype(int)
    unit = "rows" if dataset.groups is None else "groups"
    if in_training.min() < 2:
        raise InputError(
            f"{dataset.name}: --test-size {size:g} leaves fewer than 2 {unit} of the class "
            f"{dataset.classes[in_training.argmin()]!r} to train on; lower it"
        )
    if dataset.groups is None and (n_test := math.ceil(size * len(dataset.labels))) < n_classes:
        raise InputError(
            f"{dataset.name}: --test-size {size:g} leaves {n_test} rows to test {n_classes} classes; raise it"
        )
    most_folds = in_training.max()
    if dataset.groups is not None:
        n_groups = dataset.groups.max() + 1
        most_folds = n_groups - _n_test_groups(n_groups, size)
    if has_folds and pipeline.folds > most_folds:
        raise InputError(
            f"{dataset.name} has {unit} for at most {most_folds} folds; lower --folds or --test-size"
        )
