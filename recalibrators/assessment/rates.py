"""Calibration in the large: the score test of each class's observed count O against its expected count E.

E = Σ w·p and O = Σ w·y, and without weights the null variance of O − E is Σ p·(1 − p).
"""

from typing import Any, NamedTuple

import numpy as np

from recalibrators.assessment.score_test import (
    NullWeights,
    rescaled_to_null,
    sandwich_variance,
    two_sided_p_values,
)
from recalibrators.assessment.uncertainty import class_shares, n_effective
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, row_blocks, sum_blocks
from recalibrators.metrics import residuals

#: The significance level, for all classes together.
RATES_LEVEL = 0.03
#: A rate is far off if the observed share differs by this part of the predicted one, and a standard error
#: more.
FAR_OFF = 0.1


class Rate(NamedTuple):
    """A class's mean `predicted` probability, and its `observed` share of the rows with a 95% interval.

    `cases` is the effective number of its rows, or of its groups. `error` is the standard error of the
    difference between the two shares. Beyond two classes, the `p_value` has Bonferroni's correction.
    """

    predicted: float
    observed: float
    low: float
    high: float
    cases: float
    error: float
    p_value: float

    @property
    def is_off(self) -> bool:
        """Whether the test rejects."""
        return self.p_value < RATES_LEVEL

    @property
    def is_far_off(self) -> bool:
        """Whether the test rejects, and the difference is large enough to matter."""
        return self.is_off and abs(self.observed - self.predicted) - self.error > FAR_OFF * self.predicted

    @property
    def z(self) -> float:
        """Observed less predicted, in standard errors."""
        return (self.observed - self.predicted) / max(self.error, 1e-300)


def class_rates(rows: Rows) -> dict[Any, Rate]:
    """The rate of each class, by its label. `rows` hold probabilities."""
    null_weights = NullWeights.of(rows)
    n_classes, total = len(rows.classes), rows.weights.sum()
    observed = np.bincount(rows.labels, rows.weights, n_classes)
    expected, variance, third_moment = _null_moments(rows, null_weights)
    largest_weight = null_weights.of_class * null_weights.of_row.max()
    scale = np.divide(third_moment, variance, out=largest_weight, where=variance > 0)
    sandwich = np.zeros(n_classes)
    if not null_weights.is_exact:
        sandwich = sandwich_variance(residuals(rows.labels, rows.table), rows)
        sandwich = rescaled_to_null(sandwich, expected, observed, scale)
    p_values = two_sided_p_values(observed - expected, variance, scale, sandwich, n_effective(rows))
    if n_classes == 2:  # both have the same test, and `rescaled_to_null` is right for the rarer
        p_values = np.full(2, p_values[expected.argmin()])
        sandwich = np.full(2, sandwich[expected.argmin()])
    else:
        p_values = np.minimum(n_classes * p_values, 1)
    errors = np.sqrt(np.maximum(variance, sandwich)) / total
    columns = zip(rows.classes.tolist(), expected / total, class_shares(rows), errors, p_values, strict=True)
    return {
        label: Rate(float(predicted), *share, cases, float(error), float(p_value))
        for label, predicted, (share, cases), error, p_value in columns
    }


def _null_moments(rows: Rows, null_weights: NullWeights) -> tuple[Array, Array, Array]:
    """For each class: E, the null variance of O − E, and a bound on its third absolute moment.

    A row's residual is 1 − p if it is a case of the class, and −p if not. Let a be the class's null weight, b
    the mean null weight of the other classes, and r the row's own factor. The variance is then

        Σ w·r·[a·p(1 − p)² + b·p²(1 − p)],

    and the bound is the same with r², a² and b².
    """

    def sums(block: slice) -> tuple[Array, Array, Array]:
        p, weights = rows.table[block], rows.weights[block]
        r = null_weights.of_row[block]
        by_order = np.array([weights * r, weights * r**2])  # for the second moment, and for the third
        variances = p * (1 - p)
        return weights @ p, by_order @ variances, by_order @ (variances * p)

    expected, from_both, from_others = sum_blocks(sums, row_blocks(*rows.table.shape))
    second_from_cases, third_from_cases = from_both - from_others
    second_from_others, third_from_others = from_others
    a, total = null_weights.of_class, rows.weights.sum()
    b = (np.sum(a * expected) - a * expected) / np.maximum(total - expected, 1e-9 * total)
    variance = a * second_from_cases + b * second_from_others
    third_moment = a**2 * third_from_cases + b**2 * third_from_others
    return expected, variance, third_moment
