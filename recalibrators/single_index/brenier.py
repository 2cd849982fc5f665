"""The Brenier single-index model: the paper's Algorithm 1, with a W-step that has a gradient."""

import numpy as np
from sklearn.linear_model import LogisticRegression

from recalibrators.brenier import descent
from recalibrators.brenier.estimators import LaguerreMixin, bin_count, check_bins
from recalibrators.brenier.laguerre import laguerre_map
from recalibrators.brenier.sample import make_sample
from recalibrators.brenier.start import spread_start
from recalibrators.brenier.transport import central_offset
from recalibrators.checks.errors import check_choice, check_number
from recalibrators.compute import Array
from recalibrators.simplex import one_hot
from recalibrators.single_index.base import SingleIndexModel

SOLVES_PER_ROUND = 5


class BrenierSingleIndex(LaguerreMixin, SingleIndexModel):
    """Probabilities φ(W·x), where φ is a Brenier map. Steps on W and on U alternate; the best J is kept.

    J is piecewise constant in W, so W follows the convex matching loss instead:
    W ← W + η·(Y − Ŷ)ᵀX·(XᵀX/n + λI)⁻¹/n. The plan ignores W's scale, so W is rescaled, not penalised.

    Parameters
    ----------
    n_bins : int
        The number of cells k.
    n_rounds : int
        How many times a step on U and a step on W alternate.
    step, ridge : float
        η and λ.
    init : "logistic" or "random"
        Start W from logistic regression, or W and U at random as in the paper.
    """

    def __init__(
        self,
        n_bins: int = 30,
        *,
        n_rounds: int = 100,
        step: float = 0.5,
        ridge: float = 0.01,
        init: str = "logistic",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.n_bins = n_bins
        self.n_rounds = n_rounds
        self.step = step
        self.ridge = ridge
        self.init = init
        self.random_state = random_state

    def check_options(self) -> None:
        check_bins(self.n_bins)
        check_number("n_rounds", self.n_rounds, 1, integer=True)
        check_number("step", self.step, 0)
        check_number("ridge", self.ridge, 1e-12)
        check_choice("init", self.init, ("logistic", "random"))

    def _fit(self, features: Array, labels: Array, n_classes: int) -> None:
        rng, targets = np.random.default_rng(self.random_state), one_hot(labels, n_classes)
        (n, width), centred = features.shape, features - features.mean(axis=0)
        preconditioned = np.linalg.solve(centred.T @ centred / n + self.ridge * np.eye(width), centred.T / n)
        coef, support, best = self._first_coef(centred, labels, n_classes, rng), None, np.inf
        for _ in range(self.n_rounds):
            coef = coef / (np.linalg.norm(centred @ coef) / np.sqrt(n) or 1.0)
            scores = features @ coef
            sample = make_sample(scores, lambda rows: targets[rows], np.ones(n))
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

    def _first_coef(self, centred: Array, labels: Array, n_classes: int, rng: np.random.Generator) -> Array:
        if self.init == "random":
            return rng.standard_normal((centred.shape[1], n_classes))
        coef = LogisticRegression(max_iter=1000).fit(centred, labels).coef_
        return (np.vstack([-coef, coef]) if n_classes == 2 else coef).T

    def _predict(self, features: Array) -> Array:
        return self._map(features @ self.coef_.T)
