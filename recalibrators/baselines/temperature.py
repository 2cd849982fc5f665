"""Temperature scaling (Guo et al., 2017), and the floor under the logarithm that it chooses for others."""

from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.checks.errors import check_number
from recalibrators.compute import Array, map_blocks, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.kernels import kernel
from recalibrators.metrics import LOG_LOSS_CLIP
from recalibrators.simplex import SMALLEST_FLOAT, centre_on_max, floored_log, softmax

FLOORS = (SMALLEST_FLOAT, 1e-12, 1e-9, 1e-6, 1e-4, 1e-3, 1e-2)


def fit_temperature(
    logits: Array, labels: Array, weights: Array, start: float | None = None, tol: float = 1e-7
) -> tuple[float, float]:
    """The a > 0 that minimises the log loss of softmax(a·x), and that loss.

    Newton's method on a convex function, kept inside a bracket. It stops at a relative step of `tol`.
    """
    centred, shares = centre_on_max(logits), weights / weights.sum()
    truth = float(shares @ centred[np.arange(len(labels)), labels])
    spread = -float(centred.mean())
    if spread < 1e-100:
        return 1.0, float(np.log(logits.shape[1]))
    a, low, high = start or min(1.0, 10 / spread), 0.0, np.inf

    def moments(block: slice) -> tuple[float, float, float]:
        return _moments(centred[block], np.exp(a * centred[block]), shares[block])

    for _ in range(100):
        log_total, mean, variance = np.sum(map_blocks(moments, row_blocks(*logits.shape)), axis=0)
        loss, slope = log_total - a * truth, mean - truth
        # Separable rows send a to infinity and useless scores send it to 0. Both stop gaining.
        if abs(slope) * a < 1e-11:
            break
        low, high = (a, high) if slope < 0 else (low, a)
        step = -slope / max(variance, abs(slope) / (4 * a))
        if abs(step) < tol * a:
            return a + step, loss + slope * step / 2
        a = a + step if low < a + step < high else np.sqrt(low * high) or high / 8
    return float(a), float(loss)


@kernel
def _moments(logits: Array, powers: Array, shares: Array) -> tuple[float, float, float]:
    """Weighted sums of ln Σ powers, and of the mean and variance of each row's logits under its softmax."""
    log_total, mean, variance = 0.0, 0.0, 0.0
    for i in range(len(logits)):
        total, first, second = 0.0, 0.0, 0.0
        for j in range(logits.shape[1]):
            total += powers[i, j]
            first += powers[i, j] * logits[i, j]
            second += powers[i, j] * logits[i, j] ** 2
        log_total += shares[i] * np.log(total)
        mean += shares[i] * first / total
        variance += shares[i] * (second / total - (first / total) ** 2)
    return log_total, mean, variance


def choose_floor(probabilities: Array, labels: Array, weights: Array) -> tuple[float, float | None]:
    """The floor under which temperature scaling has the lowest log loss, and about its a if one was fitted.

    Floors below every score give the same fit, so only the smallest of them is tried. One near 1/d would
    tie a row's small entries, and is left out.
    """
    smallest = probabilities.min()
    floors = [
        FLOORS[0],
        *(floor for floor in FLOORS[1:] if smallest < floor <= 0.25 / probabilities.shape[1]),
    ]
    if len(floors) == 1:
        return floors[0], None
    logs, fits, a = floored_log(probabilities, FLOORS[0]), [], None
    for floor in floors:
        np.maximum(logs, np.log(floor), out=logs)  # the floors rise, so one table serves all
        a, loss = fit_temperature(logs, labels, weights, a, tol=1e-2)
        fits.append((round(loss, 7), floor, a))
        a = a if 0.01 < a < 100 else None
    return min(fits)[1:]


class LogitCalibrator(Calibrator):
    """A calibrator that reads logits, or else the logarithms of probabilities above a floor.

    Parameters
    ----------
    floor : "auto" or float
        "auto" takes the floor under which temperature scaling fits the calibration rows best.
    """

    def __init__(self, *, floor: float | str = "auto", input_kind: str = "probabilities") -> None:
        self.floor = floor
        self.input_kind = input_kind

    def check_options(self) -> None:
        if self.floor != "auto":
            check_number("floor", self.floor, SMALLEST_FLOAT, 0.5)

    def _fit_floor(self, scores: Array, labels: Array, weights: Array) -> float | None:
        """Set `floor_`. Returns a rough inverse temperature if choosing it gave one."""
        if self.floor == "auto" and self.input_kind == "probabilities":
            self.floor_, rough = choose_floor(scores, labels, weights)
            return rough
        self.floor_ = SMALLEST_FLOAT if self.floor == "auto" else float(self.floor)
        return None

    def _fit_floor_for_zeros(self, scores: Array, labels: Array, weights: Array) -> None:
        """As `_fit_floor`, but "auto" only lifts exact zeros, so as not to tie a rare class's scores."""
        if self.floor != "auto" or self.input_kind == "logits":
            self._fit_floor(scores, labels, weights)
            return
        self.floor_ = max(LOG_LOSS_CLIP * float(scores.max(axis=0).min()), SMALLEST_FLOAT)
        if not scores.all():
            below_the_rest = float(scores[scores > 0].min()) / 2
            self.floor_ = max(self.floor_, below_the_rest, choose_floor(scores, labels, weights)[0])

    def _logits(self, scores: Array) -> Array:
        return scores if self.input_kind == "logits" else floored_log(scores, self.floor_)

    def _logits_graph(self, scores: Tensor) -> Tensor:
        return scores if self.input_kind == "logits" else maps.floored_log(scores, self.floor_)


@with_shared_text
class TemperatureScaling(LogitCalibrator):
    """Temperature scaling (``ts``): divide all logits by one number (Guo et al., 2017).

    The output is softmax(x / T), with the temperature T that minimises log loss. From probabilities, x is
    their logarithm. Each row keeps its top class.

    Parameters
    ----------
    $floor
    $input_kind

    Attributes
    ----------
    temperature_ : float
        The temperature T. Above 1, the model was too confident.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.TemperatureScaling().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(2)
    array([[0.6, 0.2, 0.2]])
    >>> round(calibrator.temperature_, 2)
    2.63
    """

    _state: ClassVar = {"floor_": "", "temperature_": ""}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        rough = self._fit_floor(scores, labels, weights)
        self.temperature_ = float(1 / fit_temperature(self._logits(scores), labels, weights, rough)[0])

    def _predict(self, scores: Array) -> Array:
        return softmax(self._logits(scores) / self.temperature_)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(self._logits_graph(scores) / self.temperature_)
