"""The two controls: the scores as they are, and no scores at all."""

from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.compute import Array
from recalibrators.graphs.tensor import Tensor


class Uncalibrated(Calibrator):
    """The base model's own probabilities, or the softmax of its logits."""

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        """There is nothing to learn."""

    def _predict(self, scores: Array) -> Array:
        return self._probabilities(scores)

    def _graph(self, scores: Tensor) -> Tensor:
        return self._probabilities_graph(scores)


class ClassPrior(Calibrator):
    """The class frequencies of the calibration rows: calibrated, and useless."""

    _state: ClassVar = {"frequencies_": "d"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self.frequencies_ = np.bincount(labels, weights, scores.shape[1]) / weights.sum()

    def _predict(self, scores: Array) -> Array:
        return np.tile(self.frequencies_, (len(scores), 1))
