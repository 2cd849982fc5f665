"""The fast solver: projected descent on the support U for J(U) = ‖Y − nPU‖²/n.

The plan P is locally constant in U, so ∇J = −2Pᵀ(Y − nPU) almost everywhere, and a full step moves each
support point by its cell's mean residual. J jumps where P changes, so only a true decrease is accepted.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recalibrators.brenier.sample import Sample
from recalibrators.brenier.transport import Plan, share_among_copies, transport
from recalibrators.compute import Array
from recalibrators.kernels import kernel
from recalibrators.simplex import project

Constraint = Callable[[Array], Array]

#: Beyond this many points a cell, the descent runs on a subsample and only finishes on all points.
SUBSAMPLE_PER_CELL = 250
FINISHING_SOLVES = 4
#: A step that worked is hardly lengthened: near a minimum, the next long one usually fails.
GROW, SHRINK = 1.3, 0.4


class Fit(NamedTuple):
    """A support, its exactly optimal plan, and J."""

    support: Array
    plan: Plan
    objective: float


def evaluate(sample: Sample, support: Array, offset: Array | None = None) -> Fit:
    """Solve the transport to `support` and compute J."""
    plan = transport(sample.points, sample.weights, support, offset)
    error = _squared_error(sample.responses, sample.weights, support, *plan[:3], np.zeros(support.shape[1]))
    return Fit(support, plan, error + sample.scatter)


@kernel
def _squared_error(
    responses: Array, weights: Array, support: Array, rows: Array, cells: Array, mass: Array, fitted: Array
) -> float:
    """The weighted mean of ‖y − nPU‖², for pieces in the points' order. `fitted` is a row of zeros."""
    k, d = support.shape
    error, total = 0.0, 0.0
    for piece in range(len(rows)):
        i = rows[piece]
        share = mass[piece] / (weights[i] * k)
        for c in range(d):
            fitted[c] += share * support[cells[piece], c]
        if piece + 1 == len(rows) or rows[piece + 1] != i:
            total += weights[i]
            for c in range(d):
                error += weights[i] * (responses[i, c] - fitted[c]) ** 2
                fitted[c] = 0.0
    return error / total


def _cell_means(
    sample: Sample, support: Array, rows: Array, cells: Array, mass: Array
) -> tuple[Array, Array]:
    """Each cell's mean residual, which is −k/2 times its gradient, and its centroid."""
    fitted, means = np.zeros(sample.responses.shape), np.zeros((2, *support.shape))
    _add_to_means(sample.points, sample.responses, sample.weights, support, rows, cells, mass, fitted, means)
    return means[0], means[1]


@kernel
def _add_to_means(
    points: Array,
    responses: Array,
    weights: Array,
    support: Array,
    rows: Array,
    cells: Array,
    mass: Array,
    fitted: Array,
    means: Array,
) -> None:
    (k, d), total = support.shape, 0.0
    for piece in range(len(rows)):
        i, j = rows[piece], cells[piece]
        share = mass[piece] / (weights[i] * k)
        total += mass[piece]
        for c in range(d):
            fitted[i, c] += share * support[j, c]
    for piece in range(len(rows)):
        i, j, share = rows[piece], cells[piece], mass[piece] / (total / k)
        for c in range(d):
            means[0, j, c] += share * (responses[i, c] - fitted[i, c])
            means[1, j, c] += share * points[i, c]


def steps_from(sample: Sample, fit: Fit, constrain: Constraint) -> Callable[[float], Fit]:
    """The fit that a step of each length along the negative gradient leads to."""
    pieces = share_among_copies(sample.points, fit.support, *fit.plan[:3])
    residual, centroid = _cell_means(sample, fit.support, *pieces)

    def step(length: float) -> Fit:
        support = constrain(fit.support + length * residual)
        # Keeping each cell's worth at its own centroid moves the boundaries least.
        return evaluate(sample, support, fit.plan.offset - ((support - fit.support) * centroid).sum(axis=1))

    return step


def descend(sample: Sample, fit: Fit, constrain: Constraint, *, max_solves: int, tol: float) -> Fit:
    """Backtracking descent, until a step promises less than `tol` of J or `max_solves` are used."""
    step, length = None, 1.0
    for _ in range(max_solves):
        step = step or steps_from(sample, fit, constrain)
        trial = step(length)
        promised = np.square(trial.support - fit.support).sum() / (length * len(fit.support))
        if trial.objective < fit.objective:
            fit, length = trial, min(1.0, GROW * length)
            step = None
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
    support = project(support)
    _snap(support)
    return support


@kernel
def _snap(support: Array) -> None:
    """Round in place to multiples of 2⁻⁴⁰ that sum to exactly 1."""
    for j in range(len(support)):
        total, largest, top = 0.0, 0, -1.0
        for c in range(support.shape[1]):
            support[j, c] = rounded = np.rint(support[j, c] * 2.0**40) / 2.0**40
            total += rounded
            if rounded > top:
                largest, top = c, rounded
        support[j, largest] += 1 - total
