"""Intervals for weighted means over rows that may come in groups."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from recalibrators.checks.rows import Rows
from recalibrators.compute import Array

LEVEL = 0.05


class Estimate(NamedTuple):
    """A value with its interval."""

    value: float
    low: float
    high: float


def n_independent(rows: Rows) -> int:
    """How many groups there are, or else rows."""
    return len(rows.labels) if rows.groups is None else int(np.count_nonzero(np.bincount(rows.groups)))


def mean_with_interval(values: Array, rows: Rows, level: float = LEVEL) -> Estimate:
    """The weighted mean of a value a row, ± t·(standard error).

    The error is the sandwich estimate: what resampling whole groups, or else whole rows, would give.
    """
    shares, n = rows.weights / rows.weights.sum(), n_independent(rows)
    mean = float(shares @ values)
    if n < 2:
        return Estimate(mean, -np.inf, np.inf)
    pulls = shares * (values - mean)
    pulls = pulls if rows.groups is None else np.bincount(rows.groups, pulls)
    margin = float(stats.t.ppf(1 - level / 2, n - 1) * np.sqrt(pulls @ pulls * n / (n - 1)))
    return Estimate(mean, mean - margin, mean + margin)
