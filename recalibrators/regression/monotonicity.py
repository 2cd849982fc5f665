"""Whether the data are plainly not monotone: a rule without that constraint then predicts the residuals."""

import numpy as np
from scipy.spatial import KDTree

from recalibrators.compute import Array
from recalibrators.regression.least_squares import Observations
from recalibrators.regression.potential import Potential

#: A smaller share of the signal may be a jump, which a smooth map cannot follow.
LEAST_SHARE = 0.1
#: Each half of the rows predicts the other, which doubles the variance. So this is 2.8 true standard errors.
LEAST_Z_SCORE = 4.0
N_NEIGHBOURS = 10
MOST_ROWS = 10_000


def missed_share(potential: Potential, rows: Observations, rng: np.random.Generator) -> float:
    """The share of the signal that a linear rule or nearest neighbours find in the residuals, or else 0."""
    rows = rows.take(rng.permutation(len(rows.weights))[:MOST_ROWS])
    if len(rows.weights) < 2 * N_NEIGHBOURS:
        return 0.0
    inputs = rows.points[:-1].T / rows.spread
    residuals, weights = rows.residuals(potential).T, rows.weights
    explained = weights @ np.square(rows.responses.T - residuals).sum(axis=1)
    even, odd = slice(0, None, 2), slice(1, None, 2)
    share = 0.0
    for rule in (_linear_rule, _nearest_neighbours):
        guesses = np.empty_like(residuals)
        for known, new in ((even, odd), (odd, even)):
            guesses[new] = rule(inputs[known], residuals[known], weights[known], inputs[new])
        products = weights * (guesses * residuals).sum(axis=1)
        if products.sum() > LEAST_Z_SCORE * np.linalg.norm(products):
            # What the best multiple of the guesses takes off the squared error.
            missed = products.sum() ** 2 / (weights @ np.square(guesses).sum(axis=1))
            share = max(share, missed / (missed + explained))
    return share if share >= LEAST_SHARE else 0.0


def _linear_rule(inputs: Array, residuals: Array, weights: Array, new: Array) -> Array:
    roots = np.sqrt(weights)[:, None]
    return new @ np.linalg.lstsq(roots * inputs, roots * residuals, rcond=1e-6)[0]


def _nearest_neighbours(inputs: Array, residuals: Array, weights: Array, new: Array) -> Array:
    _, nearest = KDTree(inputs).query(new, N_NEIGHBOURS)
    near_weights = weights[nearest][:, :, None]
    return (near_weights * residuals[nearest]).sum(axis=1) / near_weights.sum(axis=1)
