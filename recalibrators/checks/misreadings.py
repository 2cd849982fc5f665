"""Noticing from the scores themselves that they are of another kind, or in another order, than was said."""

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.stats import rankdata

from recalibrators.checks.scores import sum_tolerance
from recalibrators.compute import Array

MIN_ROWS, MAX_CLASSES, SAMPLE_ENTRIES = 30, 1000, 200_000
#: The ranks must favour the other order by this many standard errors.
CLEAR = 5
NOT_LOGITS = "the scores are read as logits, but every row looks like probabilities"


def sample_rows(n_rows: int, n_classes: int) -> Array:
    """Enough rows to tell, chosen at random because files are often sorted or periodic."""
    most = max(SAMPLE_ENTRIES // n_classes, 2000)
    return np.arange(n_rows) if n_rows <= most else np.random.default_rng(0).integers(n_rows, size=most)


def look_like_probabilities(logits: Array) -> bool:
    """Whether enough rows of supposed logits would all pass as probabilities."""
    n, d = logits.shape
    if n < MIN_ROWS or logits.dtype.kind != "f" or not ((logits >= 0) & (logits <= 1)).all():
        return False
    return d == 1 or bool(np.abs(logits.sum(axis=1) - 1).max() <= sum_tolerance(d))


def mix_up(probabilities: Array, labels: Array) -> str | None:
    """Says so if another order of the columns would be far more accurate.

    A model that is merely biased toward a class can seem so too, but each of its columns still ranks the
    rows of its own class first. So the other order must also rank better.
    """
    n, d = probabilities.shape
    if n < MIN_ROWS or d > MAX_CLASSES:
        return None
    confusion = np.bincount(d * labels + probabilities.argmax(axis=1), minlength=d * d).reshape(d, d) / n
    far_better = confusion.trace() + 0.1 + np.sqrt(d / n)
    if confusion.max(axis=1).sum() <= far_better:
        return None
    classes, columns = linear_sum_assignment(confusion, maximize=True)
    best = confusion[classes, columns].sum()
    if best <= far_better or _lead_in_ranks(probabilities, labels, columns) < CLEAR:
        return None
    return (
        f"the top class is right in {confusion.trace():.0%} of rows, and would be in {best:.0%} "
        "with the columns in another order"
    )


def _lead_in_ranks(probabilities: Array, labels: Array, columns: Array) -> float:
    """How much higher each class's rows rank in `columns` than in its own, in standard errors."""
    n, d = probabilities.shape
    ranks, rows, counts = rankdata(probabilities, axis=0) / n, np.arange(n), np.bincount(labels, minlength=d)
    leads = np.bincount(labels, ranks[rows, columns[labels]] - ranks[rows, labels], d)
    moved = (columns != np.arange(d)) & (counts > 0) & (counts < n)
    variances = counts * (1 - counts / n) / 12  # of a rank sum, as in the Mann–Whitney test
    return float((leads[moved] / np.sqrt(variances[moved])).sum() / np.sqrt(2 * max(moved.sum(), 1)))
