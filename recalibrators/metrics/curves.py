"""Predicted against observed for one event: its reliability curve, and its table by range of score."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, isotonic_regression

from recalibrators.checks.errors import DataError, listed
from recalibrators.checks.headers import class_name, spelt_as
from recalibrators.checks.matching import NEGATIVE_POSITIVE
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array

#: Of two classes whose names do not tell, one with less than this share of the rows is the positive one.
RARE = 0.4
#: What stands for the event that the top class is right, where a class's label would.
TOP_CLASS = "confidence"
#: People set thresholds at such numbers, so a range may always end at one.
ROUND_EDGES = (0.5, 0.1, 0.9, 0.01, 0.99, 0.001, 0.999)
#: The edge between the predictions of exactly 0 and all others.
ABOVE_ZERO = float(np.finfo(float).tiny)
LEAST_RANGE_ROWS, MOST_DECIMALS = 20, 14


def positive_column(rows: Rows) -> int:
    """Of two classes, the one to report on: `1`, `yes` or the like; else a rare one, or the second."""
    first, second = (class_name(name).casefold() for name in rows.classes.tolist())
    if (first, second) in NEGATIVE_POSITIVE or (second, first) in NEGATIVE_POSITIVE:
        return int((first, second) in NEGATIVE_POSITIVE)
    return int(np.average(rows.labels == 0, weights=rows.weights) >= RARE)


def named_column(rows: Rows, label: Any, purpose: str) -> int:
    """The column of a class that the user named, in order to do something with it."""
    names = [*map(class_name, rows.classes.tolist())]
    if (name := spelt_as(label, names)) not in names:
        raise DataError(f"there is no class {label!r} to {purpose}; the classes are {listed(names)}")
    return names.index(name)


def event_name(rows: Rows, column: int | None) -> Any:
    """That column's class. For None it is `TOP_CLASS`, or another name if a class has that one."""
    classes = rows.classes.tolist()
    if column is None:
        return f"{TOP_CLASS} of the top class" if TOP_CLASS in classes else TOP_CLASS
    return classes[column]


class Event(NamedTuple):
    """The predicted chance of one event in each row, whether it happened, and the row's weight.

    The event is that the label is the class in `columns`: one for all rows, or each row's own.
    """

    predicted: Array
    happened: Array
    weights: Array
    columns: Array | int

    @classmethod
    def of(cls, rows: Rows, column: int | None) -> "Event":
        """That this column's class is true, or for None the top class. `rows` hold probabilities."""
        if column is None:
            confidence, top = rows.top_class()
            return cls(confidence, top == rows.labels, rows.weights, top)
        return cls(rows.table[:, column].copy(), rows.labels == column, rows.weights, column)


def log_odds_of(rows: Rows, column: int, which: Array) -> Array:
    """A class's log odds in some rows, from all their classes, so that they hold where p rounds to 0 or 1."""
    with np.errstate(divide="ignore"):
        if rows.logs is None:
            return np.log(rows.table[which, column]) - np.log(
                np.delete(rows.table[which], column, 1).sum(axis=1)
            )
        log_odds = rows.logs[which, column] - np.log1p(-rows.table[which, column])
    is_near_one = rows.table[which, column] > 0.5
    others = np.delete(rows.logs[which[is_near_one]], column, axis=1)
    log_odds[is_near_one] = rows.logs[which[is_near_one], column] - np.logaddexp.reduce(others, axis=1)
    return log_odds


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


def main_curve(labels: Array, p: Array, classes: Array, weights: Array) -> tuple[list[Array], str | None]:
    """The `steps` of the positive class of two, with its name. With more classes, those of the top class."""
    rows = Rows(p, "probabilities", labels, classes, weights).take(weights > 0)
    column = positive_column(rows) if len(classes) == 2 else None
    event = Event.of(rows, column)
    steps = IsotonicCurve(event.predicted, event.weights).steps(event.happened)
    return steps, None if column is None else str(classes[column])


def wilson_interval(share: float, trials: float, quantile: float) -> tuple[float, float]:
    """Wilson's interval for a share of so many trials, at that normal quantile. It has a width at 0 and 1.

    >>> [round(end, 3) for end in wilson_interval(0.0, 10, 1.96)]
    [0.0, 0.278]
    """
    slack = quantile**2 / trials
    centre = (share + slack / 2) / (1 + slack)
    margin = float(np.sqrt(slack * max(share * (1 - share), 0) + slack**2 / 4)) / (1 + slack)
    return max(centre - margin, 0.0), centre + margin


class Range(NamedTuple):
    """The rows whose predicted probability of an `event` is at least `low` and below `high`.

    The event is a class's label, or "confidence" if the range is `of_top_class`. The last range includes 1.
    `share` is the range's part of all weight, and `predicted` and `observed` are its weighted means. It
    `is_off` if those differ clearly and materially. The `p_value` is corrected for all ranges that were
    tested.
    """

    event: Any
    label: str
    low: float
    high: float
    rows: int
    share: float
    predicted: float
    observed: float
    p_value: float
    is_off: bool
    of_top_class: bool = False

    def holds(self, predicted: Array) -> Array:
        """Which of some predictions lie in it."""
        includes_one = self.high == 1 and not self.label.endswith("below 1")
        return (predicted >= self.low) & ((predicted < self.high) | includes_one)


def range_label(low: float, high: float) -> str:
    """The name of the range from `low` up to below `high`, either of which may be infinite."""
    start, end = (f"{edge:.15g}" for edge in (low, high))
    if high == ABOVE_ZERO:
        return "exactly 0"
    if low == 1:
        return "exactly 1"
    if low == -np.inf:
        return "all" if high == np.inf else f"below {end}"
    if low == ABOVE_ZERO:
        return "above 0" if high == np.inf else f"above 0, below {end}"
    if high == np.inf:
        return f"{start} and above"
    return f"{start} to below 1" if high == 1 else f"{start} to {end}"


def tail_edges(in_order: Array) -> dict[float, int]:
    """Round numbers that cut off the highest and the lowest half, quarter, eighth and so on of the rows.

    Each comes with its depth, which is k for a share of 2⁻ᵏ. `ROUND_EDGES` join them, with a depth of 0. An
    edge is left out if it would make a range of fewer than `LEAST_RANGE_ROWS`.
    """
    n = len(in_order)
    depths = np.arange(1, max(n // LEAST_RANGE_ROWS, 1).bit_length())
    in_tail = np.tile(n >> depths, 2)
    places = np.concatenate([n >> depths, n - (n >> depths)])
    proposed = zip(_rounded(in_order, places, in_tail // 3), np.tile(depths, 2).tolist(), strict=True)
    candidates = [(ABOVE_ZERO, 1), (1.0, 1), *sorted(proposed, key=lambda each: each[1])]
    candidates += [(edge, 0) for edge in ROUND_EDGES]
    edges, taken = {}, [0, n]
    rows_below = np.searchsorted(in_order, [edge for edge, _ in candidates]).tolist()
    for (edge, depth), place in zip(candidates, rows_below, strict=True):
        if min(abs(place - other) for other in taken) >= LEAST_RANGE_ROWS:
            edges[edge] = depth
            taken.append(place)
    return dict(sorted(edges.items()))


def _rounded(in_order: Array, places: Array, slack: Array) -> list[float]:
    """The predictions at these places, with the fewest decimals that move them by at most `slack` places.

    One that is too near 0 or 1 for that comes out as 0, which cuts nothing off.
    """
    exact = in_order[places]
    scales = 10.0 ** np.arange(1, MOST_DECIMALS + 1)[:, None]
    rounded = np.round(exact * scales) / scales
    # A tied prediction has many places. An edge at it has the first.
    moved = np.abs(np.searchsorted(in_order, rounded) - np.searchsorted(in_order, exact))
    is_good = (moved <= slack) & (rounded > 0) & (rounded < 1)
    return np.where(is_good.any(axis=0), rounded[is_good.argmax(axis=0), np.arange(len(exact))], 0).tolist()
