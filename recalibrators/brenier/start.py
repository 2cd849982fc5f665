"""Where the descent starts."""

import numpy as np
from scipy.optimize import isotonic_regression

from recalibrators.brenier.descent import SHRINK, SUBSAMPLE_PER_CELL
from recalibrators.brenier.sample import Sample
from recalibrators.compute import Array
from recalibrators.simplex import project, softmax

PULL, JITTER = 0.05, 0.01
#: Of the rough fit: one over the entropy's weight, its steps of descent, and Sinkhorn's steps for each.
SHARPNESS, ROUGH_STEPS, SINKHORN_STEPS = 150, 8, 30


def spread_start(sample: Sample, k: int, rng: np.random.Generator) -> Array:
    """The mean responses of k groups of equal mass, spread over the predicted classes and confidences.

    Each is pulled a little toward its group's mean point and jittered, so that no two cells start equal.
    """
    points, weights, responses = sample.head(SUBSAMPLE_PER_CELL * k)[:3]
    scores = points + sample.centre / sample.scale
    predicted = scores.argmax(axis=1)
    order = np.lexsort((-scores[np.arange(len(scores)), predicted], predicted))
    means = _quantile_means(
        np.concatenate([responses, points], axis=1).take(order, axis=0), weights[order], k
    )
    levels, places = means[:, : points.shape[1]], means[:, points.shape[1] :]
    spread = np.sqrt(np.square(levels - levels.mean(axis=0)).sum() / k)
    return levels + spread * (PULL * places + JITTER * rng.standard_normal(levels.shape))


def pooled_start(sample: Sample, k: int) -> Array:
    """For points on a line (one response, or two classes): the isotonic fit of k groups of equal mass.

    A descent only zigzags toward cells that should be equal, and on a line pooling finds them at once.
    """
    order = np.argsort(sample.points[:, -1])
    levels = isotonic_regression(
        _quantile_means(sample.responses[order, -1:], sample.weights[order], k)[:, 0]
    ).x
    return np.column_stack([1 - levels, levels])[:, -sample.points.shape[1] :].copy()


def entropic_start(sample: Sample, k: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """The support and offsets of a rough fit: a few steps of descent, with entropic transport.

    It spares `auto` the exact solver, whose kernels take long to compile in a new environment.
    """
    points, weights, responses = sample.head(SUBSAMPLE_PER_CELL * k)[:3]
    support = project(spread_start(sample, k, rng))
    offset, memberships = _sinkhorn(points, weights, support, np.zeros(k))

    def error(memberships: Array, support: Array) -> float:
        return float(weights @ np.square(responses - memberships @ support).sum(axis=1))

    length = 1.0
    for _ in range(ROUGH_STEPS):
        cell_means = memberships.T * weights
        cell_means /= cell_means.sum(axis=1, keepdims=True)
        moved = project(support + length * cell_means @ (responses - memberships @ support))
        # Keeping each cell's worth at its own centroid moves the boundaries least.
        guess = offset - ((moved - support) * (cell_means @ points)).sum(axis=1)
        new_offset, new_memberships = _sinkhorn(points, weights, moved, guess)
        if error(new_memberships, moved) < error(memberships, support):
            support, offset, memberships = moved, new_offset, new_memberships
        else:
            length *= SHRINK
    return support, offset


def _sinkhorn(points: Array, weights: Array, support: Array, offset: Array) -> tuple[Array, Array]:
    """Offsets that give the cells about equal mass, and each point's share in each cell."""
    affinities = softmax(points @ (SHARPNESS * support.T) + SHARPNESS * offset)
    affinities += 1e-30
    factors = np.ones(len(support))
    for _ in range(SINKHORN_STEPS):
        factors = 1 / (weights / (affinities @ factors) @ affinities)
        factors /= factors.max()
    affinities *= factors
    affinities /= np.einsum("ij->i", affinities)[:, None]
    return offset + np.log(factors) / SHARPNESS, affinities


def _quantile_means(values: Array, weights: Array, k: int) -> Array:
    """Cut the rows, in order, into k groups of equal weight, splitting rows at the cuts, and average each."""
    mass, sums = weights.cumsum(), (values * weights[:, None]).cumsum(axis=0)
    cuts = np.arange(k + 1) * (mass[-1] / k)
    row = np.minimum(mass.searchsorted(cuts), len(mass) - 1)
    at_cuts = sums[row] - (mass[row] - cuts)[:, None] * values[row]
    return (at_cuts[1:] - at_cuts[:-1]) * (k / mass[-1])
