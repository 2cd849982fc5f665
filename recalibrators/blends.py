"""`bir-smooth` and `auto`: weighted means of other calibrators, with cross-validated weights (stacking).

`stacking` chooses the weights. With two classes `auto` is one increasing curve, and needs no folds.
"""

from abc import abstractmethod
from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from sklearn.base import clone

from recalibrators import stacking
from recalibrators.base import Calibrator
from recalibrators.baselines.controls import Uncalibrated
from recalibrators.baselines.isotonic import OneVsRestIsotonic
from recalibrators.baselines.scaling import MAX_MATRIX_CLASSES, StructuredMatrixScaling
from recalibrators.baselines.temperature import LogitCalibrator
from recalibrators.brenier.curve import IncreasingCurve
from recalibrators.brenier.link import BrenierLinkCalibrator
from recalibrators.brenier.smooth import SoftCells, SoftmaxMixture
from recalibrators.checks.errors import UnsuitableError, check_choice
from recalibrators.compute import Array, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import with_options
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.simplex import SMALLEST_FLOAT
from recalibrators.stacking import NEGLIGIBLE, Member, held_out_splits, race

SHARED_OPTIONS = ("floor", "input_kind", "random_state")


MEMBERS = {
    "curve": Member(IncreasingCurve(), is_binary_curve=True),
    "bir-link": Member(BrenierLinkCalibrator()),
    "bir-order": Member(BrenierLinkCalibrator(keep_order=True)),
    "sms": Member(StructuredMatrixScaling(), MAX_MATRIX_CLASSES),
    "sms-light": Member(StructuredMatrixScaling(reg_scale=0.2), MAX_MATRIX_CLASSES),
    "softmax-mixture": Member(SoftmaxMixture()),
    "soft-cells": Member(SoftCells(), most_classes=30),
    "ir": Member(OneVsRestIsotonic(), most_classes=30, suits_few_errors=True),
    "none": Member(
        Uncalibrated(), MAX_MATRIX_CLASSES, least_weight=NEGLIGIBLE / 100, is_null_hypothesis=True
    ),
}


def _name_of(fitted: Calibrator) -> str:
    """A fitted member's name in `MEMBERS`. It is found by its class and options, which are saved."""

    def traits(calibrator: Calibrator) -> tuple[type, dict[str, object]]:
        return type(calibrator), calibrator.get_params() | dict.fromkeys(SHARED_OPTIONS)

    names = (name for name, member in MEMBERS.items() if traits(member.calibrator) == traits(fitted))
    return next(names, repr(fitted))


class Blend(LogitCalibrator):
    """A weighted mean of members. The first is the safe one, which others must outdo on held-out rows."""

    _state: ClassVar = {"floor_": "", "members_": "calibrators", "weights_": "m"}
    _shrinks_biases = True
    random_state: int | np.random.RandomState | None

    @abstractmethod
    def _candidates(self) -> Sequence[str]:
        """The names of the members to choose from, with the safe one first."""

    def _members_for(self, n_classes: int) -> list[Member]:
        """The candidates that suit so many classes. If all are too slow for that, all are tried."""
        candidates = [MEMBERS[name] for name in self._candidates()]
        curves = [member for member in candidates if member.is_binary_curve]
        if n_classes == 2 and curves:
            return curves[:1]
        others = [member for member in candidates if not member.is_binary_curve]
        if not others:
            raise UnsuitableError(f'the member "{self._candidates()[0]}" takes two classes, not {n_classes}')
        return [member for member in others if n_classes <= member.most_classes] or others

    def _fit(self, scores: Array, labels: Array, weights: Array) -> None:
        rng = np.random.default_rng(self.random_state)
        n_classes = scores.shape[1]
        shuffled = rng.permutation(len(labels))[
            : 2 * stacking.SELECTION_ROWS
        ].copy()  # a view would keep them all
        seed = int(rng.integers(2**31))
        members = self._members_for(n_classes)
        if members[0].is_binary_curve and self.floor == "auto":
            self.floor_ = SMALLEST_FLOAT  # a higher one would tie scores
        else:  # one floor for all members keeps their mean a gradient in the same variables
            sample = np.sort(shuffled[: stacking.SELECTION_ROWS])
            self._fit_floor(scores[sample], labels[sample], weights[sample])
        shared = dict(zip(SHARED_OPTIONS, (self.floor_, self.input_kind, seed), strict=True))

        def new(member: Member) -> Calibrator:
            return with_options(clone(member.calibrator), **shared)

        def likelihoods_on(member: Member, training: Array, held_out: Array) -> Array:
            calibrator, groups = new(member), None if self._groups is None else self._groups[training]
            calibrator._fit_checked(scores[training], labels[training], weights[training], groups)
            parts = (held_out[block] for block in row_blocks(len(held_out), n_classes))
            return np.concatenate(
                [calibrator._predict(scores[p])[np.arange(len(p)), labels[p]] for p in parts]
            )

        blend = np.eye(len(members))[0]
        if len(members) > 1 and (splits := held_out_splits(shuffled, self._groups, rng)):
            held_out = np.concatenate([rows for _, rows in splits])
            # The rows of a group together count as one.
            n_units = len(held_out if self._groups is None else np.unique(self._groups[held_out]))
            blend = race(members, splits, likelihoods_on, n_units / len(held_out) * weights[held_out])
        # The first member stays in any case. If it is the Brenier link, that keeps every output above 0.
        kept = [
            place for place, each in enumerate(members) if place == 0 or blend[place] >= each.least_weight
        ]
        self.weights_ = blend[kept] / blend[kept].sum()
        options = {"classes": np.arange(n_classes), "groups": self._groups}
        self.members_ = [new(members[place]).fit(scores, labels, weights, **options) for place in kept]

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
            The members and their weights, such as "80% bir-link + 20% soft-cells", or "one increasing curve".
        """
        first = MEMBERS.get(_name_of(self.members_[0]))
        if first and first.is_binary_curve:
            return "one increasing curve"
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
    'one increasing curve'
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
