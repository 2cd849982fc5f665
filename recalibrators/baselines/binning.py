"""One-vs-rest histogram binning (Zadrozny and Elkan, 2001)."""

from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.checks.errors import check_choice, check_number
from recalibrators.checks.scores import FLOAT32_ERROR, are_votes
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.simplex import normalise


@with_shared_text
class HistogramBinning(Calibrator):
    """Histogram binning (``bin``): each score becomes its bin's frequency (Zadrozny and Elkan, 2001).

    For each class, a bin's value is (positives + 1)/(rows + 2). Each row is then normalised.

    Parameters
    ----------
    n_bins : int, default=15
        The number of bins, which have equal widths. The outer two are open-ended.
    span : {"auto", "observed"}, default="auto"
        What the bins cover. "observed" is each column's range at the fit, as in the paper's tables. "auto" is
        0 to 1 for probabilities, and the observed range for logits.
    $input_kind

    Attributes
    ----------
    edges_ : ndarray of shape (d, n_bins - 1)
        Each class's edges between bins.
    values_ : ndarray of shape (d, n_bins)
        Each class's value in each bin.
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.HistogramBinning(n_bins=5).fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"edges_": "d e", "values_": "d b"}

    def __init__(self, n_bins: int = 15, *, span: str = "auto", input_kind: str = "probabilities") -> None:
        self.n_bins = n_bins
        self.span = span
        self.input_kind = input_kind

    def check_options(self) -> None:
        check_number("n_bins", self.n_bins, 1, 10_000, integer=True)
        check_choice("span", self.span, ("auto", "observed"))

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        d = scores.shape[1]
        if self.span == "observed" or self.input_kind == "logits":
            low, high = scores.min(axis=0), scores.max(axis=0)
        else:
            low, high = np.zeros(d), np.ones(d)
        self.edges_ = np.linspace(low, high, self.n_bins + 1, axis=1)[:, 1:-1].copy()
        if are_votes(scores, self.input_kind):  # so that a score on an edge keeps its bin as float32
            self.edges_ -= FLOAT32_ERROR
        self.values_ = np.empty((d, self.n_bins))
        for c in range(d):
            bins = self._bins(scores, c)
            positives = np.bincount(bins, weights * (labels == c), self.n_bins)
            self.values_[c] = (positives + 1) / (np.bincount(bins, weights, self.n_bins) + 2)

    def _check_state(self) -> None:
        if self.values_.shape[1] != self.edges_.shape[1] + 1 or (self.values_ <= 0).any():
            raise ValueError("values_ must hold a positive number for each bin")

    def _bins(self, scores: Array, c: int) -> Array:
        return np.searchsorted(self.edges_[c], scores[:, c], side="right")

    def _predict(self, scores: Array) -> Array:
        return normalise(np.column_stack([row[self._bins(scores, c)] for c, row in enumerate(self.values_)]))
