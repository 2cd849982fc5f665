"""Rao's score test of the null hypothesis that each label is drawn from its row's probabilities.

The statistic is a weighted sum, over the rows, of a term whose mean is 0 under that hypothesis: the residual
y − p for a rate, say. The probabilities give its null variance and third moment, and those give its tail.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats
from scipy.special import gammainc

from recalibrators.assessment.uncertainty import LEAST_UNITS, has_one_label_a_group, sum_by_unit
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array


@dataclass(frozen=True)
class NullWeights:
    """The weight that row i would have if its label were class c, as `of_row[i] * of_class[c]`.

    With a row's actual weight w, these weights v and its terms t, the statistic's null variance is

        Σ_i w_i · Σ_c p_ic·v_ic·t_ic².

    There are three designs:

    - All rows of a group have one label. Then v is the group's total weight.
    - The weights depend on the class alone, as when negatives were thinned, or when there are no weights.
      Then v is the weight of class c.
    - Otherwise v is the row's own weight, whatever the label.

    The null variance `is_exact` only in the second design, and without groups. In the others the sandwich
    variance is used wherever it is larger.
    """

    of_row: Array
    of_class: Array
    is_exact: bool

    @classmethod
    def of(cls, rows: Rows) -> "NullWeights":
        """The design that the rows show."""
        weights, n_classes = rows.weights, len(rows.classes)
        if rows.groups is not None and has_one_label_a_group(rows):
            return cls(np.bincount(rows.groups, weights)[rows.groups], np.ones(n_classes), is_exact=False)
        of_class = np.full(n_classes, weights.max())
        of_class[rows.labels] = weights
        if (of_class[rows.labels] == weights).all():
            return cls(np.ones(len(weights)), of_class, is_exact=rows.groups is None)
        return cls(weights, np.ones(n_classes), is_exact=False)

    @property
    def are_equal(self) -> bool:
        """Whether the rows are independent, and all of one weight."""
        return self.is_exact and np.ptp(self.of_class) == 0

    @cached_property
    def largest(self) -> float:
        """The largest v of any row and class."""
        return float(self.of_row.max() * self.of_class.max())


def sandwich_variance(terms: Array, rows: Rows) -> Array:
    """Σ over the units of (Σ weight·term)², for terms of shape (n,) or (n, k).

    It is centred on the null mean of 0. Centred on their own mean, a few groups that happen to lean the same
    way would give too small a variance.
    """
    totals = sum_by_unit((terms.T * rows.weights).T, rows)
    return (totals**2).sum(axis=0)


def rescaled_to_null(sandwich: Any, expected: Array, observed: Array, scale: Array) -> Array:
    """A count's sandwich variance V as it would be under the null hypothesis: V·(E + s)/(O + s).

    The sandwich variance of a rare event grows in proportion to the observed count O, where the test needs it
    at the expected count E. The `scale` s is the weight of one case, and keeps the ratio finite.
    """
    return sandwich * (expected + scale) / (observed + scale)


def two_sided_p_values(statistic: Any, variance: Any, scale: Any, sandwich: Any, n_effective: float) -> Array:
    """The p-values of sums that have mean 0 and this `variance` under the null hypothesis.

    A sum over rare events has a longer tail than the normal. So it is taken as `scale` times a centred
    Poisson count, whose mean is then variance / scale². With scale = third absolute moment / variance, that
    has the sum's skewness or more. A larger `sandwich` variance shows overdispersion, and multiplies variance
    and scale alike. Student's t gives the tail wherever that is longer, as it is with few groups.
    """
    if n_effective < LEAST_UNITS:
        return np.ones(np.shape(statistic))
    variance = np.maximum(variance, 1e-30)  # probabilities of exactly 0 and 1 have none
    overdispersion = np.maximum(sandwich / variance, 1)
    scale = np.maximum(scale * overdispersion, 1e-3 * np.sqrt(variance))  # any smaller is as good as normal
    variance = np.maximum(variance, sandwich)
    mean_count = variance / scale**2
    poisson_tail = gammainc(mean_count + np.abs(statistic) / scale, mean_count)
    student_tail = stats.t.sf(np.abs(statistic) / np.sqrt(variance), n_effective - 1)
    return np.minimum(2 * np.maximum(poisson_tail, student_tail), 1)
