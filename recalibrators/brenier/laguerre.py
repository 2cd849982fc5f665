"""Prediction: the Laguerre map, and the semi-discrete way to its potential."""

import numpy as np

from recalibrators.brenier.sample import Sample
from recalibrators.compute import Array, row_blocks
from recalibrators.graphs.tensor import DOUBLE, Tensor
from recalibrators.simplex import centre_on_max

#: Cells within this of the best, on centred and scaled scores, count as tied.
TIE = 1e-10


def laguerre_map(points: Array, support: Array, offset: Array) -> Array:
    """The u_j with the largest z·u_j + h_j. Tied cells give their mean, which is still a subgradient."""
    values = np.empty(points.shape)
    for rows in row_blocks(len(points), len(support), least_rows=16):
        worth = points[rows] @ support.T + offset
        is_tied = centre_on_max(worth) >= -TIE
        values[rows] = support[worth.argmax(axis=1)]
        if np.count_nonzero(is_tied) > len(worth):
            values[rows] = is_tied @ support / is_tied.sum(axis=1, keepdims=True)
    return values


def laguerre_graph(points: Tensor, support: Array, offset: Array) -> Tensor:
    """`laguerre_map` as a graph."""
    worth = points @ support.T + offset
    tied = (worth >= worth.row_max() - TIE).cast(DOUBLE)
    return tied @ support / tied.row_sum()


def semi_discrete_offset(sample: Sample, support: Array, offset: Array, rng: np.random.Generator) -> Array:
    """Averaged SGD on the dual for a Gaussian kernel density estimate of the points, from `offset`."""
    from ot.semidiscrete import solve_semidiscrete  # takes a second to import

    n, d = sample.points.shape
    bandwidth = n ** (-1 / (d + 4)) / np.sqrt(d)  # Scott's rule; the points' total variance is 1
    cumulative = np.cumsum(sample.weights) / sample.weights.sum()

    def draw(size: int) -> Array:
        rows = np.minimum(np.searchsorted(cumulative, rng.random(size)), n - 1)
        return sample.points[rows] + bandwidth * rng.standard_normal((size, d))

    # With the cost −z·u, POT's potential is the offset itself.
    return solve_semidiscrete(
        support,
        draw,
        metric=lambda points, atoms: -points @ atoms.T,
        init_potential=offset,
        max_iter=4000,
        batch_size=128,
        lr0=np.sqrt(len(support)) / 2,
        decreasing_reg=False,
    )
