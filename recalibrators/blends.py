"""`bir-smooth` and `auto`: means of calibrators, with weights that are cross-validated by log loss."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from sklearn.base import clone

from recalibrators.base import Calibrator
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.scaling import MAX_MATRIX_CLASSES, StructuredMatrixScaling
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.brenier.smooth import SoftCells, SoftmaxMixture
from recalibrators.checks.options import check_choice
from recalibrators.compute import Array
from recalibrators.selection import stratified_folds

#: Each member, and its weight before any row is seen.
MEMBERS: dict[str, tuple[Calibrator, float]] = {
    "sms": (StructuredMatrixScaling(), 3.0),
    "sms-light": (StructuredMatrixScaling(reg_scale=0.2), 3.0),
    "softmax-mixture": (SoftmaxMixture(), 1.5),
    "soft-cells": (SoftCells(), 1.0),
    "ir": (OneVsRestIsotonic(), 0.7),
}
N_FOLDS = 4
#: The weights are chosen on a random sample of at most this many rows.
SELECTION_ROWS = 20_000
#: The starting weights count as much as this many rows.
PRIOR_ROWS = 6
#: With n rows, the first member gets a share of FEW_ROWS²/(FEW_ROWS² + n²) on top.
FEW_ROWS = 40


def blend_weights(hits: Array, weights: Array, prior: Array) -> Array:
    """The w on the simplex that maximises Σ_i ln(w·hits_i) + PRIOR_ROWS·Σ_m prior_m·ln w_m, by EM."""
    blend = prior
    for _ in range(200):
        blend = blend * (hits @ (weights / (blend @ hits + 1e-300))) + PRIOR_ROWS * prior
        blend /= blend.sum()
    return blend


class Blend(LogitCalibrator):
    """A weighted mean of members. The first is the safe one, toward which few rows shrink the blend.

    Attributes
    ----------
    members_ : list of calibrators, each fitted on all rows
    weights_ : array, the weight of each
    """

    _state: ClassVar = {"floor_": "", "members_": "calibrators", "weights_": "m"}
    random_state: int | np.random.RandomState | None

    @abstractmethod
    def _member_names(self, n_classes: int) -> Sequence[str]: ...

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        rng, d = np.random.default_rng(self.random_state), scores.shape[1]
        rows = np.sort(rng.permutation(len(labels))[:SELECTION_ROWS])
        # One floor for all members keeps their mean a gradient in the same variables.
        self._fit_floor(scores[rows], labels[rows], weights[rows])
        names, seed = self._member_names(d), int(rng.integers(2**31))
        shared = {"floor": self.floor_, "input_kind": self.input_kind, "random_state": seed}

        def fitted(name: str, own: Array | slice) -> Calibrator:
            member = clone(MEMBERS[name][0])
            member.set_params(**{key: shared[key] for key in member.get_params().keys() & shared})
            return member.fit(scores[own], labels[own], weights[own], classes=np.arange(d))

        blend = np.array([MEMBERS[name][1] for name in names])
        blend /= blend.sum()
        groups = None if self._groups is None else self._groups[rows]
        folds = stratified_folds(labels[rows], N_FOLDS, rng, groups)
        if len(rows) >= 2 * N_FOLDS and len(folds) > 1 and len(names) > 1:
            hits = np.empty((len(names), len(rows)))
            for held_out in folds:
                test = rows[held_out]
                for index, name in enumerate(names):
                    probabilities = fitted(name, rows[~held_out]).predict_proba(scores[test])
                    hits[index, held_out] = probabilities[np.arange(len(test)), labels[test]]
            blend = blend_weights(hits, weights[rows], blend)
        n_independent = len(labels) if self._groups is None else len(np.unique(self._groups))
        caution = 1 / (1 + (n_independent / FEW_ROWS) ** 2)
        self.weights_ = (1 - caution) * blend + caution * (np.arange(len(names)) == 0)
        self.members_ = [fitted(name, slice(None)) for name in names]

    def _predict(self, scores: Array) -> Array:
        return np.tensordot(self.weights_, [member._predict(scores) for member in self.members_], 1)

    def _check_state(self) -> None:
        own = [(len(self.classes_), self.input_kind)] * len(self._member_names(len(self.classes_)))
        if [(len(m.classes_), m.input_kind) for m in self.members_] != own or len(own) != len(self.weights_):
            raise ValueError("members_ does not fit the blend")

    @property
    def choice_(self) -> dict[str, float]:
        """What was chosen: each member's weight, by name."""
        return dict(zip(self._member_names(len(self.classes_)), self.weights_.tolist(), strict=True))

    def describe(self) -> str:
        """What was chosen, in words."""
        return " + ".join(f"{weight:.0%} {name}" for name, weight in self.choice_.items())


class SmoothBrenierCalibrator(Blend):
    """A continuous, strictly positive and cyclically monotone calibrator with nothing to tune.

    It blends a softened Brenier map with a mixture of softmaxes. Both are gradients of convex functions
    of the logits, or of ln max(p, floor_), and so is their mean.
    """

    def __init__(
        self,
        *,
        floor: float | str = "auto",
        input_kind: str = "probabilities",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.floor = floor
        self.input_kind = input_kind
        self.random_state = random_state

    def _member_names(self, n_classes: int) -> Sequence[str]:
        return ["softmax-mixture", "soft-cells"][: 1 + (n_classes <= SoftCells.MAX_CLASSES)]


class AutoCalibrator(Blend):
    """The calibrator to use when in doubt: SMS at two strengths, both parts of `bir-smooth`, and IR.

    Parameters
    ----------
    members : sequence of str
        Which of "sms", "sms-light", "softmax-mixture", "soft-cells" and "ir" to blend, the safe one first.
        Beyond 300 classes, only the softmax mixture and IR can run.
    """

    def __init__(
        self,
        *,
        members: Sequence[str] = tuple(MEMBERS),
        floor: float | str = "auto",
        input_kind: str = "probabilities",
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.members = members
        self.floor = floor
        self.input_kind = input_kind
        self.random_state = random_state

    def check_options(self) -> None:
        super().check_options()
        if not isinstance(self.members, list | tuple) or not 0 < len(self.members) == len(
            set(map(str, self.members))
        ):
            raise ValueError(
                f"members must list some of {', '.join(MEMBERS)}, each once; got {self.members!r}"
            )
        for name in self.members:
            check_choice("members", name, MEMBERS)

    def _member_names(self, n_classes: int) -> Sequence[str]:
        wide = [name for name in self.members if name in ("softmax-mixture", "ir")]
        return wide if wide and n_classes > MAX_MATRIX_CLASSES else self.members
