"""Iterative recursive partitioning, IRP (Berta, Bach and Jordan, 2024), as the paper ran it.

A threshold g on a grid of the simplex sends a point p to region argmax(p − g). Cells are split best first,
as long as the fitted values stay ROC-monotone at every threshold used.
"""

from dataclasses import dataclass
from itertools import chain, combinations
from math import comb
from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number
from recalibrators.checks.scores import FLOAT32_ERROR, are_votes
from recalibrators.compute import Array, kernel, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text

SMOOTHING = 0.05
MAX_GRID = 2_000_000
#: Grid points × rows × classes: the work of the first split, about a minute at this limit.
MAX_WORK = 5e10


def simplex_grid(d: int, resolution: int) -> Array:
    """Every c/r with non-negative integers c that sum to r, in lexicographic order."""
    slots = resolution + d - 1
    bars = np.fromiter(chain.from_iterable(combinations(range(slots), d - 1)), np.int32).reshape(-1, d - 1)
    return (np.diff(bars, axis=1, prepend=-1, append=slots) - 1) / resolution


@kernel
def regions(columns: Array, threshold: Array) -> Array:
    """The first argmax of p − g for points given by columns."""
    top, best = columns[0] - threshold[0], np.zeros(columns.shape[1], np.int64)
    for c in range(1, len(threshold)):
        shift = threshold[c]
        for i in range(len(best)):
            lead = columns[c, i] - shift
            best[i] = c if lead > top[i] else best[i]
            top[i] = lead if lead > top[i] else top[i]
    return best


@kernel
def child_values(region: Array, labels: Array, weights: Array, d: int) -> tuple[Array, Array]:
    """Each region's smoothed class frequencies, and its weight."""
    values, sizes = np.zeros((d, d)), np.zeros(d)
    for i in range(len(region)):
        values[region[i], labels[i]] += weights[i]
    for child in range(d):
        for c in range(d):
            sizes[child] += values[child, c]
        for c in range(d):
            values[child, c] = (values[child, c] + SMOOTHING) / (sizes[child] + SMOOTHING * d)
    return values, sizes


@kernel
def _gains(columns: Array, labels: Array, weights: Array, value: Array, thresholds: Array) -> Array:
    """Σ N_k·‖m_k − value‖₁ for each threshold; 0 where all rows fall in one region."""
    gains, d = np.zeros(len(thresholds)), len(value)
    for index in range(len(thresholds)):
        values, sizes = child_values(regions(columns, thresholds[index]), labels, weights, d)
        gain, occupied = 0.0, 0
        for child in range(d):
            distance = 0.0
            for c in range(d):
                distance += abs(values[child, c] - value[c])
            gain, occupied = gain + sizes[child] * distance, occupied + (sizes[child] > 0)
        gains[index] = gain if occupied > 1 else 0.0
    return gains


@kernel
def is_monotone(region: Array, leaf: Array, values: Array) -> bool:
    """Whether A_kl + A_lk ≥ 0 for all k, l, where A_kl is the least v_k − v_l among the rows of region k.

    Row i has the value `values[leaf[i]]`, so each (region, leaf) pair is looked at once.
    """
    d = values.shape[1]
    least, seen = np.full((d, d), np.inf), np.zeros((d, len(values)), np.bool_)
    for i in range(len(region)):
        own = region[i]
        if not seen[own, leaf[i]]:
            seen[own, leaf[i]] = True
            for other in range(d):
                least[own, other] = min(least[own, other], values[leaf[i], own] - values[leaf[i], other])
                if least[own, other] + least[other, own] < 0:
                    return False
    return True


@kernel
def _first_admissible(
    columns: Array,
    labels: Array,
    weights: Array,
    rows: Array,
    leaf: Array,
    values: Array,
    accepted: Array,
    thresholds: Array,
) -> int:
    """The first threshold whose split of `rows` is monotone at itself and at all accepted ones, or −1."""
    d, n_leaves = len(columns), len(values)
    own_columns, own_labels, own_weights = np.ascontiguousarray(columns[:, rows]), labels[rows], weights[rows]
    leaf, values = leaf.copy(), np.concatenate((values, np.zeros((d, d))))
    for index in range(len(thresholds)):
        region = regions(own_columns, thresholds[index])
        children = child_values(region, own_labels, own_weights, d)[0]
        for child in range(d):
            for c in range(d):
                values[n_leaves + child, c] = children[child, c]
        for place in range(len(rows)):
            leaf[rows[place]] = n_leaves + region[place]
        passed = 0
        while passed < len(accepted) and is_monotone(accepted[passed], leaf, values):
            passed += 1
        if passed == len(accepted) and is_monotone(regions(columns, thresholds[index]), leaf, values):
            return index
    return -1


@kernel
def _nearest(points: Array, columns: Array) -> Array:
    """The first nearest grid point to each point, for a grid given by columns."""
    nearest, distance = np.empty(len(points), np.int64), np.empty(columns.shape[1])
    for i in range(len(points)):
        distance[:] = 0
        for c in range(len(columns)):
            coordinate = points[i, c]
            for j in range(len(distance)):
                distance[j] += (coordinate - columns[c, j]) ** 2
        nearest[i] = distance.argmin()
    return nearest


@dataclass(eq=False)
class Cell:
    """A leaf: its rows, grid points and value, and the grid points that would gain, best first."""

    rows: Array
    grid: Array
    value: Array
    candidates: Array
    gains: Array


class Partition:
    """The state of a fit: the leaves, and the rows' regions at each accepted threshold."""

    def __init__(self, points: Array, labels: Array, weights: Array, grid: Array) -> None:
        self.columns, self.labels, self.weights, self.grid = points.T.copy(), labels, weights, grid
        self.accepted = np.empty((0, len(labels)), dtype=np.int64)
        self.frequencies = np.bincount(labels, weights, points.shape[1]) / weights.sum()
        self.cells = [self._cell(np.arange(len(labels)), np.arange(len(grid)), self.frequencies)]

    def _cell(self, rows: Array, grid: Array, value: Array) -> Cell:
        data = (np.ascontiguousarray(self.columns[:, rows]), self.labels[rows], self.weights[rows], value)
        parts = map_blocks(lambda b: _gains(*data, self.grid[grid[b]]), row_blocks(len(grid), 64))
        gains = np.concatenate([[], *parts])
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        return Cell(rows, grid, value, grid[order], gains[order])

    def best_split(self, skip_first_point: bool) -> tuple[Cell, int] | None:
        """The admissible split of largest gain. A split elsewhere can change any verdict, so none is kept."""
        leaf, values = np.empty(len(self.labels), np.int64), np.array([cell.value for cell in self.cells])
        for index, cell in enumerate(self.cells):
            leaf[cell.rows] = index
        best, best_gain = None, 0.0
        for cell in self.cells:
            thresholds = self.grid[cell.candidates[cell.gains > best_gain]]
            data = (self.columns, self.labels, self.weights, cell.rows, leaf, values, self.accepted)
            place = _first_admissible(*data, thresholds)
            if place >= 0 and not (skip_first_point and cell.candidates[place] == 0):
                best, best_gain = (cell, int(cell.candidates[place])), cell.gains[place]
        return best

    def split(self, cell: Cell, point: int) -> None:
        """Replace a cell by those of its children that hold rows. The others' grid points are dropped."""
        region = regions(self.columns, self.grid[point])
        self.accepted = np.vstack([self.accepted, region])
        own, of_grid = region[cell.rows], regions(self.grid[cell.grid].T.copy(), self.grid[point])
        values, sizes = child_values(own, self.labels[cell.rows], self.weights[cell.rows], len(cell.value))
        self.cells.remove(cell)
        for child in np.flatnonzero(sizes):
            self.cells.append(self._cell(cell.rows[own == child], cell.grid[of_grid == child], values[child]))


@with_shared_text
class RecursivePartitioning(Calibrator):
    """Iterative recursive partitioning (``irp``): adaptive bins on the simplex (Berta et al., 2024).

    Bins are split at the points of a grid, as long as the multiclass ROC surface stays monotone. New scores
    get the value of their nearest grid point. The grid grows quickly with the number of classes, and beyond
    2,000,000 points the fit raises an `UnsuitableError`.

    Parameters
    ----------
    resolution : int, default=10
        The grid's steps along each axis. It has C(resolution + d − 1, d − 1) points.
    raw_logits : bool, default=False
        Whether to use logits as they are, as the paper's tables did, in place of their softmax.
    skip_first_point : bool, default=False
        Whether to leave a bin unsplit while its best threshold is grid point 0, as the paper's tables did.
    $input_kind

    Attributes
    ----------
    values_ : ndarray of shape (n_bins, d)
        The output in each bin.
    grid_, leaf_ : ndarray
        The grid points that lie in some bin, and the bin of each.
    n_splits_ : int
        The number of splits that were made.
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.RecursivePartitioning().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"grid_": "g d", "leaf_": "g", "values_": "m d", "n_splits_": ""}

    def __init__(
        self,
        *,
        resolution: int = 10,
        raw_logits: bool = False,
        skip_first_point: bool = False,
        input_kind: str = "probabilities",
    ) -> None:
        self.resolution = resolution
        self.raw_logits = raw_logits
        self.skip_first_point = skip_first_point
        self.input_kind = input_kind

    def check_options(self) -> None:
        check_number("resolution", self.resolution, 1, MAX_GRID, integer=True)
        check_choice("raw_logits", self.raw_logits, (False, True))
        check_choice("skip_first_point", self.skip_first_point, (False, True))

    def _points(self, scores: Array) -> Array:
        return scores if self.raw_logits else self._probabilities(scores)

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        n, d = scores.shape
        size = comb(self.resolution + d - 1, d - 1)
        if size > MAX_GRID or size * d > 20 * MAX_GRID:
            raise UnsuitableError(f"IRP's grid for {d} classes is beyond the limit of {MAX_GRID:,} points")
        if size * n * d > MAX_WORK:
            raise UnsuitableError(
                f"IRP on {n:,} rows and {size:,} grid points is beyond the limit of {MAX_WORK:.0e} "
                "rows × points × classes"
            )
        grid = simplex_grid(d, self.resolution)
        partition = Partition(self._points(scores), labels, weights, grid)
        while split := partition.best_split(self.skip_first_point):
            partition.split(*split)
        leaf = np.full(size, -1)
        for index, cell in enumerate(partition.cells):
            leaf[cell.grid] = index
        self.values_ = np.array([cell.value for cell in partition.cells])
        if (leaf < 0).all():
            leaf[0], self.values_ = 0, partition.frequencies[None]
        self.grid_, self.leaf_, self.n_splits_ = grid[leaf >= 0], leaf[leaf >= 0], len(partition.accepted)
        if are_votes(scores, self.input_kind):
            # No score then lies midway between two points, where rounding would decide.
            self.grid_ = self.grid_ + 100 * FLOAT32_ERROR * np.log(np.arange(d) + np.pi)

    def _check_state(self) -> None:
        if not np.isin(self.leaf_, np.arange(len(self.values_))).all():
            raise ValueError("leaf_ must index the rows of values_")

    def _predict(self, scores: Array) -> Array:
        return self.values_[self.leaf_[_nearest(self._points(scores), self.grid_.T.copy())]]
