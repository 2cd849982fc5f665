"""How the scores of a fit were spread within each class, to notice new scores that are unlike them."""

from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import chdtrc

from recalibrators.checks.rows import Rows
from recalibrators.compute import Array

N_BINS = 10
#: The edges come from about so many rows.
EDGE_ROWS = 10_000
#: The significance level of the chi-squared test.
LEVEL = 0.001


class ScoreHistogram(NamedTuple):
    """Bins that hold about equally many of the fit's rows, and each class's `counts`, of shape (bins, d).

    With weights, a class's counts sum to Kish's effective number of its rows.
    """

    edges: Array
    counts: Array

    @classmethod
    def of(cls, rows: Rows) -> "ScoreHistogram":
        """From cleaned rows."""
        values, d = _one_number(rows.table), len(rows.classes)
        edges = _edges(values[:: 1 + len(values) // EDGE_ROWS])
        weights = rows.weights / rows.weights.max()
        cells = edges.searchsorted(values) * d + rows.labels
        totals = np.bincount(cells, weights, (len(edges) + 1) * d).reshape(-1, d)
        squares = np.bincount(rows.labels, weights**2, d)
        return cls(edges, totals * totals.sum(axis=0) / np.maximum(squares, 1e-300))

    def distance(self, new_counts: Array) -> float:
        """The share of new rows that the best mix of the classes puts in other bins, or 0 if unclear."""
        class_sizes = self.counts.sum(axis=0)
        within_classes, class_sizes = self.counts[:, class_sizes > 0], class_sizes[class_sizes > 0]
        within_classes = within_classes / class_sizes
        observed = new_counts / new_counts.sum()

        def standard_errors(shares: Array) -> Array:
            """Of each bin's difference, from both samples. Each count is raised by one."""
            from_fit = (within_classes + 1 / class_sizes) @ (shares**2 / class_sizes)
            from_new = (
                np.maximum(observed, within_classes @ shares) + 1 / new_counts.sum()
            ) / new_counts.sum()
            return np.sqrt(from_fit + from_new)

        shares = class_sizes / class_sizes.sum()
        for _ in range(3):  # weighted least squares, whose weights depend on its solution
            errors = standard_errors(shares)
            shares = nnls(within_classes / errors[:, None], observed / errors)[0] + 1e-12
            shares /= shares.sum()
        differences = observed - within_classes @ shares
        p_value = chdtrc(max(len(observed) - 1, 1), np.square(differences / standard_errors(shares)).sum())
        return float(np.abs(differences).sum() / 2) if p_value < LEVEL else 0.0


class ScoreWatch:
    """Counts new scores, a block at a time, in a calibrator's histogram, if it was saved with one."""

    def __init__(self, calibrator: Any) -> None:
        self.histogram: ScoreHistogram | None = calibrator._histogram
        self.counts = np.zeros(len(self.histogram.counts) if self.histogram else 0)

    def see(self, scores: Array) -> "ScoreWatch":
        """Add some cleaned scores."""
        if self.histogram:
            bins = np.searchsorted(self.histogram.edges, _one_number(scores))
            self.counts += np.bincount(bins, minlength=len(self.counts))
        return self

    def is_unlike_the_fit(self, least_distance: float = 0.1) -> bool:
        """Whether no mix of the fit's classes explains the scores so far."""
        return self.histogram is not None and self.histogram.distance(self.counts) >= least_distance


def _one_number(scores: Array) -> Array:
    """The second score of two, or else the lead of the top score over the row's mean."""
    if scores.shape[1] == 2:
        return scores[:, 1]
    top = scores[np.arange(len(scores)), scores.argmax(axis=1)]  # NumPy's `max` is slow on short rows
    return top - np.einsum("ij->i", scores) / scores.shape[1]


def _edges(values: Array) -> Array:
    """Halfway between two distinct values, so that rounding sends no tied row across."""
    ordered = np.sort(values.astype(np.float32)).astype(float)
    ends = (ordered[:-1] < ordered[1:]).nonzero()[0]  # of each run of equal values but the last
    if not len(ends):
        return np.empty(0)
    quantiles = np.arange(1, N_BINS) / N_BINS * len(values)
    runs = np.minimum((ends + 1).searchsorted(quantiles), len(ends) - 1)
    below = ends[sorted(set(runs.tolist()))]
    return (ordered[below] + ordered[below + 1]) / 2
