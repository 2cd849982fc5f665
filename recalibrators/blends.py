"""`bir-smooth` and `auto`: the Brenier link, blended with freer maps where held-out rows favour them.

`auto` also starts from even odds that the scores are right as they are. With two classes it is one increasing
curve, which needs no held-out rows.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from scipy.special import expit, logit
from sklearn.base import clone

from recalibrators.base import Calibrator
from recalibrators.baselines.controls import Uncalibrated
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.scaling import MAX_MATRIX_CLASSES, StructuredMatrixScaling
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.brenier.curve import ALREADY_RIGHT, IncreasingCurve
from recalibrators.brenier.link import BrenierLinkCalibrator
from recalibrators.brenier.smooth import SoftCells, SoftmaxMixture
from recalibrators.checks.errors import UnsuitableError, check_choice
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import with_options
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.selection import stratified_folds
from recalibrators.simplex import SMALLEST_FLOAT

MEMBERS: dict[str, Calibrator] = {
    "curve": IncreasingCurve(),
    "bir-link": BrenierLinkCalibrator(),
    "bir-order": BrenierLinkCalibrator(keep_order=True),
    "sms": StructuredMatrixScaling(),
    "sms-light": StructuredMatrixScaling(reg_scale=0.2),
    "softmax-mixture": SoftmaxMixture(),
    "soft-cells": SoftCells(),
    "ir": OneVsRestIsotonic(),
    "none": Uncalibrated(),
}
#: With more classes than this, a member costs far more time than it is worth.
MOST_CLASSES = {"soft-cells": 30, "ir": 30} | dict.fromkeys(("sms", "sms-light", "none"), MAX_MATRIX_CLASSES)
N_FOLDS = 4
#: The weights are chosen on at most about this many held-out rows.
SELECTION_ROWS = 20_000
#: The first member starts with the weight of this many rows, and the others with none.
PRIOR_ROWS = 4
#: The log odds against a blend, before any row is seen.
DOUBT = 1.0
#: A nearly perfect model loses too little log likelihood in all for any gain to count as evidence. So rows
#: that lose less than this in all, and less than this each, are weighted up until they reach one of the two.
LEAST_LOSS, LEAST_LOSS_A_ROW = 30.0, 0.1
#: A member with less weight than this is not worth fitting, storing and running.
NEGLIGIBLE = 0.005
SHARED_OPTIONS = ("floor", "input_kind", "random_state")


def blend_weights(hits: Array, weights: Array) -> Array:
    """Each member's weight, from the probability that it gave each held-out row's label.

    `hits` is members × rows. On the simplex, EM maximises Σ_i ln(w·hits_i) + PRIOR_ROWS·ln w₀.
    Fitted weights are a little optimistic, so they are shrunk toward the first member, unless their gain in
    likelihood outweighs `DOUBT`.
    """
    prior = np.eye(len(hits))[0]
    hits = hits + 1e-300
    blend = np.full(len(hits), 1 / len(hits))
    for _ in range(200):
        blend = blend * (hits @ (weights / (blend @ hits))) + PRIOR_ROWS * prior
        blend /= blend.sum()
    trust = expit(weights @ np.log(blend @ hits / (prior @ hits)) - DOUBT)
    return trust * blend + (1 - trust) * prior


def share_of_scores(gain: float, boosted_gain: float, n_rows: float) -> float:
    """The weight of the scores as they are, beside a blend that gains this much log likelihood over them.

    It is their posterior probability. Unless they are far worse, they also keep the weight of `PRIOR_ROWS`:
    rows without an error would otherwise sharpen the blend until the first new error ruined it.
    """
    posterior = expit(logit(ALREADY_RIGHT) - boosted_gain)
    hedge = PRIOR_ROWS / (n_rows + PRIOR_ROWS) * np.exp(-max(gain, 0) / LEAST_LOSS)
    return float(posterior + (1 - posterior) * hedge)


def _member_weights(names: Sequence[str], hits: Array, weights: Array) -> Array:
    """The fitted members are blended first, and that blend is then weighed against "none"."""
    hits = hits + 1e-300
    least = min(LEAST_LOSS, LEAST_LOSS_A_ROW * weights.sum())
    boost = least / np.clip(-weights @ np.log(hits[0]), least / 1000, least)
    is_fitted = np.r_[True, np.not_equal(names[1:], "none")]
    blend = np.zeros(len(names))
    blend[is_fitted] = blend_weights(hits[is_fitted], boost * weights)
    if "ir" in names[1:]:
        # Few errors cannot show where a smooth map should turn. IR just spans the gap between the classes.
        blend = _with_share(blend, names.index("ir"), (1 - 1 / boost) / 2)
    if "none" in names[1:]:
        gain = weights @ np.log(blend @ hits / hits[names.index("none")])
        blend = _with_share(blend, names.index("none"), share_of_scores(gain, boost * gain, weights.sum()))
    return blend


def _with_share(blend: Array, member: int, share: float) -> Array:
    return (1 - share) * blend + share * np.eye(len(blend))[member]


def _splits(shuffled: Array, groups: Array | None, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Rows to fit on and rows to judge on: folds, or a single split where rows are plenty, or nothing."""
    is_plenty = len(shuffled) >= 2 * SELECTION_ROWS
    n_rows, n_folds = (2 * SELECTION_ROWS, 2) if is_plenty else (SELECTION_ROWS, N_FOLDS)
    rows = np.sort(shuffled[:n_rows])
    # Folds that all had the sample's class shares would flatter members with class biases.
    folds = stratified_folds(np.zeros_like(rows), n_folds, rng, None if groups is None else groups[rows])
    if len(rows) < 2 * N_FOLDS or len(folds) < 2:
        return []
    splits = [(rows[~held_out], rows[held_out]) for held_out in folds]
    return splits[:1] if is_plenty else splits


def _name_of(member: Calibrator) -> str:
    """A fitted member is known by its class and its own options, so that a saved blend describes itself."""

    def traits(calibrator: Calibrator) -> tuple[type, dict[str, object]]:
        return type(calibrator), calibrator.get_params() | dict.fromkeys(SHARED_OPTIONS)

    return next((name for name, known in MEMBERS.items() if traits(known) == traits(member)), repr(member))


class Blend(LogitCalibrator):
    """A weighted mean of members. The first is the safe one, which others must outdo on held-out rows."""

    _state: ClassVar = {"floor_": "", "members_": "calibrators", "weights_": "m"}
    _shrinks_biases = True
    random_state: int | np.random.RandomState | None

    @abstractmethod
    def _candidates(self) -> Sequence[str]: ...

    def _names(self, n_classes: int) -> Sequence[str]:
        if n_classes == 2 and "curve" in self._candidates():
            return ["curve"]
        names = [name for name in self._candidates() if name != "curve"]
        if not names:
            raise UnsuitableError(f'the member "curve" takes two classes, not {n_classes}')
        return [name for name in names if n_classes <= MOST_CLASSES.get(name, n_classes)] or names

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        rng, d = np.random.default_rng(self.random_state), scores.shape[1]
        shuffled = rng.permutation(len(labels))[: 2 * SELECTION_ROWS].copy()  # a view would keep them all
        rows = np.sort(shuffled[:SELECTION_ROWS])
        names, seed = self._names(d), int(rng.integers(2**31))
        if names == ["curve"] and self.floor == "auto":
            self.floor_ = SMALLEST_FLOAT  # a higher one would tie scores
        else:  # one floor for all members keeps their mean a gradient in the same variables
            self._fit_floor(scores[rows], labels[rows], weights[rows])
        shared = dict(zip(SHARED_OPTIONS, (self.floor_, self.input_kind, seed), strict=True))

        def fitted(name: str, own: Array | slice) -> Calibrator:
            member = with_options(clone(MEMBERS[name]), **shared)
            groups = None if self._groups is None else self._groups[own]
            return member.fit(scores[own], labels[own], weights[own], classes=np.arange(d), groups=groups)

        def hits(name: str, train: Array, test: Array) -> Array:
            return fitted(name, train).predict_proba(scores[test])[np.arange(len(test)), labels[test]]

        blend = np.eye(len(names))[0]
        if len(names) > 1 and (splits := _splits(shuffled, self._groups, rng)):
            held_out = np.concatenate([test for _, test in splits])
            found = np.array([np.concatenate([hits(name, *split) for split in splits]) for name in names])
            # The rows of a group together are one piece of evidence.
            pieces = held_out if self._groups is None else np.unique(self._groups[held_out])
            blend = _member_weights(names, found, len(pieces) / len(held_out) * weights[held_out])
        # The first member stays in any case: it keeps every output above 0. "none" costs next to nothing.
        least = np.where(np.equal(names, "none"), NEGLIGIBLE / 100, NEGLIGIBLE)
        kept = np.union1d([0], np.flatnonzero(blend >= least))
        self.weights_ = blend[kept] / blend[kept].sum()
        self.members_ = [fitted(names[index], slice(None)) for index in kept]

    def _predict(self, scores: Array) -> Array:
        return np.tensordot(self.weights_, [member._predict(scores) for member in self.members_], 1)

    def _graph(self, scores: Tensor) -> Tensor:
        return maps.weighted_sum(self.weights_, [member._graph(scores) for member in self.members_])

    def _check_state(self) -> None:
        own = [(len(self.classes_), self.input_kind)] * len(self.weights_)
        if [(len(member.classes_), member.input_kind) for member in self.members_] != own:
            raise ValueError("members_ does not fit the blend")

    @property
    def choice_(self) -> dict[str, float]:
        """The weight of each member, as a dict by name."""
        return dict(zip(map(_name_of, self.members_), self.weights_.tolist(), strict=True))

    def describe(self) -> str:
        """Say in words what the fit chose.

        Returns
        -------
        str
            The members and their weights, such as "80% bir-link + 20% soft-cells".
        """
        return " + ".join(
            f"{weight:.0%} {name}" for name, weight in self.choice_.items() if weight >= NEGLIGIBLE
        )


@with_shared_text
class SmoothBrenierCalibrator(Blend):
    """Smooth Brenier calibration (``bir-smooth``): continuous, never 0, and with nothing to tune.

    It blends the Brenier link with a softened Brenier map of many cells, by cross-validation. Both are
    gradients of convex functions of the logits, or of ln max(p, floor), so the blend is cyclically monotone.
    Beyond 30 classes it is the link alone.

    Parameters
    ----------
    $floor
    $input_kind
    $random_state

    Attributes
    ----------
    $members_
    $floor_
    $classes_

    Examples
    --------
    $three_classes
    >>> calibrator = rc.SmoothBrenierCalibrator().fit(scores, y)
    >>> calibrator.predict_proba([[0.9, 0.05, 0.05]]).round(1)
    array([[0.6, 0.2, 0.2]])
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

    def _candidates(self) -> Sequence[str]:
        return "bir-link", "soft-cells"


@with_shared_text
class AutoCalibrator(Blend):
    """The calibrator to use when in doubt (``auto``): it leaves good scores alone, and corrects bad ones.

    With two classes it is a strictly increasing curve, so AUC stays as it is; the default `floor` then sets
    none. With more classes it blends the Brenier link, matrix scaling, a softened Brenier map, isotonic
    regression and the scores as they are. The weights come from cross-validation.

    Parameters
    ----------
    members : sequence of str, default=("bir-link", "sms-light", "soft-cells", "ir", "none", "curve")
        The methods to blend. The first is the safe one, which the others must outdo on held-out rows. Other
        choices are "bir-order", "sms" and "softmax-mixture". Beyond 30 classes "soft-cells" and "ir" are left
        out, and beyond 300 so are "sms", "sms-light" and "none". With two classes, "curve" replaces the rest.
    $floor
    $input_kind
    $random_state

    Attributes
    ----------
    $members_
    $floor_
    $classes_

    Examples
    --------
    $two_classes
    >>> calibrator = rc.AutoCalibrator().fit(scores, y)
    >>> calibrator.predict_proba([0.9]).round(1)
    array([[0.3, 0.7]])
    >>> calibrator.describe()
    '100% curve'
    """

    def __init__(
        self,
        *,
        members: Sequence[str] = ("bir-link", "sms-light", "soft-cells", "ir", "none", "curve"),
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
        names = self.members if isinstance(self.members, list | tuple) else []
        if not names or len(set(map(str, names))) < len(names):
            raise ValueError(
                f"members must list some of {', '.join(MEMBERS)}, each once; got {self.members!r}"
            )
        for name in names:
            check_choice("members", name, MEMBERS)

    def _candidates(self) -> Sequence[str]:
        return self.members

    @property
    def choice_(self) -> dict[str, float]:
        """The weight of each of `members`, as a dict by name. Those that were left out have 0."""
        return dict.fromkeys(self.members, 0.0) | super().choice_
