"""The two controls: the scores as they are, and no scores at all."""

from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs.tensor import Tensor


@with_shared_text
class Uncalibrated(Calibrator):
    """A control (``none``) that returns the model's own probabilities, or the softmax of its logits.

    Parameters
    ----------
    $input_kind

    Attributes
    ----------
    $classes_

    Examples
    --------
    >>> import recalibrators as rc
    >>> control = rc.Uncalibrated(input_kind="logits").fit([[2, 0], [0, 2]], [0, 1])
    >>> control.predict_proba([[2, 0]]).round(2)
    array([[0.88, 0.12]])
    """

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        """There is nothing to learn."""

    def _predict(self, scores: Array) -> Array:
        return self._probabilities(scores)

    def _graph(self, scores: Tensor) -> Tensor:
        return self._probabilities_graph(scores)


@with_shared_text
class ClassPrior(Calibrator):
    """A control (``prior``) that ignores the scores and predicts the class frequencies.

    It is calibrated but useless, which shows that a low calibration error alone proves little.

    Parameters
    ----------
    $input_kind

    Attributes
    ----------
    frequencies_ : ndarray of shape (d,)
        Each class's weighted share of the rows of the fit.
    $classes_

    Examples
    --------
    >>> import recalibrators as rc
    >>> rc.ClassPrior().fit([0.1, 0.2, 0.3, 0.9], [0, 0, 0, 1]).predict_proba([0.9])
    array([[0.75, 0.25]])
    """

    _state: ClassVar = {"frequencies_": "d"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self.frequencies_ = np.bincount(labels, weights, scores.shape[1]) / weights.sum()

    def _predict(self, scores: Array) -> Array:
        return np.tile(self.frequencies_, (len(scores), 1))
