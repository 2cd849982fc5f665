"""How well scores rank the rows, whatever their calibration: AUC and average precision."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import UnsuitableError
from recalibrators.checks.rows import SATURATED, Rows
from recalibrators.compute import Array, map_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.metrics.curves import log_odds_of, positive_column
from recalibrators.simplex import SMALLEST_FLOAT


@with_shared_text
def auc(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute the area under the ROC curve (AUC).

    With more than two classes, it is the mean AUC of each class that occurs against the rest. Logits are
    ranked as they are, also where their probabilities round to 0 or 1.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The area, from 0 to 1. Guessing gives 0.5, and higher is better.

    Raises
    ------
    UnsuitableError
        If all rows have the same label.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.auc(y, scores), 3)
    0.7
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return float(np.mean([areas.auc for areas in _areas_of_each_class(rows, "AUC")]))


@with_shared_text
def average_precision(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute the average precision: the area under the curve of precision against recall.

    Of two classes, it is that of the positive one. With more, it is the mean of each class that occurs
    against the rest.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The area, from 0 to 1. Guessing gives the class's share of the rows, and higher is better.

    Raises
    ------
    UnsuitableError
        If all rows have the same label.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.average_precision(y, scores), 3)
    0.493
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return float(
        np.mean([areas.average_precision for areas in _areas_of_each_class(rows, "average precision")])
    )


class Areas(NamedTuple):
    """The areas under one class's ROC curve and under its precision-recall curve."""

    auc: float
    average_precision: float


def _areas_of_each_class(rows: Rows, title: str) -> list[Areas]:
    if not (areas := class_areas(rows.as_probabilities())):
        raise UnsuitableError(f"{title} needs rows of at least two classes")
    return list(areas.values())


def ranked_columns(rows: Rows) -> list[int]:
    """The positive class of two, or else every class. Only those that some rows have and others lack."""
    counts = np.bincount(rows.labels, minlength=len(rows.classes))
    columns = [positive_column(rows)] if len(counts) == 2 else range(len(counts))
    return [column for column in columns if 0 < counts[column] < len(rows.labels)]


def class_areas(rows: Rows) -> dict[int, Areas]:
    """The areas of each ranked class against the rest, by column. `rows` hold probabilities."""
    columns = ranked_columns(rows)

    def areas(place: slice) -> Areas:
        (column,) = columns[place]
        return areas_of(ranking_keys(rows, column), rows.labels == column, rows.weights)

    one_by_one = [slice(place, place + 1) for place in range(len(columns))]
    return dict(zip(columns, map_blocks(areas, one_by_one), strict=True))


def ranking_keys(rows: Rows, column: int) -> Array:
    """Numbers that put the rows in the order of a class's score.

    They are its probabilities, but where those have rounded to ties, the log odds: from the logits, or from
    the other column of two. Those lie beyond 0 to 1 on the same side, which keeps the order.
    """
    keys = rows.table[:, column].copy()
    if rows.logs is not None or len(rows.classes) == 2:
        rounded = np.flatnonzero((keys > 1 - SATURATED) | (keys < SMALLEST_FLOAT))
        keys[rounded] = log_odds_of(rows, column, rounded)
    return keys


def areas_of(scores: Array, is_case: Array, weights: Array) -> Areas:
    """As scikit-learn defines them, in a tenth of its time. There must be cases and controls.

    The AUC is Mann and Whitney's statistic: the share of the controls that a case outranks, with ties as
    half.
    """
    cases, all_rows = SortedScores(scores[is_case], weights[is_case]), SortedScores(scores, weights)
    cases_below, cases_up_to = cases.weight_around(cases.scores)
    rows_below, rows_up_to = all_rows.weight_around(cases.scores)
    controls_outranked = (rows_below - cases_below + rows_up_to - cases_up_to) / 2
    precision = (cases.total - cases_below) / (all_rows.total - rows_below)
    shares = cases.weights / cases.total
    area = shares @ (controls_outranked / (all_rows.total - cases.total))
    return Areas(min(float(area), 1.0), min(float(shares @ precision), 1.0))


class SortedScores:
    """Rising scores with their weights."""

    def __init__(self, scores: Array, weights: Array) -> None:
        self._sums = None
        if weights.min() == weights.max():
            self.scores, self.weights = np.sort(scores), weights
        else:
            order = np.argsort(scores)
            self.scores, self.weights = scores[order], weights[order]
            self._sums = np.concatenate([[0], np.cumsum(self.weights)])
        self.total = self.weight_of_first(len(scores))

    def weight_around(self, some: Array) -> tuple[Array, Array]:
        """For some of these scores, the weight below each, and that up to and including it."""
        first = np.searchsorted(self.scores, some)
        end = first + 1
        is_tied = self.scores.take(end, mode="clip") == some
        end[is_tied] = np.searchsorted(self.scores, some[is_tied], "right")
        return self.weight_of_first(first), self.weight_of_first(end)

    def weight_of_first(self, count: Any) -> Any:
        """The weight of so many of the lowest scores."""
        return count * self.weights[0] if self._sums is None else self._sums[count]
