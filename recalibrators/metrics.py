"""Calibration errors and proper scores.

For a group B of rows, gap(B) = |B|/n · |mean prediction − mean label|.

Every metric takes the same arguments, reads them as `Calibrator.fit` does, and works in blocks of rows.

Parameters
----------
y : n true labels
p : n × d scores, or n scores of the positive class of two
classes : d labels
    The class of each column, where neither headers nor the labels' order tell.
sample_weight : n weights
    A weight counts as that many repeats of its row.
input_kind : "probabilities" or "logits"
n_bins, bins : int, and "equal", "quantile" or "paper"
    For the binned errors: how many intervals, and whether of equal width or of equal mass.
norm : "l1", "l2" or "max"
    For the binned errors: the mean of |mean prediction − mean label| over the groups, its root mean square,
    or its largest value.

>>> round(confidence_ce([0, 1], [[0.92, 0.08], [1, 0]], n_bins=10), 6)
0.46
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import roc_auc_score

from recalibrators.bins import N_INTERVALS, Bins, classwise_error, confidence_error, joint_error
from recalibrators.checks.errors import UnsuitableError
from recalibrators.checks.rows import Rows, already_checked
from recalibrators.compute import Array

#: Where one interval ends and the next begins, by default.
EDGES = {kind: Bins(kind).starts((), np.empty(0)) for kind in ("equal", "paper")}
LOG_LOSS_CLIP = 1e-15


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
    """The sum of gaps over classes and over groups of rows that share an interval in every coordinate.

    The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    binning = Bins(bins, n_bins)
    classwise = classwise_error(rows.probabilities, len(rows.classes), rows.weights, binning)
    return joint_error(classwise, binning).value(rows.labels, norm)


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
    """The mean over classes of the sum of gaps, grouping rows by that class's interval.

    The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    error = classwise_error(rows.probabilities, len(rows.classes), rows.weights, Bins(bins, n_bins))
    return error.value(rows.labels, norm)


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
    """The sum of gaps between the largest probability and its hit rate: the usual ECE.

    Intervals are closed on the right. The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return confidence_error(*rows.top_class(), rows.weights, Bins(bins, n_bins)).value(rows.labels, norm)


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
    """`confidence_ce` with intervals of equal mass: the adaptive ECE (Mukhoti and others, 2020).

    The arguments are in `recalibrators.metrics`.
    """
    rows = Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    return confidence_error(*rows.top_class(), rows.weights, Bins("quantile", n_bins)).value(
        rows.labels, norm
    )


def auc(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """The area under the ROC curve. Of many classes, the mean of each that occurs against the rest.

    The arguments are in `recalibrators.metrics`.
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


def accuracy(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """How often the first most probable class is right. The arguments are in `recalibrators.metrics`."""
    return _mean(
        "accuracy", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


def brier(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """The mean of ‖p − one-hot label‖², summed over classes. The arguments are in `recalibrators.metrics`."""
    return _mean(
        "brier", Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


def log_loss(
    y: ArrayLike,
    p: ArrayLike,
    *,
    classes: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    input_kind: str = "probabilities",
) -> float:
    """The mean of −ln p(true class), with p at least 1e-15. The arguments are in `recalibrators.metrics`."""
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
    """All six metrics by name. The arguments are in `recalibrators.metrics`."""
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
