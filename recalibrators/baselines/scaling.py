"""Linear maps of the logits: matrix and vector scaling, Dirichlet calibration and structured scaling."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np

from recalibrators.baselines.multinomial import Multinomial, fit_multinomial
from recalibrators.baselines.temperature import LogitCalibrator, TemperatureScaling, fit_temperature
from recalibrators.baselines.vector import VectorProblem, fit_vector
from recalibrators.checks.errors import UnsuitableError, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor, op
from recalibrators.selection import STRENGTHS, choose_strength
from recalibrators.simplex import log_softmax, softmax

#: The solver keeps d blocks of d × d curvature.
MAX_MATRIX_CLASSES = 300


def _check_width(scores: Array) -> None:
    if scores.shape[1] > MAX_MATRIX_CLASSES:
        raise UnsuitableError(
            f"a full matrix for {scores.shape[1]} classes is beyond the limit of {MAX_MATRIX_CLASSES} classes"
        )


def _with_constant(features: Array) -> Array:
    return np.column_stack([features, np.ones(len(features))])


def _penalty(d: int, diagonal: float, off_diagonal: float, intercept: float) -> Array:
    return np.column_stack([np.where(np.eye(d), diagonal, off_diagonal), np.full(d, intercept)])


@with_shared_text
class MatrixScaling(LogitCalibrator):
    """Matrix scaling (``ms``): a linear map of the logits, followed by a softmax (Guo et al., 2017).

    The output is softmax(W·x + b), with the last row of W and b fixed at 0. From probabilities, x is ln p
    minus the last class's. It minimises mean log loss + λ·Σ off-diagonal W² + μ·Σ b², for up to 300 classes.

    Parameters
    ----------
    $matrix_penalties
    $floor
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray of shapes (d, d) and (d,)
        The matrix W and the biases b.
    reg_lambda_ : float
        The penalty λ that was used.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.MatrixScaling(reg_lambda=0.001).fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"floor_": "", "coef_": "d d", "intercept_": "d", "reg_lambda_": ""}

    def __init__(
        self,
        *,
        reg_lambda: float | str = "auto",
        reg_mu: float | None = None,
        floor: float | str = "auto",
        input_kind: str = "probabilities",
    ) -> None:
        self.reg_lambda = reg_lambda
        self.reg_mu = reg_mu
        self.floor = floor
        self.input_kind = input_kind

    def check_options(self) -> None:
        super().check_options()
        if self.reg_lambda != "auto":
            check_number("reg_lambda", self.reg_lambda, 0)
        if self.reg_mu is not None:
            check_number("reg_mu", self.reg_mu, 0)

    def _features(self, scores: Array) -> Array:
        logits = self._logits(scores)
        return logits if self.input_kind == "logits" else logits - logits[:, -1:]

    def _features_graph(self, scores: Tensor) -> Tensor:
        logits = self._logits_graph(scores)
        return logits if self.input_kind == "logits" else logits - logits.columns(-1)

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        _check_width(scores)
        self._fit_floor(scores, labels, weights)
        features, d = _with_constant(self._features(scores)), scores.shape[1]

        def solve(rows: Array | slice, strength: float, start: Array | None = None) -> Array:
            penalty = _penalty(d, 0, strength, strength if self.reg_mu is None else self.reg_mu)[:-1]
            shares = weights[rows] / weights[rows].sum()
            problem = Multinomial(features[rows], labels[rows], shares, d, penalty, np.zeros((d - 1, d + 1)))
            return fit_multinomial(problem, start)

        def path(train: Array, test: Array) -> Iterator[Array]:
            matrix = None
            for strength in STRENGTHS:
                matrix = solve(train, strength, matrix)
                yield softmax(np.pad(features[test] @ matrix.T, ((0, 0), (0, 1))))

        auto = self.reg_lambda == "auto"
        self.reg_lambda_ = (
            choose_strength(path, labels, weights, self._groups) if auto else float(self.reg_lambda)
        )
        matrix = np.vstack([solve(slice(None), self.reg_lambda_), np.zeros(d + 1)])
        self.coef_, self.intercept_ = matrix[:, :-1].copy(), matrix[:, -1].copy()

    def _predict(self, scores: Array) -> Array:
        return softmax(self._features(scores) @ self.coef_.T + self.intercept_)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(self._features_graph(scores) @ self.coef_.T + self.intercept_)


@with_shared_text
class DirichletCalibrator(MatrixScaling):
    """Dirichlet calibration (``dir``): matrix scaling of the log probabilities (Kull et al., 2019).

    The output is softmax(W·ln p + b), with the last row of W and b fixed at 0. It minimises
    mean log loss + λ·Σ off-diagonal W² + μ·Σ b², for up to 300 classes.

    Parameters
    ----------
    $matrix_penalties
    $floor
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray of shapes (d, d) and (d,)
        The matrix W and the biases b.
    reg_lambda_ : float
        The penalty λ that was used.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.DirichletCalibrator(reg_lambda=0.001).fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    def _features(self, scores: Array) -> Array:
        return log_softmax(scores) if self.input_kind == "logits" else self._logits(scores)

    def _features_graph(self, scores: Tensor) -> Tensor:
        return maps.log_softmax(scores) if self.input_kind == "logits" else self._logits_graph(scores)


class StructuredScaling(TemperatureScaling):
    """A penalised linear map after temperature scaling (Berta, Holzmüller, Jordan and Bach, 2026).

    It reads x, the logarithm of temperature scaling's output mixed with the uniform vector at 1/(n + 1).
    """

    _shrinks_biases = True

    def __init__(
        self, *, reg_scale: float = 1.0, floor: float | str = "auto", input_kind: str = "probabilities"
    ) -> None:
        self.reg_scale = reg_scale
        self.floor = floor
        self.input_kind = input_kind

    def check_options(self) -> None:
        super().check_options()
        check_number("reg_scale", self.reg_scale, 0)

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        super()._fit(scores, labels, weights)
        self.mixing_ = float(1 / (weights.sum() + 1))

    def _features(self, scores: Array) -> Array:
        return np.log((1 - self.mixing_) * super()._predict(scores) + self.mixing_ / scores.shape[1])

    def _features_graph(self, scores: Tensor) -> Tensor:
        return op("Log", (1 - self.mixing_) * super()._graph(scores) + self.mixing_ / len(self.classes_))


@with_shared_text
class StructuredMatrixScaling(StructuredScaling):
    """Structured matrix scaling (``sms``): a penalised matrix after a temperature (Berta et al., 2026).

    The output is softmax((I + Δ)·x + b), where x is the logarithm of temperature scaling's output. It
    minimises mean log loss + (d/n)·(Σ b² + Σ diagonal Δ²) + (d(d − 1)/n)·Σ off-diagonal Δ², so with few
    rows it stays near temperature scaling. Nothing is tuned. It takes up to 300 classes.

    Parameters
    ----------
    $reg_scale
    $floor
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray of shapes (d, d) and (d,)
        The matrix I + Δ and the biases b.
    $structured_
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.StructuredMatrixScaling().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {**TemperatureScaling._state, "mixing_": "", "coef_": "d d", "intercept_": "d"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        _check_width(scores)
        super()._fit(scores, labels, weights)
        n, d = weights.sum(), scores.shape[1]
        features = _with_constant(self._features(scores))
        penalty = self.reg_scale * d / n * _penalty(d, 1, d - 1, 1)
        matrix = fit_multinomial(Multinomial(features, labels, weights / n, d, penalty, np.eye(d, d + 1)))
        self.coef_, self.intercept_ = matrix[:, :-1].copy(), matrix[:, -1].copy()

    def _predict(self, scores: Array) -> Array:
        return softmax(self._features(scores) @ self.coef_.T + self.intercept_)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(self._features_graph(scores) @ self.coef_.T + self.intercept_)


@with_shared_text
class VectorScaling(LogitCalibrator):
    """Vector scaling (``vs``): a factor and a bias for each class's logit (Guo et al., 2017).

    The output is softmax(w·x + b), class by class, with the w and b that minimise log loss.

    Parameters
    ----------
    $floor_for_zeros
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (d,)
        The factors w and the biases b.
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.VectorScaling().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(2)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"floor_": "", "coef_": "d", "intercept_": "d"}
    #: A penalty, in units of one row's loss, that does no more than keep the fit finite.
    TRACE = 1e-4

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self._fit_floor_for_zeros(scores, labels, weights)
        logits = self._logits(scores)
        # Centred and tempered logits span the same maps, and the fit starts near its end.
        means = np.average(logits, axis=0, weights=weights)
        scale = max(fit_temperature(logits - means, labels, weights)[0], 1 / (1 + np.ptp(logits)))
        factors, biases = fit_vector(VectorProblem(scale * (logits - means), labels, weights, self.TRACE))
        self.coef_ = scale * factors
        self.intercept_ = biases - self.coef_ * means

    def _predict(self, scores: Array) -> Array:
        return softmax(self.coef_ * self._logits(scores) + self.intercept_)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(self._logits_graph(scores) * self.coef_ + self.intercept_)


@with_shared_text
class StructuredVectorScaling(StructuredScaling):
    """Structured vector scaling (``svs``): `StructuredMatrixScaling` with a diagonal matrix.

    The output is softmax((1 + v)·x + b), class by class, where x is the logarithm of temperature scaling's
    output. It minimises mean log loss + (d/n)·(Σ b² + Σ v²), and takes thousands of classes.

    Parameters
    ----------
    $reg_scale
    $floor
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray of shape (d,)
        The factors 1 + v and the biases b.
    $structured_
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.StructuredVectorScaling().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {**TemperatureScaling._state, "mixing_": "", "coef_": "d", "intercept_": "d"}

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        super()._fit(scores, labels, weights)
        penalty = self.reg_scale * scores.shape[1]
        self.coef_, self.intercept_ = fit_vector(
            VectorProblem(self._features(scores), labels, weights, penalty)
        )

    def _predict(self, scores: Array) -> Array:
        return softmax(self.coef_ * self._features(scores) + self.intercept_)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.softmax(self._features_graph(scores) * self.coef_ + self.intercept_)
