"""How well scores rank the rows, whatever their calibration: AUC and average precision."""

from typing import Any

import numpy as np

from recalibrators.assessment.uncertainty import LEVEL, NO_ESTIMATE, Estimate, class_shares, t_quantile
from recalibrators.checks.headers import class_name
from recalibrators.checks.matching import NEGATIVE_POSITIVE
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks
from recalibrators.metrics import wilson_interval

#: Of two classes whose names do not tell, one with less than this share of the rows is the positive one.
RARE = 0.4


def positive_column(rows: Rows) -> int:
    """Of two classes, the one to report on: `1`, `yes` or the like; else a rare one, or the second."""
    first, second = (class_name(name).casefold() for name in rows.classes.tolist())
    if (first, second) in NEGATIVE_POSITIVE or (second, first) in NEGATIVE_POSITIVE:
        return int((first, second) in NEGATIVE_POSITIVE)
    return int(np.average(rows.labels == 0, weights=rows.weights) >= RARE)


def ranking_scores(scores: Array, hits: Array, weights: Array) -> tuple[float, float]:
    """AUC and average precision, as scikit-learn defines them. Both kinds of row must occur.

    One sort serves both, which takes a tenth of the time of scikit-learn's two functions.
    """
    cases = np.flatnonzero(hits)
    positives, everything = _Sorted(scores[cases], weights[cases]), _Sorted(scores, weights)
    (below, up_to), (all_below, all_up_to) = (
        each.around(positives.scores) for each in (positives, everything)
    )
    outranked = (all_below - below + all_up_to - up_to) / (2 * (everything.total - positives.total))
    precision = (positives.total - below) / (everything.total - all_below)
    shares = positives.weights / positives.total
    return min(float(shares @ outranked), 1.0), min(float(shares @ precision), 1.0)


class _Sorted:
    """Rising scores with their weights."""

    def __init__(self, scores: Array, weights: Array) -> None:
        self._sums = None
        if weights.min() == weights.max():
            self.scores, self.weights = np.sort(scores), weights
        else:
            order = np.argsort(scores)
            self.scores, self.weights = scores[order], weights[order]
            self._sums = np.concatenate([[0], np.cumsum(self.weights)])
        self.total = self._weight_of_first(len(scores))

    def around(self, some: Array) -> tuple[Array, Array]:
        """For some of these scores, the weight below each, and that up to and including it."""
        first = np.searchsorted(self.scores, some)
        end = first + 1
        is_tied = self.scores.take(end, mode="clip") == some
        end[is_tied] = np.searchsorted(self.scores, some[is_tied], "right")
        return self._weight_of_first(first), self._weight_of_first(end)

    def _weight_of_first(self, count: Any) -> Any:
        return count * self.weights[0] if self._sums is None else self._sums[count]


def ranked_columns(rows: Rows) -> list[int]:
    """The positive class of two, or else every class. Only those that some rows have and others lack."""
    counts = np.bincount(rows.labels, minlength=len(rows.classes))
    columns = [positive_column(rows)] if len(counts) == 2 else range(len(counts))
    return [column for column in columns if 0 < counts[column] < len(rows.labels)]


def rankings(rows: Rows) -> tuple[Estimate, Estimate]:
    """AUC and average precision: the positive class's, or the mean of each class against the rest.

    The variances are Hanley and McNeil's for AUC, and a binomial's over the cases for average precision.
    """
    if not (columns := ranked_columns(rows)):
        return NO_ESTIMATE, NO_ESTIMATE

    def ranked(block: slice) -> tuple[float, float]:
        (column,) = columns[block]
        return ranking_scores(rows.table[:, column], rows.labels == column, rows.weights)

    auc, precision = np.transpose(map_blocks(ranked, [slice(i, i + 1) for i in range(len(columns))]))
    all_cases = np.array([cases for _, cases in class_shares(rows)])
    cases, others = all_cases[columns], np.maximum(all_cases.sum() - all_cases[columns], 1)
    # What one trial of a binomial share would be worth.
    auc_trials = cases * others / (1 + (cases + others - 2) / 2 * ((1 - auc) / (2 - auc) + auc / (1 + auc)))
    return _mean_of_shares(auc, auc_trials, rows), _mean_of_shares(precision, cases, rows)


def _mean_of_shares(shares: Array, trials: Array, rows: Rows) -> Estimate:
    """A row that one class gets wrong, another does too. So several classes count as half as many."""
    mean, worth = float(shares.mean()), max(len(shares) / 2, 1) / float(np.mean(1 / trials))
    low, high = wilson_interval(mean, worth, t_quantile(rows, LEVEL))
    return Estimate(mean, min(low, mean), max(high, mean))
