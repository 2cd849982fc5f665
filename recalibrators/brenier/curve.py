"""`auto` for two classes: the posterior mean of an increasing curve of the log odds.

On a line, the Brenier maps are just the increasing functions. Here the calibrated log odds are piecewise
linear in the model's: a level at a pivot, and a positive slope on each segment. The priors are centred on the
scores as they are, and range from very narrow to very wide. The rows weigh each prior by its evidence, so
good scores stay as they are, and bad ones are mended as far as the rows allow.

A curve is one vector: its level, and then the logarithm of each slope.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import ClassVar, NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.special import expit, log_expit, log_softmax, logsumexp, softmax

from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.compute import Array
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor, op
from recalibrators.simplex import SMALLEST_FLOAT

#: The probability that the scores are right as they are, before any row is seen.
ALREADY_RIGHT = 0.5
#: The priors' standard deviations: of the level, of the common ln slope, and of each segment's own.
LEVEL_WIDTHS, SLOPE_WIDTH, BEND_WIDTHS = (0.03, 0.3, 2), 0.7, (0.03, 0.3, 1, 3)
#: There are about ∛n segments, within these limits. Each pools its rows into so many bins.
FEWEST_SEGMENTS, MOST_SEGMENTS, BINS_PER_SEGMENT = 8, 48, 16
#: Beyond the rows, log odds count in full for about this far, and then only by their logarithm.
REACH = 1.0
#: The same on a side where some scores are exactly 0. That puts them about 1 beyond the nearest other score.
REACH_OF_ZEROS = 0.1
DRAWS_PER_PRIOR, DISPERSION_ROUNDS = 128, 3


class Priors(NamedTuple):
    """Normal priors on a curve, one in each row."""

    means: Array
    precisions: Array

    def log_density(self, curves: Array) -> Array:
        """Of priors × m curves, each under its own prior, up to one constant."""
        departures = curves - self.means[:, None]
        distances = (departures @ self.precisions * departures).sum(axis=2)
        return (np.linalg.slogdet(self.precisions)[1][:, None] - distances) / 2


@dataclass
class Bins:
    """The rows, pooled by score and label: each bin's mean log odds, label and weight.

    `corners` are the log odds at which the segments meet.
    """

    x: Array
    labels: Array
    weights: Array
    corners: Array

    @cached_property
    def pivot(self) -> float:
        """The mean of x where the model is in doubt. A level there is least tied to the slopes."""
        return float(softmax(np.log(self.weights) + log_expit(self.x) + log_expit(-self.x)) @ self.x)

    def lengths(self, x: Array) -> Array:
        """How far the way from the pivot to each x runs along each segment."""
        starts, ends = np.r_[-np.inf, self.corners], np.r_[self.corners, np.inf]
        return x[:, None].clip(starts, ends) - np.clip(self.pivot, starts, ends)

    def values(self, curves: Array, x: Array) -> Array:
        """Each curve's log odds at each x."""
        return self.pivot + curves[..., :1] + _slopes(curves) @ self.lengths(x).T

    def log_likelihood(self, curves: Array) -> Array:
        """Of each curve."""
        return log_expit((2 * self.labels - 1) * self.values(curves, self.x)) @ self.weights

    def score_and_information(self, curves: Array) -> tuple[Array, Array]:
        """The gradient of each curve's log likelihood, and its expected curvature."""
        p = expit(self.values(curves, self.x))
        by_slopes = _slopes(curves)[:, :, None] * self.lengths(self.x).T
        jacobian = np.concatenate([np.ones_like(p)[:, None], by_slopes], axis=1)
        score = np.einsum("cvb,cb->cv", jacobian, self.weights * (self.labels - p))
        return score, jacobian * (self.weights * p * (1 - p))[:, None] @ jacobian.mT


def _slopes(curves: Array) -> Array:
    """A trial step may overshoot wildly; the limits keep it finite."""
    return np.exp(curves[..., 1:].clip(-50, 50))


def _priors(bins: Bins) -> Priors:
    """Every mix of widths about the identity, and the widest also about the standardised scores.

    The latter serve scores whose unit means nothing, such as margins. Nearby segments bend alike.
    """
    n_segments = len(bins.corners) + 1
    places = np.arange(n_segments) / n_segments
    nearness = np.exp(-abs(places - places[:, None]))
    widths = product(LEVEL_WIDTHS, BEND_WIDTHS)
    covariances = [block_diag(level**2, SLOPE_WIDTH**2 + bend**2 * nearness) for level, bend in widths]
    widest = covariances[-len(BEND_WIDTHS) :]

    mean = np.average(bins.x, weights=bins.weights)
    spread = np.sqrt(np.average((bins.x - mean) ** 2, weights=bins.weights))
    if spread <= 1e-12 * abs(mean):  # constant scores, up to rounding
        spread = 1.0
    standardised = np.r_[(bins.pivot - mean) / spread - bins.pivot, np.full(n_segments, -np.log(spread))]
    means = [np.zeros(1 + n_segments)] * len(covariances) + [standardised] * len(widest)
    return Priors(np.array(means), np.linalg.inv(covariances + widest))


def _modes(bins: Bins, priors: Priors) -> tuple[Array, Array]:
    """The most probable curve under each prior, and the curvature there, by Fisher scoring."""
    modes, lengths = priors.means, 0.25 ** np.arange(6)[:, None]
    for _ in range(50):
        score, information = bins.score_and_information(modes)
        gradients = score - np.einsum("cvw,cw->cv", priors.precisions, modes - priors.means)
        curvatures = information + priors.precisions
        steps = np.linalg.solve(curvatures, gradients[..., None])[..., 0]
        trials = modes[:, None] + np.r_[[[0]], lengths] * steps[:, None]
        heights = bins.log_likelihood(trials) + priors.log_density(trials)
        modes = trials[np.arange(len(modes)), heights.argmax(axis=1)]
        if (heights - heights[:, :1]).max() < 1e-4:
            break
    return modes, curvatures


def posterior(bins: Bins) -> tuple[Array, Array]:
    """Curves and their log weights: importance samples from around each prior's mode, and the identity."""
    priors = _priors(bins)
    modes, curvatures = _modes(bins, priors)
    noise = _even_noise(modes.shape[1])
    draws = modes[:, None] + noise @ np.linalg.inv(np.linalg.cholesky(curvatures))
    log_proposals = Priors(modes, curvatures).log_density(draws)
    log_shares = (priors.log_density(draws) - log_proposals).ravel()
    log_shares += np.log((1 - ALREADY_RIGHT) / len(log_shares))
    curves = np.vstack([*draws, np.zeros(modes.shape[1])])
    return curves, log_softmax(np.r_[log_shares, np.log(ALREADY_RIGHT)] + bins.log_likelihood(curves))


def _even_noise(width: int) -> Array:
    """Fixed normal draws, adjusted to a mean of exactly 0 and a covariance of exactly I."""
    half = np.linalg.qr(np.random.default_rng(0).standard_normal((DRAWS_PER_PRIOR // 2, width)))[0]
    return np.vstack([half, -half]) * np.sqrt(len(half))


def _squeezing(x: Array, is_zero: Array) -> tuple[Callable[[Array], Array], Array]:
    """An increasing map that leaves the rows' log odds alone and draws in those beyond, and knots for it."""
    seen = np.zeros(1) if is_zero.all() else x[~is_zero]
    low, high = seen.min(), seen.max()
    below = REACH_OF_ZEROS if x.min() < low else REACH
    above = REACH_OF_ZEROS if x.max() > high else REACH

    def squeeze(values: Array) -> Array:
        inside, reach = values.clip(low, high), np.where(values < low, below, above)
        return inside + reach * np.arcsinh((values - inside) / reach)

    beyond = np.geomspace(0.25, 1e9, 32) * max(1, 1e-12 * abs(seen).max())  # large enough to be told apart
    return squeeze, np.r_[low - beyond, np.linspace(low, high, 64), high + beyond]


class IncreasingCurve(LogitCalibrator):
    """A strictly increasing map of two classes' log odds, which departs from them only on evidence.

    Parameters
    ----------
    floor : "auto" or float
        The floor under probabilities. "auto" sets none, so that no two scores become tied.
    input_kind : "probabilities" or "logits"

    Attributes
    ----------
    knots_, values_ : the model's log odds and the calibrated ones, which are interpolated linearly
    """

    _state: ClassVar = {"floor_": "", "knots_": "m", "values_": "m"}

    def _log_odds(self, scores: Array) -> Array:
        logits = self._logits(scores)
        return logits[:, 1] - logits[:, 0]

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self.floor_ = SMALLEST_FLOAT if self.floor == "auto" else float(self.floor)
        x = self._log_odds(scores)
        is_zero = (scores == 0).any(axis=1) & (self.input_kind == "probabilities")
        if self._groups is None and (weights == 1).all():  # the dispersion is 1, which saves sorting x for it
            self._fit_curve(x, is_zero, labels, weights)
            return
        clusters = np.unique(x, return_inverse=True)[1] if self._groups is None else self._groups
        # With large weights or with groups, the rows may hold less evidence than their weights say. So the
        # first fit assumes the least, and each fit's residuals show how much the next may assume.
        dispersion = most = _most_dispersion(clusters, labels, weights, self._groups)
        for _ in range(DISPERSION_ROUNDS if most > 1 else 0):
            self._fit_curve(x, is_zero, labels, weights / dispersion)
            dispersion = min(_dispersion(self._predict(scores), labels, weights, clusters), most)
        self._fit_curve(x, is_zero, labels, weights / dispersion)

    def _fit_curve(self, x: Array, is_zero: Array, labels: Array, weights: Array) -> None:
        squeeze, knots = _squeezing(x, is_zero)
        edges = _edges(x, labels, weights)
        corners = squeeze(edges[BINS_PER_SEGMENT:-1:BINS_PER_SEGMENT])
        names, places = np.unique(2 * np.searchsorted(edges, x) + labels, return_inverse=True)
        totals = np.bincount(places, weights)
        bins = Bins(np.bincount(places, weights * squeeze(x)) / totals, names % 2, totals, corners)

        curves, log_weights = posterior(bins)
        self.knots_ = np.unique(np.r_[knots, edges[::2]])
        values = bins.values(curves, squeeze(self.knots_)).T
        log_positive = logsumexp(log_weights + log_expit(values), axis=1)
        log_negative = logsumexp(log_weights + log_expit(-values), axis=1)
        self.values_ = log_positive - log_negative

    def _check_state(self) -> None:
        if len(self.classes_) != 2 or len(self.knots_) < 2 or (np.diff(self.knots_) <= 0).any():
            raise ValueError("a curve needs two classes, and knots_ that increase")

    def _predict(self, scores: Array) -> Array:
        calibrated = np.interp(self._log_odds(scores), self.knots_, self.values_)
        return expit(np.column_stack([-calibrated, calibrated]))

    def _graph(self, scores: Tensor) -> Tensor:
        x = self._logits_graph(scores) @ np.array([[-1.0], [1.0]])
        calibrated = maps.interpolate(x, [self.knots_], [self.values_])
        return op("Exp", maps.log_expit(calibrated * np.array([-1.0, 1.0])))


def _are_shared(clusters: Array) -> bool:
    """Whether most rows share their cluster with another."""
    return bool(len(clusters) >= 1.5 * (clusters.max() + 1))


def _most_dispersion(clusters: Array, labels: Array, weights: Array, groups: Array | None) -> float:
    """The dispersion if each row, or each group, is one piece of evidence; or 1 for a table of counts."""
    if groups is not None:
        weights = np.bincount(groups, weights)
    elif _are_shared(clusters) and np.bincount(2 * clusters + labels).max() == 1:
        return 1.0
    return max(float(weights @ weights / weights.sum()), 1.0)


def _dispersion(probabilities: Array, labels: Array, weights: Array, clusters: Array) -> float:
    """How many times more the clusters' residuals vary than those of as many independent rows, at least 1.

    It is near 1 where weights count cases, and near the weights where a row stands for others never seen.
    """
    residuals = np.bincount(clusters, weights * (labels - probabilities[:, 1]))
    information = weights * probabilities.prod(axis=1) + 1e-300
    variance = residuals @ residuals
    if not _are_shared(clusters):
        # A thinned class may lack the rows whose residuals would tell. Its weights still say what to expect.
        class_weights = np.bincount(labels, weights**2, 2) / (np.bincount(labels, weights, 2) + 1e-300)
        variance = max(variance, information @ probabilities[:, ::-1] @ class_weights)
    return max(float(variance / information.sum()), 1.0)


def _edges(x: Array, labels: Array, weights: Array) -> Array:
    """The bins' edges: quantiles with both classes weighted alike, so that a rare one has its share."""
    n_segments = int(np.clip(np.cbrt(weights.sum()), FEWEST_SEGMENTS, MOST_SEGMENTS))
    levels = np.linspace(0, 1, n_segments * BINS_PER_SEGMENT + 1)
    balanced = weights / np.bincount(labels, weights)[labels]
    return np.quantile(x, levels, weights=balanced, method="inverted_cdf")
