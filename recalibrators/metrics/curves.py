"""Predicted against observed for one event: its reliability curve, and its table by range of score."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, isotonic_regression

from recalibrators.checks.headers import class_name
from recalibrators.checks.matching import NEGATIVE_POSITIVE
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array

#: Of two classes whose names do not tell, one with less than this share of the rows is the positive one.
RARE = 0.4


def positive_column(rows: Rows) -> int:
    """Of two classes, the one to report on: `1`, `yes` or the like; else a rare one, or the second."""
    first, second = (class_name(name).casefold() for name in rows.classes.tolist())
    if (first, second) in NEGATIVE_POSITIVE or (second, first) in NEGATIVE_POSITIVE:
        return int((first, second) in NEGATIVE_POSITIVE)
    return int(np.average(rows.labels == 0, weights=rows.weights) >= RARE)


class Event(NamedTuple):
    """The predicted chance of one event in each row, whether it happened, and the row's weight."""

    predicted: Array
    happened: Array
    weights: Array

    @classmethod
    def of(cls, rows: Rows, column: int | None) -> "Event":
        """That this column's class is true, or for None the top class. `rows` hold probabilities."""
        if column is None:
            confidence, top = rows.top_class()
            return cls(confidence, top == rows.labels, rows.weights)
        return cls(rows.table[:, column], rows.labels == column, rows.weights)


class IsotonicCurve:
    """The reliability curve without bins: the isotonic regression of outcomes on their predictions.

    This is the CORP curve of Dimitriadis, Gneiting and Jordan (2021). The predictions are sorted once, so
    that many sets of outcomes can be fitted. The weights must be positive.
    """

    def __init__(self, predicted: Array, weights: Array) -> None:
        self.predictions, self._place = np.unique(predicted, return_inverse=True)
        self._weights = weights
        self._mass = np.bincount(self._place, weights)

    def frequencies(self, happened: Array) -> Array:
        """The curve at each of the distinct `predictions`."""
        return self._fit(happened).x

    def steps(self, happened: Array) -> list[Array]:
        """Each step's mean prediction, its observed frequency, and its share of the rows."""
        fit = self._fit(happened)
        starts = fit.blocks[:-1]
        predicted = np.add.reduceat(self._mass * self.predictions, starts) / fit.weights
        return [predicted, fit.x[starts], fit.weights / self._mass.sum()]

    def _fit(self, happened: Array) -> OptimizeResult:
        cases = np.bincount(self._place, self._weights * happened)
        return isotonic_regression(cases / self._mass, weights=self._mass)


def wilson_interval(share: float, trials: float, quantile: float) -> tuple[float, float]:
    """Wilson's interval for a share of so many trials, at that normal quantile. It has a width at 0 and 1.

    >>> [round(end, 3) for end in wilson_interval(0.0, 10, 1.96)]
    [0.0, 0.278]
    """
    slack = quantile**2 / trials
    centre = (share + slack / 2) / (1 + slack)
    margin = float(np.sqrt(slack * max(share * (1 - share), 0) + slack**2 / 4)) / (1 + slack)
    return max(centre - margin, 0.0), centre + margin
