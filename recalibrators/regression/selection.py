"""Choosing the terms of the potential: forward selection, from the best linear map.

Each round screens random candidates against the residuals, refits with the most promising ones, and keeps
the fit with the lowest criterion. The search ends when some rounds in a row bring nothing.
"""

from dataclasses import replace

import numpy as np

from recalibrators.compute import Array
from recalibrators.regression.least_squares import (
    LEAST_VARIANCE,
    Fit,
    Observations,
    leave_one_out_error,
    linearise,
    refine,
    unit_gradients,
    weighted_jacobian,
)
from recalibrators.regression.potential import CORES, Potential, Term, smooth_norm

#: Leave-one-out does not know that a term is the best of many, so its excess over the fit's error is raised.
OPTIMISM = 1.5
#: A round counts if it lowers the criterion by this many noise variances.
LEAST_IMPROVEMENT = 8
PATIENCE = 3
MAX_ROUNDS = 60
#: The steps that each finalist gets to show its worth.
TRIAL_STEPS = 5
#: The search ends when the terms that it added have this many parameters.
MAX_PARAMETERS = 500
#: With more inputs, a d × d matrix is too costly: quadratics and terms of d pieces keep their directions.
MAX_FREE_DIMENSION = 12
#: Beyond this many rows, the search uses a sample that grows like their root, but for its last rounds.
SEARCH_ROWS = 2000
ROUNDS_ON_ALL_ROWS = 2
#: The candidates of a round, for each core.
N_RIDGES, N_DIAGONALS = 60, 15
STARTING_POWERS = (1.0, 1.0, 2.0, 3.0, 4.0)


def fit_potential(rows: Observations, rng: np.random.Generator) -> Potential:
    """Select the terms, and fit them on all rows."""
    sample = _search_sample(rows, rng)
    selected = _search(_quadratics(sample.responses, sample), sample, rng, MAX_ROUNDS, PATIENCE)
    if sample is rows:
        return selected
    return _search(selected.terms, rows, rng, ROUNDS_ON_ALL_ROWS, patience=1)


def _search_sample(rows: Observations, rng: np.random.Generator) -> Observations:
    """A priority sample (Duffield, Lund and Thorup, 2007), which keeps every heavy row."""
    size = int(np.sqrt(SEARCH_ROWS * len(rows.weights)))
    if size >= len(rows.weights):
        return rows
    priorities = rows.weights / (1 - rng.random(len(rows.weights)))
    order = np.argsort(-priorities)
    sample = rows.take(order[:size])
    weights = np.maximum(sample.weights, priorities[order[size]])
    return sample._replace(weights=weights * sample.counts.sum() / weights.sum())


def _search(
    start: list[Term], rows: Observations, rng: np.random.Generator, max_rounds: int, patience: int
) -> Potential:
    best = fit = refine(start, rows)
    lowest, idle_rounds = _criterion(fit, rows), 0
    for _ in range(max_rounds):
        added = [term for term in fit.potential.terms if not term.is_quadratic]
        is_exact = best.variance < 2 * LEAST_VARIANCE
        is_full = sum(len(term.parameters) for term in added) >= MAX_PARAMETERS
        if is_exact or is_full or idle_rounds == patience:
            break
        # The quadratics start afresh, so that one which was dropped can return.
        quadratics = _quadratics(rows.residuals(fit.potential._replace(terms=added)), rows)
        finalists = _finalists(fit, rows, rng)
        trials = [refine([*quadratics, *added, term], rows, TRIAL_STEPS) for term in finalists]
        winner = min(trials, key=lambda trial: _criterion(trial, rows))
        fit = refine(winner.potential.terms, rows)
        idle_rounds += 1
        if (criterion := _criterion(fit, rows)) < lowest - LEAST_IMPROVEMENT * fit.variance:
            best, lowest, idle_rounds = fit, criterion, 0
    return best.potential


def _criterion(fit: Fit, rows: Observations) -> float:
    return fit.error + OPTIMISM * (leave_one_out_error(fit, rows) - fit.error)


def _quadratics(responses: Array, rows: Observations) -> list[Term]:
    """A quadratic along each eigenvector of the symmetric Q for which Qx fits the responses best.

    That Q solves QS + SQ = C + Cᵀ, with S the covariance of the inputs and C that of responses and inputs.
    """
    inputs = rows.points[:-1] - np.average(rows.points[:-1], axis=1, weights=rows.weights)[:, None]
    variances, axes = np.linalg.eigh(inputs * rows.weights @ inputs.T)
    cross = axes.T @ (responses * rows.weights @ inputs.T) @ axes
    variances = variances.clip(1e-14 * variances[-1] + 1e-200)
    _, directions = np.linalg.eigh(axes @ ((cross + cross.T) / np.add.outer(variances, variances)) @ axes.T)
    d = len(inputs)
    is_free = np.append(np.full(d, d <= MAX_FREE_DIMENSION), False)
    return [
        Term(smooth_norm, np.append(direction, 0)[None], 2.0, is_free=is_free[None], is_quadratic=True)
        for direction in directions.T
    ]


def _finalists(fit: Fit, rows: Observations, rng: np.random.Generator) -> list[Term]:
    """The best ridge, the best diagonal term, and the best of each core with its whole matrix set free."""
    d = len(rows.responses)
    ridges = _ridges(fit.potential, rows, rng)
    diagonals = _diagonals(rows, rng) if d > 1 else []
    candidates = [*ridges, *diagonals]
    ranked = [candidates[index] for index in np.argsort(-_gains(candidates, fit, rows))]
    finalists = [next(term for term in ranked if len(term.affine) == 1)]
    if diagonals := [term for term in ranked if len(term.affine) > 1]:
        finalists.append(diagonals[0])
    if diagonals and d <= MAX_FREE_DIMENSION:
        best_of_cores = [next(term for term in diagonals if term.core is core) for core in CORES]
        finalists += [replace(term, is_free=np.ones_like(term.is_free)) for term in best_of_cores]
    return finalists


def _gains(candidates: list[Term], fit: Fit, rows: Observations) -> Array:
    """The root of the error that each candidate would remove, if the fit's own parameters made room for it.

    It is negative where the candidate would need a negative coefficient.
    """
    linearisation = linearise(fit, rows)
    whitening = linearisation.whitening()
    squares, with_residuals = np.zeros(len(candidates)), np.zeros(len(candidates))
    with_jacobian = np.zeros((whitening.shape[1], len(candidates)))
    for block in rows.blocks():
        gradients = unit_gradients(candidates, block)
        squares += np.einsum("ij,ij->i", gradients, gradients)
        with_residuals += gradients @ (block.residuals(fit.potential) * np.sqrt(block.weights)).ravel()
        with_jacobian += weighted_jacobian(fit.potential, block).reshape(len(with_jacobian), -1) @ gradients.T
    spanned = whitening @ with_jacobian
    with_residuals -= whitening[:, linearisation.is_movable] @ linearisation.descent @ spanned
    new_part = np.maximum(squares - np.square(spanned).sum(axis=0), 1e-6 * squares + 1e-200)
    return with_residuals / np.sqrt(new_part)


def _ridges(potential: Potential, rows: Observations, rng: np.random.Generator) -> list[Term]:
    """Terms of one piece: along an axis, a step in the residuals, or a ridge that the potential has."""
    d = len(rows.responses)
    in_use = [
        term.affine[0, :-1] for term in potential.terms if len(term.affine) == 1 and not term.is_quadratic
    ]
    of_steps = _step_directions(rows.residuals(potential), rows, rng)
    directions = np.vstack([np.eye(d), of_steps, _unit(np.reshape(in_use, (-1, d)) * rows.spread)])
    ridges = []
    for core in CORES * N_RIDGES:
        sharpness = rng.choice([-1, 1]) * np.exp(rng.uniform(0, 1.6))
        affine = _placed(sharpness * rng.choice(directions, 1) / rows.spread, rows, rng)
        ridges.append(Term(core, affine, rng.choice(STARTING_POWERS), is_free=np.full(affine.shape, True)))
    return ridges


def _step_directions(residuals: Array, rows: Observations, rng: np.random.Generator) -> Array:
    """2d unit vectors a for which a·tanh(2a·x − b) follows the residuals, by a fixed-point iteration.

    As in FastICA, each is replaced by the gradient of that covariance. x is standardised, and b is random.
    """
    inputs = rows.points[:-1] / rows.spread[:, None]
    weighted = residuals * rows.weights / rows.spread[:, None]
    directions = _unit(rng.standard_normal((2 * len(inputs), len(inputs))))
    offsets = rng.standard_normal((len(directions), 1))
    for _ in range(6):
        steps = np.tanh(2 * directions @ inputs - offsets)
        gradients = steps @ weighted.T + (directions @ weighted * 2 * (1 - steps**2)) @ inputs.T
        directions = _unit(np.copysign(1, (gradients * directions).sum(axis=1, keepdims=True)) * gradients)
    return directions


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True).clip(1e-200)


def _diagonals(rows: Observations, rng: np.random.Generator) -> list[Term]:
    """Terms with a piece for each input, whose gradients are like a softmax or a radial map."""
    d = len(rows.responses)
    is_free = np.column_stack([np.eye(d, dtype=bool), np.full(d, True)])
    diagonals = []
    for core in CORES * N_DIAGONALS:
        sharpness = rng.choice([-1, 1]) * np.exp(rng.uniform(-0.5, 1.5))
        affine = _placed(np.diag(sharpness / rows.spread), rows, rng)
        diagonals.append(Term(core, affine, rng.choice(STARTING_POWERS), is_free=is_free))
    return diagonals


def _placed(slopes: Array, rows: Observations, rng: np.random.Generator) -> Array:
    """(A | b) for a term that bends at the centre of the rows, or at a random one of them."""
    bend = rows.points[:-1, rng.integers(len(rows.weights))] * (rng.random() < 0.6)
    return np.column_stack([slopes, -slopes @ bend])
