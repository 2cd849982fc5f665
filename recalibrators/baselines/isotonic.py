"""One-vs-rest isotonic regression (Zadrozny and Elkan, 2002)."""

from typing import ClassVar

import numpy as np
from scipy.optimize import isotonic_regression

from recalibrators.base import Calibrator
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.kernels import kernel
from recalibrators.simplex import normalise

#: Scores closer than this are one point, as in scikit-learn: float64 cannot resolve them near 1.
RESOLUTION = 1e-15


@with_shared_text
class OneVsRestIsotonic(Calibrator):
    """Isotonic regression (``ir``) of each class against the rest (Zadrozny and Elkan, 2002).

    Each class gets a curve that never falls, is linear between its knots and is flat beyond them. Each row is
    then normalised. The output can have ties, and probabilities of exactly 0.

    Parameters
    ----------
    $input_kind

    Attributes
    ----------
    knots_, values_ : ndarray
        The scores at the knots and the curves' values there, for one class after another.
    ends_ : ndarray of shape (d,)
        Where each class's part of those two arrays ends.
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.OneVsRestIsotonic().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(2)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"knots_": "m", "values_": "m", "ends_": "d"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        curves = [_isotonic_curve(scores[:, c], labels == c, weights) for c in range(scores.shape[1])]
        self.knots_, self.values_ = np.hstack(curves)
        self.ends_ = np.cumsum([curve.shape[1] for curve in curves])

    def _curves(self) -> tuple[list[Array], list[Array]]:
        """Each class's knots, and each class's values."""
        return np.split(self.knots_, self.ends_[:-1]), np.split(self.values_, self.ends_[:-1])

    def _predict(self, scores: Array) -> Array:
        curves = zip(*self._curves(), strict=True)
        return normalise(np.column_stack([np.interp(scores[:, c], *curve) for c, curve in enumerate(curves)]))

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.normalise(maps.interpolate(scores, *self._curves()))


def _isotonic_curve(scores: Array, hits: Array, weights: Array) -> Array:
    """The knots and values at both ends of each pooled block, as two rows."""
    order = np.argsort(scores)
    knots, rates, masses = _merge_ties(scores[order], hits[order], weights[order])
    fit = isotonic_regression(rates, weights=masses)
    ends = np.union1d(fit.blocks[:-1], fit.blocks[1:] - 1)
    return np.array([knots[ends], fit.x[ends]])


def _merge_ties(scores: Array, hits: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The distinct values among sorted scores, with the hit rate and weight of each."""
    is_knot = np.empty(len(scores), dtype=bool)
    _mark_knots(scores, is_knot)
    knot = is_knot.cumsum() - 1
    masses = np.bincount(knot, weights)
    return scores[is_knot], np.bincount(knot, weights * hits) / masses, masses


@kernel
def _mark_knots(scores: Array, is_knot: Array) -> None:
    last = -np.inf
    for i in range(len(scores)):
        is_knot[i] = scores[i] - last >= RESOLUTION
        last = scores[i] if is_knot[i] else last
