"""Where the descent starts."""

import numpy as np

from recalibrators.brenier.descent import SUBSAMPLE_PER_CELL
from recalibrators.brenier.sample import Sample
from recalibrators.compute import Array

JITTER = 0.02


def spread_start(sample: Sample, k: int, rng: np.random.RandomState) -> Array:
    """The mean responses of k groups of equal mass, spread over the leading coordinates and their sizes.

    Each is pulled a little toward its group's mean point and jittered, so that no two cells start equal.
    """
    points, weights, responses = sample.head(SUBSAMPLE_PER_CELL * k)[:3]
    order = np.lexsort((points.max(axis=1), points.argmax(axis=1)))
    means = _quantile_means(np.hstack([responses, points])[order], weights[order], k)
    levels, places = means[:, : points.shape[1]], means[:, points.shape[1] :]
    spread = np.sqrt(np.square(levels - levels.mean(axis=0)).sum() / k)
    return levels + spread * (PULL * places + JITTER * rng.standard_normal(levels.shape))


PULL = 0.2


def _quantile_means(values: Array, weights: Array, k: int) -> Array:
    """Cut the rows, in order, into k groups of equal weight, splitting rows at the cuts, and average each."""
    mass, sums = np.cumsum(weights), np.cumsum(values * weights[:, None], axis=0)
    cuts = np.arange(k + 1) * (mass[-1] / k)
    row = np.minimum(np.searchsorted(mass, cuts), len(mass) - 1)
    at_cuts = sums[row] - (mass[row] - cuts)[:, None] * values[row]
    return (at_cuts[1:] - at_cuts[:-1]) * (k / mass[-1])
