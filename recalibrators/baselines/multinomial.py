"""Penalised multinomial regression, the problem behind Dir, MS and SMS.

Minimise the weighted mean of −ln softmax(A·f)_y, plus Σ penalty·(A − centre)², over a matrix A. It is convex
but badly conditioned. Small problems take Newton steps; large ones take L-BFGS steps in coordinates
whitened by the Hessian of a subsample.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import minimize

from recalibrators.compute import Array, row_blocks
from recalibrators.simplex import centre_on_max, softmax

#: Newton's method is used while rows × parameters² stays below this.
NEWTON_WORK = 3e7
#: Beyond this many parameters the Hessian is approximated by one block a class.
FULL_HESSIAN = 700


@dataclass(frozen=True)
class Multinomial:
    """The problem. `penalty` and `centre` have a row for each free class; a further class has logit 0."""

    features: Array
    labels: Array
    shares: Array
    n_classes: int
    penalty: Array
    centre: Array

    def logits(self, matrix: Array, rows: slice) -> Array:
        """A·f for the given rows, with a column for every class."""
        padded = np.zeros((self.n_classes, matrix.shape[1]))
        padded[: len(matrix)] = matrix
        return self.features[rows] @ padded.T

    def loss_and_gradient(self, matrix: Array) -> tuple[float, Array]:
        """The objective and its gradient."""

        def of_block(rows: slice) -> tuple[float, Array]:
            loss, errors = log_loss_and_errors(
                self.logits(matrix, rows), self.labels[rows], self.shares[rows]
            )
            return loss, errors.T @ self.features[rows]

        losses, gradients = zip(*map(of_block, row_blocks(*self.features.shape)), strict=True)
        pull = self.penalty * (matrix - self.centre)
        loss = sum(losses) + np.vdot(pull, matrix - self.centre)
        return loss, np.sum(gradients, axis=0)[: len(matrix)] + 2 * pull

    def hessian(self, matrix: Array) -> Array:
        """The Hessian as a stack of diagonal blocks: one block in all, or one for each class."""
        free, width = matrix.shape
        p = softmax(self.logits(matrix, slice(None)))[:, :free]
        if matrix.size > FULL_HESSIAN and free > 1:
            roots = np.sqrt(self.shares[:, None] * p * (1 - p))
            blocks = np.array([_gram(self.features * root[:, None]) for root in roots.T])
        else:
            outer = p[:, :, None] * (np.sqrt(self.shares)[:, None] * self.features)[:, None, :]
            whole, each = -_gram(outer.reshape(len(p), -1)), np.arange(free)
            own = (self.shares[:, None] * p * (1 - p)).T[:, None, :] * self.features.T @ self.features
            whole.reshape(free, width, free, width)[each, :, each, :] = own
            blocks = whole[None]
        # Absent classes and separable rows leave directions without curvature.
        diagonal = np.einsum("bii->bi", blocks)
        diagonal += (
            1e-10 * diagonal + 1e-13 * diagonal.max() + 1e-14 + 2 * self.penalty.reshape(diagonal.shape)
        )
        return blocks

    def thinned(self, n_rows: int) -> "Multinomial":
        """The same problem on about `n_rows` evenly spaced rows."""
        rows = slice(None, None, max(1, len(self.labels) // n_rows))
        shares = self.shares[rows] / self.shares[rows].sum()
        return replace(self, features=self.features[rows], labels=self.labels[rows], shares=shares)


def log_loss_and_errors(logits: Array, labels: Array, weights: Array) -> tuple[float, Array]:
    """The weighted sum of log losses, and its gradient by the logits: weight·(softmax − one-hot label)."""
    logits = centre_on_max(logits)
    truth = np.arange(len(logits)), labels
    errors = np.exp(logits)
    totals = np.einsum("ij->i", errors)
    errors *= (weights / totals)[:, None]
    errors[truth] -= weights
    return weights @ (np.log(totals) - logits[truth]), errors


def _gram(rows: Array) -> Array:
    return rows.T @ rows


def fit_multinomial(problem: Multinomial, start: Array | None = None) -> Array:
    """The minimising matrix, from `start` or else from the centre."""
    matrix = problem.centre if start is None else start
    if len(problem.labels) * matrix.size**2 <= NEWTON_WORK and matrix.size <= FULL_HESSIAN:
        return _newton(problem, matrix)
    return _whitened_lbfgs(problem, matrix)


def _newton(problem: Multinomial, matrix: Array) -> Array:
    loss, gradient = problem.loss_and_gradient(matrix)
    for _ in range(200):
        step = -np.linalg.solve(problem.hessian(matrix)[0], gradient.ravel()).reshape(matrix.shape)
        promised = -float(np.vdot(gradient, step))
        if promised < 1e-13:
            break
        for length in 0.5 ** np.arange(50):
            new_loss, gradient = problem.loss_and_gradient(matrix + length * step)
            if new_loss <= loss - 1e-4 * length * promised:
                break
        else:
            break
        matrix, loss = matrix + length * step, new_loss
    return matrix


def _whitened_lbfgs(problem: Multinomial, matrix: Array) -> Array:
    few, loss = problem.thinned(min(30 * matrix.size, 3000)), np.inf
    # The curvature changes most at first, so the whitening is renewed early.
    for iterations in (12, 25, 50, 100, 200):
        matrix, new_loss, converged = _lbfgs_round(problem, matrix, few.hessian(matrix), iterations)
        if converged or loss - new_loss < 1e-9:
            break
        loss = new_loss
    return matrix


def _lbfgs_round(
    problem: Multinomial, origin: Array, hessian: Array, iterations: int
) -> tuple[Array, float, bool]:
    size = hessian.shape[1]
    roots = np.linalg.cholesky(hessian)  # SciPy solves a stack of them only from 1.16 on
    whiten = np.array(
        [solve_triangular(root, np.eye(size), lower=True, check_finite=False) for root in roots]
    )

    def matrix_at(point: Array) -> Array:
        return origin + (point.reshape(-1, 1, size) @ whiten).reshape(origin.shape)

    def objective(point: Array) -> tuple[float, Array]:
        loss, gradient = problem.loss_and_gradient(matrix_at(point))
        return loss, (whiten @ gradient.reshape(-1, size, 1)).ravel()

    options = {"maxiter": iterations, "ftol": 1e-11, "gtol": 1e-6, "maxls": 40}
    result = minimize(objective, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options)
    return matrix_at(result.x), result.fun, result.status == 0
