"""Which of the n² pairs of points the convex programme looks at. No n × n table is stored.

A pair (i, j) asks that point j lie above the plane of point i: φ_j − φ_i − u_i·(z_j − z_i) ≥ its *margin*.
"""

import numpy as np
from scipy.spatial.distance import cdist

from recalibrators.compute import Array, row_blocks
from recalibrators.kernels import allocating_kernel

NONE = -1
#: A pair's margin is at most this times its squared distance, so that a gentle paraboloid meets them all.
CURVATURE = 1e-2
ROUNDING = 1e-14


def earlier_neighbours(points: Array, count: int) -> Array:
    """Each point's `count` nearest among the points before it, nearest first, filled up with itself.

    In a random order the first points are far apart, so these pairs join all points, at every scale.
    """
    own = np.arange(len(points))[:, None]
    nearest = np.repeat(own, count, axis=1)
    for block in row_blocks(len(points), len(points)):
        distances = cdist(points[block], points[: block.stop], "sqeuclidean")
        distances[own[block] <= np.arange(block.stop)] = np.inf
        rows = np.arange(len(distances))
        for rank in range(count):
            best = distances.argmin(axis=1)
            nearest[block, rank] = np.where(distances[rows, best] < np.inf, best, own[block, 0])
            distances[rows, best] = np.inf
    return nearest


def neighbour_pairs(neighbours: Array) -> Array:
    """Each point with each of its neighbours, both ways round, as rows (i, j)."""
    own, rank = np.nonzero(neighbours != np.arange(len(neighbours))[:, None])
    pairs = np.column_stack([own, neighbours[own, rank]])
    return np.concatenate([pairs, pairs[:, ::-1]])


def worst_breaches(points: Array, values: Array, heights: Array, margin: float, known: Array) -> Array:
    """For each plane, the pair not yet `known` that falls furthest short of half its margin, if any does.

    One pair a plane is enough, and m pairs of one plane would put m² entries in the Newton system.
    """
    order = np.argsort(known[:, 0])
    starts = np.searchsorted(known[order, 0], np.arange(len(points) + 1))
    deepest = _deepest_points(points.T.copy(), values, heights, margin, starts, known[order, 1])
    planes = np.flatnonzero(deepest != NONE)
    return np.column_stack([planes, deepest[planes]])


@allocating_kernel
def _deepest_points(
    columns: Array, values: Array, heights: Array, margin: float, starts: Array, known: Array
) -> Array:
    """A breach is divided by the pair's distance, which makes it the change that u_i would need."""
    d, n = columns.shape
    deepest, slack = np.full(n, NONE), np.empty(n)
    for i in range(n):
        height, greatest = heights[i] - ROUNDING, 0.0
        for j in range(n):
            slack[j] = heights[j] - height
        for c in range(d):
            origin, slope = columns[c, i], values[i, c]
            for j in range(n):
                slack[j] -= slope * (columns[c, j] - origin)
        for place in range(starts[i], starts[i + 1]):
            slack[known[place]] = np.inf
        for j in range(n):
            if slack[j] < margin and j != i:
                squared = 0.0
                for c in range(d):
                    squared += (columns[c, j] - columns[c, i]) ** 2
                depth = (min(margin, CURVATURE * squared) / 2 - slack[j]) / np.sqrt(squared)
                if depth > greatest:
                    deepest[i], greatest = j, depth
    return deepest
