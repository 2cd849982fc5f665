"""Fitting the gradient of a `Potential` with given terms, and judging the fit.

The objective is the weighted squared error divided by the noise variance, plus a weak Gaussian prior that
keeps a term from growing needlessly sharp. It is minimised by Levenberg–Marquardt steps, after each of
which the coefficients are solved for exactly (variable projection).
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from recalibrators.compute import Array
from recalibrators.regression.potential import MAX_POWER, MIN_POWER, Potential, Term

#: The prior's standard deviation for the power, for b, and for A in units of each input's own spread.
PRIOR_SPREAD = 2.0
#: The responses have variance 1. An error below this variance counts as none.
LEAST_VARIANCE = 1e-7
#: The steps end when one lowers the objective by less than this. A useless parameter lowers it by 1.
LEAST_GAIN = 0.2
#: This share is added to the diagonal of a Gram matrix, as terms may repeat each other.
JITTER = 1e-9
#: The responses in a block of rows. Its Jacobian has this many numbers for each parameter.
BLOCK_RESPONSES = 4096


class Observations(NamedTuple):
    """The rows of a fit, as columns: `points` of shape (d + 1, n), and `responses` of shape (d, n).

    Each column stands for `counts` independent rows, and the `weights` sum to the number of those.
    `spread` is the standard deviation of each input.
    """

    points: Array
    responses: Array
    weights: Array
    counts: Array
    spread: Array

    def take(self, columns: slice | Array) -> "Observations":
        """Some of the columns."""
        return self._replace(
            points=self.points[:, columns],
            responses=self.responses[:, columns],
            weights=self.weights[columns],
            counts=self.counts[columns],
        )

    def blocks(self) -> Iterator["Observations"]:
        """All columns, in parts that bound the memory."""
        size = max(BLOCK_RESPONSES // len(self.responses), 32)
        return (self.take(slice(start, start + size)) for start in range(0, len(self.weights), size))

    def residuals(self, potential: Potential) -> Array:
        """The responses less the potential's gradient."""
        return self.responses - potential.gradient(self.points)


class Fit(NamedTuple):
    """A potential, its weighted sum of squared errors, and the noise variance that this implies."""

    potential: Potential
    error: float
    variance: float


class Linearisation(NamedTuple):
    """The Gauss–Newton matrix and the negative gradient of half the objective, times the noise variance.

    Both cover only the parameters that `is_movable` marks: a power that presses against a limit stays.
    """

    matrix: Array
    descent: Array
    is_movable: Array

    def whitening(self) -> Array:
        """A matrix W with WᵀW the inverse of `matrix`, and a zero column for each parameter that stays."""
        factor = cholesky(self.matrix + JITTER * np.diag(self.matrix.diagonal()), lower=True)
        return solve_triangular(factor, np.eye(len(self.is_movable))[self.is_movable], lower=True)


def unit_gradients(terms: list[Term], rows: Observations) -> Array:
    """Each term's gradient times the roots of the weights, of shape (terms, d·n)."""
    gradients = np.empty((len(terms), *rows.responses.shape))
    for gradient, term in zip(gradients, terms, strict=True):
        np.multiply(term.unit_gradient(rows.points), np.sqrt(rows.weights), out=gradient)
    return gradients.reshape(len(terms), rows.responses.size)


def weighted_jacobian(potential: Potential, rows: Observations) -> Array:
    """The derivatives by the terms' parameters and then by the level, times the roots of the weights."""
    by_level = np.eye(len(rows.responses))[:, :, None] * rows.points[-1]
    jacobian = np.concatenate([*(term.jacobian(rows.points) for term in potential.terms), by_level])
    jacobian *= np.sqrt(rows.weights)
    return jacobian


def solve_coefficients(terms: list[Term], rows: Observations) -> Fit:
    """The best level and non-negative coefficients for these terms. A term that gets 0 is dropped."""
    d, total_weight = len(rows.responses), rows.weights.sum()
    # The responses come last, as if they were one more term.
    gram, sums = np.zeros((len(terms) + 1,) * 2), np.zeros((len(terms) + 1, d))
    for block in rows.blocks():
        roots = np.sqrt(block.weights)
        columns = np.vstack([unit_gradients(terms, block), (block.responses * roots).ravel()])
        gram += columns @ columns.T
        sums += columns.reshape(len(columns), d, -1) @ roots
    gram += np.diag(JITTER * 1e-3 * gram.diagonal())  # so that rounding in the centring leaves it positive
    gram -= sums @ sums.T / total_weight
    coefficients = _non_negative_solution(gram[:-1, :-1], gram[:-1, -1])
    to_residual = np.append(-coefficients, 1)
    error = max(float(to_residual @ gram @ to_residual), 0.0)
    kept = [replace(term, coefficient=c) for term, c in zip(terms, coefficients, strict=True) if c > 0]
    potential = Potential(kept, to_residual @ sums / total_weight)
    return Fit(potential, error, error / (d * total_weight) + LEAST_VARIANCE)


def _non_negative_solution(gram: Array, targets: Array) -> Array:
    """The c ≥ 0 that minimises cᵀ·gram·c − 2·targets·c."""
    if not len(targets):
        return targets
    norms = np.sqrt(gram.diagonal().clip(1e-200))
    factor = cholesky(gram / norms / norms[:, None] + JITTER * np.eye(len(norms)))
    scaled, _ = nnls(factor, solve_triangular(factor, targets / norms, trans="T"), maxiter=50 * len(norms))
    return scaled / norms


def prior_precisions(term: Term, rows: Observations) -> Array:
    """The prior's precision for each of the term's parameters. Coefficients and quadratics have no prior."""
    if term.is_quadratic:
        return term.pack(0, 0, 0)
    return term.pack(np.append(rows.spread, 1) ** 2, 1, 0) / PRIOR_SPREAD**2


def _from_prior_mean(term: Term) -> Array:
    return term.pack(term.affine, term.power - MIN_POWER, 0)


def penalty(terms: list[Term], rows: Observations) -> float:
    """The prior's part of the objective."""
    return sum(prior_precisions(term, rows) @ _from_prior_mean(term) ** 2 for term in terms)


def linearise(fit: Fit, rows: Observations) -> Linearisation:
    """The normal equations for a step from this fit."""
    terms, for_level = fit.potential.terms, np.zeros(len(rows.responses))
    precisions = fit.variance * np.concatenate([*(prior_precisions(term, rows) for term in terms), for_level])
    matrix = np.diag(precisions + 1e-200)
    descent = -precisions * np.concatenate([*map(_from_prior_mean, terms), for_level])
    for block in rows.blocks():
        jacobian = weighted_jacobian(fit.potential, block).reshape(len(matrix), -1)
        matrix += jacobian @ jacobian.T
        descent += jacobian @ (block.residuals(fit.potential) * np.sqrt(block.weights)).ravel()
    powers = np.concatenate([*(term.pack(0, term.power, 0) for term in terms), for_level])
    is_pressed = np.where(descent < 0, powers == MIN_POWER, powers == MAX_POWER)
    is_movable = ~is_pressed
    return Linearisation(matrix[np.ix_(is_movable, is_movable)], descent[is_movable], is_movable)


def _moved(terms: list[Term], step: Array) -> list[Term]:
    moved = []
    for term in terms:
        parameters = term.parameters
        own, step = np.split(step, [len(parameters)])
        term = term.with_parameters(parameters + own)
        moved.append(replace(term, power=float(np.clip(term.power, MIN_POWER, MAX_POWER))))
    return moved


def refine(terms: list[Term], rows: Observations, max_steps: int = 12) -> Fit:
    """Fit all free parameters of these terms, from their present values."""
    fit, damping = solve_coefficients(terms, rows), 1e-3
    for _ in range(max_steps):
        matrix, descent, is_movable = linearise(fit, rows)
        step, gain = np.zeros(len(is_movable)), 0.0
        while gain <= 0:
            if damping > 1e4:
                return fit
            step[is_movable] = np.linalg.solve(matrix + damping * np.diag(matrix.diagonal()), descent)
            trial = solve_coefficients(_moved(fit.potential.terms, step), rows)
            gain = (fit.error - trial.error) / fit.variance
            gain += penalty(fit.potential.terms, rows) - penalty(trial.potential.terms, rows)
            damping = max(damping / 10, JITTER) if gain > 0 else damping * 10
        fit = trial
        if gain < LEAST_GAIN:
            break
    return fit


def leave_one_out_error(fit: Fit, rows: Observations) -> float:
    """The weighted squared error if each row were predicted without it, by the linearised model.

    That turns a row's residual r into (I − H)⁻¹r, where H is its d × d block of the hat matrix.
    """
    whitening, error = linearise(fit, rows).whitening(), 0.0
    for block in rows.blocks():
        whitened = np.tensordot(weighted_jacobian(fit.potential, block).T, whitening.T, axes=1)
        leverage = whitened @ whitened.mT / block.counts[:, None, None]
        residuals = block.residuals(fit.potential) * np.sqrt(block.weights)
        left_out = np.linalg.solve(np.eye(len(residuals)) - leverage, residuals.T[:, :, None])
        error += np.square(left_out).sum()
    return error
