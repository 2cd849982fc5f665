"""Brenier isotonic regression as scikit-learn estimators (Bao, Eshraghi and Wang, AISTATS 2026)."""

from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import isotonic_regression
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils import check_array, check_consistent_length
from sklearn.utils.validation import check_is_fitted

from recalibrators.base import Calibrator
from recalibrators.brenier import descent, per_row
from recalibrators.brenier.laguerre import TIE, laguerre_graph, laguerre_map, semi_discrete_offset
from recalibrators.brenier.sample import Sample, make_sample
from recalibrators.brenier.slsqp import slsqp_support
from recalibrators.brenier.start import pooled_start, spread_start
from recalibrators.brenier.transport import central_offset
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number, warn
from recalibrators.checks.rows import check_weights
from recalibrators.checks.scores import FLOAT32_ERROR, are_votes
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import one_hot

#: The descent keeps k × k tables, and centring its dual takes k³ steps. `per_row` has limits of its own.
MAX_BINS = 2000


def bin_count(n_bins: int | str | None, sample: Sample, n_rows: int) -> int:
    """The number of cells: as asked, but no more than the rows. "auto" grows with the classes and rows."""
    n_points, d = sample.points.shape
    if n_bins == "auto":
        # A multiple of d lets cells of equal mass fit balanced classes.
        n_bins = d * max(1, min(max(2, round(1.5 * n_points ** (1 / 3) / np.sqrt(d))), 500 // d))
    k = n_rows if n_bins is None else min(int(n_bins), max(n_rows, int(sample.weights.sum())))
    if k > MAX_BINS:
        raise UnsuitableError(f"{k:,} cells exceed the limit of {MAX_BINS:,}: set a smaller n_bins")
    return k


def check_bins(n_bins: Any) -> None:
    """Refuse an `n_bins` that is not a positive integer, "auto" or None."""
    if n_bins is not None and n_bins != "auto":
        check_number("n_bins", n_bins, 1, integer=True)


class LaguerreMixin:
    """The fitted state of a Brenier map: its cells, in the centred and scaled coordinates of the fit."""

    @property
    def potential_(self) -> Array:
        """The dual potential g, of shape (k,). A score z gets the u_j that minimises ‖z − u_j‖² − g_j."""
        offset = self.scale_ * self.offset_ - self.support_ @ self.centre_
        return 2 * offset + np.square(self.support_).sum(axis=1)

    def _keep(self, sample: Sample, fit: descent.Fit) -> None:
        offset = central_offset(sample.points, fit.support, fit.plan)
        self._keep_cells(sample, per_row.Cells(fit.support, offset, fit.objective))

    def _keep_cells(self, sample: Sample, cells: per_row.Cells) -> None:
        self.support_, self.offset_, self.objective_ = cells
        self.centre_, self.scale_ = sample.centre, sample.scale

    def _map(self, scores: Array) -> Array:
        return laguerre_map((scores - self.centre_) / self.scale_, self.support_, self.offset_)


@with_shared_text
class BrenierCalibrator(LaguerreMixin, Calibrator):
    """Brenier isotonic regression as a calibrator (``bir<k>``), by Bao, Eshraghi and Wang (2026).

    It cuts the scores into k cells of equal mass, and gives each cell one probability vector. The map is
    cyclically monotone, which extends "increasing" to several classes. The output can be exactly 0, so for a
    low log loss prefer `SmoothBrenierCalibrator`.

    It minimises J(U) = ‖Y − nPU‖²/n over k points U of the simplex, where Y holds the one-hot labels and P is
    the optimal transport plan from the scores to U. It predicts with the Laguerre map of that transport.

    Parameters
    ----------
    n_bins : int, "auto" or None, default="auto"
        The number of cells k. "auto" is a multiple of d near 1.5·√d·∛n. None gives each row a cell, with that
        row's weight as its mass: J is then minimised globally, by an interior-point method.
    solver : {"descent", "slsqp"}, default="descent"
        The fast solver, or the paper's, which uses finite differences. Both end with an exactly optimal plan.
    potential : {"transport", "semi_discrete"}, default="transport"
        Whether the cells' borders come from the plan, or from a kernel density estimate of the scores.
    n_init : int, default=1
        The number of starts. The one with the lowest J is kept.
    max_iter : int, default=50
        The most transport problems that a descent solves. With a cell for each row, the most Newton steps.
    tol : float, default=0.001
        The descent stops when a step promises less than this share of J. With a cell for each row, it stops
        when J is within this share of its minimum.
    $input_kind
    $random_state

    Attributes
    ----------
    $cells_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.BrenierCalibrator(n_bins=3).fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
    """

    _state: ClassVar = {"support_": "k d", "offset_": "k", "centre_": "d", "scale_": "", "objective_": ""}

    def __init__(
        self,
        n_bins: int | str | None = "auto",
        *,
        solver: str = "descent",
        potential: str = "transport",
        n_init: int = 1,
        max_iter: int = 50,
        tol: float = 1e-3,
        input_kind: str = "probabilities",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_bins = n_bins
        self.solver = solver
        self.potential = potential
        self.n_init = n_init
        self.max_iter = max_iter
        self.tol = tol
        self.input_kind = input_kind
        self.random_state = random_state

    def check_options(self) -> None:
        check_bins(self.n_bins)
        check_choice("solver", self.solver, ("descent", "slsqp"))
        check_choice("potential", self.potential, ("transport", "semi_discrete"))
        check_number("n_init", self.n_init, 1, integer=True)
        check_number("max_iter", self.max_iter, 1, integer=True)
        check_number("tol", self.tol, 0)

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        d, rng = scores.shape[1], np.random.default_rng(self.random_state)
        sample = make_sample(scores, lambda rows: one_hot(labels[rows], d), weights)
        if self.n_bins is None and self.solver == "descent" and per_row.is_narrow(sample):
            self._keep_cells(
                sample, per_row.solve(sample, simplex=True, max_steps=self.max_iter, tol=self.tol)
            )
        else:
            k = bin_count(self.n_bins, sample, len(scores))
            fits = (self._solve(sample, k, rng) for _ in range(self.n_init))
            self._keep(sample, min(fits, key=lambda fit: fit.objective))
        if (k := len(self.support_)) < d:
            warn(f"n_bins gives {k} cells, too few to predict all {d} classes")
        if self.potential == "semi_discrete":
            self.offset_ = semi_discrete_offset(sample, self.support_, self.offset_, rng)
        if are_votes(scores, self.input_kind):
            # The same cells in larger units, so that a row on a border still ties as float32.
            factor = FLOAT32_ERROR / self.scale_ / TIE
            self.scale_, self.offset_ = self.scale_ * factor, self.offset_ / factor

    def _solve(self, sample: Sample, k: int, rng: np.random.Generator) -> descent.Fit:
        if self.solver == "slsqp":
            return descent.evaluate(sample, descent.on_simplex(slsqp_support(sample, k, rng)))
        start = descent.on_simplex(
            pooled_start(sample, k) if len(sample.centre) == 2 else spread_start(sample, k, rng)
        )
        return descent.solve(sample, start, descent.on_simplex, max_solves=self.max_iter, tol=self.tol)

    def _predict(self, scores: Array) -> Array:
        return self._map(scores)

    def _graph(self, scores: Tensor) -> Tensor:
        return laguerre_graph((scores - self.centre_) / self.scale_, self.support_, self.offset_)


@with_shared_text
class BrenierIsotonicRegression(LaguerreMixin, RegressorMixin, BaseEstimator):
    """Isotonic regression in several dimensions: least squares over cyclically monotone maps.

    It is `BrenierCalibrator` for real responses, which have as many columns as the inputs and need not be
    probabilities. With one column and a cell for each row, it is the usual isotonic regression (the paper's
    Theorem 1), and is solved by pooling adjacent violators.

    Parameters
    ----------
    n_bins : int, "auto" or None, default=None
        The number of cells k. None gives each row a cell. "auto" is a multiple of d near 1.5·√d·∛n.
    max_iter : int, default=300
        The most Newton steps. With fewer cells than rows, the most transport problems to solve.
    tol : float, default=1e-6
        The fit stops when it can gain less than this share of the squared error.
    $random_state

    Attributes
    ----------
    $cells_

    Examples
    --------
    >>> import recalibrators as rc
    >>> model = rc.BrenierIsotonicRegression().fit([1, 2, 3], [1, 3, 2])
    >>> model.predict([1, 2, 3]).tolist()
    [1.0, 2.5, 2.5]
    """

    def __init__(
        self,
        n_bins: int | str | None = None,
        *,
        max_iter: int = 300,
        tol: float = 1e-6,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_bins = n_bins
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state

    @with_shared_text
    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the map from inputs to responses.

        Parameters
        ----------
        X, y : array-like of shape (n, d) or (n,)
            The real inputs and responses, which have the same shape.
        sample_weight : array-like of shape (n,), optional
            A weight counts as that many repeats of its row.

        $returns_self
        """
        check_bins(self.n_bins)
        check_number("max_iter", self.max_iter, 1, integer=True)
        check_number("tol", self.tol, 0)
        inputs, responses, weights = paired_tables(X, y, sample_weight)
        sample = make_sample(inputs, lambda rows: responses[rows], weights)
        self.n_features_in_, self._flat, self._cuts = inputs.shape[1], np.ndim(y) == 1, None
        if self.n_features_in_ == 1 and self.n_bins is None:
            self._pool_adjacent_violators(sample)
        else:
            self._fit_cells(sample, len(inputs))
        return self

    def _fit_cells(self, sample: Sample, n_rows: int) -> None:
        # Ties between cells are judged on an absolute scale, so the responses are scaled like the points.
        level = sample.responses.mean(axis=0)
        self._unit = float(np.abs(sample.responses - level).max()) or 1.0
        responses, scatter = (sample.responses - level) / self._unit, sample.scatter / self._unit**2
        scaled = sample._replace(responses=responses, scatter=scatter)
        if self.n_bins is None and per_row.is_narrow(sample):
            self._keep_cells(
                scaled, per_row.solve(scaled, simplex=False, max_steps=self.max_iter, tol=self.tol)
            )
        else:
            self._keep(scaled, self._descend(scaled, bin_count(self.n_bins, sample, n_rows)))
        self._level, self._scaled = level, (self.support_, self.offset_)
        self.support_, self.offset_ = self.support_ * self._unit + level, self.offset_ * self._unit
        self.objective_ *= self._unit**2

    def _descend(self, sample: Sample, k: int) -> descent.Fit:
        if len(sample.centre) == 1:
            start = pooled_start(sample, k)
        else:
            rng = np.random.default_rng(self.random_state)
            start = spread_start(sample._replace(centre=np.zeros_like(sample.centre)), k, rng)
        return descent.solve(sample, start, np.asarray, max_solves=self.max_iter, tol=self.tol)

    def _pool_adjacent_violators(self, sample: Sample) -> None:
        order = np.argsort(sample.points[:, 0])
        points, responses = sample.points[order, 0], sample.responses[order, 0]
        pooled = isotonic_regression(responses, weights=sample.weights[order])
        starts = pooled.blocks[:-1]
        self._cuts = (points[starts[1:] - 1] + points[starts[1:]]) / 2
        self.support_, self.centre_, self.scale_ = pooled.x[starts, None], sample.centre, sample.scale
        self.offset_ = np.concatenate([[0], -np.cumsum(np.diff(pooled.x[starts]) * self._cuts)])
        errors = np.square(responses - pooled.x)
        self.objective_ = float(np.average(errors, weights=sample.weights[order])) + sample.scatter

    def predict(self, X: ArrayLike) -> Array:
        """Give each row the value of the cell that it falls in.

        Parameters
        ----------
        X : array-like of shape (n, d) or (n,)
            The inputs.

        Returns
        -------
        ndarray of shape (n, d) or (n,)
            The predictions, shaped like the responses of the fit.
        """
        check_is_fitted(self)
        inputs = real_table(X, "X")
        if inputs.shape[1] != self.n_features_in_:
            raise ValueError(f"X has {inputs.shape[1]} columns, but the fit had {self.n_features_in_}")
        points = (inputs - self.centre_) / self.scale_
        if self._cuts is None:
            values = laguerre_map(points, *self._scaled) * self._unit + self._level
        else:
            values = self.support_[np.searchsorted(self._cuts, points[:, 0])]
        return values[:, 0] if self._flat else values


def paired_tables(X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None) -> tuple[Array, Array, Array]:
    """The inputs, responses and weights of a regression, without the rows of weight 0."""
    inputs, responses = real_table(X, "X"), real_table(y, "y")
    check_consistent_length(inputs, responses)
    if inputs.shape != responses.shape:
        raise ValueError(f"X and y must have the same width; got {inputs.shape} and {responses.shape}")
    weights = check_weights(sample_weight, len(inputs))
    return inputs[weights > 0], responses[weights > 0], weights[weights > 0]


def real_table(values: ArrayLike, name: str) -> Array:
    """Finite numbers of shape (n, d), where a flat list is one column."""
    table = check_array(values, ensure_2d=False, dtype=np.float64, order="C", input_name=name)
    return table.reshape(len(table), -1)
