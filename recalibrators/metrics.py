"""Calibration errors and proper scores.

For a group B of rows, gap(B) = |B|/n · |mean prediction − mean label|.

Every metric takes the same arguments, reads them as `Calibrator.fit` does, and works in blocks of rows.

Parameters
----------
y : n true labels
p : n × d scores, or n scores of the positive class of two
classes : d labels
    The class of each column, where neither headers nor the labels' order tell.
sample_weight : n weights
    A weight counts as that many repeats of its row.
input_kind : "probabilities" or "logits"
n_bins, bins : int, and "equal", "quantile" or "paper"
    For the three binned errors: how many intervals, and whether of equal width or of equal mass.

>>> round(confidence_ce([0, 1], [[0.92, 0.08], [1, 0]], n_bins=10), 6)
0.46
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.bins import N_INTERVALS, Bins, intervals, joint_cells
from recalibrators.checks.rows import Rows, already_checked
from recalibrators.compute import Array

#: Where one interval ends and the next begins, by default.
EDGES = {kind: Bins(kind).starts((), np.empty(0)) for kind in ("equal", "paper")}
LOG_LOSS_CLIP = 1e-15


def l1_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> float:
    """The sum of gaps over classes and over groups of rows that share an interval in every coordinate.

    The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    starts, parts = _starts(rows, Bins(bins, n_bins)), []
    for labels, q, weights in rows.blocks():
        parts.append(_sum_by_cell(intervals(q, starts), residuals(labels, q, weights), n_bins))
        # Merging whenever the parts have doubled keeps memory near the number of occupied cells.
        if sum(len(cells) for cells, _ in parts) > 2 * len(parts[0][0]):
            parts = [_merge(parts, n_bins)]
    return float(np.abs(_merge(parts, n_bins)[1]).sum() / rows.weights.sum())


def classwise_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> float:
    """The mean over classes of the sum of gaps, grouping rows by that class's interval.

    The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    starts, d = _starts(rows, Bins(bins, n_bins)), len(rows.classes)
    sums = np.zeros(n_bins * d)
    for labels, q, weights in rows.blocks():
        groups = intervals(q, starts) + n_bins * np.arange(d)
        sums += np.bincount(groups.ravel(), residuals(labels, q, weights).ravel(), n_bins * d)
    return float(np.abs(sums).sum() / rows.weights.sum() / d)


def confidence_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> float:
    """The sum of gaps between the largest probability and its hit rate: the usual ECE.

    Intervals are closed on the right. The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    confidence, hits = np.hstack([top_class(labels, q) for labels, q, _ in rows.blocks()])
    groups = Bins(bins, n_bins).right_closed(confidence, rows.weights)
    sums = np.bincount(groups, rows.weights * (confidence - hits))[:n_bins]
    return float(np.abs(sums).sum() / rows.weights.sum())


def accuracy(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """How often the first most probable class is right. The arguments are in `recalibrators.metrics`."""
    return _mean(
        "accuracy", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


def brier(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """The mean of ‖p − one-hot label‖², summed over classes. The arguments are in `recalibrators.metrics`."""
    return _mean(
        "brier", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


def log_loss(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """The mean of −ln p(true class), with p at least 1e-15. The arguments are in `recalibrators.metrics`."""
    return _mean(
        "log_loss", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


METRICS: dict[str, Callable[..., float]] = {
    "l1_ce": l1_ce,
    "classwise_ce": classwise_ce,
    "confidence_ce": confidence_ce,
    "accuracy": accuracy,
    "brier": brier,
    "log_loss": log_loss,
}


def evaluate(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> dict[str, float]:
    """All six metrics by name. The arguments are in `recalibrators.metrics`."""
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    shared = {
        "classes": np.arange(len(rows.classes)),
        "sample_weight": rows.weights,
        "input_kind": input_kind,
    }
    binned = shared | {"n_bins": n_bins, "bins": bins}
    with already_checked():
        return {
            name: metric(rows.labels, rows.table, **(shared if name in ROW_SCORES else binned))
            for name, metric in METRICS.items()
        }


def residuals(labels: Array, probabilities: Array, weights: Array | None = None) -> Array:
    """p − one-hot label for each row, times its weight."""
    found = probabilities.copy()
    found[np.arange(len(labels)), labels] -= 1
    return found if weights is None or (weights == 1).all() else found * weights[:, None]


def top_class(labels: Array, probabilities: Array) -> Array:
    """Two rows: each row's largest probability, and whether the first class that has it is the true one."""
    best = probabilities.argmax(axis=1)
    return np.array([probabilities[np.arange(len(best)), best], best == labels])


def _squared_errors(labels: Array, probabilities: Array) -> Array:
    errors = residuals(labels, probabilities)
    return np.einsum("ij,ij->i", errors, errors)


#: The metrics that are means over rows, as functions from labels and probabilities to each row's value.
ROW_SCORES: dict[str, Callable[[Array, Array], Array]] = {
    "accuracy": lambda labels, p: (p.argmax(axis=1) == labels).astype(float),
    "brier": _squared_errors,
    "log_loss": lambda labels, p: -np.log(np.maximum(p[np.arange(len(p)), labels], LOG_LOSS_CLIP)),
}


def _mean(name: str, rows: Rows) -> float:
    total = sum(weights @ ROW_SCORES[name](labels, q) for labels, q, weights in rows.blocks())
    return float(total / rows.weights.sum())


def _starts(rows: Rows, bins: Bins) -> Array:
    return bins.starts((q for _, q, _ in rows.blocks()), rows.weights)


def _sum_by_cell(table: Array, values: Array, n_bins: int) -> tuple[Array, Array]:
    """The distinct rows of a table of intervals, and the sum of `values` in each."""
    cell = joint_cells(table, n_bins)
    member = np.empty(cell.max() + 1, dtype=np.intp)
    member[cell] = np.arange(len(cell))
    return table[member], np.column_stack([np.bincount(cell, column) for column in values.T])


def _merge(parts: list[tuple[Array, Array]], n_bins: int) -> tuple[Array, Array]:
    tables, values = zip(*parts, strict=True)
    return parts[0] if len(parts) == 1 else _sum_by_cell(np.vstack(tables), np.vstack(values), n_bins)
