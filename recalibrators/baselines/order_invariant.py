"""The order-invariant network (Rahimi et al., 2020)."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from recalibrators.base import Calibrator
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.kernels import kernel
from recalibrators.selection import STRENGTHS, choose_strength
from recalibrators.simplex import SMALLEST_FLOAT, floored_log, softmax

MAX_ITERATIONS = 500


def _layers(parameters: Array, d: int) -> tuple[Array, Array, Array, Array]:
    """Views of W (d × H), b, V (H × (d − 1)) and c in the flat parameters."""
    width = (len(parameters) - d + 1) // (2 * d)
    first, second, third = d * width, (d + 1) * width, 2 * d * width
    hidden, output = parameters[:first].reshape(d, width), parameters[second:third].reshape(width, d - 1)
    return hidden, parameters[first:second], output, parameters[third:]


class Network:
    """The network on some rows, whose logits are `ordered` from the largest down and have the gaps e.

    It keeps its arrays from one pass to the next, as a fit takes thousands of passes over few rows.
    """

    def __init__(self, ordered: Array, n_parameters: int) -> None:
        self.ordered = ordered
        self.parameters, self.gradient = np.empty(n_parameters), np.empty(n_parameters)
        self.layers = _layers(self.parameters, ordered.shape[1])
        self.gradients = _layers(self.gradient, ordered.shape[1])
        self.logits = np.empty(ordered.shape)

    def forward(self, parameters: Array) -> tuple[Array, Array]:
        """Set `logits` to f_k = Σ_{j ≥ k} e_j·softplus(m_j). Returns the hidden units and e·sigmoid(m)."""
        self.parameters[:] = parameters
        w, b, v, c = self.layers
        hidden = self.ordered.dot(w)
        _rectify(hidden, b)
        slopes = hidden.dot(v)
        _stretch_gaps(self.ordered, slopes, c, self.logits)
        return hidden, slopes

    def loss_and_gradient(
        self, parameters: Array, ranks: Array, shares: Array, strength: float
    ) -> tuple[float, Array]:
        """Mean log loss + strength·‖parameters‖², where `ranks` is the place of each row's true class."""
        hidden, slopes = self.forward(parameters)
        np.multiply(parameters, 2 * strength, self.gradient)
        by_w, by_b, by_v, by_c = self.gradients
        penalty = strength * parameters.dot(parameters)
        loss = _add_log_loss(penalty, self.logits, ranks, shares, slopes, by_c)
        by_hidden = slopes.dot(self.layers[2].T)
        _back_through_units(hidden, by_hidden, by_b)
        by_v += hidden.T.dot(slopes)
        by_w += self.ordered.T.dot(by_hidden)
        return loss, self.gradient.copy()


@kernel
def _rectify(hidden: Array, b: Array) -> None:
    for i in range(len(hidden)):
        for unit in range(len(b)):
            hidden[i, unit] = max(hidden[i, unit] + b[unit], 0.0)


@kernel
def _stretch_gaps(ordered: Array, slopes: Array, c: Array, logits: Array) -> None:
    """Fill in the logits f, and replace each m − c in `slopes` by e·sigmoid(m). The last logit is 0."""
    for i in range(len(ordered)):
        logit = logits[i, len(c)] = 0.0
        for j in range(len(c) - 1, -1, -1):
            m, gap = slopes[i, j] + c[j], ordered[i, j] - ordered[i, j + 1]
            small = np.exp(-abs(m))
            logit = logits[i, j] = logit + gap * (max(m, 0.0) + np.log1p(small))
            slopes[i, j] = gap * (1.0 if m > 0 else small) / (1 + small)


@kernel
def _add_log_loss(
    loss: float, logits: Array, ranks: Array, shares: Array, slopes: Array, by_c: Array
) -> float:
    """Also turn `slopes` into the derivatives by m, and add them to `by_c`. The logits are overwritten."""
    for i in range(len(logits)):
        top, truth = logits[i, 0], logits[i, ranks[i]]
        total, running = 0.0, 0.0
        for j in range(logits.shape[1]):
            logits[i, j] = np.exp(logits[i, j] - top)
            total += logits[i, j]
        loss += shares[i] * (np.log(total) + top - truth)
        for j in range(len(by_c)):
            running += logits[i, j] / total - (j == ranks[i])
            slopes[i, j] *= shares[i] * running
            by_c[j] += slopes[i, j]
    return loss


@kernel
def _back_through_units(hidden: Array, by_hidden: Array, by_b: Array) -> None:
    for i in range(len(hidden)):
        for unit in range(len(by_b)):
            by_hidden[i, unit] *= hidden[i, unit] > 0
            by_b[unit] += by_hidden[i, unit]


def _sort(logits: Array) -> tuple[Array, Array]:
    """Each row in descending order, and the place that each class has in it."""
    order = np.argsort(-logits, axis=1, kind="stable")
    return np.take_along_axis(logits, order, axis=1), np.argsort(order, axis=1)


def _probabilities(parameters: Array, ordered: Array, places: Array) -> Array:
    network = Network(ordered, len(parameters))
    network.forward(parameters)
    return np.take_along_axis(softmax(network.logits), places, axis=1)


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
            loss = Network(ordered[rows], len(start)).loss_and_gradient
            data = (ranks[rows], weights[rows] / weights[rows].sum(), strength)
            options = {"maxiter": MAX_ITERATIONS}
            return minimize(loss, start, data, "L-BFGS-B", jac=True, options=options).x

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
