"""Reliability curves without bins (Dimitriadis, Gneiting and Jordan, 2021). `plots` draws them."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from recalibrators.assessment.uncertainty import LEVEL, uniform_draws
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array

#: Outcomes are simulated about until this many have been seen, but 40 to 200 times.
SIMULATED_OUTCOMES = 1e7


class Events(NamedTuple):
    """The predicted chance of one event in each row, and whether it happened."""

    predicted: Array
    happened: Array
    rows: Rows

    @classmethod
    def of(cls, rows: Rows, column: int | None) -> "Events":
        """That this column's class is true, or for None the top class. `rows` hold probabilities."""
        if column is None:
            confidence, top = rows.top_class()
            return cls(confidence, top == rows.labels, rows)
        return cls(rows.table[:, column], rows.labels == column, rows)


class ReliabilityCurve(NamedTuple):
    """Observed frequencies at some predictions, and the band that holds 95% of a calibrated model's."""

    predicted: Array
    observed: Array
    low: Array
    high: Array


def reliability_curve(events: Events, grid: Array, rng: np.random.Generator) -> ReliabilityCurve:
    """The isotonic regression of outcomes on predictions, with its pointwise consistency band.

    It is read at the predictions themselves if they are fewer than the grid's points, and else at the grid.
    """
    values, place = np.unique(events.predicted, return_inverse=True)
    weights = events.rows.weights
    mass = np.bincount(place, weights)
    at = values if len(values) <= len(grid) else np.unique(np.clip(grid, values[0], values[-1]))

    def frequencies(happened: Array) -> Array:
        fitted = isotonic_regression(np.bincount(place, weights * happened) / mass, weights=mass).x
        return np.interp(at, values, fitted)

    times = int(np.clip(SIMULATED_OUTCOMES / len(place), 40, 200))
    simulated = [frequencies(uniform_draws(events.rows, rng) < events.predicted) for _ in range(times)]
    low, high = np.quantile(simulated, [LEVEL / 2, 1 - LEVEL / 2], axis=0, method="weibull")
    return ReliabilityCurve(at, frequencies(events.happened), low, high)
