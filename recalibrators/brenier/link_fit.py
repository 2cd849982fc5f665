"""Fitting the link: its most probable parameters, under priors whose widths partly come from the rows."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from recalibrators.baselines.temperature import fit_temperature
from recalibrators.brenier.link_kernel import ENDS, N_SEGMENTS, Curve, likelihood
from recalibrators.compute import Array, map_blocks, row_blocks

#: The parameters are one vector: ln scale and the curve's ln rates, then d biases, then d ln steepnesses.
SHARED = 1 + N_SEGMENTS
#: The precisions of the priors on ln scale, on each ln rate, and on the step from one ln rate to the next.
SCALE, RATE, BEND = 0.1, 0.5, 6.0
#: The median spread of the biases, and of the ln steepnesses, before any row is seen. Both are half-Cauchy.
TYPICAL_SPREADS = (0.1, 0.03)
#: A round that gains less log posterior than this is the last.
ENOUGH, MOST_ROUNDS = 0.05, 8
#: How far extrapolating may move any ln p. The error is about its square.
LAST_STEP = 1e-3
START_ENTRIES = 1_000_000


class Link(NamedTuple):
    """The map's numbers, as the kernels take them."""

    scale: float
    bias: Array
    steepness: Array
    curve: Curve


class Slope(NamedTuple):
    """The log likelihood, its gradient, and curvature: a block for shared parameters, else a diagonal."""

    value: float
    gradient: Array
    block: Array
    diagonal: Array


def _curve_precision() -> Array:
    """The prior on the shared parameters.

    A common factor on the rates would only mimic the scale, and let the biases escape their prior. So the
    mean ln rate over the probabilities that matter is pinned to 0.
    """
    steps, pinned = np.diff(np.eye(N_SEGMENTS), axis=0), (ENDS > -3) / (ENDS > -3).sum()
    precision = np.diag([SCALE, *[RATE] * N_SEGMENTS])
    precision[1:, 1:] += BEND * steps.T @ steps + 1e4 * np.outer(pinned, pinned)
    return precision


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
class Problem:
    """The rows, and the scale that the fit starts from. The loss is −ln(p + `least`)."""

    logits: Array
    labels: Array
    weights: Array
    least: float
    scale: float

    @cached_property
    def _taus(self) -> Array:
        return np.zeros(len(self.labels))

    def link(self, v: Array) -> Link:
        """The map at v. A line search may overshoot wildly; the limits keep its trial finite."""
        bias, log_steepness = v[SHARED:].reshape(2, -1)
        steepness, rates = np.exp(np.clip(log_steepness, -4, 4)), np.exp(np.clip(v[1:SHARED], -8, 8))
        # A class's steepness turns its curve about z − τ = −1, where that interferes least with its bias.
        return Link(
            self.scale * np.exp(np.clip(v[0], -30, 30)), bias + 1 - 1 / steepness, steepness, Curve.of(rates)
        )

    def slope(self, v: Array) -> Slope:
        """One pass over the rows. Each row's τ is found roughly, and its last step extrapolated."""
        link, taus, d = self.link(v), self._taus, self.logits.shape[1]

        tol = LAST_STEP / (max(link.curve.rates) * link.steepness.max())

        def of_block(rows: slice) -> tuple[float, Array, Array, Array]:
            weights = self.weights[rows]
            value, by_row, by_class = likelihood(
                self.logits[rows], self.labels[rows], weights, taus[rows], *link, self.least, tol
            )
            return value, weights @ by_row, (by_row.T * weights) @ by_row, by_class

        parts = map_blocks(of_block, row_blocks(len(taus), d))
        value, shared, block, by_class = (np.sum(part, axis=0) for part in zip(*parts, strict=True))
        gradient, expected, observed = by_class.reshape(3, -1)
        # One confidently wrong row has a large gradient and no expected information, yet proves no bias.
        diagonal = np.maximum(expected, observed) * d / (d - 1) + 1e-12
        return Slope(float(value), np.concatenate([shared, gradient]), block, diagonal)


def fit_link(logits: Array, labels: Array, weights: Array, least: float, by_class: bool) -> Link:
    """Rounds of L-BFGS in whitened coordinates. Each renews the whitening and the classes' priors."""
    problem, v = _start(logits, labels, weights, least, by_class)
    slope = problem.slope(v)
    for index in range(MOST_ROUNDS):
        v, slope, gain = _round(problem, v, slope, by_class, iterations=4 + 4 * index)
        if gain < ENOUGH:
            break
    return problem.link(v)


def _start(
    logits: Array, labels: Array, weights: Array, least: float, by_class: bool
) -> tuple[Problem, Array]:
    """Temperature scaling; or, if it is clearly better, the same after removing each class's mean logit.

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
        if Problem(x, y, w, least, centred_scale).slope(centred).value > d - loss * w.sum():
            scale, v = centred_scale, centred
    return Problem(logits, labels, weights, least, scale), v


def _round(
    problem: Problem, origin: Array, slope: Slope, by_class: bool, iterations: int
) -> tuple[Array, Slope, float]:
    """The next parameters, the slope there, and the gain in log posterior."""
    estimates = origin[SHARED:] + slope.gradient[SHARED:] / slope.diagonal
    kinds = zip(estimates.reshape(2, -1), slope.diagonal.reshape(2, -1), TYPICAL_SPREADS, strict=True)
    own_prior = np.repeat([class_precision(*kind) for kind in kinds], len(estimates) // 2)
    shared_prior = _curve_precision()
    curvatures, axes = np.linalg.eigh(slope.block + shared_prior)
    whiten, own_steps = (
        axes / np.sqrt(np.maximum(curvatures, SCALE)),
        by_class / np.sqrt(slope.diagonal + own_prior),
    )
    slopes = {origin.tobytes(): slope}

    def at(u: Array) -> Array:
        return origin + np.concatenate([whiten @ u[:SHARED], own_steps * u[SHARED:]])

    def objective(u: Array) -> tuple[float, Array]:
        v = at(u)
        if v.tobytes() not in slopes:
            slopes[v.tobytes()] = problem.slope(v)
        found, pull = slopes[v.tobytes()], np.concatenate([shared_prior @ v[:SHARED], own_prior * v[SHARED:]])
        gradient = pull - found.gradient
        return v @ pull / 2 - found.value, np.concatenate(
            [gradient[:SHARED] @ whiten, own_steps * gradient[SHARED:]]
        )

    still, options = np.zeros(len(origin)), {"maxiter": iterations, "gtol": 0.03, "ftol": 1e-7}
    best = minimize(objective, still, jac=True, method="L-BFGS-B", options=options).x
    gain = objective(still)[0] - objective(best)[0]
    return at(best), slopes[at(best).tobytes()], gain
