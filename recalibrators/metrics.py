"""Calibration errors and proper scores. Each reads its input as `Calibrator.fit` does, in blocks of rows."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import roc_auc_score

from recalibrators.bins import N_INTERVALS, Bins, classwise_error, confidence_error, joint_error
from recalibrators.checks.errors import UnsuitableError
from recalibrators.checks.rows import Rows, already_checked
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text

#: Where one interval ends and the next begins, by default. Only users' programs read this.
EDGES = {kind: Bins(kind).starts((), np.empty(0)) for kind in ("equal", "paper")}
LOG_LOSS_CLIP = 1e-15


@with_shared_text
def l1_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the L1 calibration error of the whole probability vector, as the paper does.

    Two rows share a bin only if their probabilities share an interval for every class. The error is the
    weighted mean, over those bins, of the L1 distance between the mean prediction and the class frequencies.
    With many classes most rows are alone in their bin, and even a calibrated model gets a large error.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 2. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.l1_ce(y, scores), 3)
    0.6
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    binning = Bins(bins, n_bins)
    classwise = classwise_error(rows.probabilities, len(rows.classes), rows.weights, binning)
    return joint_error(classwise, binning).value(rows.labels, norm)


@with_shared_text
def classwise_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the classwise expected calibration error (classwise ECE).

    For each class, the rows are binned by its probability, and each bin's mean probability is compared with
    how often the class occurs there. Those gaps are averaged over the rows, and then over the classes.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.classwise_ce(y, scores), 3)
    0.2
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    error = classwise_error(rows.probabilities, len(rows.classes), rows.weights, Bins(bins, n_bins))
    return error.value(rows.labels, norm)


@with_shared_text
def confidence_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
    norm: str = "l1",
) -> float:
    """Compute the expected calibration error (ECE) of the top class.

    The rows are binned by their confidence, which is their largest probability. The error is the weighted
    mean of the gaps between each bin's mean confidence and its accuracy. Bins are closed on the right.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.confidence_ce(y, scores), 3)
    0.3
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return confidence_error(*rows.top_class(), rows.weights, Bins(bins, n_bins)).value(rows.labels, norm)


@with_shared_text
def adaptive_ce(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    norm: str = "l1",
) -> float:
    """Compute the adaptive ECE: `confidence_ce` with bins of equal mass (Mukhoti et al., 2020).

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $norm

    Returns
    -------
    float
        The error, from 0 to 1. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.adaptive_ce(y, scores), 3)
    0.3
    """
    return confidence_ce(
        y,
        p,
        classes=classes,
        sample_weight=sample_weight,
        input_kind=input_kind,
        n_bins=n_bins,
        bins="quantile",
        norm=norm,
    )


@with_shared_text
def auc(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute the area under the ROC curve (AUC).

    With more than two classes, it is the mean AUC of each class that occurs against the rest.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The area, from 0 to 1. Guessing gives 0.5, and higher is better.

    Raises
    ------
    UnsuitableError
        If all rows have the same label.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.auc(y, scores), 3)
    0.7
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    rows = rows.as_probabilities()
    present, counts = np.unique(rows.labels, return_counts=True)
    if len(present) < 2:
        raise UnsuitableError("AUC needs rows of at least two classes")
    # Of two columns, the rarer class's has the small probabilities, which do not round to ties.
    columns = [counts.argmin()] if len(rows.classes) == 2 else present
    areas = [roc_auc_score(rows.labels == c, rows.table[:, c], sample_weight=rows.weights) for c in columns]
    return float(np.mean(areas))


@with_shared_text
def accuracy(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute how often the most probable class is the true one. Of tied classes, the first counts.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The weighted share of the rows, from 0 to 1.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.accuracy(y, scores), 3)
    0.6
    """
    return _mean(
        "accuracy", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


@with_shared_text
def brier(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute the Brier score: the mean squared distance between the probabilities and the one-hot label.

    It sums over all classes, so for two classes it is twice scikit-learn's `brier_score_loss`.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The score, from 0 to 2. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.brier(y, scores), 3)
    0.695
    """
    return _mean(
        "brier", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


@with_shared_text
def log_loss(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """Compute the log loss: the mean of −ln p, where p is the probability of the true class.

    Probabilities below 1e-15 count as 1e-15, so the loss is always finite.

    Parameters
    ----------
    $metric_inputs

    Returns
    -------
    float
        The loss, in nats. Lower is better.

    Examples
    --------
    $three_classes
    >>> round(rc.metrics.log_loss(y, scores), 3)
    1.262
    """
    return _mean(
        "log_loss", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


METRICS: dict[str, Callable[..., float]] = {
    "l1_ce": l1_ce,
    "classwise_ce": classwise_ce,
    "confidence_ce": confidence_ce,
    "accuracy": accuracy,
    "brier": brier,
    "log_loss": log_loss,
}


@with_shared_text
def evaluate(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
    n_bins: int = N_INTERVALS,
    bins: str = "equal",
) -> dict[str, float]:
    """Compute six metrics at once, as bare numbers.

    For intervals and a verdict, use `recalibrators.evaluate`.

    Parameters
    ----------
    $metric_inputs
    $n_bins
    $metric_bins

    Returns
    -------
    dict
        `l1_ce`, `classwise_ce`, `confidence_ce`, `accuracy`, `brier` and `log_loss`, by name.

    Examples
    --------
    $three_classes
    >>> figures = rc.metrics.evaluate(y, scores)
    >>> round(figures["confidence_ce"], 3), figures["accuracy"]
    (0.3, 0.6)
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    shared = {
        "classes": np.arange(len(rows.classes)),
        "sample_weight": rows.weights,
        "input_kind": input_kind,
    }
    binned = shared | {"n_bins": n_bins, "bins": bins}
    with already_checked():
        return {
            name: metric(rows.labels, rows.table, **(shared if name in ROW_SCORES else binned))
            for name, metric in METRICS.items()
        }


def residuals(labels: Array, probabilities: Array, weights: Array | None = None) -> Array:
    """p − one-hot label for each row, times its weight."""
    found = probabilities.copy()
    found[np.arange(len(labels)), labels] -= 1
    return found if weights is None or (weights == 1).all() else found * weights[:, None]


def top_class(labels: Array, probabilities: Array) -> Array:
    """Two rows: each row's largest probability, and whether the first class that has it is the true one."""
    best = probabilities.argmax(axis=1)
    return np.array([probabilities[np.arange(len(best)), best], best == labels])


def _squared_errors(labels: Array, probabilities: Array) -> Array:
    errors = residuals(labels, probabilities)
    return np.einsum("ij,ij->i", errors, errors)


#: The metrics that are means over rows, as functions from labels and probabilities to each row's value.
ROW_SCORES: dict[str, Callable[[Array, Array], Array]] = {
    "accuracy": lambda labels, p: top_class(labels, p)[1],
    "brier": _squared_errors,
    "log_loss": lambda labels, p: -np.log(np.maximum(p[np.arange(len(p)), labels], LOG_LOSS_CLIP)),
}


def _mean(name: str, rows: Rows) -> float:
    total = sum(weights @ ROW_SCORES[name](labels, q) for labels, q, weights in rows.blocks())
    return float(total / rows.weights.sum())


def wilson_interval(share: float, trials: float, quantile: float) -> tuple[float, float]:
    """Wilson's interval for a share of so many trials, at that normal quantile. It has a width at 0 and 1.

    >>> [round(end, 3) for end in wilson_interval(0.0, 10, 1.96)]
    [0.0, 0.278]
    """
    slack = quantile**2 / trials
    centre = (share + slack / 2) / (1 + slack)
    margin = float(np.sqrt(slack * max(share * (1 - share), 0) + slack**2 / 4)) / (1 + slack)
    return max(centre - margin, 0.0), centre + margin
