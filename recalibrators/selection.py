"""Cross-validation inside the calibration rows."""

from collections.abc import Callable, Iterator

import numpy as np

from recalibrators.compute import Array
from recalibrators.metrics import LOG_LOSS_CLIP

#: The paper's grid of penalties, strongest first.
STRENGTHS = (1e2, 1.0, 1e-2, 1e-4)
#: The strength is chosen on at most about this many rows, which is plenty to tell the grid's values apart.
SELECTION_ROWS = 50_000


def stratified_folds(
    labels: Array, n_folds: int, rng: np.random.Generator | None = None, groups: Array | None = None
) -> list[Array]:
    """A mask of the held-out rows for each fold. Unlike scikit-learn's, it takes classes of any size.

    A group goes whole to the fold of its first row. Few rows or groups give fewer folds.
    """
    if groups is not None:
        _, first, group = np.unique(groups, return_index=True, return_inverse=True)
        leaders = np.sort(first)
        leader_of_row = np.searchsorted(leaders, first)[group]
        return [held_out[leader_of_row] for held_out in stratified_folds(labels[leaders], n_folds, rng)]
    order = np.arange(len(labels)) if rng is None else rng.permutation(len(labels))
    fold = np.empty(len(labels), dtype=np.intp)
    fold[order[np.argsort(labels[order], kind="stable")]] = np.arange(len(labels)) % n_folds
    return [fold == index for index in range(min(n_folds, len(labels)))]


def choose_strength(
    path: Callable[[Array, Array], Iterator[Array]],
    labels: Array,
    weights: Array,
    groups: Array | None = None,
) -> float:
    """The strength with the lowest 3-fold log loss; ties go to the stronger.

    `path(train, test)` yields the probabilities of the rows `test` under each of `STRENGTHS` in turn.
    """
    rows = np.arange(0, len(labels), max(1, len(labels) // SELECTION_ROWS))
    folds = stratified_folds(labels[rows], 3, groups=None if groups is None else groups[rows])
    if len(folds) < 3:
        return STRENGTHS[0]
    losses = np.zeros(len(STRENGTHS))
    for held_out in folds:
        test = rows[held_out]
        for index, probabilities in enumerate(path(rows[~held_out], test)):
            hits = probabilities[np.arange(len(test)), labels[test]]
            losses[index] -= weights[test] @ np.log(np.maximum(hits, LOG_LOSS_CLIP))
    return STRENGTHS[int(np.round(losses / weights[rows].sum(), 9).argmin())]
