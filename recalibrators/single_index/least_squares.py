"""Calibrated least squares, CLS (Agarwal et al., 2014, Algorithm 2)."""

import numpy as np

from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.simplex import one_hot, project
from recalibrators.single_index.base import SingleIndexModel


def _basis(index: Array) -> Array:
    squares = index * index
    return np.hstack([index, squares, squares * index])


@with_shared_text
class CalibratedLeastSquares(SingleIndexModel):
    """Calibrated least squares (``cls``): a linear model with a learned link (Agarwal et al., 2014).

    A linear fit of the residual alternates with a fit of the link in the basis {z, z², z³}.

    Parameters
    ----------
    n_rounds : int, default=2000
        How many times the two fits alternate.
    ridge : float, default=1e-6
        The penalty on the link's coefficients, against a sum of squared errors over the rows.
    prediction : {"replay", "last_round"}, default="replay"
        Replaying every round is the method. The last round alone predicts almost the uniform vector,
        which gives the calibration errors in the paper's table.

    Attributes
    ----------
    coefs_ : ndarray of shape (n_rounds, n_features, d)
        The linear fit of each round.
    links_ : ndarray of shape (n_rounds, 3 * d, d)
        The link of each round.
    $classes_

    Examples
    --------
    $iris
    >>> model = rc.CalibratedLeastSquares(n_rounds=10).fit(X, y)
    >>> model.predict(X[[0, 100]])
    array([0, 2])
    """

    def __init__(self, *, n_rounds: int = 2000, ridge: float = 1e-6, prediction: str = "replay") -> None:
        self.n_rounds = n_rounds
        self.ridge = ridge
        self.prediction = prediction

    def check_options(self) -> None:
        check_number("n_rounds", self.n_rounds, 1, integer=True)
        check_number("ridge", self.ridge, 1e-12)
        check_choice("prediction", self.prediction, ("replay", "last_round"))

    def _fit(self, features: Array, labels: Array, n_classes: int) -> None:
        targets, inverse = one_hot(labels, n_classes), np.linalg.pinv(features, rtol=1e-12)
        fitted, penalty = np.zeros_like(targets), self.ridge * np.eye(3 * n_classes)
        self.coefs_ = np.empty((self.n_rounds, features.shape[1], n_classes))
        self.links_ = np.empty((self.n_rounds, 3 * n_classes, n_classes))
        for coef, link in zip(self.coefs_, self.links_, strict=True):
            coef[:] = inverse @ (targets - fitted)
            basis = _basis(fitted + features @ coef)
            link[:] = np.linalg.solve(basis.T @ basis + penalty, basis.T @ targets)
            fitted = project(basis @ link)

    def _predict(self, features: Array) -> Array:
        rounds = slice(None) if self.prediction == "replay" else slice(-1, None)
        fitted = np.zeros((len(features), len(self.classes_)))
        for coef, link in zip(self.coefs_[rounds], self.links_[rounds], strict=True):
            fitted = project(_basis(fitted + features @ coef) @ link)
        return fitted
