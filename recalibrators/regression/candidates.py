"""The terms that a search may add: random ones, placed where the rows are, and screened by what they gain."""

from dataclasses import replace

import numpy as np

from recalibrators.compute import Array
from recalibrators.regression.least_squares import (
    Fit,
    Observations,
    linearise,
    unit_gradients,
    weighted_jacobian,
)
from recalibrators.regression.potential import CORES, Term, smooth_maximum, smooth_norm

#: With more inputs, a d × d matrix is too costly: quadratics and terms of d pieces keep their directions.
MAX_FREE_DIMENSION = 12
#: The candidates of a round: for each core so many of one piece and of d pieces, and so many new pieces.
N_RIDGES, N_DIAGONALS, N_PIECES = 60, 15, 40
STARTING_POWERS = (1.0, 1.0, 2.0, 3.0, 4.0)
#: Where a comb has its steps, in standard deviations along its direction.
COMB = np.linspace(-2.5, 2.5, 16)


def quadratics(responses: Array, rows: Observations, along: Array | None = None) -> list[Term]:
    """A quadratic along each eigenvector of the symmetric Q for which Qx fits the responses best.

    That Q solves QS + SQ = C + Cᵀ, with S the covariance of the inputs and C that of responses and inputs.
    If a direction a is given, one quadratic lies `along` it, so that a new ridge can take that one's place.
    The others are then those of Q − aaᵀ/(aᵀQ⁻¹a).
    """
    inputs = rows.points[:-1] - np.average(rows.points[:-1], axis=1, weights=rows.weights)[:, None]
    variances, axes = np.linalg.eigh(inputs * rows.weights @ inputs.T)
    cross = axes.T @ (responses * rows.weights @ inputs.T) @ axes
    variances = variances.clip(1e-14 * variances[-1] + 1e-200)
    slopes, directions = np.linalg.eigh(
        axes @ ((cross + cross.T) / np.add.outer(variances, variances)) @ axes.T
    )
    if along is not None and slopes[0] > 0:
        room = 1 / np.sum((along @ directions) ** 2 / slopes)
        _, directions = np.linalg.eigh(directions * slopes @ directions.T - room * np.outer(along, along))
        directions[:, 0] = _unit(along[None])[0]
    d = len(inputs)
    is_free = np.append(np.full(d, d <= MAX_FREE_DIMENSION), False)
    return [
        Term(smooth_norm, np.append(direction, 0)[None], 2.0, is_free=is_free[None], is_quadratic=True)
        for direction in directions.T
    ]


def proposals(fit: Fit, rows: Observations, rng: np.random.Generator) -> list[list[Term]]:
    """Several ways to extend the fit. Each is a list of all its terms, with the quadratics started afresh."""
    d = len(rows.responses)
    terms = [term for term in fit.potential.terms if not term.is_quadratic]
    residuals = rows.residuals(fit.potential)
    directions = _directions(terms, residuals, rows, rng)
    ridges = _ridges(directions, rows, rng)
    diagonals = _diagonals(rows, rng) if d > 1 else []
    maxima = [term for term in terms if term.core is smooth_maximum and len(term.affine) > 1]
    old = maxima[rng.integers(len(maxima))] if maxima and d <= MAX_FREE_DIMENSION else None
    grown = _with_new_piece(old, rows, rng) if old else []
    candidates = [*ridges, *diagonals, *grown]
    gains = dict(zip(candidates, _gains(candidates, fit, rows), strict=True))

    def best(some: list[Term]) -> Term:
        return max(some, key=gains.__getitem__)

    additions = [[best(ridges)]]
    if diagonals:
        additions.append([best(diagonals)])
    if diagonals and d <= MAX_FREE_DIMENSION:
        of_cores = [best([term for term in diagonals if term.core is core]) for core in CORES]
        additions += [[_set_free(term)] for term in of_cores]
    if comb := _comb(directions, residuals, fit.variance, rows):
        additions.append(comb)
    extended = [terms + addition for addition in additions]
    if grown:
        extended.append([*(term for term in terms if term is not old), best(grown)])

    linear_part = rows.residuals(fit.potential._replace(terms=terms))
    new_ridges = (own[-1].affine[0, :-1] if len(own[-1].affine) == 1 else None for own in extended)
    return [
        quadratics(linear_part, rows, along) + own for own, along in zip(extended, new_ridges, strict=True)
    ]


def _set_free(term: Term) -> Term:
    return replace(term, is_free=np.full(term.affine.shape, True))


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


def _directions(terms: list[Term], residuals: Array, rows: Observations, rng: np.random.Generator) -> Array:
    """For standardised inputs: the axes, steps in the residuals, and the ridges that the potential has."""
    d = len(residuals)
    in_use = np.reshape([term.affine[0, :-1] for term in terms if len(term.affine) == 1], (-1, d))
    return np.vstack([np.eye(d), _step_directions(residuals, rows, rng), _unit(in_use * rows.spread)])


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


def _ridges(directions: Array, rows: Observations, rng: np.random.Generator) -> list[Term]:
    """Terms of one piece, each along one of the directions."""
    ridges = []
    for core in CORES * N_RIDGES:
        sharpness = rng.choice([-1, 1]) * np.exp(rng.uniform(0, 2))
        affine = _placed(sharpness * rng.choice(directions, 1) / rows.spread, rows, rng)
        ridges.append(_set_free(Term(core, affine, rng.choice(STARTING_POWERS))))
    return ridges


def _comb(directions: Array, residuals: Array, variance: float, rows: Observations) -> list[Term]:
    """A row of steps along the direction in which the residuals vary most, if they clearly do in any.

    One step of a staircase gains little alone, as the slope cannot be taken away just around it.
    """
    slopes = directions / rows.spread
    variances = np.average((slopes @ rows.points[:-1]) ** 2, axis=1, weights=rows.weights)
    slopes /= np.sqrt(variances[:, None]).clip(1e-9)
    chi_squared = []
    for slope in slopes:
        bins = np.searchsorted(COMB, slope @ rows.points[:-1])
        sums = np.bincount(bins, rows.weights * (_unit(slope[None])[0] @ residuals))
        chi_squared.append(np.sum(sums**2 / np.bincount(bins, rows.weights).clip(1e-200)) / variance)
    if max(chi_squared) < 3 * len(COMB):
        return []
    sharpness = 4 / (COMB[1] - COMB[0])
    affines = [sharpness * np.append(slopes[np.argmax(chi_squared)], -place)[None] for place in COMB]
    return [_set_free(Term(smooth_maximum, affine, 1.0)) for affine in affines]


def _with_new_piece(term: Term, rows: Observations, rng: np.random.Generator) -> list[Term]:
    """A smooth maximum with one more piece: its tangent at a random row, tilted and lowered by 1."""
    points = rows.points[:, rng.integers(len(rows.weights), size=N_PIECES)]
    core, old_slopes = smooth_maximum(term.affine @ points), term.affine[:, :-1] * rows.spread
    tilts = 0.7 * old_slopes.std() * rng.standard_normal(points[:-1].shape)
    slopes = (old_slopes.T @ core.gradient + tilts) / rows.spread[:, None]
    offsets = core.value - 1 - (slopes * points[:-1]).sum(axis=0)
    pieces = np.vstack([slopes, offsets]).T
    return [_set_free(replace(term, affine=np.vstack([term.affine, piece]))) for piece in pieces]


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
