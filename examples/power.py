"""A plug-in method. From this folder: bir-bench calibrate --dataset glass --method power:PowerCalibrator"""

import numpy as np
from scipy.optimize import minimize_scalar

import recalibrators as rc


class PowerCalibrator(rc.Calibrator):
    """Raises probabilities to the power that gives the lowest Brier score."""

    def __init__(self, *, max_power: float = 5.0, input_kind: str = "probabilities") -> None:
        self.max_power = max_power
        self.input_kind = input_kind

    def _fit(self, scores: np.ndarray, labels: np.ndarray, weights: np.ndarray) -> None:
        targets = np.eye(scores.shape[1])[labels]

        def brier(power: float) -> float:
            return weights @ np.square(self._raised(scores, power) - targets).sum(axis=1)

        self.power_ = minimize_scalar(brier, bounds=(0.05, self.max_power)).x

    def _predict(self, scores: np.ndarray) -> np.ndarray:
        return self._raised(scores, self.power_)

    def _raised(self, scores: np.ndarray, power: float) -> np.ndarray:
        raised = self._probabilities(scores) ** power
        return raised / raised.sum(axis=1, keepdims=True)
