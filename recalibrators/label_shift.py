"""Label shift: carrying a calibrator over to a population with other class shares.

It assumes that only the shares changed, and that the scores within each class are spread as they were. By
Bayes' rule, each probability is then multiplied by its class's new share over its old one.
"""

from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import minimize
from scipy.special import expit, logit, ndtri
from sklearn.utils.validation import check_is_fitted

from recalibrators.base import Calibrator
from recalibrators.blends import Blend
from recalibrators.checks.errors import DataError, Fix, check_number, listed, warn
from recalibrators.checks.headers import class_name, spelt_as
from recalibrators.checks.histogram import ScoreWatch
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text
from recalibrators.graphs import maps
from recalibrators.graphs.tensor import Tensor, op
from recalibrators.registry import KEEP_TOP_CLASS, id_of
from recalibrators.simplex import normalise

Shares = Mapping[Any, float] | ArrayLike

#: How far rounded shares may sum from 1.
ROUNDING = 0.005
#: Each class is counted this many more rows, so that no share is estimated as exactly 0.
EXTRA_ROWS = 0.5
#: An estimate is doubtful if its standard error is above this part of it.
DOUBTFUL_ERROR = 1 / 3
#: An estimate fails sooner than a calibrator: when no mix of the classes explains this share of the rows.
UNEXPLAINED = 0.02
#: A row that gives all to classes with a new share of 0 is left with this much of the new shares.
TRACE = 1e-300


class EstimatedShares(dict[Any, float]):
    """Each class's share by its label, and in `intervals` the ends of its 95% interval."""

    intervals: dict[Any, tuple[float, float]]


class ShiftedCalibrator(Calibrator):
    """What `shift` returns: a fitted calibrator, with its output moved to new class shares.

    Attributes
    ----------
    members_ : a list of the one calibrator that was shifted
    factors_ : each class's new share over its old one
    """

    _state: ClassVar = {"members_": "calibrators", "factors_": "d"}
    members_: list[Calibrator]
    factors_: Array

    def fit(self, *rows: Any, **options: Any) -> Any:
        """It cannot be fitted."""
        raise TypeError("a shifted calibrator cannot be fitted: fit a new calibrator, and shift that")

    _fit = fit

    def _predict(self, scores: Array) -> Array:
        return normalise((self.members_[0]._predict(scores) + TRACE) * self.factors_)

    def _graph(self, scores: Tensor) -> Tensor:
        # onnxruntime's optimiser drops the addition of a constant that is 0 in float32, but not a maximum.
        return maps.normalise(op("Max", self.members_[0]._graph(scores), TRACE) * self.factors_)

    def _check_state(self) -> None:
        members = [(len(member.classes_), member.input_kind) for member in self.members_]
        if members != [(len(self.classes_), self.input_kind)]:
            raise ValueError("members_ must hold the one calibrator that was shifted")


@with_shared_text
def shift(calibrator: Calibrator, shares: Shares, *, old_shares: Shares | None = None) -> ShiftedCalibrator:
    """Adapt a calibrator to a population with other class shares (label shift).

    Each probability is multiplied by its class's new share over its old one, and each row is normalised.
    This assumes that the scores within each class are distributed as before.

    Parameters
    ----------
    calibrator : Calibrator
        A fitted calibrator, which is left as it is.
    shares : dict or array-like of shape (d,)
        The new shares, by label or in the order of `classes_`. They must sum to 1. Classes that a dict leaves
        out get the rest, in their old proportions.
    $old_shares

    Returns
    -------
    Calibrator
        A new, fitted calibrator. It can be saved or exported if the original can, but not fitted again.

    Examples
    --------
    The calibrator is fitted on balanced rows, but only 2% of the population are positive.

    >>> import recalibrators as rc
    >>> scores, y = [0.1] * 50 + [0.9] * 50, [0] * 40 + [1] * 10 + [0] * 10 + [1] * 40
    >>> balanced = rc.make("beta").fit(scores, y)
    >>> rc.shift(balanced, {1: 0.02}).predict_proba([0.9]).round(2)
    array([[0.92, 0.08]])
    """
    old = _old_shares(calibrator, old_shares)
    new = _in_class_order("shares", shares, calibrator.classes_, old)
    if (is_new := (old == 0) & (new > 0)).any():
        raise DataError(
            f"class {listed(calibrator.classes_[is_new])} had a share of 0, which no factor can raise; "
            "fit the calibrator on rows of every class"
        )
    shifted, original = ShiftedCalibrator(input_kind=calibrator.input_kind), deepcopy(calibrator)
    shifted.members_ = [original]
    shifted.factors_ = np.divide(new, old, out=np.zeros(len(new)), where=old > 0)
    if isinstance(original, ShiftedCalibrator):
        shifted.members_ = original.members_
        shifted.factors_ *= original.factors_
    shifted.classes_, shifted.n_features_in_ = original.classes_, original.n_features_in_
    shifted._headers, shifted._rows_seen = original._headers, original._rows_seen
    shifted._class_shares, shifted._class_counts = new.tolist(), original._class_counts
    shifted._histogram = original._histogram
    return shifted


@with_shared_text
def estimate_shares(
    calibrator: Calibrator, scores: ArrayLike, *, old_shares: Shares | None = None
) -> EstimatedShares:
    """Estimate the class shares of a new population from its scores alone, without labels.

    These are the shares under which the scores are most likely, to which the EM algorithm of Saerens, Latinne
    and Decaestecker (2002) converges. It warns if the scores say little about some class's share, or if no
    mix of the classes explains them, so that more than the shares must have changed.

    Parameters
    ----------
    calibrator : Calibrator
        A fitted calibrator.
    scores : array-like of shape (n, d) or (n,)
        The model's uncalibrated scores on a random sample of the new population.
    $old_shares

    Returns
    -------
    dict
        The share of each class by label, as `shift` takes them. The dict's attribute `intervals` has the two
        ends of each share's 95% interval.

    Examples
    --------
    >>> import recalibrators as rc
    >>> scores, y = [0.1] * 50 + [0.9] * 50, [0] * 40 + [1] * 10 + [0] * 10 + [1] * 40
    >>> balanced = rc.make("beta").fit(scores * 20, y * 20)
    >>> shares = rc.estimate_shares(balanced, [0.1] * 7400 + [0.9] * 2600)
    >>> round(shares[1], 2)
    0.1
    """
    old = _old_shares(calibrator, old_shares)
    seen, shares = old > 0, np.zeros(len(old))
    (cleaned,) = calibrator._map_rows(np.asarray, scores)
    likelihoods = (calibrator.predict_proba(cleaned)[:, seen] + TRACE) / old[seen]
    shares[seen] = _most_likely(likelihoods, old[seen])
    old_counts = np.full(len(old), calibrator._class_counts or np.inf)
    errors = np.zeros(len(old))
    errors[seen] = _relative_errors(likelihoods, shares[seen], old_counts[seen])
    if ScoreWatch(calibrator).see(cleaned).is_unlike_the_fit(UNEXPLAINED):
        warn(
            "no mix of the classes explains these scores, so more has changed than the class shares, and the "
            "estimate is not to be trusted; give known shares, or fit again on new labelled rows"
        )
    elif (is_doubtful := errors > DOUBTFUL_ERROR).any():
        warn(
            f"these {len(likelihoods):,} rows and those of the fit say little about the share of class "
            f"{listed(calibrator.classes_[is_doubtful], 5)}: its estimate may be off by a factor of 2 "
            "or more, so give known shares if you can"
        )
    labels = calibrator.classes_.tolist()
    estimate = EstimatedShares(zip(labels, shares.tolist(), strict=True))
    estimate.intervals = dict(zip(labels, map(_interval, shares, errors), strict=True))
    return estimate


def _interval(share: float, relative_error: float) -> tuple[float, float]:
    """The 95% interval, which is symmetric in log odds."""
    margin = -ndtri(0.025) * relative_error / max(1 - share, TRACE)
    return float(expit(logit(share) - margin)), float(expit(logit(share) + margin))


def _most_likely(likelihoods: Array, start: Array) -> Array:
    """The w on the simplex that maximises Σ_i ln(w·likelihoods_i) + EXTRA_ROWS·Σ ln w.

    With Σ w subtracted in place of the constraint, the maximum is the same up to a factor.
    """
    total = len(likelihoods) + EXTRA_ROWS * len(start)

    def loss(log_counts: Array) -> tuple[float, Array]:
        counts = np.exp(log_counts)
        mixed = likelihoods @ counts
        value = counts.sum() - np.log(mixed).sum() - EXTRA_ROWS * log_counts.sum()
        return value, counts * (1 - (1 / mixed) @ likelihoods) - EXTRA_ROWS

    bounds = [(np.log(EXTRA_ROWS), np.log(total))] * len(start)
    options = {"ftol": 1e-15, "gtol": 1e-6}
    best = minimize(loss, np.log(total * start), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return np.exp(best.x) / np.exp(best.x).sum()


def _relative_errors(likelihoods: Array, shares: Array, old_counts: Array) -> Array:
    """Each share's standard error over the share, from the new rows and from those of the fit.

    The first part is the likelihood's curvature. The second comes from knowing the scores of each class only
    by its `old_counts` rows, and no number of new rows lessens it.
    """
    posteriors = normalise(likelihoods * shares)
    products, new_counts = posteriors.T @ posteriors, posteriors.sum(axis=0) + TRACE
    covariance = np.linalg.inv(products + EXTRA_ROWS * np.eye(len(shares)))
    ratios = new_counts / (old_counts + EXTRA_ROWS)
    second_moments = posteriors.T * (posteriors @ ratios) @ posteriors
    within_classes = second_moments - products * (ratios / new_counts) @ products
    of_log_counts = covariance + covariance @ within_classes @ covariance
    to_log_shares = np.eye(len(shares)) - shares
    return np.sqrt(np.einsum("ij,ij->i", to_log_shares @ of_log_counts, to_log_shares).clip(0))


def _old_shares(calibrator: Calibrator, given: Shares | None) -> Array:
    """The shares that the calibrator stands for, once it is known to be one that can be shifted."""
    if not isinstance(calibrator, Calibrator):
        raise TypeError(
            f"only a fitted Calibrator can be shifted, not a {type(calibrator).__name__}; fit one on the "
            'model\'s scores, as in make("auto").fit(model.predict_proba(X), y)'
        )
    check_is_fitted(calibrator, "classes_")
    shares = calibrator.class_shares_ if given is None else given
    if shares is None:
        raise DataError("this calibrator was saved without the class shares of its rows", Fix.OLD_SHARES)
    if not _has_class_biases(calibrator):
        warn(
            "this calibrator has no class biases, so its output need not match the old shares, and a shift "
            "can make it worse; fit auto, platt or vs instead"
        )
    return _in_class_order("the old shares", shares, calibrator.classes_)


def _has_class_biases(calibrator: Calibrator) -> bool:
    """A method that treats all classes alike, and so keeps the top one, cannot mend a class's rate."""
    if isinstance(calibrator, Blend | ShiftedCalibrator):
        return any(map(_has_class_biases, calibrator.members_))
    return id_of(calibrator) not in KEEP_TOP_CLASS


def _in_class_order(noun: str, shares: Any, classes: Array, old: Array | None = None) -> Array:
    """One share for each class, checked. Several that are left out need the `old` shares."""
    names = [class_name(label) for label in classes.tolist()]
    if hasattr(shares, "items"):
        given = {spelt_as(label, names): share for label, share in shares.items()}
        if len(given) < len(shares):
            raise DataError(f"{noun} name a class twice")
        if unknown := [name for name in given if name not in names]:
            raise DataError(f"{noun} name {listed(unknown)}, and the classes are {listed(names)}")
        proportions = {} if old is None else dict(zip(names, old.tolist(), strict=True))
        given |= _implied(noun, given, {name: proportions.get(name) for name in names if name not in given})
        shares = [given[name] for name in names]
    if np.shape(shares) != classes.shape:
        raise DataError(f"{noun} must be one for each of the {len(names)} classes, as {{label: share}}")
    for name, share in zip(names, np.asarray(shares, dtype=object), strict=True):
        check_number(f"the share of class {name}", share, 0, 1)
    total = float(np.sum(shares))
    if abs(total - 1) > ROUNDING:
        raise DataError(f"{noun} must sum to 1, and sum to {total:.4g}")
    return np.asarray(shares, dtype=float) / total


def _implied(noun: str, given: Mapping[str, Any], left_out: Mapping[str, Any]) -> dict[str, float]:
    """The shares of the classes that were left out. Each comes with its old share, or None."""
    if not left_out:
        return {}
    for name, share in given.items():
        check_number(f"the share of class {name}", share, 0, 1)
    rest = 1 - sum(given.values())
    proportions = [1] if len(left_out) == 1 else [old or 0 for old in left_out.values()]
    if rest < 1e-9:
        raise DataError(f"{noun} leave nothing for class {listed(left_out)}; if that is meant, give it 0")
    if not any(proportions):
        raise DataError(f"{noun} lack class {listed(left_out)}; give a share for all classes but one")
    return {name: rest * own / sum(proportions) for name, own in zip(left_out, proportions, strict=True)}
