"""One cell a row, where the minimum of J is global.

With a cell for each row, the plan can give every row its own cell exactly when the values are cyclically
monotone. So J is least squares over such values, a convex problem, and no transport need be solved. A fit
with fewer cells gives the rows such values too, so its J cannot be lower.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import helmert
from scipy.optimize import isotonic_regression

from recalibrators.brenier.descent import on_simplex
from recalibrators.brenier.interior import monotone_fit
from recalibrators.brenier.laguerre import TIE
from recalibrators.brenier.pairs import earlier_neighbours
from recalibrators.brenier.sample import Sample
from recalibrators.checks.errors import UnsuitableError
from recalibrators.compute import Array, row_blocks

#: Each step checks all pairs, and beyond a plane its factors fill in toward n × n.
MAX_IN_A_PLANE, MAX_IN_SPACE = 50_000, 10_000
#: Each step keeps several d × d tables a point.
MAX_ENTRIES = 5_000_000
#: How far a point is kept inside its cell, so that prediction does not take it for a tie.
MARGIN = 4 * TIE


class Cells(NamedTuple):
    """A cell for each row, in the order of the sample's points, and J."""

    support: Array
    offset: Array
    objective: float


def is_narrow(sample: Sample) -> bool:
    """Whether the columns are few enough for `solve`."""
    n, d = sample.points.shape
    return n * d * d <= MAX_ENTRIES


def solve(sample: Sample, *, simplex: bool, max_steps: int, tol: float) -> Cells:
    """Minimise J, with values on the simplex or anywhere. Each cell has the mass of its row."""
    d = sample.points.shape[1]
    # Values on the simplex are its centre plus a combination of d − 1 axes, within d walls.
    axes = helmert(d).T if simplex else np.eye(d)
    points = sample.points @ axes
    _check_size(*points.shape)
    points, responses, weights = _merge_near(points, sample.responses @ axes, sample.weights)
    if min(len(points), points.shape[1]) == 1:
        values, heights = _on_a_line(points, responses, weights)
    else:
        unit = 1.0 if simplex else np.sqrt(np.square(responses).sum() / len(points)) or 1.0
        walls = axes if simplex else np.empty((0, d))
        values, heights = monotone_fit(
            points, responses / unit, weights, walls, margin=MARGIN / unit, max_steps=max_steps, tol=tol
        )
        values, heights = values * unit, heights * unit
    support = on_simplex(1 / d + values @ axes.T) if simplex else values
    return _best_cells(sample, support, heights - np.einsum("ij,ij->i", support @ axes, points))


def _check_size(n_points: int, dimensions: int) -> None:
    limit = MAX_IN_A_PLANE if dimensions <= 2 else MAX_IN_SPACE
    if n_points > limit:
        raise UnsuitableError(
            f"{n_points:,} distinct rows exceed the limit of {limit:,} for one cell a row: set n_bins"
        )


def _merge_near(points: Array, responses: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Merge points that prediction could not tell apart, such as logits that differ by a constant."""
    own, nearest = np.arange(len(points)), earlier_neighbours(points, 1)[:, 0]
    leader = np.where(np.linalg.norm(points - points[nearest], axis=1) < TIE, nearest, own)
    while (leader != leader[leader]).any():
        leader = leader[leader]
    kept, group = np.unique(leader, return_inverse=True)
    masses, sums = np.bincount(group, weights), np.zeros((len(kept), responses.shape[1]))
    np.add.at(sums, group, weights[:, None] * responses)
    return points[kept], sums / masses[:, None], masses


def _on_a_line(points: Array, responses: Array, weights: Array) -> tuple[Array, Array]:
    """Isotonic regression, and heights that put each boundary midway between two points."""
    order, values, heights = np.argsort(points[:, 0]), responses.copy(), np.zeros(len(points))
    values[order, 0] = slopes = isotonic_regression(responses[order, 0], weights=weights[order]).x
    heights[order[1:]] = np.cumsum(np.diff(points[order, 0]) * (slopes[1:] + slopes[:-1]) / 2)
    return values, heights


def _best_cells(sample: Sample, support: Array, offset: Array) -> Cells:
    """Give each row a copy of the cell where it is worth most, which is nearly always its own.

    The offsets then prove that the plan from each row to its copy is optimal, however early the steps ended.
    """
    blocks = row_blocks(len(sample.points), len(support))
    best = np.concatenate([(sample.points[block] @ support.T + offset).argmax(axis=1) for block in blocks])
    errors = np.square(sample.responses - support[best]).sum(axis=1)
    cells = np.repeat(best, sample.repeats)
    return Cells(
        support[cells], offset[cells], float(np.average(errors, weights=sample.weights)) + sample.scatter
    )
