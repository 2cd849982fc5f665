"""Calibration errors and proper scores.

Each takes true labels `y` and probabilities `p`, read as by `Calibrator.fit`, and works in blocks of rows.
For a group B of rows, gap(B) = |B|/n · |mean prediction − mean one-hot label|.
"""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.compute import Array, row_blocks
from recalibrators.validation import (
    check_choice,
    class_count,
    clean_scores,
    column_names,
    encode_labels,
    score_table,
)

N_INTERVALS = 15
#: Where one interval ends and the next begins. The paper's tables used 14 intervals and one for exactly 1.
EDGES = {"equal": np.arange(1, N_INTERVALS) / N_INTERVALS, "paper": np.linspace(0, 1, N_INTERVALS)[1:]}
LOG_LOSS_CLIP = 1e-15

Blocks = Iterator[tuple[Array, Array]]


def l1_ce(y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None, bins: str = "equal") -> float:
    """The sum of gaps over classes and over groups of rows that share an interval in every coordinate."""
    n, blocks = _read(y, p, classes)
    parts: list[tuple[Array, Array]] = []
    for labels, q in blocks:
        parts.append(_sum_by_cell(_intervals(q, bins), _residuals(labels, q)))
        # Merging whenever the parts have doubled keeps memory near the number of occupied cells.
        if sum(len(cells) for cells, _ in parts) > 2 * len(parts[0][0]):
            parts = [_merge(parts)]
    return float(np.abs(_merge(parts)[1]).sum() / n)


def classwise_ce(
    y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None, bins: str = "equal"
) -> float:
    """The mean over classes of the sum of gaps, grouping rows by that class's interval."""
    n, blocks = _read(y, p, classes)
    sums = np.zeros(1)
    for labels, q in blocks:
        groups = _intervals(q, bins) + N_INTERVALS * np.arange(q.shape[1])
        sums = sums + np.bincount(groups.ravel(), _residuals(labels, q).ravel(), N_INTERVALS * q.shape[1])
    return float(np.abs(sums).sum() / n / (len(sums) / N_INTERVALS))


def confidence_ce(
    y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None, bins: str = "equal"
) -> float:
    """The sum of gaps between the largest probability and its hit rate, over right-closed intervals."""
    check_choice("bins", bins, EDGES)
    n, blocks = _read(y, p, classes)
    steps, sums = np.arange(N_INTERVALS)[:, None], np.zeros(N_INTERVALS)
    lower = steps / N_INTERVALS
    # The paper's tables fit ends computed as start + 1/15, whose rounding leaves exactly 0.8 in no interval.
    upper = lower + 1 / N_INTERVALS if bins == "paper" else (steps + 1) / N_INTERVALS
    for labels, q in blocks:
        best = q.argmax(axis=1)
        confidence = q[np.arange(len(q)), best]
        sums += ((confidence > lower) & (confidence <= upper)) @ (confidence - (best == labels))
    return float(np.abs(sums).sum() / n)


def accuracy(y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None) -> float:
    """How often the first most probable class is right."""
    n, blocks = _read(y, p, classes)
    return float(sum((q.argmax(axis=1) == labels).sum() for labels, q in blocks) / n)


def brier(y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None) -> float:
    """The mean of ‖p − one-hot label‖², summed over classes."""
    n, blocks = _read(y, p, classes)
    return float(sum(np.square(_residuals(labels, q)).sum() for labels, q in blocks) / n)


def log_loss(y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None) -> float:
    """The mean of −ln p(true class), with p clipped below at 1e-15."""
    n, blocks = _read(y, p, classes)
    hits = (np.maximum(q[np.arange(len(q)), labels], LOG_LOSS_CLIP) for labels, q in blocks)
    return float(sum(-np.log(hit).sum() for hit in hits) / n)


METRICS: dict[str, Callable[..., float]] = {
    "l1_ce": l1_ce,
    "classwise_ce": classwise_ce,
    "confidence_ce": confidence_ce,
    "accuracy": accuracy,
    "brier": brier,
    "log_loss": log_loss,
}


def evaluate(
    y: ArrayLike, p: ArrayLike, *, classes: ArrayLike | None = None, bins: str = "equal"
) -> dict[str, float]:
    """All six metrics by name."""
    return {
        name: metric(y, p, classes=classes, **({"bins": bins} if name.endswith("_ce") else {}))
        for name, metric in METRICS.items()
    }


def _read(y: ArrayLike, p: ArrayLike, classes: ArrayLike | None) -> tuple[int, Blocks]:
    table = score_table(p)
    labels, _ = encode_labels(y, table, classes, column_names(p))
    blocks = row_blocks(len(table), class_count(table))
    return len(table), ((labels[b], clean_scores(table[b], "probabilities", b.start)) for b in blocks)


def _residuals(labels: Array, probabilities: Array) -> Array:
    residuals = probabilities.copy()
    residuals[np.arange(len(labels)), labels] -= 1
    return residuals


def _intervals(probabilities: Array, bins: str) -> Array:
    check_choice("bins", bins, EDGES)
    intervals = np.zeros(probabilities.shape, dtype=np.uint8)
    for edge in EDGES[bins]:
        intervals += probabilities >= edge
    return intervals


def _sum_by_cell(intervals: Array, values: Array) -> tuple[Array, Array]:
    """The occupied cells, and the sum of `values` in each. There are 15^d possible cells."""
    group = np.zeros(len(intervals), dtype=np.int64)
    # Eight intervals of four bits fit in one integer beside the group found so far.
    for start in range(0, intervals.shape[1], 8):
        part = intervals[:, start : start + 8]
        _, group = np.unique((group << 32) + part @ (16 ** np.arange(part.shape[1])), return_inverse=True)
    member = np.empty(group.max() + 1, dtype=np.intp)
    member[group] = np.arange(len(group))
    return intervals[member], np.column_stack([np.bincount(group, column) for column in values.T])


def _merge(parts: list[tuple[Array, Array]]) -> tuple[Array, Array]:
    return parts[0] if len(parts) == 1 else _sum_by_cell(*map(np.vstack, zip(*parts, strict=True)))
