"""The metrics that are means over rows: accuracy, and the two proper scores."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.docstrings import with_shared_text

LOG_LOSS_CLIP = 1e-15

#: From labels and probabilities to each row's value.
RowScore = Callable[[Array, Array], Array]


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
    return _mean(hits, Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind))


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
        squared_errors, Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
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
        log_losses, Rows.read(p, y, classes=classes, sample_weight=sample_weight, input_kind=input_kind)
    )


def residuals(labels: Array, probabilities: Array, weights: Array | None = None) -> Array:
    """p − one-hot label for each row, times its weight."""
    found = probabilities.copy()
    found[np.arange(len(labels)), labels] -= 1
    return found if weights is None or (weights == 1).all() else found * weights[:, None]


def top_class(labels: Array, probabilities: Array) -> Array:
    """Two rows: each row's largest probability, and whether the first class that has it is the true one."""
    best = probabilities.argmax(axis=1)
    return np.array([probabilities[np.arange(len(best)), best], best == labels])


def hits(labels: Array, probabilities: Array) -> Array:
    """1 for each row whose top class is the true one, and else 0."""
    return top_class(labels, probabilities)[1]


def squared_errors(labels: Array, probabilities: Array) -> Array:
    """Each row's Brier score."""
    errors = residuals(labels, probabilities)
    return np.einsum("ij,ij->i", errors, errors)


def log_losses(labels: Array, probabilities: Array) -> Array:
    """Each row's log loss."""
    of_true_class = probabilities[np.arange(len(labels)), labels]
    return -np.log(np.maximum(of_true_class, LOG_LOSS_CLIP))


def _mean(score: RowScore, rows: Rows) -> float:
    total = sum(weights @ score(labels, q) for labels, q, weights in rows.blocks())
    return float(total / rows.weights.sum())
