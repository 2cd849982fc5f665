"""Which rows of a data set train and which test, and the folds of those that train.

Every split is stratified by class, and keeps each group on one side.
"""

import math

import numpy as np
from sklearn.model_selection import StratifiedKFold, train_test_split

from bir_bench.data.dataset import MIN_CLASS_ROWS, Dataset
from bir_bench.experiments.recipes import TEST_SIZE, Pipeline
from bir_bench.messages import InputError, notice
from recalibrators.display import counted

#: With fewer groups, the trials have few different test sets.
FEW_GROUPS = 20


def split(dataset: Dataset, seed: int, test_size: float = TEST_SIZE) -> list[np.ndarray]:
    """The training and test rows. With groups, `test_size` is a share of those."""
    rows = np.arange(len(dataset.labels))
    if dataset.groups is None:
        return train_test_split(rows, test_size=test_size, stratify=dataset.labels, random_state=seed)
    rng = np.random.default_rng(seed)
    strata = _strata(dataset.groups, dataset.labels)
    tested = [rng.permutation(stratum)[: _n_tested(stratum, test_size)] for stratum in strata]
    is_test = np.isin(dataset.groups, np.concatenate(tested))
    return [rng.permutation(rows[~is_test]), rows[is_test]]


def folds(dataset: Dataset, train: np.ndarray, pipeline: Pipeline, seed: int) -> list[tuple[np.ndarray, ...]]:
    """For each fold, the places in `train` of the rows that train the base model, and of those held out."""
    labels, shuffle = dataset.labels[train], pipeline.shuffle_folds
    if dataset.groups is None:
        splitter = StratifiedKFold(pipeline.folds, shuffle=shuffle, random_state=seed if shuffle else None)
        return list(splitter.split(train, labels))
    groups = np.unique(dataset.groups[train], return_inverse=True)[1]
    strata, rng = _strata(groups, labels), np.random.default_rng(seed)
    order = np.concatenate([rng.permutation(stratum) if shuffle else stratum for stratum in strata])
    fold_of_row = np.argsort(order)[groups] % pipeline.folds  # the groups are dealt out in that order
    held_out = (fold_of_row == fold for fold in range(pipeline.folds))
    return [(np.flatnonzero(~rows), np.flatnonzero(rows)) for rows in held_out]


def _strata(groups: np.ndarray, labels: np.ndarray) -> list[np.ndarray]:
    """The groups, parted by the rarest class that each has.

    scikit-learn's StratifiedGroupKFold takes no share, and parts unequal groups alike under every seed.
    """
    rarity = np.argsort(np.argsort(np.bincount(labels), kind="stable"))
    rarest = np.full(groups.max() + 1, len(rarity))
    np.minimum.at(rarest, groups, rarity[labels])
    return [np.flatnonzero(rarest == rank) for rank in np.unique(rarest)]


def _n_tested(stratum: np.ndarray, test_size: float) -> int:
    """Its share of the groups. A class is tested in at least one, if it can spare that."""
    return max(round(test_size * len(stratum)), int(len(stratum) >= MIN_CLASS_ROWS))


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
            f"{dataset.name}: --test-size {size:g} leaves {counted(n_test, 'row')} to test "
            f"{n_classes} classes; raise it"
        )
    most_folds = in_training.max()
    if dataset.groups is not None:
        strata = _strata(dataset.groups, dataset.labels)
        most_folds = sum(len(stratum) - _n_tested(stratum, size) for stratum in strata)
        if (n_groups := sum(map(len, strata))) < FEW_GROUPS:
            notice(
                f"Warning: {dataset.name} has only {n_groups} groups, so trials will often test on the same "
                "ones, and agree more than new groups would."
            )
    if has_folds and pipeline.folds > most_folds:
        raise InputError(
            f"{dataset.name} has {unit} for at most {most_folds} folds; lower --folds or --test-size"
        )
