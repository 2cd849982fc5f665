"""Multinomial regression with one slope and one bias for each class, the problem behind VS and SVS.

Minimise the summed log loss of softmax((1 + v)·x + b), plus penalty·‖(v, b)‖². The 2 × d array of v and b
is the *change*. With many classes the Hessian is nearly one 2 × 2 block a class, so L-BFGS runs in
coordinates that are whitened by those blocks. Rare classes would keep it busy long after the others are
done, so each of them is first fitted alone.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from recalibrators.baselines.multinomial import log_loss_and_errors
from recalibrators.compute import Array, row_blocks
from recalibrators.simplex import softmax

#: With so few rows and so weak a penalty, a class may be all but separable, and end far from the start.
FEW_ROWS, WEAK_PENALTY = 50, 1.0
#: A class with less than this share of the rows hardly moves the others.
SMALL_SHARE = 0.05
#: Newton's method leaves a class when a step promises less log likelihood than this.
ENOUGH = 1e-4
#: A status of SciPy's L-BFGS.
OUT_OF_ITERATIONS = 1


@dataclass(frozen=True)
class VectorProblem:
    """The rows and the penalty."""

    x: Array
    labels: Array
    weights: Array
    penalty: float

    def logits(self, change: Array, rows: slice) -> Array:
        """(1 + v)·x + b."""
        return (1 + change[0]) * self.x[rows] + change[1]

    def loss_and_gradient(self, change: Array) -> tuple[float, Array]:
        """The objective and its gradient."""
        loss, gradient = self.penalty * np.vdot(change, change), 2 * self.penalty * change
        for rows in row_blocks(*self.x.shape):
            own, errors = log_loss_and_errors(
                self.logits(change, rows), self.labels[rows], self.weights[rows]
            )
            loss += own
            gradient += [np.einsum("ij,ij->j", errors, self.x[rows]), np.einsum("ij->j", errors)]
        return loss, gradient

    def hessians(self, change: Array) -> Array:
        """Each class's own block, as d × 2 × 2."""
        blocks = self.ridge
        for rows in row_blocks(*self.x.shape):
            p = softmax(self.logits(change, rows))
            blocks = blocks + _moments(self.x[rows], p * (1 - p), self.weights[rows])
        return blocks

    @property
    def ridge(self) -> Array:
        """The penalty's Hessian, and a little more for when there is none."""
        return (2 * self.penalty + 1e-6) * np.eye(2)


def _moments(x: Array, variances: Array, weights: Array) -> Array:
    """Σ weight·variance·(x, 1)ᵀ(x, 1) for each column. The diagonal gets a little more, for any rounding."""
    products = variances * x
    square, cross, total = weights @ (products * x), weights @ products, weights @ variances
    return np.array([[square, cross], [cross, total]]).T * (1 + 1e-9 * np.eye(2))


def fit_vector(problem: VectorProblem) -> Array:
    """The rows 1 + v and b at the minimum."""
    change = np.zeros((2, problem.x.shape[1]))
    counts = np.bincount(problem.labels, problem.weights, change.shape[1])
    if counts.min() < FEW_ROWS and problem.penalty < WEAK_PENALTY:
        moved = _fit_apart(problem, np.flatnonzero(counts < SMALL_SHARE * counts.sum()))
        change = min(change, moved, key=lambda start: problem.loss_and_gradient(start)[0])
    # The curvature changes most at first, so the whitening is renewed early.
    for iterations in (15, 30, 60, 400):
        change, is_converged = _lbfgs_round(problem, change, iterations)
        if is_converged:
            break
    return change + np.array([[1], [0]])


def _centred(change: Array) -> Array:
    """A bias that all classes share changes only the penalty, and L-BFGS would be slow to remove it."""
    return np.array([change[0], change[1] - change[1].mean()])


def _lbfgs_round(problem: VectorProblem, origin: Array, iterations: int) -> tuple[Array, bool]:
    whiten = np.linalg.inv(np.linalg.cholesky(problem.hessians(origin)))

    def change_at(point: Array) -> Array:
        return _centred(origin + np.einsum("cij,ic->jc", whiten, point.reshape(2, -1)))

    def objective(point: Array) -> tuple[float, Array]:
        loss, gradient = problem.loss_and_gradient(change_at(point))
        return loss, np.einsum("cij,jc->ic", whiten, gradient).ravel()

    options = {"maxiter": iterations, "ftol": 1e-13, "gtol": 1e-6}
    result = minimize(objective, np.zeros(origin.size), jac=True, method="L-BFGS-B", options=options)
    return change_at(result.x), result.status != OUT_OF_ITERATIONS


def _fit_apart(problem: VectorProblem, classes: Array) -> Array:
    """The change that is best for each of these classes while all others stay as they start."""
    n, d = problem.x.shape
    change, tops = np.zeros((2, d)), problem.x.max(axis=1)
    totals = np.concatenate(
        [np.exp(problem.x[rows] - tops[rows, None]).sum(axis=1) for rows in row_blocks(n, d)]
    )
    for block in row_blocks(len(classes), n, least_rows=4):
        x = problem.x.T[classes[block]]
        odds = x - tops
        odds -= np.log(np.maximum(totals - np.exp(odds), 1e-15))
        hits = problem.labels == classes[block, None]
        change[:, classes[block]] = _logistic(problem, x, odds, hits).T
    return change


def _logistic(problem: VectorProblem, x: Array, odds: Array, hits: Array) -> Array:
    """Newton's method for the log odds `odds` + v·x + b. Each row is a class, with its own steps and stop."""
    change, step = np.zeros((len(x), 2)), np.zeros((len(x), 2))
    least_loss, active = np.full(len(x), np.inf), np.arange(len(x))
    for _ in range(100):
        trial = change[active] + step[active]
        loss, gradient, hessians = _logistic_terms(problem, x[active], odds[active], hits[active], trial)
        newton = -np.linalg.solve(hessians, gradient[:, :, None])[:, :, 0]
        is_better = loss < least_loss[active]
        change[active[is_better]], least_loss[active[is_better]] = trial[is_better], loss[is_better]
        step[active] = np.where(is_better[:, None], newton, step[active] / 4)
        promised = np.abs((gradient * step[active]).sum(axis=1))
        active = active[promised > ENOUGH]
        if not len(active):
            break
    return change + step


def _logistic_terms(
    problem: VectorProblem, x: Array, odds: Array, hits: Array, change: Array
) -> tuple[Array, Array, Array]:
    """The loss of each class against the rest, with its gradient and Hessian."""
    weights = problem.weights
    logits = np.clip(odds + change[:, :1] * x + change[:, 1:], -500, 500)
    powers = np.exp(logits)
    totals = 1 + powers
    loss = (np.log(totals) - hits * logits) @ weights + problem.penalty * np.square(change).sum(axis=1)
    p = powers / totals
    errors = p - hits
    gradient = np.column_stack([(errors * x) @ weights, errors @ weights]) + 2 * problem.penalty * change
    return loss, gradient, _moments(x.T, (p / totals).T, weights) + problem.ridge
