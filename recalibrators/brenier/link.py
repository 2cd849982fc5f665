"""The Brenier link: a cyclically monotone calibrator of about ten numbers, and two more for each class."""

from typing import ClassVar

import numpy as np

from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.brenier.link_fit import fit_link
from recalibrators.brenier.link_graph import link_graph
from recalibrators.brenier.link_kernel import N_SEGMENTS, Curve, link
from recalibrators.checks.errors import check_choice
from recalibrators.compute import Array, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import centre_on_max

#: The uniform vector is mixed in with the weight of this many rows, so that no output is 0.
UNIFORM_ROWS = 0.03
#: A class's logits count as offset where they lie more than so many standard deviations from the others'.
FAR = 100


def _huge_offsets(logits: Array) -> Array:
    """What each class's mean logit has beyond `FAR`. Left in, it would tie the biases to the scale."""
    centred = logits[:: 1 + logits.size // 100_000]
    centred = centred - centred.mean(axis=1, keepdims=True)
    means, limit = centred.mean(axis=0), FAR * centred.std(axis=0).max()
    offsets = means - np.median(means)
    return offsets - offsets.clip(-limit, limit) if limit > 1e-6 else np.zeros_like(offsets)


@with_shared_text
class BrenierLinkCalibrator(LogitCalibrator):
    """The Brenier link (``bir-link``): temperature scaling with a fitted curve in place of the exponential.

    Class c gets p_c = φ(k_c·(a·x_c + b_c − τ)), with the τ that makes the row sum to 1. Here x holds the
    logits, or ln max(p, floor), and φ is a fitted increasing curve. Nothing is tuned: how far the biases b
    and steepnesses k may differ between classes is estimated from the rows.

    That p maximises ⟨p, a·x + b⟩ − Σ h(p_c)/k_c over the simplex, where h′ = φ⁻¹. So it is the gradient of a
    convex function of x: a Brenier map.

    Parameters
    ----------
    keep_order : bool, default=False
        Whether to treat all classes alike (b = 0, k = 1), which never reverses the order of a row's classes.
        This is the method ``bir-order``.
    $floor
    $input_kind

    Attributes
    ----------
    scale_ : float
        The inverse temperature a.
    bias_, steepness_ : ndarray of shape (d,)
        Each class's b and k.
    rates_ : ndarray of shape (10,)
        The slopes of ln φ on its segments, from p = 1 down.
    mixing_ : float
        The small share of the uniform vector that keeps every output above 0.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.BrenierLinkCalibrator().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {
        "floor_": "",
        "scale_": "",
        "bias_": "d",
        "steepness_": "d",
        "rates_": "s",
        "mixing_": "",
    }
    _shrinks_biases = True

    def __init__(
        self, *, keep_order: bool = False, floor: float | str = "auto", input_kind: str = "probabilities"
    ) -> None:
        self.keep_order = keep_order
        self.floor = floor
        self.input_kind = input_kind

    def check_options(self) -> None:
        super().check_options()
        check_choice("keep_order", self.keep_order, (False, True))

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self._fit_floor(scores, labels, weights)
        self.mixing_ = float(UNIFORM_ROWS / (weights.sum() + 1))
        least, logits = self.mixing_ / scores.shape[1], np.empty(scores.shape)
        has_offsets = self.input_kind == "logits" and not self.keep_order
        offsets = _huge_offsets(scores) if has_offsets else np.zeros(scores.shape[1])
        for rows in row_blocks(*scores.shape):  # saves a copy of all scores
            logits[rows] = centre_on_max(self._logits(scores[rows]) - offsets)
        found = fit_link(logits, labels, weights, least, not self.keep_order)
        self.scale_, self.steepness_ = float(found.scale), found.steepness
        self.bias_ = found.bias - self.scale_ * offsets
        self.rates_ = np.array(found.curve.rates)

    def _check_state(self) -> None:
        if len(self.rates_) != N_SEGMENTS or min(self.scale_, *self.rates_, *self.steepness_) <= 0:
            raise ValueError(f"scale_, steepness_ and {N_SEGMENTS} rates_ must be positive")

    def _predict(self, scores: Array) -> Array:
        logits = centre_on_max(self._logits(scores))
        p = link(logits, float(self.scale_), self.bias_, self.steepness_, Curve.of(self.rates_))
        return (1 - self.mixing_) * p + self.mixing_ / scores.shape[1]

    def _graph(self, scores: Tensor) -> Tensor:
        logits = maps.centre_on_max(self._logits_graph(scores))
        p = link_graph(logits, self.scale_, self.bias_, self.steepness_, Curve.of(self.rates_))
        return (1 - self.mixing_) * p + self.mixing_ / len(self.classes_)
