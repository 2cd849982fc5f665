"""What else a row can carry: its weight, and the group that it belongs to."""

import numpy as np
from numpy.typing import ArrayLike

from recalibrators.checks.errors import RowError
from recalibrators.checks.labels import label_vector
from recalibrators.compute import Array


def check_weights(sample_weight: ArrayLike | None, n_rows: int) -> Array:
    """Return one finite, non-negative weight a row."""
    if sample_weight is None:
        return np.ones(n_rows)
    weights = np.array(sample_weight, dtype=np.float64)
    if weights.shape != (n_rows,):
        raise ValueError(f"sample_weight must have shape ({n_rows},); got {weights.shape}")
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        row = int(bad.argmax())
        raise RowError(f"sample_weight must be finite and not negative; got {weights[row]:g}", row)
    if not weights.any():
        raise ValueError("every sample_weight is zero")
    return weights


def as_counts(weights: Array) -> Array:
    """A weight counts as that many repeats of its row. Those that average below 1 cannot: scale them up."""
    total, n_rows = weights.sum(), np.count_nonzero(weights)
    return weights / (total / n_rows) if total < n_rows else weights


def check_groups(groups: ArrayLike | None, n_rows: int) -> Array | None:
    """Return each row's group as a number from 0. Groups are any names or numbers."""
    if groups is None:
        return None
    if np.shape(groups) not in ((n_rows,), (n_rows, 1)):
        raise ValueError(f"groups must have shape ({n_rows},); got {np.shape(groups)}")
    try:
        return np.unique(label_vector(groups, n_rows), return_inverse=True)[1]
    except RowError as error:
        raise RowError(error.cause.replace("label", "group"), error.row) from None
