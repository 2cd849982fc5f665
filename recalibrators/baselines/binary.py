"""The standard maps for two classes: Platt scaling, beta calibration and a spline.

Each is a logistic regression on features of a class's probability. Beyond two classes, each class is fitted
against the rest, and the rows are then normalised.
"""

from abc import abstractmethod
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from scipy.special import log_expit
from sklearn.preprocessing import SplineTransformer

from recalibrators.baselines.multinomial import Multinomial, fit_multinomial
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.checks.errors import UnsuitableError
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.selection import STRENGTHS, choose_strength
from recalibrators.simplex import log_odds, softmax

#: A penalty, in units of one row's loss, that does no more than keep a fit to separable rows finite.
TRACE = 1e-6
N_KNOTS, MAX_SPLINE_CLASSES = 8, 100


def logistic_regression(features: Array, targets: Array, weights: Array, penalty: Array | float = 0) -> Array:
    """The coefficients, and last the intercept, that minimise mean log loss + Σ penalty·coefficient².

    A target between 0 and 1 splits its row's weight between the two outcomes.
    """
    masses = np.concatenate([weights * targets, weights * (1 - targets)])
    outcomes, rows = np.divmod(np.flatnonzero(masses), len(targets))
    # Standardised features keep the fit the same in any unit, and at any offset.
    means = np.average(features, axis=0, weights=weights)
    spreads = np.sqrt(np.average((features - means) ** 2, axis=0, weights=weights))
    spreads[spreads <= 1e-12 * abs(means)] = 1
    design = np.column_stack([(features[rows] - means) / spreads, np.ones(len(rows))])
    zeros = np.zeros((1, design.shape[1]))
    penalties = zeros + TRACE / weights.sum()
    penalties[0, :-1] += penalty / spreads**2
    shares = masses[masses > 0] / weights.sum()
    fit = fit_multinomial(Multinomial(design, outcomes, shares, 2, penalties, zeros))[0]
    coefficients = fit[:-1] / spreads
    return np.append(coefficients, fit[-1] - coefficients @ means)


def platt_targets(hits: Array, weights: Array) -> Array:
    """In place of 1 and 0: (N₊ + 1)/(N₊ + 2) for the N₊ positives, and 1/(N₋ + 2) for the N₋ negatives."""
    negatives, positives = np.bincount(hits, weights, 2)
    return np.where(hits, (positives + 1) / (positives + 2), 1 / (negatives + 2))


class OneVsRestLogistic(LogitCalibrator):
    """For each class, a logistic regression on features of its log odds x = ln p − ln(1 − p)."""

    _state: ClassVar = {"floor_": "", "coef_": "d f", "intercept_": "d"}

    @abstractmethod
    def _features(self, x: Array, column: int) -> Array:
        """The features, n × f, of one class's log odds."""

    @abstractmethod
    def _fit_classes(self, x: Array, labels: Array, weights: Array) -> Array:
        """A row for each class: its coefficients, and last its intercept."""

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        self._fit_floor_for_zeros(scores, labels, weights)
        fits = self._fit_classes(log_odds(self._logits(scores)), labels, weights)
        self.coef_, self.intercept_ = fits[:, :-1].copy(), fits[:, -1].copy()

    def _output(self, x: Array, coef: Array, intercept: Array) -> Array:
        calibrated = np.column_stack([self._features(x[:, c], c) @ own for c, own in enumerate(coef)])
        return softmax(log_expit(calibrated + intercept))

    def _predict(self, scores: Array) -> Array:
        return self._output(log_odds(self._logits(scores)), self.coef_, self.intercept_)


@with_shared_text
class PlattScaling(OneVsRestLogistic):
    """Platt scaling (``platt``): a logistic regression on the model's log odds (Platt, 1999).

    The calibrated log odds are a·x + b, where x is the model's. It is fitted to Platt's smoothed targets, as
    scikit-learn's "sigmoid" is. Each class is fitted against the rest, and each row is then normalised.

    Parameters
    ----------
    $floor_for_zeros
    $input_kind

    Attributes
    ----------
    coef_ : ndarray of shape (d, 1)
        Each class's slope a.
    intercept_ : ndarray of shape (d,)
        Each class's intercept b.
    $floor_
    $classes_

    Examples
    --------
    $two_classes
    >>> rc.PlattScaling().fit(scores, y).predict_proba([0.9]).round(2)
    array([[0.3, 0.7]])
    """

    def _features(self, x: Array, column: int) -> Array:
        return x[:, None]

    def _fit_classes(self, x: Array, labels: Array, weights: Array) -> Array:
        targets = (platt_targets(labels == c, weights) for c in range(x.shape[1]))
        return np.array([logistic_regression(x[:, [c]], own, weights) for c, own in enumerate(targets)])

    def _graph(self, scores: Tensor) -> Tensor:
        x = maps.log_odds(self._logits_graph(scores))
        return maps.softmax(maps.log_expit(x * self.coef_[:, 0] + self.intercept_))


@with_shared_text
class BetaCalibrator(OneVsRestLogistic):
    """Beta calibration (``beta``): an increasing curve of three parameters (Kull et al., 2017).

    The calibrated log odds are a·ln p − b·ln(1 − p) + c, with a, b ≥ 0. Each class is fitted against the
    rest, and each row is then normalised.

    Parameters
    ----------
    $floor_for_zeros
    $input_kind

    Attributes
    ----------
    coef_ : ndarray of shape (d, 2)
        Each class's a and b.
    intercept_ : ndarray of shape (d,)
        Each class's c.
    $floor_
    $classes_

    Examples
    --------
    $two_classes
    >>> rc.BetaCalibrator().fit(scores, y).predict_proba([0.9]).round(2)
    array([[0.3, 0.7]])
    """

    def _features(self, x: Array, column: int) -> Array:
        return np.column_stack([log_expit(x), -log_expit(-x)])

    def _fit_classes(self, x: Array, labels: Array, weights: Array) -> Array:
        features = (self._features(x[:, c], c) for c in range(x.shape[1]))
        return np.array([_increasing_fit(own, labels == c, weights) for c, own in enumerate(features)])

    def _graph(self, scores: Tensor) -> Tensor:
        x, (a, b) = maps.log_odds(self._logits_graph(scores)), self.coef_.T
        calibrated = maps.log_expit(x) * a - maps.log_expit(0 - x) * b + self.intercept_
        return maps.softmax(maps.log_expit(calibrated))


def _increasing_fit(features: Array, hits: Array, weights: Array) -> Array:
    """A feature whose coefficient comes out negative is left out, and the rest are fitted again."""
    kept = np.ones(features.shape[1], dtype=bool)
    while ((fit := logistic_regression(features * kept, hits, weights))[:-1] < 0).any():
        kept[fit[:-1].argmin()] = False
    return fit


@with_shared_text
class SplineCalibrator(OneVsRestLogistic):
    """Spline calibration (``spline``): Platt scaling plus a smooth curve (after Lucena, 2018).

    The calibrated log odds are a·x + b + s(x), where s is a cubic spline of the model's log odds x. Its
    coefficients are penalised, with a strength chosen by 3-fold log loss. The map need not be increasing.
    Each class is fitted against the rest, for up to 100 classes, and each row is then normalised.

    Parameters
    ----------
    $floor_for_zeros
    $input_kind

    Attributes
    ----------
    coef_, intercept_ : ndarray
        For each class, a followed by the spline's coefficients, and b.
    knots_ : ndarray of shape (d, 8)
        Each class's knots, near the quantiles of x. Beyond them s is constant.
    reg_lambda_ : float
        The strength of the penalty that was chosen.
    $floor_
    $classes_

    Examples
    --------
    $two_classes
    >>> rc.SplineCalibrator().fit(scores, y).predict_proba([0.9]).round(2)
    array([[0.3, 0.7]])
    """

    _state: ClassVar = {**OneVsRestLogistic._state, "knots_": "d k", "reg_lambda_": ""}

    def _features(self, x: Array, column: int) -> Array:
        knots = self.knots_[column][:, None]
        basis = SplineTransformer(knots=knots).fit(knots)
        return np.column_stack([x, basis.transform(x[:, None])])

    def _fit_classes(self, x: Array, labels: Array, weights: Array) -> Array:
        if x.shape[1] > MAX_SPLINE_CLASSES:
            raise UnsuitableError(f"splines take at most {MAX_SPLINE_CLASSES} classes")
        self.knots_: Array = np.array([_knots(column, weights) for column in x.T])

        def fits(column: int, rows: Array | slice, strengths: tuple[float, ...]) -> list[Array]:
            features = self._features(x[rows, column], column)
            targets = platt_targets(labels[rows] == column, weights[rows])
            is_spline = np.arange(features.shape[1]) > 0
            return [logistic_regression(features, targets, weights[rows], s * is_spline) for s in strengths]

        def path(train: Array, test: Array) -> Iterator[Array]:
            for fit in np.stack([fits(c, train, STRENGTHS) for c in range(x.shape[1])], axis=1):
                yield self._output(x[test], fit[:, :-1], fit[:, -1])

        self.reg_lambda_ = choose_strength(path, labels, weights, self._groups)
        return np.vstack([fits(c, slice(None), (self.reg_lambda_,)) for c in range(x.shape[1])])


def _knots(x: Array, weights: Array) -> Array:
    """Quantiles, moved a tenth of the way toward an even grid so that tied scores give distinct knots."""
    quantiles = np.quantile(x, np.linspace(0, 1, N_KNOTS), weights=weights, method="inverted_cdf")
    margin = 1 + 1e-9 * abs(x).max()
    return 0.9 * quantiles + 0.1 * np.linspace(x.min() - margin, x.max() + margin, N_KNOTS)
