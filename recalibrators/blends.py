"""`bir-smooth` and `auto`: weighted means of other calibrators, with cross-validated weights (stacking).

The *members* are fitted on folds. Their weights maximise the held-out likelihood, and are shrunk toward the
first member, which is the safe one. `auto` then averages that blend with the scores as they are, by their
posterior probabilities, in which the held-out likelihood stands for the marginal one (pseudo-BMA; Yao et al.,
2018). With two classes it is one increasing curve, and needs no folds.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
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
from recalibrators.compute import Array, row_blocks
from recalibrators.docstrings import with_shared_text
from recalibrators.fitting import with_options
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor
from recalibrators.selection import stratified_folds
from recalibrators.simplex import SMALLEST_FLOAT

N_FOLDS = 4
#: The weights are chosen on at most about this many held-out rows.
SELECTION_ROWS = 20_000
#: The Dirichlet prior of the weights: the first member starts with so many rows, and the others with none.
PRIOR_ROWS = 4
#: The prior log odds of the first member alone, against the fitted blend.
PRIOR_LOG_ODDS = 1.0
EM_STEPS = 200
#: A model is nearly perfect if its held-out log loss sums to less than this,
LEAST_LOSS = 30.0
#: and its mean is less than this.
LEAST_MEAN_LOSS = 0.1
MOST_POWER = 1000
#: With each so much log likelihood that the blend gains on the raw scores, their last share falls by 1/e.
FADING = 30.0
#: A member with less weight than this is not worth fitting, storing and running.
NEGLIGIBLE = 0.005
#: Nor is it worth more folds, if it cannot be hoped to lower the log loss by this share.
LEAST_HOPE = 0.002
SHARED_OPTIONS = ("floor", "input_kind", "random_state")


@dataclass(frozen=True)
class Member:
    """A calibrator that a blend may hold, and all that is special about it."""

    calibrator: Calibrator
    #: With more classes it costs far more time than it is worth, and is left out.
    most_classes: float = np.inf
    #: It is left out of the final fit if its weight is below this.
    least_weight: float = NEGLIGIBLE
    #: It takes only two classes, replaces all other members there, and must keep the order of the scores.
    is_binary_curve: bool = False
    #: It is the hypothesis that the scores are right. It is weighed against the blend, and not within it.
    is_null_hypothesis: bool = False
    #: It stays sound where there are too few errors to fit a smooth map, and so gets extra weight there.
    suits_few_errors: bool = False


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


def stacking_weights(likelihoods: Array, row_weights: Array) -> Array:
    """The members' weights w, from the probability L that each gave each held-out row's label.

    `likelihoods` is members × rows. EM finds the posterior mode on the simplex, which maximises

        Σ_i row_weights_i·ln(w·L_i) + PRIOR_ROWS·ln w₀.

    The result is the mean of that mode and of the first member alone, by their posterior probabilities.
    """
    first_alone = np.eye(len(likelihoods))[0]
    likelihoods = likelihoods + 1e-300
    mode = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(EM_STEPS):
        mode = mode * (likelihoods @ (row_weights / (mode @ likelihoods))) + PRIOR_ROWS * first_alone
        mode /= mode.sum()
    log_likelihood_ratio = row_weights @ np.log(mode @ likelihoods / (first_alone @ likelihoods))
    posterior = expit(log_likelihood_ratio - PRIOR_LOG_ODDS)
    return posterior * mode + (1 - posterior) * first_alone


def likelihood_power(likelihoods: Array, row_weights: Array) -> float:
    """The power to which the held-out likelihood is raised (tempering): 1, or more if errors are few.

    A nearly perfect model loses so little log likelihood that no member could gain enough to outweigh the
    priors. With the log loss L of the first member's `likelihoods` on n rows, the power is

        min(LEAST_LOSS, LEAST_MEAN_LOSS·n) / L,  kept between 1 and MOST_POWER.
    """
    least_loss = min(LEAST_LOSS, LEAST_MEAN_LOSS * row_weights.sum())
    loss = -row_weights @ np.log(likelihoods)
    return least_loss / np.clip(loss, least_loss / MOST_POWER, least_loss)


def weight_of_null_hypothesis(log_likelihood_ratio: float, power: float, n_rows: float) -> float:
    """The weight of the scores as they are, beside a blend that has this log likelihood ratio against them.

    It is their posterior probability, from the prior `ALREADY_RIGHT`. Of the rest they keep the share

        PRIOR_ROWS / (n + PRIOR_ROWS) · exp(−max(ratio, 0) / FADING).

    Without that, rows that have no error would sharpen the blend until the first new error ruined it.
    """
    posterior = expit(logit(ALREADY_RIGHT) - power * log_likelihood_ratio)
    share_of_rest = PRIOR_ROWS / (n_rows + PRIOR_ROWS) * np.exp(-max(log_likelihood_ratio, 0) / FADING)
    return float(posterior + (1 - posterior) * share_of_rest)


def member_weights(members: Sequence[Member], likelihoods: Array, row_weights: Array) -> Array:
    """Every member's weight, from held-out `likelihoods` of shape members × rows.

    The fitted members are stacked first. Then those that suit few errors get their extra weight, and last the
    null hypothesis gets its own. The first member is stacked whatever it is, and gets neither.
    """
    likelihoods = likelihoods + 1e-300
    power = likelihood_power(likelihoods[0], row_weights)
    others = range(1, len(members))
    stacked = [0, *(place for place in others if not members[place].is_null_hypothesis)]
    blend = np.zeros(len(members))
    blend[stacked] = stacking_weights(likelihoods[stacked], power * row_weights)
    for place in (place for place in others if members[place].suits_few_errors):
        blend = _mixed_with(blend, place, (1 - 1 / power) / 2)  # from 0 up to a half, as errors get few
    for place in (place for place in others if members[place].is_null_hypothesis):
        log_likelihood_ratio = row_weights @ np.log(blend @ likelihoods / likelihoods[place])
        share = weight_of_null_hypothesis(log_likelihood_ratio, power, row_weights.sum())
        blend = _mixed_with(blend, place, share)
    return blend


def _mixed_with(blend: Array, place: int, share: float) -> Array:
    """Give one member this share of all weight, on top of what it keeps of its own."""
    return (1 - share) * blend + share * np.eye(len(blend))[place]


def may_matter(member: Member, likelihoods: Array, of_first: Array, row_weights: Array) -> bool:
    """Whether the held-out rows so far leave hope that a member will improve on the first.

    If the best mix of the two gains g in log likelihood, its share of the member lies √(2g) standard errors
    above 0. The hope is the gain at one standard error more. Heavy rows are no more evidence for that
    than Kish's effective number of rows.
    """
    row_weights = row_weights / max(row_weights @ row_weights / row_weights.sum(), 1)
    log_ratios = np.log(likelihoods + 1e-300) - np.log(of_first + 1e-300)
    if member.is_null_hypothesis:  # it needs no gain to get weight
        weight = weight_of_null_hypothesis(-row_weights @ log_ratios, 1, row_weights.sum())
        if weight >= member.least_weight:
            return True
    shares = np.geomspace(0.01, 1, 15)[:, None]
    gain = max((np.log(1 - shares + shares * np.exp(log_ratios)) @ row_weights).max(), 0)
    hope = (np.sqrt(2 * gain) + 1) ** 2 / 2
    return bool(hope > LEAST_HOPE * -row_weights @ np.log(of_first + 1e-300))


def _race(
    members: Sequence[Member],
    splits: list[tuple[Array, Array]],
    likelihoods_on: Callable[[Member, Array, Array], Array],
    row_weights: Array,
) -> Array:
    """The members' weights by cross-validation, in which a hopeless member skips the other folds (racing)."""
    likelihoods, blend = np.empty((len(members), len(row_weights))), np.zeros(len(members))
    rivals, seen = list(range(1, len(members))), 0
    for training, held_out in splits:
        if seen:
            so_far = likelihoods[0, :seen], row_weights[:seen]
            rivals = [
                place for place in rivals if may_matter(members[place], likelihoods[place, :seen], *so_far)
            ]
        if not rivals:
            return np.eye(len(members))[0]
        for place in [0, *rivals]:
            likelihoods[place, seen : seen + len(held_out)] = likelihoods_on(
                members[place], training, held_out
            )
        seen += len(held_out)
    left = [0, *rivals]
    blend[left] = member_weights([members[place] for place in left], likelihoods[left], row_weights)
    return blend


def _splits(shuffled: Array, groups: Array | None, rng: np.random.Generator) -> list[tuple[Array, Array]]:
    """Pairs of training and held-out rows: one for each fold, or one if rows are plenty, or none if few."""
    are_plenty = len(shuffled) >= 2 * SELECTION_ROWS
    rows = np.sort(shuffled[: 2 * SELECTION_ROWS if are_plenty else SELECTION_ROWS])
    # The folds are not stratified. Equal class shares in all would flatter members that fit class biases.
    one_class = np.zeros_like(rows)
    folds = stratified_folds(
        one_class, 2 if are_plenty else N_FOLDS, rng, None if groups is None else groups[rows]
    )
    if len(rows) < 2 * N_FOLDS or len(folds) < 2:
        return []
    splits = [(rows[~is_held_out], rows[is_held_out]) for is_held_out in folds]
    return splits[:1] if are_plenty else splits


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
        shuffled = rng.permutation(len(labels))[: 2 * SELECTION_ROWS].copy()  # a view would keep them all
        seed = int(rng.integers(2**31))
        members = self._members_for(n_classes)
        if members[0].is_binary_curve and self.floor == "auto":
            self.floor_ = SMALLEST_FLOAT  # a higher one would tie scores
        else:  # one floor for all members keeps their mean a gradient in the same variables
            sample = np.sort(shuffled[:SELECTION_ROWS])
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
        if len(members) > 1 and (splits := _splits(shuffled, self._groups, rng)):
            held_out = np.concatenate([rows for _, rows in splits])
            # The rows of a group together count as one.
            n_units = len(held_out if self._groups is None else np.unique(self._groups[held_out]))
            blend = _race(members, splits, likelihoods_on, n_units / len(held_out) * weights[held_out])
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
