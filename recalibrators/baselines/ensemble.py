"""Ensemble temperature scaling (Zhang, Kailkhura and Han, 2020)."""

from typing import ClassVar

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.compute import Array, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.metrics.scores import residuals, squared_errors
from recalibrators.simplex import softmax

#: The temperatures that the authors' code allows.
TEMPERATURES = (0.05, 5.0)


@with_shared_text
class EnsembleTemperatureScaling(LogitCalibrator):
    """Ensemble temperature scaling (``ets``): a mix of three simple maps (Zhang et al., 2020).

    The output is w₀·softmax(x / T) + w₁·p + w₂/d, for logits x and probabilities p of d classes. First T, and
    then the weights w, are chosen to minimise the Brier score.

    Parameters
    ----------
    $floor
    $input_kind

    Attributes
    ----------
    temperature_ : float
        The temperature T, from 0.05 to 5.
    weights_ : ndarray of shape (3,)
        The weights of temperature scaling, of the scores as they are, and of the uniform vector.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.EnsembleTemperatureScaling().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(2)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"floor_": "", "temperature_": "", "weights_": "m"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self._fit_floor(scores, labels, weights)
        logits, shares, blocks = self._logits(scores), weights / weights.sum(), row_blocks(*scores.shape)

        def brier(log_temperature: float) -> float:
            scale = np.exp(-log_temperature)
            return sum(shares[b] @ squared_errors(labels[b], softmax(scale * logits[b])) for b in blocks)

        best = minimize_scalar(brier, bounds=np.log(TEMPERATURES), options={"xatol": 1e-7})
        self.temperature_, gram = float(np.exp(best.x)), np.zeros((3, 3))
        for b in blocks:
            errors = np.array(
                [residuals(labels[b], part, np.sqrt(shares[b])).ravel() for part in self._parts(scores[b])]
            )
            gram += errors @ errors.T
        self.weights_ = _least_on_simplex(gram)

    def _parts(self, scores: Array) -> list[Array]:
        tempered = softmax(self._logits(scores) / self.temperature_)
        return [tempered, self._probabilities(scores), np.full(scores.shape, 1 / scores.shape[1])]

    def _predict(self, scores: Array) -> Array:
        return np.sum([w * part for w, part in zip(self.weights_, self._parts(scores), strict=True)], axis=0)

    def _graph(self, scores: Tensor) -> Tensor:
        tempered = maps.softmax(self._logits_graph(scores) / self.temperature_)
        mixed = maps.weighted_sum(self.weights_[:2], [tempered, self._probabilities_graph(scores)])
        return mixed + self.weights_[2] / len(self.classes_)


def _least_on_simplex(gram: Array) -> Array:
    """The weights w that minimise wᵀ·gram·w."""
    sums_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1}
    found = minimize(
        lambda w: (w @ gram @ w, 2 * gram @ w),
        [1, 0, 0],
        jac=True,
        bounds=[(0, 1)] * 3,
        constraints=sums_to_one,
        tol=1e-14,
    ).x
    found[found < 1e-9] = 0  # beside the uniform part, a weight of rounding noise would pick the top class
    return found / found.sum()
