"""The training rows as the solvers see them: distinct, centred and scaled points with masses."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from recalibrators.compute import Array


class Sample(NamedTuple):
    """Points (z − centre)/scale, their weights and mean responses.

    `scatter` is the part of J that no map can remove: the responses' variance within repeated rows.
    `repeats` counts each point's rows.
    """

    points: Array
    weights: Array
    responses: Array
    scatter: float
    centre: Array
    scale: float
    repeats: Array

    def head(self, n_points: int) -> "Sample":
        """A random subsample, as the points are in random order."""
        rows = slice(n_points)
        return self._replace(
            points=self.points[rows],
            weights=self.weights[rows],
            responses=self.responses[rows],
            repeats=self.repeats[rows],
        )


def make_sample(scores: Array, responses_of: Callable[[Array], Array], weights: Array) -> Sample:
    """Merge repeated rows, and put the points in a shuffled order that does not depend on the rows' order.

    `responses_of(rows)` gives the responses of those rows, so that one-hot labels are built only once.
    """
    order, starts = sorted_runs(scores)
    shuffle = np.random.default_rng(0).permutation(len(starts))
    first = order[starts[shuffle]]
    if len(starts) == len(scores):
        masses, means, scatter = weights[first], responses_of(first), 0.0
        repeats = np.ones(len(first), np.int8)
    else:
        responses, weights = responses_of(order), weights[order]
        masses = np.add.reduceat(weights, starts)
        means = np.add.reduceat(responses * weights[:, None], starts) / masses[:, None]
        repeats = np.diff(starts, append=len(order))
        responses -= np.repeat(means, repeats, axis=0)
        scatter = float(np.einsum("i,ij,ij->", weights, responses, responses) / masses.sum())
        masses, means, repeats = masses[shuffle], means[shuffle], repeats[shuffle]
    points = scores.take(first, axis=0)
    centre = np.einsum("ij->j", points) / len(points)
    points -= centre
    scale = float(np.sqrt(np.einsum("ij,ij->", points, points) / len(points))) or 1.0
    points /= scale
    return Sample(points, masses, means, scatter, centre, scale, repeats)


def sorted_runs(scores: Array) -> tuple[Array, Array]:
    """The rows' lexicographic order, and where each run of equal rows starts in it."""
    order = np.argsort(scores[:, 0])
    leading = scores[order, 0]
    repeats = np.flatnonzero(leading[1:] == leading[:-1]) + 1
    is_new = np.ones(len(scores), dtype=bool)
    if len(repeats):
        # Only rows that tie in the first column need the slow sort.
        tied = np.union1d(repeats - 1, repeats)
        order[tied] = order[tied][np.lexsort(scores[order[tied]].T[::-1])]
        is_new[repeats] = (scores[order[repeats]] != scores[order[repeats - 1]]).any(axis=1)
    return order, np.flatnonzero(is_new)
