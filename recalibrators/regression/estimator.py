"""The scikit-learn estimator: it checks and scales the rows, and keeps the fitted potential as arrays."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from recalibrators.brenier.estimators import paired_tables, real_table
from recalibrators.brenier.sample import sorted_runs
from recalibrators.checks.errors import DataError, warn
from recalibrators.compute import Array, one_blas_thread, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.regression.least_squares import Observations
from recalibrators.regression.monotonicity import missed_share
from recalibrators.regression.potential import CORES, MAX_POWER, MIN_POWER, Potential, Term, as_points
from recalibrators.regression.selection import fit_potential


@with_shared_text
class SmoothBrenierRegression(RegressorMixin, BaseEstimator):
    """Regression between vectors by the gradient of a smooth convex function, with nothing to tune.

    Like `BrenierIsotonicRegression`, it fits a cyclically monotone map by least squares. Its map is smooth
    and not a staircase, so it predicts new points much better. The convex function is

    Φ(z) = level·z + Σ c·N(Az + b)^p / p,

    where N(s) is √(1 + ‖s‖²) or ln(1 + Σ exp s), c ≥ 0 and 1 ≤ p ≤ 4. The fit starts from the best linear
    map, and adds terms for as long as they lower the leave-one-out error. It warns with a `DataWarning` if
    the responses are plainly not monotone in the inputs.

    Parameters
    ----------
    $random_state

    Attributes
    ----------
    coefficients_, powers_ : ndarray of shape (n_terms,)
        Each term's c and p, in the centred and scaled coordinates of the fit.
    n_features_in_ : int
        The dimension d.

    Examples
    --------
    >>> import numpy as np
    >>> import recalibrators as rc
    >>> rng = np.random.default_rng(0)
    >>> Z = rng.standard_normal((1000, 2))
    >>> Y = Z + np.tanh(Z.sum(axis=1, keepdims=True)) + 0.1 * rng.standard_normal(Z.shape)
    >>> model = rc.SmoothBrenierRegression().fit(Z, Y)
    >>> model.predict([[1.0, 2.0]]).round(1)
    array([[2., 3.]])
    """

    #: What `save` stores, as for a `Calibrator`. There are m terms, with k pieces in all.
    _state: ClassVar = {
        "centre_": "d",
        "scale_": "",
        "response_scale_": "",
        "level_": "d",
        "slopes_": "d k",
        "offsets_": "k",
        "ends_": "m",
        "cores_": "m",
        "powers_": "m",
        "coefficients_": "m",
        "response_ndim_": "",
    }

    def __init__(self, *, random_state: int | np.random.RandomState | None = 0) -> None:
        self.random_state = random_state

    @with_shared_text
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the map from inputs to responses.

        Parameters
        ----------
        X, y : array-like of shape (n, d) or (n,)
            The real inputs and responses, which have the same shape. They need at least d + 2 rows.
        sample_weight : array-like of shape (n,), optional
            Each row's weight in the squared error. Only their ratios matter.

        $returns_self
        """
        if y is None:
            raise DataError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        inputs, responses, weights = paired_tables(X, y, sample_weight)
        n_rows, d = inputs.shape
        if n_rows < d + 2:
            raise DataError(
                f"too few rows: a map in {d} dimensions needs at least {d + 2} of positive weight; "
                f"got n_samples={n_rows}"
            )
        inputs, responses, weights, counts = _merge_copies(inputs, responses, weights)
        centre, scale = _centre_and_scale(inputs, weights)
        level, response_scale = _centre_and_scale(responses, weights)
        points = as_points((inputs - centre) / scale)
        spread = np.sqrt(np.average(points[:-1] ** 2, axis=1, weights=weights))
        spread[np.ptp(inputs, axis=0) == 0] = 1
        rows = Observations(points, ((responses - level) / response_scale).T.copy(), weights, counts, spread)
        rng = np.random.default_rng(self.random_state)
        with one_blas_thread():  # the matrices are small, and more threads only wait for each other
            potential = fit_potential(rows, rng)
        if share := missed_share(potential, rows, rng):
            warn(
                f"y is not a cyclically monotone function of X: the fitted map misses {share:.0%} of what "
                "can be predicted. Check the signs and the order of the columns, or use another regressor"
            )

        validate_data(self, _with_columns(X), skip_check_array=True)
        self.centre_, self.scale_ = centre, scale
        self.response_scale_, self.response_ndim_ = response_scale, np.asarray(y).ndim
        self._keep(potential._replace(level=potential.level + level / response_scale))
        return self

    def predict(self, X: ArrayLike) -> Array:
        """Apply the fitted map, which is the gradient of `potential`.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            The inputs.

        Returns
        -------
        ndarray of shape (n, d) or (n,)
            The predictions, shaped like the responses of the fit.
        """
        blocks, potential = self._blocks_of_points(X), self._potential()
        values = self.response_scale_ * np.vstack([potential.gradient(points).T for points in blocks])
        return values[:, 0] if self.response_ndim_ == 1 else values

    def potential(self, X: ArrayLike) -> Array:
        """Evaluate the function Φ whose gradient `predict` is. It is convex everywhere.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            The inputs.

        Returns
        -------
        ndarray of shape (n,)
            Φ at each row. Only its differences mean something.
        """
        blocks, potential = self._blocks_of_points(X), self._potential()
        return self.response_scale_ * self.scale_ * np.concatenate([*map(potential.value, blocks)])

    def _blocks_of_points(self, X: Any) -> list[Array]:
        check_is_fitted(self)
        inputs = real_table(X, "X")
        validate_data(self, _with_columns(X), reset=False, skip_check_array=True)
        return [as_points((inputs[rows] - self.centre_) / self.scale_) for rows in row_blocks(*inputs.shape)]

    def _keep(self, potential: Potential) -> None:
        terms, self.level_ = potential
        affine = np.vstack([np.empty((0, len(self.level_) + 1)), *(term.affine for term in terms)])
        self.slopes_, self.offsets_ = affine[:, :-1].T, affine[:, -1]
        self.ends_ = np.cumsum([len(term.affine) for term in terms], dtype=int)
        self.cores_ = np.array([CORES.index(term.core) for term in terms], dtype=int)
        self.powers_ = np.array([term.power for term in terms])
        self.coefficients_ = np.array([term.coefficient for term in terms])

    def _potential(self) -> Potential:
        affines = np.split(np.column_stack([self.slopes_.T, self.offsets_]).copy(), self.ends_)[:-1]
        cores = [CORES[index] for index in self.cores_]
        return Potential([*map(Term, cores, affines, self.powers_, self.coefficients_)], self.level_)

    def _check_state(self) -> None:
        """Refuse a loaded state that is no convex function."""
        bounds = np.append(0, self.ends_)
        if (np.diff(bounds) < 1).any() or bounds[-1] != len(self.offsets_):
            raise ValueError("ends_ must give each term at least one of the pieces")
        if not set(self.cores_) <= set(range(len(CORES))):
            raise ValueError("cores_ names an unknown kind of term")
        has_convex_terms = (
            (self.coefficients_ >= 0) & (self.powers_ >= MIN_POWER) & (self.powers_ <= MAX_POWER)
        )
        if not (has_convex_terms.all() and self.scale_ > 0 and self.response_scale_ > 0):
            raise ValueError("its potential is not convex")
        if self.response_ndim_ != 2 and (self.response_ndim_, len(self.level_)) != (1, 1):
            raise ValueError("response_ndim_ must be 2, or 1 for one column")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


def _with_columns(X: Any) -> Any:
    """A flat list as one column, and any table as it is, with its headers."""
    return np.asarray(X)[:, None] if np.asarray(X).ndim == 1 else X


def _merge_copies(inputs: Array, responses: Array, weights: Array) -> tuple[Array, Array, Array, Array]:
    """The distinct rows in a fixed order, their total weights, and how many independent rows each stands for.

    A copy of a row is no new evidence, so it acts as a weight. Responses that take few values, such as
    labels, are the exception: there, equal rows arise by chance.
    """
    order, starts = sorted_runs(np.hstack([inputs, responses]))
    first = order[starts]
    totals = np.add.reduceat(weights[order] / weights.max(), starts)
    n_responses = len(sorted_runs(responses)[1])
    counts = np.diff(starts, append=len(order)) if 2 * n_responses <= len(starts) else np.ones(len(starts))
    return inputs[first], responses[first], totals * counts.sum() / totals.sum(), counts


def _centre_and_scale(table: Array, weights: Array) -> tuple[Array, float]:
    """The mean row, and one scale for all columns. A scale for each would not keep a map monotone."""
    centre = table[0] + weights / weights.sum() @ (table - table[0])
    largest = np.abs(table - centre).max()
    if largest == 0:
        return centre, 1.0
    variances = np.average(((table - centre) / largest) ** 2, axis=0, weights=weights)
    return centre, float(largest * np.sqrt(variances.mean()))
