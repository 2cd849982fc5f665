"""The inductive Venn–Abers predictor (Vovk, Petej and Fedorova, 2015)."""

from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression

from recalibrators.base import Calibrator
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.kernels import kernel
from recalibrators.simplex import normalise


@with_shared_text
class VennAbersCalibrator(Calibrator):
    """The Venn–Abers predictor (``venn-abers``): isotonic regression that says how firm each value is.

    A new score is added to the calibration rows with the label 0, and isotonic regression gives it the value
    p₀. With the label 1 it gets p₁. The interval is from p₀ to p₁, and the probability is p₁/(1 − p₀ + p₁).
    Beyond two classes, each class is taken against the rest, and the probabilities are then normalised.

    Parameters
    ----------
    $input_kind

    Attributes
    ----------
    knots_, lows_, highs_ : ndarray
        The scores at which an interval changes, and its two ends there, for one class after another. Of two
        classes, only the second has any.
    ends_ : ndarray
        Where each class's part of those arrays ends.
    $classes_

    Examples
    --------
    $two_classes
    >>> calibrator = rc.make("venn-abers").fit(scores, y)
    >>> low, high = calibrator.predict_interval([0.9])
    >>> low.round(3), high.round(3)
    (array([[0.297, 0.693]]), array([[0.307, 0.703]]))
    """

    _state: ClassVar = {"knots_": "m", "lows_": "m", "highs_": "m", "ends_": "c"}

    def predict_interval(self, X: ArrayLike) -> tuple[Array, Array]:
        """Give the two ends of each probability's interval.

        The interval is wide where few calibration rows have such a score. It is no confidence interval: the
        true probability often lies outside it. Beyond two classes, a normalised probability may do so too.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            Scores, as for `predict_proba`.

        Returns
        -------
        low, high : ndarray of shape (n, d)
            Each class's p₀ and p₁, with the columns in the order of `classes_`.
        """
        low, high = self._map_rows(self._interval, X, n_tables=2)
        return low, high

    def _ranking_scores(self, scores: Array) -> Array:
        """A row for each class that has a curve. Of two, logits stay logits, and so never round to 1."""
        return scores.T[1:] if scores.shape[1] == 2 else self._probabilities(scores).T

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        ranking = self._ranking_scores(scores)
        first = scores.shape[1] - len(ranking)
        curves = [_curve(own, labels == column, weights) for column, own in enumerate(ranking, first)]
        self.knots_, self.lows_, self.highs_ = np.hstack(curves)
        self.ends_ = np.cumsum([curve.shape[1] for curve in curves])

    def _interval(self, scores: Array) -> Array:
        """The lower and the upper ends, of shape (2, n, d)."""
        ends = np.empty((2, *scores.shape))
        ranking = self._ranking_scores(scores)
        first = scores.shape[1] - len(ranking)
        parts = map(slice, [0, *self.ends_[:-1]], self.ends_)
        for column, (own, part) in enumerate(zip(ranking, parts, strict=True), first):
            # p₁ is that of the next knot at or above the score, and p₀ that of the next at or below it.
            above = np.searchsorted(self.knots_[part], own)
            is_tied = self.knots_[part].take(above, mode="clip") == own
            ends[0, :, column] = np.append(0, self.lows_[part])[above + is_tied]
            ends[1, :, column] = np.append(self.highs_[part], 1)[above]
        if first:
            ends[:, :, 0] = 1 - ends[::-1, :, 1]
        return ends

    def _predict(self, scores: Array) -> Array:
        low, high = self._interval(scores)
        return normalise(high / (1 - low + high))

    def _check_state(self) -> None:
        n_curves = 1 if len(self.classes_) == 2 else len(self.classes_)
        sizes = np.diff(self.ends_, prepend=0)
        if len(sizes) != n_curves or (sizes < 1).any() or self.ends_[-1] != len(self.knots_):
            raise ValueError("ends_ must give each class's curve some of the knots")


def _curve(scores: Array, hits: Array, weights: Array) -> Array:
    """The scores at which p₀ or p₁ changes, and both values there, as three rows."""
    order = np.argsort(scores)
    scores, weights = scores[order], weights[order]
    starts = np.flatnonzero(np.append(True, scores[1:] != scores[:-1]))
    masses, cases = np.add.reduceat(weights, starts), np.add.reduceat(weights * hits[order], starts)
    highs = _upper_values(masses, cases)
    lows = 1 - _upper_values(masses[::-1], (masses - cases)[::-1])[::-1]  # the same, seen in a mirror
    changes = (np.diff(lows, prepend=0) != 0) | (np.diff(highs, append=1) != 0)
    return np.array([scores[starts[changes]], lows[changes], highs[changes]])


def _upper_values(masses: Array, cases: Array) -> Array:
    """p₁ at each distinct score, from their weights and those of their cases, in the order of the scores.

    Isotonic regression is the slope of the lower convex hull of the cumulative sums. Here the new case starts
    as the first row, and `_sweep` moves it to the right.
    """
    masses, cases = np.append(1, masses), np.append(1, cases)
    corners = isotonic_regression(cases / masses, weights=masses).blocks
    x, y = np.append(0, np.cumsum(masses)), np.append(0, np.cumsum(cases))
    values = np.empty(len(masses) - 1)
    _sweep(x, y, corners[1:].copy(), values)
    return values.clip(0, 1)


@kernel
def _sweep(x: Array, y: Array, corners: Array, values: Array) -> None:
    """Fill in the hull's slope at the new case, as it passes one score after another.

    Passing a score moves one point of the diagram, to the next point less (1, 1). The hull's segment over the
    case runs from `left` to `corners[right]`. Both only move to the right, so the sweep is linear.
    """
    left_x, left_y, right = 0.0, 0.0, 0
    for k in range(len(values)):
        corner = corners[right]
        slope = (y[corner] - left_y) / (x[corner] - left_x)
        values[k] = slope
        moved_x, moved_y = x[k + 2] - 1, y[k + 2] - 1
        if moved_y - left_y >= slope * (moved_x - left_x):
            continue
        left_x, left_y = moved_x, moved_y
        while right + 1 < len(corners):
            corner, following = corners[right], corners[right + 1]
            to_corner = (y[corner] - left_y) * (x[following] - left_x)
            is_on_hull = to_corner < (y[following] - left_y) * (x[corner] - left_x)
            if is_on_hull and corner > k + 2:
                break
            right += 1
