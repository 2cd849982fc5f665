"""How well scores rank the rows, whatever their calibration: AUC and average precision."""

import numpy as np

from recalibrators.assessment.uncertainty import LEVEL, NO_ESTIMATE, Estimate, class_shares, t_quantile
from recalibrators.checks.headers import class_name
from recalibrators.checks.matching import NEGATIVE_POSITIVE
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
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
    positives, negatives = (_Sorted(scores[side], weights[side]) for side in (hits, ~hits))
    below, up_to = (negatives.weight_before(positives.scores, side) for side in ("left", "right"))
    true = positives.total - positives.weight_before(positives.scores, "left")
    precision = true / (true + negatives.total - below)
    shares = positives.weights / positives.total
    return float(shares @ (below + up_to) / (2 * negatives.total)), float(shares @ precision)


class _Sorted:
    """Rising scores with their weights."""

    def __init__(self, scores: Array, weights: Array) -> None:
        if weights.min() == weights.max():
            self.scores, self.weights = np.sort(scores), weights
        else:
            order = np.argsort(scores)
            self.scores, self.weights = scores[order], weights[order]
        self._sums = np.concatenate([[0], np.cumsum(self.weights)])
        self.total = self._sums[-1]

    def weight_before(self, scores: Array, side: str) -> Array:
        return self._sums[np.searchsorted(self.scores, scores, side)]  # type: ignore[call-overload]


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
    auc, precision = np.transpose(
        [ranking_scores(rows.table[:, c], rows.labels == c, rows.weights) for c in columns]
    )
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
