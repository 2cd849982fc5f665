"""The fast solver: projected descent on the support U for J(U) = ‖Y − nPU‖²/n.

The plan P is locally constant in U, so ∇J = −2Pᵀ(Y − nPU) almost everywhere, and a full step moves each
support point by its cell's mean residual. J jumps where P changes, so only a true decrease is accepted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recalibrators.brenier.sample import Sample
from recalibrators.brenier.transport import Plan, share_among_copies, transport
from recalibrators.compute import Array, kernel
from recalibrators.simplex import project

Constraint = Callable[[Array], Array]

#: Beyond this many points a cell, the descent runs on a subsample and only finishes on all points.
SUBSAMPLE_PER_CELL = 250
FINISHING_SOLVES = 4
#: A step that worked is hardly lengthened: near a minimum, the next long one usually fails.
GROW, SHRINK = 1.3, 0.4


class Fit(NamedTuple):
    """A support, its exactly optimal plan, the fitted values nPU and J."""

    support: Array
    plan: Plan
    fitted: Array
    objective: float


def evaluate(sample: Sample, support: Array, offset: Array | None = None) -> Fit:
    """Solve the transport to `support` and compute J."""
    plan = transport(sample.points, sample.weights, support, offset)
    fitted, error = _barycentric_map(sample.responses, sample.weights, support, *plan[:3])
    return Fit(support, plan, fitted, error + sample.scatter)


@kernel
def _barycentric_map(
    responses: Array, weights: Array, support: Array, rows: Array, cells: Array, mass: Array
) -> tuple[Array, float]:
    """nPU, and its weighted mean squared error."""
    fitted = np.zeros(responses.shape)
    for piece in range(len(rows)):
        i = rows[piece]
        share = mass[piece] / (weights[i] * len(support))
        for c in range(support.shape[1]):
            fitted[i, c] += share * support[cells[piece], c]
    error, total = 0.0, 0.0
    for i in range(len(fitted)):
        total += weights[i]
        for c in range(support.shape[1]):
            error += weights[i] * (responses[i, c] - fitted[i, c]) ** 2
    return fitted, error / total


@kernel
def _cell_means(
    points: Array, responses: Array, fitted: Array, k: int, rows: Array, cells: Array, mass: Array
) -> tuple[Array, Array]:
    """Each cell's mean residual, which is −k/2 times its gradient, and its centroid."""
    residual, centroid = np.zeros((k, points.shape[1])), np.zeros((k, points.shape[1]))
    capacity = mass.sum() / k
    for piece in range(len(rows)):
        i, j, share = rows[piece], cells[piece], mass[piece] / capacity
        for c in range(points.shape[1]):
            residual[j, c] += share * (responses[i, c] - fitted[i, c])
            centroid[j, c] += share * points[i, c]
    return residual, centroid


def steps_from(sample: Sample, fit: Fit, constrain: Constraint) -> Callable[[float], Fit]:
    """The fit that a step of each length along the negative gradient leads to."""
    pieces = share_among_copies(sample.points, fit.support, *fit.plan[:3])
    residual, centroid = _cell_means(sample.points, sample.responses, fit.fitted, len(fit.support), *pieces)

    def step(length: float) -> Fit:
        support = constrain(fit.support + length * residual)
        # Keeping each cell's worth at its own centroid moves the boundaries least.
        return evaluate(sample, support, fit.plan.offset - ((support - fit.support) * centroid).sum(axis=1))

    return step


def descend(sample: Sample, fit: Fit, constrain: Constraint, *, max_solves: int, tol: float) -> Fit:
    """Backtracking descent, until a step promises less than `tol` of J or `max_solves` are used."""
    step, length = steps_from(sample, fit, constrain), 1.0
    for _ in range(max_solves):
        trial = step(length)
        promised = np.square(trial.support - fit.support).sum() / (length * len(fit.support))
        if trial.objective < fit.objective:
            fit, length = trial, min(1.0, GROW * length)
            step = steps_from(sample, fit, constrain)
        else:
            length *= SHRINK
        if promised <= tol * fit.objective:
            break
    return fit


def solve(sample: Sample, start: Array, constrain: Constraint, *, max_solves: int, tol: float) -> Fit:
    """Descend from `start`. The result's plan is exactly optimal for its support, on all points."""
    enough = SUBSAMPLE_PER_CELL * len(start)
    if len(sample.points) <= 2 * enough:
        return descend(sample, evaluate(sample, start), constrain, max_solves=max_solves, tol=tol)
    rough = solve(sample.head(enough), start, constrain, max_solves=max_solves, tol=tol)
    fit = evaluate(sample, rough.support, rough.plan.offset)
    return descend(sample, fit, constrain, max_solves=min(max_solves, FINISHING_SOLVES), tol=tol)


def on_simplex(support: Array) -> Array:
    """Project on the simplex, and round away the noise that would keep equal cells from being equal."""
    return _snap(project(support))


@kernel
def _snap(support: Array) -> Array:
    """Round in place to multiples of 2⁻⁴⁰ that sum to exactly 1."""
    for row in support:
        total, largest = 0.0, 0
        for c in range(len(row)):
            row[c] = np.rint(row[c] * 2.0**40) / 2.0**40
            total += row[c]
            if row[c] > row[largest]:
                largest = c
        row[largest] += 1 - total
    return support
