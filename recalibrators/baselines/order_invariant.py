"""The order-invariant network (Rahimi et al., 2020)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from recalibrators.base import Calibrator
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array, kernel
from recalibrators.docstrings import with_shared_text
from recalibrators.selection import STRENGTHS, choose_strength
from recalibrators.simplex import SMALLEST_FLOAT, floored_log, softmax

MAX_ITERATIONS = 500


@kernel
def _layers(parameters: Array, d: int) -> tuple[Array, Array, Array, Array]:
    """Views of W (d × H), b, V (H × (d − 1)) and c in the flat parameters."""
    width = (len(parameters) - d + 1) // (2 * d)
    first, second, third = d * width, (d + 1) * width, 2 * d * width
    hidden, output = parameters[:first].reshape(d, width), parameters[second:third].reshape(width, d - 1)
    return hidden, parameters[first:second], output, parameters[third:]


@kernel
def forward(parameters: Array, ordered: Array) -> tuple[Array, Array, Array]:
    """The output logits f_k = Σ_{j ≥ k} e_j·softplus(m_j), the hidden units, and e_j·sigmoid(m_j).

    `ordered` holds logits in descending order, and e their gaps.
    """
    n, d = ordered.shape
    w, b, v, c = _layers(parameters, d)
    hidden = ordered @ w
    for i in range(n):
        for unit in range(len(b)):
            hidden[i, unit] = max(hidden[i, unit] + b[unit], 0.0)
    slopes, logits = hidden @ v, np.zeros((n, d))
    for i in range(n):
        for j in range(d - 2, -1, -1):
            m, gap = slopes[i, j] + c[j], ordered[i, j] - ordered[i, j + 1]
            small = np.exp(-abs(m))
            logits[i, j] = logits[i, j + 1] + gap * (max(m, 0.0) + np.log1p(small))
            slopes[i, j] = gap * (1.0 if m > 0 else small) / (1 + small)
    return logits, hidden, slopes


@kernel
def loss_and_gradient(
    parameters: Array, ordered: Array, ranks: Array, shares: Array, strength: float
) -> tuple[float, Array]:
    """Mean log loss + strength·‖parameters‖², where `ranks` is the place of each row's true class."""
    n, d = ordered.shape
    logits, hidden, slopes = forward(parameters, ordered)
    gradient, powers = 2 * strength * parameters, np.empty(d)
    loss = strength * (parameters @ parameters)
    grad_w, grad_b, grad_v, grad_c = _layers(gradient, d)
    for i in range(n):
        total, running = 0.0, 0.0
        for j in range(d):
            powers[j] = np.exp(logits[i, j] - logits[i, 0])
            total += powers[j]
        loss += shares[i] * (np.log(total) + logits[i, 0] - logits[i, ranks[i]])
        for j in range(d - 1):
            running += powers[j] / total - (j == ranks[i])
            slopes[i, j] *= shares[i] * running
            grad_c[j] += slopes[i, j]
    back = slopes @ _layers(parameters, d)[2].T
    for i in range(n):
        for unit in range(len(grad_b)):
            back[i, unit] *= hidden[i, unit] > 0
            grad_b[unit] += back[i, unit]
    grad_v += hidden.T @ slopes
    grad_w += ordered.T @ back
    return loss, gradient


def _sort(logits: Array) -> tuple[Array, Array]:
    """Each row in descending order, and the place that each class has in it."""
    order = np.argsort(-logits, axis=1, kind="stable")
    return np.take_along_axis(logits, order, axis=1), np.argsort(order, axis=1)


def _probabilities(parameters: Array, ordered: Array, places: Array) -> Array:
    return np.take_along_axis(softmax(forward(parameters, ordered)[0]), places, axis=1)


@with_shared_text
class OrderInvariantNetwork(LogitCalibrator):
    """The order-invariant network (``oi``), which keeps the order of a row's classes (Rahimi et al., 2020).

    It is a small neural network that stretches or shrinks the gaps between a row's sorted logits.

    Parameters
    ----------
    n_hidden : int, default=10
        The width of the one hidden layer.
    reg_lambda : float or "auto", default="auto"
        The penalty on all weights. "auto" chooses from 100, 1, 0.01 and 0.0001 by cross-validated log loss.
    $floor
    $input_kind
    $random_state

    Attributes
    ----------
    parameters_ : ndarray
        The network's weights and biases, as one vector.
    reg_lambda_ : float
        The penalty that was used.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.OrderInvariantNetwork(reg_lambda=0.001).fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"floor_": "", "parameters_": "p", "reg_lambda_": ""}

    def __init__(
        self,
        *,
        n_hidden: int = 10,
        reg_lambda: float | str = "auto",
        floor: float | str = "auto",
        input_kind: str = "probabilities",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_hidden = n_hidden
        self.reg_lambda = reg_lambda
        self.floor = floor
        self.input_kind = input_kind
        self.random_state = random_state

    def check_options(self) -> None:
        super().check_options()
        check_number("n_hidden", self.n_hidden, 1, 10_000, integer=True)
        if self.reg_lambda != "auto":
            check_number("reg_lambda", self.reg_lambda, 0)

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self._fit_floor(scores, labels, weights)
        ordered, places = _sort(self._logits(scores))
        ranks, d = places[np.arange(len(labels)), labels], scores.shape[1]
        fan_in = np.repeat([d, self.n_hidden], [(d + 1) * self.n_hidden, (self.n_hidden + 1) * (d - 1)])
        start = np.random.default_rng(self.random_state).uniform(-1, 1, len(fan_in)) / np.sqrt(fan_in)

        def solve(rows: Array | slice, strength: float) -> Array:
            data = (ordered[rows], ranks[rows], weights[rows] / weights[rows].sum(), strength)
            options = {"maxiter": MAX_ITERATIONS}
            return minimize(loss_and_gradient, start, data, "L-BFGS-B", jac=True, options=options).x

        def path(train: Array, test: Array) -> Iterator[Array]:
            for strength in STRENGTHS:
                yield _probabilities(solve(train, strength), ordered[test], places[test])

        auto = self.reg_lambda == "auto"
        self.reg_lambda_ = (
            choose_strength(path, labels, weights, self._groups) if auto else float(self.reg_lambda)
        )
        self.parameters_ = solve(slice(None), self.reg_lambda_)

    def _check_state(self) -> None:
        d = len(self.classes_)
        if len(self.parameters_) != 2 * d * self.n_hidden + d - 1:
            raise ValueError("parameters_ does not fit n_hidden")

    def _predict(self, scores: Array) -> Array:
        return _probabilities(self.parameters_, *_sort(self._logits(scores)))


class ZeroNetwork(Calibrator):
    """The order-invariant network with all parameters 0 (``oi-zero``). It is softmax(ln 2·logits).

    It fits nothing, and is here only because it gives some of the paper's cells for OI.

    Parameters
    ----------
    clip_logits : bool
        Read logits as if they were probabilities, clipped to [smallest float, 1], as `Dirichletcal` can.
    """

    def __init__(self, *, clip_logits: bool = False, input_kind: str = "probabilities") -> None:
        self.clip_logits = clip_logits
        self.input_kind = input_kind

    def check_options(self) -> None:
        check_choice("clip_logits", self.clip_logits, (False, True))

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        pass

    def _predict(self, scores: Array) -> Array:
        if self.clip_logits or self.input_kind == "probabilities":
            scores = floored_log(np.minimum(scores, 1), SMALLEST_FLOAT)
        return softmax(np.log(2) * scores)
