"""The calibrator by which the gain is measured: a multinomial logistic regression with forward selection.

The new logit of class c is

    (1 + slope)·ln p_c + bias_c + shared_spline(p_c) + class_spline_c(p_c).

In the first term, p is raised to a fitted floor. The splines are linear in ln p between fixed knots. Every
parameter has a normal prior with mean 0, so the fit is a convex ridge regression. Matrix scaling follows if a
score test favours it, and last comes Laplace smoothing.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit

from recalibrators.assessment.uncertainty import n_outcomes
from recalibrators.baselines.scaling import StructuredMatrixScaling
from recalibrators.baselines.temperature import choose_floor
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, one_blas_thread
from recalibrators.fitting import fit_calibrator
from recalibrators.metrics import residuals
from recalibrators.simplex import SMALLEST_FLOAT, floored_log, softmax

#: The log odds of the probabilities at which the splines have their knots.
KNOTS = np.array([-35, -18, -12, -9, -7, -5.5, -4, -3, -2, -1.2, -0.4, 0.4, 1.2, 2, 3, 5])
#: The terms of the model, with the standard deviation of each one's prior.
PRIOR_SDS: dict[str, Any] = {
    "slope": 10.0,
    "bias": 5.0,
    "shared_spline": 1 + np.abs(KNOTS) / 2,
    "class_spline": 0.5 + np.abs(KNOTS) / 8,
}
#: Those priors suit log odds whose standard deviation is at least this.
NARROW_SPREAD = 0.1
#: Log odds that vary by less than this are constant but for rounding.
NO_SPREAD = 1e-9
#: The spread is estimated from about so many rows.
SPREAD_ROWS = 1000
#: Up to so many classes, matrix scaling may follow.
MOST_MATRIX_CLASSES = 30
#: A fit reads at most about this many scores, or this many rows if that is more.
FIT_ENTRIES, FIT_ROWS = 250_000, 3000

#: An array for each term, of the shapes (1,), (d, 1), (knots,) and (d, knots).
Parameters = dict[str, Array]


class Centring(NamedTuple):
    """The `centre` that is taken from ln p before the slope multiplies it, and the slope's prior."""

    centre: Array | float = 0.0
    prior_sd: float = PRIOR_SDS["slope"]

    @classmethod
    def suited_to(cls, p: Array) -> "Centring":
        """None, unless the scores hardly vary, which makes the slope and the biases nearly collinear.

        Then ln p is centred on its mean, and the prior is widened to allow for a huge slope.
        """
        logs = floored_log(p[:: 1 + len(p) // SPREAD_ROWS], SMALLEST_FLOAT)
        spread = (logs - logs[:, :1]).std(axis=0).max()
        if NO_SPREAD < spread < NARROW_SPREAD:
            return cls(logs.mean(axis=0), PRIOR_SDS["slope"] / spread)
        return cls()


@dataclass(frozen=True)
class Features:
    """The n × d inputs of the model."""

    #: ln max(p, floor) − centre, for the slope.
    logs: Array
    #: ln p, for the splines.
    unfloored_logs: Array
    centring: Centring

    @classmethod
    def of(cls, p: Array, floor: float, centring: Centring) -> "Features":
        """From probabilities."""
        logs = floored_log(p, SMALLEST_FLOAT)
        floored = np.maximum(logs, np.log(floor))
        floored -= centring.centre
        return cls(floored, logs, centring)

    @cached_property
    def _position(self) -> Array:
        """Each entry's place among the knots: 2.5 is halfway from knot 2 to knot 3."""
        return np.interp(self.unfloored_logs, log_expit(KNOTS), np.arange(len(KNOTS)))

    @cached_property
    def left_knot(self) -> Array:
        """The knot at the left of each entry, as an index into a flattened d × knots table."""
        within_class = np.minimum(self._position.astype(np.intp), len(KNOTS) - 2)
        return within_class + len(KNOTS) * np.arange(self.logs.shape[1])

    @cached_property
    def right_weight(self) -> Array:
        """The weight of the knot at the right in each entry's linear interpolation, from 0 to 1."""
        return self._position - self.left_knot % len(KNOTS)

    def probabilities(self, parameters: Parameters) -> Array:
        """The model's output."""
        logits = (1 + parameters["slope"]) * self.logs + (self.centring.centre + parameters["bias"].T)
        at_knots = (parameters["shared_spline"] + parameters["class_spline"]).ravel()
        if at_knots.any():
            logits += at_knots[self.left_knot] + np.diff(at_knots)[self.left_knot] * self.right_weight
        return softmax(logits)

    def sum_at_knots(self, to_left: Array, to_right: Array) -> Array:
        """Add each entry's two values to its left and its right knot. The result is d × knots."""
        size = self.logs.shape[1] * len(KNOTS)
        left_sums = np.bincount(self.left_knot.ravel(), to_left.ravel(), size)
        right_sums = np.bincount(self.left_knot.ravel(), to_right.ravel(), size)
        return (left_sums + np.roll(right_sums, 1)).reshape(-1, len(KNOTS))


@dataclass(frozen=True)
class Likelihood:
    """The model's log loss on some rows. Their weights sum to their effective number of outcomes."""

    features: Features
    labels: Array
    weights: Array

    @property
    def prior_sds(self) -> dict[str, Any]:
        """The standard deviation of each term's prior."""
        return PRIOR_SDS | {"slope": self.features.centring.prior_sd}

    def loss(self, q: Array) -> float:
        """The negative log likelihood of the probabilities q."""
        return -float(self.weights @ floored_log(q[np.arange(len(q)), self.labels], SMALLEST_FLOAT))

    def gradient(self, q: Array, terms: Collection[str] = PRIOR_SDS) -> Parameters:
        """The loss's gradient where the model's output is q, at least for these terms."""
        errors = residuals(self.labels, q, self.weights)
        gradient = {"slope": np.array([np.vdot(errors, self.features.logs)]), "bias": _column_sums(errors)}
        if "shared_spline" in terms or "class_spline" in terms:
            to_right = errors * self.features.right_weight
            at_knots = self.features.sum_at_knots(errors - to_right, to_right)
            gradient |= {"shared_spline": at_knots.sum(axis=0), "class_spline": at_knots}
        return gradient

    def information(self, q: Array) -> Parameters:
        """The diagonal of the Fisher information. The shared spline's leaves out the classes' covariances."""
        logs, right_weight = self.features.logs, self.features.right_weight
        variances = self.weights[:, None] * q * (1 - q)
        centred = logs - np.einsum("ij,ij->i", q, logs)[:, None]
        at_knots = self.features.sum_at_knots(
            variances * (1 - right_weight) ** 2, variances * right_weight**2
        )
        return {
            "slope": np.array([self.weights @ np.einsum("ij,ij,ij->i", q, centred, centred)]),
            "bias": _column_sums(variances),
            "shared_spline": at_knots.sum(axis=0),
            "class_spline": at_knots,
        }

    def fit(self, terms: Collection[str], start: Parameters | None = None) -> Parameters:
        """The posterior mode of these terms, by L-BFGS. The other terms stay as at `start`, or else at 0."""
        d = self.features.logs.shape[1]
        shapes = {
            "slope": (1,),
            "bias": (d, 1),
            "shared_spline": KNOTS.shape,
            "class_spline": (d, len(KNOTS)),
        }
        origin = start or {term: np.zeros(shape) for term, shape in shapes.items()}
        information = self.information(self.features.probabilities(origin))
        # The search measures each parameter in its posterior standard deviations, which preconditions it.
        posterior_sds = {term: (information[term] + self.prior_sds[term] ** -2.0) ** -0.5 for term in terms}
        ends = np.cumsum([sd.size for sd in posterior_sds.values()])

        def parameters_at(point: Array) -> Parameters:
            steps = zip(posterior_sds.items(), np.split(point, ends[:-1]), strict=True)
            return origin | {term: origin[term] + sd * step.reshape(sd.shape) for (term, sd), step in steps}

        def objective_and_gradient(point: Array) -> tuple[float, Array]:
            parameters = parameters_at(point)
            q = self.features.probabilities(parameters)
            loss_gradient = self.gradient(q, terms)
            penalty_gradient = {term: parameters[term] / self.prior_sds[term] ** 2 for term in terms}
            penalty = sum(np.vdot(penalty_gradient[term], parameters[term]) for term in terms) / 2
            parts = [posterior_sds[term] * (loss_gradient[term] + penalty_gradient[term]) for term in terms]
            return self.loss(q) + penalty, np.concatenate([part.ravel() for part in parts])

        options = {"maxiter": 30, "gtol": 0.02, "ftol": 1e-6}
        first = np.zeros(ends[-1])
        with one_blas_thread():  # NumPy's threads and SciPy's would wait for each other at every step
            mode = minimize(objective_and_gradient, first, jac=True, method="L-BFGS-B", options=options)
        return parameters_at(mode.x)


def _column_sums(table: Array) -> Array:
    """As d × 1. NumPy's `sum` takes three times as long over short rows."""
    return np.einsum("ij->j", table)[:, None]


def expected_saving(gradient: Array, information: Array, prior_sd: Array | float) -> float:
    """The log likelihood that adding some parameters would gain on new rows, by Akaike's criterion.

    That is Σ (g²/2 − I) / (I + 1/σ²): half of each parameter's score statistic, less its degrees of freedom.
    Here g is the gradient, I the information and σ the prior's standard deviation.
    """
    return float(np.sum((gradient**2 / 2 - information) / (information + prior_sd**-2.0)))


def fit_quickly(p: Array, labels: Array, weights: Array) -> Callable[[Array], Array]:
    """Fit the calibrator, and return its map. The weights sum to the effective number of outcomes."""
    n_classes = p.shape[1]
    floor = choose_floor(p, labels, weights)[0]
    centring = Centring.suited_to(p)
    likelihood = Likelihood(Features.of(p, floor, centring), labels, weights)
    parameters = _forward_selection(likelihood)
    q = likelihood.features.probabilities(parameters)
    matrix = None
    if 2 < n_classes <= MOST_MATRIX_CLASSES and _needs_a_matrix(q, labels, weights):
        matrix = fit_calibrator(StructuredMatrixScaling(floor=SMALLEST_FLOAT), q, labels, weights)
    # Laplace smoothing by one outcome, so that no single new row can cost much.
    smoothing = 1 / (weights.sum() + 1)

    def recalibrate(new: Array) -> Array:
        output = Features.of(new, floor, centring).probabilities(parameters)
        if matrix is not None:
            output = matrix.predict_proba(output)
        return (1 - smoothing) * output + smoothing / n_classes

    return recalibrate


def _forward_selection(likelihood: Likelihood) -> Parameters:
    """Start from the slope, and add the term with the largest expected saving while that is positive."""
    # With two classes the slope can stand in for the bias, whose own score test would then miss it.
    terms = ["slope", "bias"] if likelihood.features.logs.shape[1] == 2 else ["slope"]
    parameters = None
    while True:
        parameters = likelihood.fit(terms, parameters)
        q = likelihood.features.probabilities(parameters)
        gradient, information = likelihood.gradient(q), likelihood.information(q)
        savings = {
            term: expected_saving(gradient[term], information[term], prior_sd)
            for term, prior_sd in likelihood.prior_sds.items()
            if term not in terms
        }
        if max(savings.values(), default=0) <= 0:
            return parameters
        terms.append(max(savings, key=savings.__getitem__))


def _needs_a_matrix(q: Array, labels: Array, weights: Array) -> bool:
    """Whether it would pay to let each class's logit depend on every class's probability."""
    gradient = residuals(labels, q, weights).T @ q
    information = (weights[:, None] * q * (1 - q)).T @ q**2
    return expected_saving(gradient, information, prior_sd=1.0) > 0


def sample_to_fit(rows: Rows, is_allowed: Array, rng: np.random.Generator) -> Rows:
    """A random sample of the allowed rows, small enough to fit quickly, weighted as `fit_quickly` asks."""
    chosen = np.flatnonzero(is_allowed)
    most = max(FIT_ENTRIES // len(rows.classes), FIT_ROWS)
    if len(chosen) > most:
        chosen = np.sort(rng.choice(chosen, most, replace=False))
    sample = rows.take(chosen)
    return replace(sample, weights=sample.weights / sample.weights.sum() * n_outcomes(sample))
