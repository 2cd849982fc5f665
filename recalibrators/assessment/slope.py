"""The calibration slope and intercept (Cox, 1958), and the score test that the slope is 1.

For two classes, the slope is the b in the logistic regression  logit P(y = 1) = a + b·logit p.  For more, it
is the b in  P(y) = softmax(b·ln p),  which is the inverse temperature. The intercept is the a of a second
regression, in which b is held at 1. `rows` hold probabilities.
"""

import numpy as np
from scipy.special import expit, logit

from recalibrators.assessment.quick_calibrator import sample_to_fit
from recalibrators.assessment.score_test import NullWeights, sandwich_variance, two_sided_p_values
from recalibrators.assessment.uncertainty import (
    NO_ESTIMATE,
    Estimate,
    n_effective,
    sandwich_interval,
    sum_by_unit,
)
from recalibrators.baselines.temperature import fit_temperature
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks, sum_blocks
from recalibrators.metrics import LOG_LOSS_CLIP
from recalibrators.metrics.curves import log_odds_of
from recalibrators.simplex import floored_log, softmax

#: The significance level of the test.
SLOPE_LEVEL = 0.015
MOST_NEWTON_STEPS = 25
#: Log odds with a larger standard deviation are nearly all saturated.
EXTREME_LOG_ODDS = 20


def slope_p_value(rows: Rows, intercept: float = 0.0) -> float:
    """The score test of b = 1. Its statistic is Σ w·(ln p_y − Σ_c p_c ln p_c).

    With two classes, the second one's fitted `intercept` is a nuisance parameter. It is added to the log
    odds, which are then centred, so that a wrong intercept does not count as a wrong slope. A probability of
    0 counts as `LOG_LOSS_CLIP` here, so an outcome that was called impossible is evidence too.
    """
    null_weights, weights, table = NullWeights.of(rows), rows.weights, rows.table
    centre = 0.0
    if len(rows.classes) == 2:
        odds_factors = np.array([1, np.exp(intercept)])
        table = table * odds_factors / (table @ odds_factors)[:, None]
        information = weights * table[:, 0] * table[:, 1]
        centre = information @ _log_odds(table[:, 1]) / max(information.sum(), 1e-300)

    def terms_and_moments(block: slice) -> Array:
        """Each row's term, and the term's second and third absolute moments over the labels it might have."""
        p = table[block]
        logs = floored_log(p, LOG_LOSS_CLIP)
        logs[:, 1] -= centre
        deviations = logs - np.einsum("ij,ij->i", p, logs)[:, None]
        squares = p * deviations**2
        term = deviations[np.arange(len(p)), rows.labels[block]]
        second = squares @ null_weights.of_class
        third = (squares * np.abs(deviations)) @ null_weights.of_class**2
        return np.array([term, second, third])

    terms, second, third = np.hstack(map_blocks(terms_and_moments, row_blocks(*rows.table.shape)))
    variance = (weights * null_weights.of_row) @ second
    scale = (weights * null_weights.of_row**2) @ third / max(variance, 1e-300)
    sandwich = 0.0 if null_weights.is_exact else sandwich_variance(terms, rows)
    # Where all rows have the same scores, the terms are nothing but rounding.
    statistic = weights @ np.where(np.abs(terms) < 1e-9, 0, terms)
    return float(two_sided_p_values(statistic, variance, scale, sandwich, n_effective(rows)))


def slope_and_intercept(rows: Rows, column: int, rng: np.random.Generator) -> tuple[Estimate, Estimate]:
    """The slope, and the intercept of that column's class against the rest with the slope held at 1.

    Rows without finite log odds are left out of the logistic regressions.
    """
    is_case = rows.labels == column
    weights = np.where(has_log_odds(rows, column), rows.weights, 0)
    if rows.logs is None:
        log_odds = _log_odds(rows.table[:, column])
    else:
        log_odds = log_odds_of(rows, column, np.arange(len(weights)))
    ones = np.ones(len(weights))
    intercept = _logistic_coefficient(np.array([ones]), log_odds, is_case, weights, rows)
    if len(rows.classes) > 2:
        return _inverse_temperature(rows, rng), intercept
    # A warm start at b = 1, or at b = 0 if the scores are saturated. The fit gives b less that start.
    start_slope, offset = 1.0, log_odds + np.nan_to_num(intercept.value)
    if log_odds.std() > EXTREME_LOG_ODDS:
        start_slope, offset = 0.0, np.zeros(len(weights))
    from_start = _logistic_coefficient(np.array([ones, log_odds]), offset, is_case, weights, rows)
    return Estimate(*(start_slope + each for each in from_start)), intercept


def has_log_odds(rows: Rows, column: int) -> Array:
    """Which rows have finite log odds of a class. Logits always do, and a probability of 0 or 1 does not."""
    p = rows.table[:, column]
    return ((p > 0) & (p < 1)) | (rows.logs is not None)


def _logistic_coefficient(
    features: Array, offset: Array, is_case: Array, weights: Array, rows: Rows
) -> Estimate:
    """The last feature's coefficient in a logistic regression with an offset, with its sandwich interval.

    `features` is k × n, and starts with the constant. There is no estimate if the features are collinear, or
    separate the cases from the other rows.
    """
    coefficients = np.zeros(len(features))
    weighted_residuals = np.empty(len(is_case))

    def derivatives(block: slice) -> tuple[Array, Array]:
        x = features[:, block]
        q = expit(offset[block] + coefficients @ x)
        weighted_residuals[block] = weights[block] * (is_case[block] - q)
        return x @ weighted_residuals[block], (x * (weights[block] * q * (1 - q))) @ x.T

    for _ in range(MOST_NEWTON_STEPS):
        gradient, information = sum_blocks(derivatives, row_blocks(len(is_case), 4))
        usual_size = max(information.trace(), 1e-3 * weights.max())
        if np.linalg.eigvalsh(information)[0] <= 1e-12 * usual_size:  # singular
            break
        inverse = np.linalg.inv(information)
        step = inverse @ gradient
        # The step may change the log odds by at most 1, in root mean square.
        step_size = np.sqrt(step @ information @ step / information[0, 0])
        coefficients += step / max(step_size, 1)
        if step_size < 1e-3:
            influence = sum_by_unit(weighted_residuals * (inverse[-1] @ features), rows)
            return sandwich_interval(float(coefficients[-1]), influence, rows)
    return NO_ESTIMATE


def _inverse_temperature(rows: Rows, rng: np.random.Generator) -> Estimate:
    """The maximum likelihood b on a sample, without the rows whose true class has a probability of 0."""
    of_true_class = rows.table[np.arange(len(rows.labels)), rows.labels]
    is_possible = (of_true_class > LOG_LOSS_CLIP) | (rows.logs is not None)
    if not is_possible.any():
        return NO_ESTIMATE
    rows = sample_to_fit(rows, is_possible, rng)
    logs = floored_log(rows.table, 1e-100) if rows.logs is None else rows.logs
    slope = fit_temperature(logs, rows.labels, rows.weights)[0]
    q = softmax(slope * logs)
    deviations = logs - np.einsum("ij,ij->i", q, logs)[:, None]
    information = rows.weights @ np.einsum("ij,ij,ij->i", q, deviations, deviations)
    if information < 1e-6:
        return NO_ESTIMATE
    influence = rows.weights * deviations[np.arange(len(q)), rows.labels] / information
    return sandwich_interval(float(slope), sum_by_unit(influence, rows), rows)


def _log_odds(p: Array) -> Array:
    return logit(p.clip(LOG_LOSS_CLIP, 1 - LOG_LOSS_CLIP))
