"""The `dirichletcal` package's TS, MS and Dir, which the paper ran. They need the `dirichletcal` extra."""

from importlib.util import find_spec
from typing import ClassVar

import numpy as np

from recalibrators.base import Calibrator
from recalibrators.checks.errors import UnsuitableError, check_choice, check_number
from recalibrators.compute import Array
from recalibrators.simplex import SMALLEST_FLOAT, floored_log, softmax


def is_installed() -> bool:
    """Whether the package is there, without importing JAX."""
    return find_spec("dirichletcal") is not None


class Dirichletcal(Calibrator):
    """Fit with `dirichletcal` and keep its matrix, so that predicting does not need the package.

    Parameters
    ----------
    kind : "dir", "ms" or "ts"
    reg_lambda, reg_mu : float
        The penalties of Dir and MS on off-diagonal weights and on intercepts.
    clip_logits : bool
        Read logits as if they were probabilities, which the package clips to [smallest float, 1]. This loses
        all that lies outside that range, and serves only to reproduce the paper's SVM columns.
    """

    _state: ClassVar = {"coef_": "d d", "intercept_": "d"}
    #: This default also serves pickles that lack the attribute.
    clip_logits = False

    def __init__(
        self,
        kind: str = "dir",
        *,
        reg_lambda: float = 1e-4,
        reg_mu: float = 1e-4,
        clip_logits: bool = False,
        input_kind: str = "probabilities",
    ) -> None:
        self.kind = kind
        self.reg_lambda = reg_lambda
        self.reg_mu = reg_mu
        self.clip_logits = clip_logits
        self.input_kind = input_kind

    def check_options(self) -> None:
        check_choice("kind", self.kind, ("dir", "ms", "ts"))
        check_number("reg_lambda", self.reg_lambda, 0)
        check_number("reg_mu", self.reg_mu, 0)
        check_choice("clip_logits", self.clip_logits, (False, True))

    def _features(self, scores: Array) -> Array:
        if self.kind != "dir" and self.input_kind == "logits" and not self.clip_logits:
            return scores
        probabilities = np.minimum(scores, 1) if self.clip_logits else self._probabilities(scores)
        logs = floored_log(probabilities, SMALLEST_FLOAT)
        return logs if self.kind == "dir" else logs - logs[:, -1:]

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        if not is_installed():
            raise UnsuitableError("this method needs the dirichletcal extra, on Python 3.12 or newer")
        if len(np.unique(labels)) < scores.shape[1] or (weights != 1).any():
            raise UnsuitableError("dirichletcal needs rows of every class, and takes no sample_weight")
        from dirichletcal.calib.multinomial import MultinomialRegression

        # Its three calibrators are this one regression on different features.
        if self.kind == "ts":
            model = MultinomialRegression(method="FixDiag")
        else:
            model = MultinomialRegression(method="Full", reg_lambda=self.reg_lambda, reg_mu=self.reg_mu)
        model.fit(self._features(scores), labels)
        self.coef_, self.intercept_ = np.array(model.coef_), np.array(model.intercept_)

    def _predict(self, scores: Array) -> Array:
        return softmax(self._features(scores) @ self.coef_.T + self.intercept_)
