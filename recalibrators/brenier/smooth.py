"""Two smooth maps that are gradients of convex functions of the logits (or floored log-probabilities).

Both read x = logits / T after temperature scaling. They minimise log loss plus ‖v‖²/2n over a vector v of
standardised departures from their start, so few rows leave them near it.
"""

from abc import abstractmethod
from collections.abc import Callable
from typing import ClassVar

import numpy as np
from scipy.optimize import minimize

from recalibrators.baselines.temperature import TemperatureScaling
from recalibrators.brenier.link import UNIFORM_ROWS
from recalibrators.brenier.sample import make_sample
from recalibrators.brenier.start import entropic_start
from recalibrators.checks.errors import UnsuitableError
from recalibrators.compute import Array, row_blocks, sum_blocks
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import centre_on_max, one_hot, softmax

#: The weighted sum of log losses and its gradient, at the departures v.
Loss = Callable[[Array], tuple[float, Array]]

#: Fits use a random sample of at most this many scores (rows × classes), and of at least `MIN_ROWS` rows.
MAX_ENTRIES, MIN_ROWS = 1_000_000, 5000
ITERATIONS = 35


class SmoothMap(TemperatureScaling):
    """What the two maps share: the temperature, the sample, the optimiser and the mix with the uniform."""

    _state: ClassVar = {**TemperatureScaling._state, "mixing_": ""}

    def __init__(
        self,
        *,
        floor: float | str = "auto",
        input_kind: str = "probabilities",
        random_state: int | np.random.RandomState | np.random.Generator | None = 0,
    ) -> None:
        self.floor = floor
        self.input_kind = input_kind
        self.random_state = random_state

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        rng, most = np.random.default_rng(self.random_state), max(MAX_ENTRIES // scores.shape[1], MIN_ROWS)
        if len(labels) > most:
            rows = rng.choice(len(labels), most, replace=False)
            scores, labels, weights = scores[rows], labels[rows], weights[rows]
        super()._fit(scores, labels, weights)
        self.mixing_ = float(UNIFORM_ROWS / (weights.sum() + 1))
        self._fit_map(self._tempered(scores), labels, weights, rng)

    def _tempered(self, scores: Array) -> Array:
        # Outputs sum to 1, so shifting a row changes neither them nor their monotonicity.
        return centre_on_max(self._logits(scores)) / self.temperature_

    def _predict(self, scores: Array) -> Array:
        return (1 - self.mixing_) * self._map(self._tempered(scores)) + self.mixing_ / scores.shape[1]

    def _graph(self, scores: Tensor) -> Tensor:
        x = maps.centre_on_max(self._logits_graph(scores)) / self.temperature_
        return (1 - self.mixing_) * self._map_graph(x) + self.mixing_ / len(self.classes_)

    @abstractmethod
    def _fit_map(self, x: Array, labels: Array, weights: Array, rng: np.random.Generator) -> None: ...

    @abstractmethod
    def _map(self, x: Array) -> Array: ...

    @abstractmethod
    def _map_graph(self, x: Tensor) -> Tensor: ...


def _minimise(loss: Loss, start: Array, n: float) -> Array:
    def penalised(v: Array) -> tuple[float, Array]:
        value, gradient = loss(v)
        return (value + v @ v / 2) / n, (gradient + v) / n

    return minimize(penalised, start, jac=True, method="L-BFGS-B", options={"maxiter": ITERATIONS}).x


def _bounded_exp(logarithm: Array) -> Array:
    """A line search may overshoot wildly; this keeps its trial finite."""
    return np.exp(np.clip(logarithm, -30, 30))


class SoftmaxMixture(SmoothMap):
    """Σ_m w_m·softmax(a_m·x + b_m), the gradient of Σ_m (w_m/a_m)·ln Σ exp(a_m·x + b_m)."""

    _state: ClassVar = {**SmoothMap._state, "shares_": "m", "slopes_": "m", "biases_": "m d"}
    LOG_SLOPES: ClassVar = np.array([-0.7, 0.0, 0.7])
    #: How far each term's biases may stray from the shared ones.
    BIAS_SPREAD = 3.0

    def _fit_map(self, x: Array, labels: Array, weights: Array, rng: np.random.Generator) -> None:
        m, d = len(self.LOG_SLOPES), x.shape[1]
        start = np.concatenate([np.zeros(2 * m + d), 0.5 / self.BIAS_SPREAD * rng.standard_normal(m * d)])
        self._place(_minimise(self._loss(x, labels, weights), start, weights.sum()))

    def _place(self, v: Array) -> None:
        m = len(self.LOG_SLOPES)
        biases = v[2 * m :].reshape(m + 1, -1)
        self.slopes_, self.shares_ = _bounded_exp(self.LOG_SLOPES + v[:m]), softmax(v[None, m : 2 * m])[0]
        self.biases_ = biases[0] + self.BIAS_SPREAD * biases[1:]

    def _terms(self, x: Array) -> list[Array]:
        return [softmax(a * x + b) for a, b in zip(self.slopes_, self.biases_, strict=True)]

    def _map(self, x: Array) -> Array:
        return np.tensordot(self.shares_, self._terms(x), 1)

    def _map_graph(self, x: Tensor) -> Tensor:
        terms = [maps.softmax(x * a + b) for a, b in zip(self.slopes_, self.biases_, strict=True)]
        return maps.weighted_sum(self.shares_, terms)

    def _loss(self, x: Array, labels: Array, weights: Array) -> Loss:
        truth, d = (np.arange(len(x)), labels), x.shape[1]
        own = x[truth]

        def loss(v: Array) -> tuple[float, Array]:
            self._place(v)
            terms = self._terms(x)
            hits = self.shares_[:, None] * [term[truth] for term in terms]
            total = hits.sum(axis=0) + self.mixing_ / d
            blame = hits * (weights / total)  # each term's part in each row's likelihood
            by_bias = np.array(
                [q @ term - np.bincount(labels, q, d) for q, term in zip(blame, terms, strict=True)]
            )
            mean_above_own = [np.einsum("ij,ij->i", term, x) - own for term in terms]
            by_slope = self.slopes_ * (blame * mean_above_own).sum(axis=1)
            by_share = self.shares_ * blame.sum() - blame.sum(axis=1)
            gradient = [by_slope, by_share, by_bias.sum(axis=0), self.BIAS_SPREAD * by_bias.ravel()]
            return -weights @ np.log(total), np.concatenate(gradient)

        return loss


class SoftCells(SmoothMap):
    """Σ_j softmax_j(β·u_j·x + h_j)·u_j: the Laguerre map with its hard choice of a cell softened.

    It is the gradient of ln Σ_j exp(β·u_j·x + h_j)/β, and starts from a rough Brenier fit of 2d + ∛n cells.
    """

    _state: ClassVar = {**SmoothMap._state, "support_": "k d", "offset_": "k", "sharpness_": ""}
    MAX_CLASSES = 300
    #: The Brenier support has zeros, so it starts this far toward the uniform vector.
    INSET = 0.05

    def _fit_map(self, x: Array, labels: Array, weights: Array, rng: np.random.Generator) -> None:
        n, d = x.shape
        if d > self.MAX_CLASSES:
            raise UnsuitableError(f"soft cells take at most {self.MAX_CLASSES} classes")
        sample = make_sample(x, lambda rows: one_hot(labels[rows], d), weights)
        # Cells have equal mass, so with a multiple of d none need straddle two of d balanced classes.
        k = min(d * (2 + round(n ** (1 / 3) / d)), n)
        support, offset = entropic_start(sample, k, rng)
        offset = sample.scale * offset - support @ sample.centre
        origin = (
            np.log((1 - self.INSET) * support + self.INSET / d),
            (1 - self.INSET) * (offset - offset.mean()),
        )
        still = np.zeros(1 + k * (d + 1))
        self._place(origin, _minimise(self._loss(origin, x, labels, weights), still, weights.sum()))

    def _place(self, origin: tuple[Array, Array], v: Array) -> None:
        log_support, offset = origin
        self.sharpness_ = float(_bounded_exp(v[0]))
        self.offset_ = self.sharpness_ * offset + v[1 : len(offset) + 1]
        self.support_ = softmax(log_support + v[len(offset) + 1 :].reshape(log_support.shape))

    def _memberships(self, x: Array) -> Array:
        worth = x @ (self.sharpness_ * self.support_.T)
        worth += self.offset_
        return softmax(worth)

    def _map(self, x: Array) -> Array:
        return self._memberships(x) @ self.support_

    def _map_graph(self, x: Tensor) -> Tensor:
        return maps.softmax(x @ (self.sharpness_ * self.support_.T) + self.offset_) @ self.support_

    def _loss(self, origin: tuple[Array, Array], x: Array, labels: Array, weights: Array) -> Loss:
        d = x.shape[1]
        features = np.column_stack([x, np.ones(len(x))])
        with_targets = np.hstack([features, one_hot(labels, d)])

        def sums(rows: slice) -> tuple[float, Array, Array]:
            """`powers` are the memberships and `blame` their parts in the likelihood, before scaling."""
            slopes = np.vstack([self.sharpness_ * self.support_.T, self.offset_])
            powers = centre_on_max(features[rows] @ slopes)
            np.exp(powers, out=powers)
            blame = self.support_.T.take(labels[rows], axis=0)
            blame *= powers
            scale = 1 / np.einsum("ij->i", powers)
            likelihood = scale * np.einsum("ij->i", blame)
            total = likelihood + self.mixing_ / d
            factors = (weights[rows] * scale / total)[:, None]
            by_powers = powers.T @ (factors * likelihood[:, None] * features[rows])
            by_blame = blame.T @ (factors * with_targets[rows])
            return -weights[rows] @ np.log(total), by_powers - by_blame[:, : d + 1], by_blame[:, d + 1 :]

        def loss(v: Array) -> tuple[float, Array]:
            self._place(origin, v)
            value, by_features, blame = sum_blocks(sums, row_blocks(len(x), len(self.support_)))
            by_slopes, by_offset = by_features[:, :d], by_features[:, d]
            support, by_support = self.support_, self.sharpness_ * by_slopes
            by_sharpness = np.vdot(by_support, support) + self.sharpness_ * by_offset @ origin[1]
            by_logarithm = support * by_support - blame
            by_logarithm -= support * by_logarithm.sum(axis=1, keepdims=True)
            return value, np.concatenate([[by_sharpness], by_offset, by_logarithm.ravel()])

        return loss
