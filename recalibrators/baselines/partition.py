"""Iterative recursive partitioning, IRP (Berta, Bach and Jordan, 2024), as the paper ran it.

A threshold g on a grid of the simplex sends a point p to region argmax(p − g). Cells are split best first,
as long as the fitted values stay ROC-monotone at every threshold used.
"""

from dataclasses import dataclass
from itertools import chain, combinations
from math import comb
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from recalibrators.base import Calibrator
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number
from recalibrators.checks.scores import FLOAT32_ERROR, are_votes
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.kernels import inner_kernel, kernel

SMOOTHING = 0.05
MAX_GRID = 2_000_000
#: Grid points × rows × classes: the work of the first split, about a minute at this limit.
MAX_WORK = 5e10


def simplex_grid(d: int, resolution: int) -> Array:
    """Every c/r with non-negative integers c that sum to r, in lexicographic order."""
    slots = resolution + d - 1
    bars = np.fromiter(chain.from_iterable(combinations(range(slots), d - 1)), np.int32).reshape(-1, d - 1)
    return (np.diff(bars, axis=1, prepend=-1, append=slots) - 1) / resolution


class Regions(NamedTuple):
    """Points given by columns, with room for each one's region at a threshold g, and for its p − g there."""

    columns: Array
    region: Array
    lead: Array

    @classmethod
    def of(cls, columns: Array) -> "Regions":
        """With nothing filled in yet."""
        n = columns.shape[1]
        return cls(np.ascontiguousarray(columns), np.empty(n, np.int64), np.zeros(n))


class Children(NamedTuple):
    """A cell's labels and weights, with room for each region's smoothed class frequencies and its weight."""

    labels: Array
    weights: Array
    values: Array
    sizes: Array


@inner_kernel
def _find_regions(points: Regions, thresholds: Array, index: int) -> None:
    """The first argmax of p − g."""
    columns, region, top = points
    for c in range(len(columns)):
        shift = thresholds[index, c]
        for i in range(len(region)):
            lead, so_far = columns[c, i] - shift, top[i]
            is_ahead = (lead > so_far) | (c == 0)
            region[i], top[i] = c if is_ahead else region[i], lead if is_ahead else so_far


@inner_kernel
def _find_children(region: Array, children: Children) -> None:
    labels, weights, values, sizes = children
    d = len(sizes)
    for child in range(d):
        for c in range(d):
            values[child, c] = 0.0
    for i in range(len(region)):
        values[region[i], labels[i]] += weights[i]
    for child in range(d):
        size = 0.0
        for c in range(d):
            size += values[child, c]
        for c in range(d):
            values[child, c] = (values[child, c] + SMOOTHING) / (size + SMOOTHING * d)
        sizes[child] = size


@kernel
def _find_gains(points: Regions, children: Children, value: Array, thresholds: Array, gains: Array) -> None:
    """Σ N_k·‖m_k − value‖₁ for each threshold; 0 where all rows fall in one region.

    It leaves the regions and children of the last threshold filled in.
    """
    for index in range(len(thresholds)):
        _find_regions(points, thresholds, index)
        _find_children(points.region, children)
        gain, occupied = 0.0, 0
        for child in range(len(value)):
            distance, size = 0.0, children.sizes[child]
            for c in range(len(value)):
                distance += abs(children.values[child, c] - value[c])
            gain, occupied = gain + size * distance, occupied + (size > 0)
        gains[index] = gain if occupied > 1 else 0.0


@inner_kernel
def _is_monotone(region: Array, leaf: Array, values: Array, least: Array, seen: Array) -> bool:
    """Whether A_kl + A_lk ≥ 0 for all k, l, where A_kl is the least v_k − v_l among the rows of region k.

    Row i has the value `values[leaf[i]]`, so each (region, leaf) pair is looked at once. `least` and `seen`
    are room for A and for those pairs, each with a column for every row of `values`.
    """
    for own in range(len(least)):
        for other in range(len(values)):
            least[own, other], seen[own, other] = np.inf, False
    for i in range(len(region)):
        own, row = region[i], leaf[i]
        if not seen[own, row]:
            seen[own, row] = True
            for other in range(len(least)):
                least[own, other] = min(least[own, other], values[row, own] - values[row, other])
                if least[own, other] + least[other, own] < 0:
                    return False
    return True


@kernel
def _first_admissible(
    everyone: Regions,
    own: Regions,
    children: Children,
    rows: Array,
    leaf: Array,
    values: Array,
    accepted: Array,
    thresholds: Array,
    least: Array,
    seen: Array,
) -> int:
    """The first threshold whose split of `rows` is monotone at itself and at all accepted ones, or −1.

    The children's values are the first d rows of `values`.
    """
    for index in range(len(thresholds)):
        _find_regions(own, thresholds, index)
        _find_children(own.region, children)
        for place in range(len(rows)):
            leaf[rows[place]] = own.region[place]
        for test in range(len(accepted) + 1):
            is_last = test == len(accepted)
            if is_last:
                _find_regions(everyone, thresholds, index)
            if not _is_monotone(everyone.region if is_last else accepted[test], leaf, values, least, seen):
                break
            if is_last:
                return index
    return -1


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

    def _parts(self, rows: Array, values: Array) -> tuple[Regions, Children]:
        """What the kernels need to split these rows. The children's values will go to `values`."""
        children = Children(self.labels[rows], self.weights[rows], values, np.empty(len(values)))
        return Regions.of(self.columns[:, rows]), children

    def _try(self, rows: Array, value: Array, grid: Array) -> tuple[Array, Array, Children]:
        """The gain at each of these grid points, and the rows' regions and the children at the last."""
        points, children = self._parts(rows, np.empty((len(value), len(value))))
        gains = np.empty(len(grid))
        _find_gains(points, children, value, self.grid[grid], gains)
        return gains, points.region, children

    def _cell(self, rows: Array, grid: Array, value: Array) -> Cell:
        parts = map_blocks(lambda block: self._try(rows, value, grid[block])[0], row_blocks(len(grid), 64))
        gains = np.concatenate([[], *parts])
        order = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains)]
        return Cell(rows, grid, value, grid[order], gains[order])

    def best_split(self, skip_first_point: bool) -> tuple[Cell, int] | None:
        """The admissible split of largest gain. A split elsewhere can change any verdict, so none is kept."""
        d = len(self.columns)
        values = np.vstack([np.empty((d, d)), *(cell.value for cell in self.cells)])
        leaf = np.empty(len(self.labels), np.int64)
        for index, cell in enumerate(self.cells):
            leaf[cell.rows] = d + index
        everyone = Regions.of(self.columns)
        least, seen = np.empty((d, len(values))), np.empty((d, len(values)), bool)
        best, best_gain = None, 0.0
        for cell in self.cells:
            thresholds = self.grid[cell.candidates[cell.gains > best_gain]]
            if not len(thresholds):
                continue
            split = (*self._parts(cell.rows, values[:d]), cell.rows, leaf.copy(), values)
            place = _first_admissible(everyone, *split, self.accepted, thresholds, least, seen)
            if place >= 0 and not (skip_first_point and cell.candidates[place] == 0):
                best, best_gain = (cell, int(cell.candidates[place])), cell.gains[place]
        return best

    def split(self, cell: Cell, point: int) -> None:
        """Replace a cell by those of its children that hold rows. The others' grid points are dropped."""
        threshold = self.grid[point]
        self.accepted = np.vstack([self.accepted, (self.columns.T - threshold).argmax(axis=1)])
        _, own, children = self._try(cell.rows, cell.value, np.array([point]))
        of_grid = (self.grid[cell.grid] - threshold).argmax(axis=1)
        self.cells.remove(cell)
        for child in np.flatnonzero(children.sizes):
            rows, grid = cell.rows[own == child], cell.grid[of_grid == child]
            self.cells.append(self._cell(rows, grid, children.values[child]))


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
        points = self._points(scores)
        nearest = [
            cdist(points[rows], self.grid_, "sqeuclidean").argmin(axis=1)
            for rows in row_blocks(len(points), len(self.grid_), least_rows=1)
        ]
        return self.values_[self.leaf_[np.concatenate(nearest)]]
