"""The Brenier single-index model: the paper's Algorithm 1, as printed or with a gradient for its W-step."""

import numpy as np

from recalibrators.brenier import descent
from recalibrators.brenier.estimators import LaguerreMixin, bin_count, check_bins
from recalibrators.brenier.laguerre import laguerre_map
from recalibrators.brenier.sample import Sample, make_sample
from recalibrators.brenier.slsqp import index_step, support_step
from recalibrators.brenier.start import spread_start
from recalibrators.brenier.transport import central_offset
from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.simplex import one_hot
from recalibrators.single_index.base import SingleIndexModel

SOLVES_PER_ROUND = 5


@with_shared_text
class BrenierSingleIndex(LaguerreMixin, SingleIndexModel):
    """The Brenier single-index model (``bir<k>``): probabilities φ(W·x), where φ is a Brenier map.

    Steps on the weights W and on the map's values U alternate, and the round with the least squared error J
    is kept. J is piecewise constant in W, so W follows the convex matching loss instead:
    W ← W + η·(Y − Ŷ)ᵀX·(XᵀX/n + λI)⁻¹/n. The plan ignores W's scale, so W is rescaled, not penalised.

    Parameters
    ----------
    n_bins : int, default=30
        The number of cells k.
    n_rounds : int, default=100
        How many times a step on U and a step on W alternate.
    step : float, default=0.5
        The step size η.
    ridge : float, default=0.01
        The ridge term λ.
    init : {"logistic", "random"}, default="logistic"
        Whether W starts from logistic regression, or W and U start at random as in the paper.
    solver : {"descent", "slsqp"}, default="descent"
        The steps above, or the paper's Algorithm 1 as printed: SLSQP with finite differences for both steps,
        from a random U, with the penalty λ‖W‖²/2. That keeps the last round, and ignores `step`.
    $random_state

    Attributes
    ----------
    coef_ : ndarray of shape (d, n_features)
        The weights W.
    $cells_
    $classes_

    Examples
    --------
    $iris
    >>> model = rc.BrenierSingleIndex(n_bins=6, n_rounds=5).fit(X, y)
    >>> model.predict(X[[0, 100]])
    array([0, 2])
    """

    solver = "descent"  # for pickles from before this option

    def __init__(
        self,
        n_bins: int = 30,
        *,
        n_rounds: int = 100,
        step: float = 0.5,
        ridge: float = 0.01,
        init: str = "logistic",
        solver: str = "descent",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_bins = n_bins
        self.n_rounds = n_rounds
        self.step = step
        self.ridge = ridge
        self.init = init
        self.solver = solver
        self.random_state = random_state

    def check_options(self) -> None:
        check_bins(self.n_bins)
        check_number("n_rounds", self.n_rounds, 1, integer=True)
        check_number("step", self.step, 0)
        check_number("ridge", self.ridge, 1e-12)
        check_choice("init", self.init, ("logistic", "random"))
        check_choice("solver", self.solver, ("descent", "slsqp"))

    def _fit(self, features: Array, labels: Array, n_classes: int) -> None:
        rng, targets = np.random.default_rng(self.random_state), one_hot(labels, n_classes)
        coef = self._first_coef(features - features.mean(axis=0), labels, n_classes, rng)
        alternate = self._alternate_as_printed if self.solver == "slsqp" else self._alternate
        alternate(features, targets, coef, rng)

    def _alternate(self, features: Array, targets: Array, coef: Array, rng: np.random.Generator) -> None:
        (n, width), n_classes = features.shape, targets.shape[1]
        centred = features - features.mean(axis=0)
        preconditioned = np.linalg.solve(centred.T @ centred / n + self.ridge * np.eye(width), centred.T / n)
        support, best = None, np.inf
        for _ in range(self.n_rounds):
            coef = coef / (np.linalg.norm(centred @ coef) / np.sqrt(n) or 1.0)
            scores = features @ coef
            sample = _sample(scores, targets)
            if support is None:
                k = bin_count(self.n_bins, sample, n)
                at_random = self.init == "random"
                support = rng.dirichlet(np.ones(n_classes), k) if at_random else spread_start(sample, k, rng)
            fit = descent.solve(
                sample, descent.on_simplex(support), descent.on_simplex, max_solves=SOLVES_PER_ROUND, tol=1e-3
            )
            if fit.objective < best:
                self._keep(sample, fit)
                self.coef_, best = coef.T, fit.objective
            support, offset = fit.support, central_offset(sample.points, fit.support, fit.plan)
            fitted = laguerre_map((scores - sample.centre) / sample.scale, support, offset)
            coef = coef + self.step * preconditioned @ (targets - fitted)

    def _alternate_as_printed(
        self, features: Array, targets: Array, coef: Array, rng: np.random.Generator
    ) -> None:
        k = bin_count(self.n_bins, _sample(features @ coef, targets), len(features))
        support = rng.dirichlet(np.ones(targets.shape[1]), k)
        for _ in range(self.n_rounds):
            new_coef = index_step(features, targets, support, coef, self.ridge)
            new_support = support_step(features @ new_coef, targets, support)
            if np.array_equal(new_coef, coef) and np.array_equal(new_support, support):
                break  # every later round would repeat this one
            coef, support = new_coef, new_support
        sample = _sample(features @ coef, targets)
        self._keep(sample, descent.evaluate(sample, descent.on_simplex(support)))
        self.coef_ = coef.T

    def _first_coef(self, centred: Array, labels: Array, n_classes: int, rng: np.random.Generator) -> Array:
        if self.init == "random":
            return rng.standard_normal((centred.shape[1], n_classes))
        from sklearn.linear_model import LogisticRegression  # loading a calibrator must not wait for it

        coef = LogisticRegression(max_iter=1000).fit(centred, labels).coef_
        return (np.vstack([-coef, coef]) if n_classes == 2 else coef).T

    def _predict(self, features: Array) -> Array:
        return self._map(features @ self.coef_.T)


def _sample(scores: Array, targets: Array) -> Sample:
    return make_sample(scores, lambda rows: targets[rows], np.ones(len(scores)))
