"""Fitting the link: its most probable parameters, under priors whose widths partly come from the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.special import softmax

from recalibrators.baselines.temperature import fit_temperature
from recalibrators.brenier.link_kernel import ENDS, N_SEGMENTS, Curve, Link, likelihood
from recalibrators.compute import Array, row_blocks, sum_blocks
from recalibrators.simplex import log_softmax

#: The parameters are one vector: ln scale and the curve's ln rates, then d biases, then d ln steepnesses.
SHARED = 1 + N_SEGMENTS
#: The precisions of the priors on ln scale, on each ln rate, and on the step from one ln rate to the next.
SCALE, RATE, BEND = 0.1, 0.5, 6.0
#: The factors on the width of the curve's prior, equally likely before any row is seen.
CURVE_WIDTHS = np.array([0.1, 0.3, 1, 2])
#: The median spread of the biases, and of the ln steepnesses, before any row is seen. Both are half-Cauchy.
TYPICAL_SPREADS = (0.1, 0.03)
#: A round that gains less log posterior than this is the last.
ENOUGH, MOST_ROUNDS = 0.05, 8
#: How far extrapolating may move any ln p. The error is about its square.
LAST_STEP = 1e-3
START_ENTRIES = 1_000_000


class Slope(NamedTuple):
    """The log likelihood, its gradient, and curvature: a block for shared parameters, else a diagonal."""

    value: float
    gradient: Array
    block: Array
    diagonal: Array


def _shared_priors(logs: Array, information: Array) -> Array:
    """The shared parameters' precision at each width, given each entry's ln p and what it tells about a bias.

    A common factor on the rates would only mimic the scale, and let the biases escape their prior. So the
    mean ln rate is pinned to 0, where the information lies.
    """
    pinned = np.bincount(np.digitize(logs, ENDS[1:]), information, N_SEGMENTS) / information.sum()
    steps = np.diff(np.eye(N_SEGMENTS), axis=0)
    curve = RATE * np.eye(N_SEGMENTS) + BEND * steps.T @ steps
    return np.array(
        [block_diag(SCALE, curve / width**2 + 1e4 * np.outer(pinned, pinned)) for width in CURVE_WIDTHS]
    )


def shared_precision(priors: Array, slope: Slope, at: Array) -> Array:
    """The precision that shrinks the shared parameters as much as averaging over these priors would.

    The likelihood is taken as normal around `at`, which gives each prior's evidence in closed form.
    """
    pull, covariances = slope.gradient[: len(at)] + slope.block @ at, np.linalg.inv(slope.block + priors)
    evidence = (
        covariances @ pull @ pull + np.linalg.slogdet(covariances)[1] + np.linalg.slogdet(priors)[1]
    ) / 2
    return np.linalg.inv(np.tensordot(softmax(evidence), covariances, 1)) - slope.block


def class_precision(estimates: Array, information: Array, typical: float) -> float:
    """The precision that shrinks d noisy estimates as much as averaging over their unknown spread would.

    Estimate c is taken as normal, with variance spread² + 1/information_c. Only differences between classes
    mean anything, so there are d − 1 degrees of freedom.
    """
    d, ratios = len(estimates), np.geomspace(0.03, 3000, 51)
    spreads, departures = typical * ratios, estimates - np.average(estimates, weights=information)
    variances = spreads[:, None] ** 2 + 1 / information
    evidence = -(np.log(variances) + departures**2 / variances).sum(axis=1) * (d - 1) / (2 * d)
    posterior = np.exp(evidence - evidence.max()) * ratios / (1 + ratios**2)
    shrinkage = np.average(1 / (1 + spreads**2 * information.mean()), weights=posterior)
    return float(information.mean() * shrinkage / max(1 - shrinkage, 1e-15))


@dataclass
class Likelihood:
    """The rows, and the scale that the fit starts from. The loss is −ln(p + `least`).

    A class's steepness turns its curve about ln p = `pivot`. Far from the rows, that would mimic a bias.
    """

    logits: Array
    labels: Array
    weights: Array
    least: float
    scale: float
    pivot: float = -1.0

    @cached_property
    def _taus(self) -> Array:
        return np.zeros(len(self.labels))

    def link(self, v: Array) -> Link:
        """The map at v. A line search may overshoot wildly; the limits keep its trial finite."""
        bias, log_steepness = v[SHARED:].reshape(2, -1)
        steepness, rates = np.exp(np.clip(log_steepness, -4, 4)), np.exp(np.clip(v[1:SHARED], -8, 8))
        scale, curve = self.scale * np.exp(np.clip(v[0], -30, 30)), Curve.of(rates)
        return Link(scale, bias + curve.inverse(self.pivot) * (1 / steepness - 1), steepness, curve)

    def slope(self, v: Array) -> Slope:
        """One pass over the rows. Each row's τ is found roughly, and its last step extrapolated."""
        link, taus, d = self.link(v), self._taus, self.logits.shape[1]
        tol = LAST_STEP / (max(link.curve.rates) * link.steepness.max())

        def of_block(rows: slice) -> tuple[float, Array, Array, Array]:
            weights = self.weights[rows]
            data = self.logits[rows], self.labels[rows], weights, taus[rows]
            value, by_row, by_class = likelihood(*data, link, self.pivot, self.least, tol)
            return value, weights @ by_row, (by_row.T * weights) @ by_row, by_class

        value, shared, block, by_class = sum_blocks(of_block, row_blocks(len(taus), d))
        gradient, expected, observed = by_class.reshape(3, -1)
        # One confidently wrong row has a large gradient and no expected information, yet proves no bias.
        diagonal = np.maximum(expected, observed) * d / (d - 1) + 1e-12
        return Slope(float(value), np.concatenate([shared, gradient]), block, diagonal)


def fit_link(logits: Array, labels: Array, weights: Array, least: float, by_class: bool) -> Link:
    """Rounds of L-BFGS in whitened coordinates. Each renews the whitening and the priors' widths."""
    problem, v, priors = _start(logits, labels, weights, least, by_class)
    slope = problem.slope(v)
    for index in range(MOST_ROUNDS):
        v, slope, gain = _round(problem, priors, v, slope, by_class, iterations=4 + 4 * index)
        if gain < ENOUGH:
            break
    return problem.link(v)


def _start(
    logits: Array, labels: Array, weights: Array, least: float, by_class: bool
) -> tuple[Likelihood, Array, Array]:
    """The problem, its first parameters, and the priors on the shared ones.

    It starts at temperature scaling; or, if clearly better, at the same without each class's mean logit.
    Under a strong class bias, as language models have, the best temperature alone wipes out the scores.
    """
    n, d = logits.shape
    rows = (
        slice(None)
        if n * d <= START_ENTRIES
        else np.random.default_rng(0).integers(n, size=START_ENTRIES // d)
    )
    x, y, w, v = logits[rows], labels[rows], weights[rows], np.zeros(SHARED + 2 * d)
    scale, loss = fit_temperature(x, y, w)
    if by_class:
        means, counts = np.average(x, axis=0, weights=w), np.bincount(labels, weights, d)
        centred_scale, centred = fit_temperature(x - means, y, w)[0], v.copy()
        bias = np.log(counts + 1) - centred_scale * means
        centred[SHARED : SHARED + d] = bias - bias.mean()
        # The d biases must earn their keep, as in Akaike's criterion.
        if Likelihood(x, y, w, least, centred_scale).slope(centred).value > d - loss * w.sum():
            scale, v = centred_scale, centred
    logs = log_softmax(scale * x + v[SHARED : SHARED + d])
    information = (-np.exp(logs) * np.expm1(logs) * w[:, None]).ravel() + 1e-200
    pivot = float(np.average(logs.clip(ENDS[-1]).ravel(), weights=information))
    problem = Likelihood(logits, labels, weights, least, scale, pivot)
    return problem, v, _shared_priors(logs.ravel(), information)


def _round(
    problem: Likelihood, shared_priors: Array, origin: Array, slope: Slope, by_class: bool, iterations: int
) -> tuple[Array, Slope, float]:
    """The next parameters, the slope there, and the gain in log posterior."""
    estimates = origin[SHARED:] + slope.gradient[SHARED:] / slope.diagonal
    kinds = zip(estimates.reshape(2, -1), slope.diagonal.reshape(2, -1), TYPICAL_SPREADS, strict=True)
    own_prior = np.repeat([class_precision(*kind) for kind in kinds], len(estimates) // 2)
    shared_prior = shared_precision(shared_priors, slope, origin[:SHARED])
    curvatures, axes = np.linalg.eigh(slope.block + shared_prior)
    whiten = axes / np.sqrt(np.maximum(curvatures, SCALE))
    # Steps of 0 keep the biases and steepnesses where they start.
    own_steps = 1 / np.sqrt(slope.diagonal + own_prior) if by_class else np.zeros(len(own_prior))
    slopes = {origin.tobytes(): slope}

    def at(u: Array) -> Array:
        return origin + np.concatenate([whiten @ u[:SHARED], own_steps * u[SHARED:]])

    def objective(u: Array) -> tuple[float, Array]:
        v = at(u)
        if v.tobytes() not in slopes:
            slopes[v.tobytes()] = problem.slope(v)
        found, pull = slopes[v.tobytes()], np.concatenate([shared_prior @ v[:SHARED], own_prior * v[SHARED:]])
        gradient = pull - found.gradient
        whitened = np.concatenate([gradient[:SHARED] @ whiten, own_steps * gradient[SHARED:]])
        return v @ pull / 2 - found.value, whitened

    still, options = np.zeros(len(origin)), {"maxiter": iterations, "gtol": 0.03, "ftol": 1e-7}
    best = minimize(objective, still, jac=True, method="L-BFGS-B", options=options).x
    gain = objective(still)[0] - objective(best)[0]
    return at(best), slopes[at(best).tobytes()], gain
