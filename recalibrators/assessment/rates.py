"""Each class's rate, the calibration slope and intercept, and tests of them. `rows` hold probabilities.

Both tests are score tests of "the labels follow the scores". Each sums a deviation over the rows, and asks
how seldom labels that were drawn from the scores would give so large a sum.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import stats
from scipy.special import expit, gammainc, logit

from recalibrators.assessment.gain import sample_to_fit
from recalibrators.assessment.uncertainty import (
    MIN_ROWS,
    NO_ESTIMATE,
    Estimate,
    by_group,
    class_shares,
    from_pulls,
    has_one_label_a_group,
    n_effective,
)
from recalibrators.assessment.verdict import Rate
from recalibrators.baselines.temperature import fit_temperature
from recalibrators.checks.rows import Rows
from recalibrators.compute import Array, map_blocks, row_blocks, sum_blocks
from recalibrators.metrics import LOG_LOSS_CLIP, residuals
from recalibrators.simplex import floored_log, softmax

MOST_STEPS = 25


class Stakes(NamedTuple):
    """The weight that would turn on a row's label: a factor for each row, times one for each class.

    Where rows are independent and `is_exact`, that fixes the variance of a sum. Otherwise the rows' own
    scatter may show a larger one.
    """

    by_row: Array
    by_class: Array
    is_exact: bool

    @classmethod
    def of(cls, rows: Rows) -> "Stakes":
        weights, d = rows.weights, len(rows.classes)
        if rows.groups is not None and has_one_label_a_group(rows):
            return cls(np.bincount(rows.groups, weights)[rows.groups], np.ones(d), is_exact=False)
        by_class = np.full(d, weights.max())
        by_class[rows.labels] = weights
        # As with thinned negatives: had the label been another, so would the weight.
        if (by_class[rows.labels] == weights).all():
            return cls(np.ones(len(weights)), by_class, is_exact=rows.groups is None)
        return cls(weights, np.ones(d), is_exact=False)


def class_rates(rows: Rows) -> dict[Any, Rate]:
    """Each class's predicted and observed share, with the test of its count."""
    stakes, weights, total = Stakes.of(rows), rows.weights, rows.weights.sum()

    def moments(block: slice) -> tuple[Array, Array, Array]:
        p, stake = rows.table[block], stakes.by_row[block]
        powers = weights[block] * np.array([stake, stake**2])
        variances = p * (1 - p)
        return weights[block] @ p, powers @ variances, powers @ (variances * p)

    # A row's variance p(1 − p) is p(1 − p)² from being of the class, and p²(1 − p) from being of another.
    expected, variances, if_other = sum_blocks(moments, row_blocks(*rows.table.shape))
    observed = np.bincount(rows.labels, weights, len(rows.classes))
    at_stake = stakes.by_class * expected
    others = (at_stake.sum() - at_stake) / np.maximum(total - expected, 1e-9 * total)
    variance, third = (
        stakes.by_class**k * (variances - if_other)[k - 1] + others**k * if_other[k - 1] for k in (1, 2)
    )
    jump = np.divide(third, variance, out=stakes.by_class * stakes.by_row.max(), where=variance > 0)
    scatter = np.zeros(len(observed))
    if not stakes.is_exact:
        # A rare class scatters in proportion to its count, so its scatter is scaled to the expected count.
        scatter = _scatter(residuals(rows.labels, rows.table), rows) * (expected + jump) / (observed + jump)
    p_values = _p_values(observed - expected, variance, jump, scatter, rows)
    if len(observed) == 2:  # one test serves both, and the rarer class's scatter is the one to go by
        rarer = expected.argmin()
        p_values, scatter = p_values[[rarer, rarer]], scatter[[rarer, rarer]]
    else:
        p_values = np.minimum(len(observed) * p_values, 1)
    errors = np.sqrt(np.maximum(variance, scatter)) / total
    columns = zip(rows.classes.tolist(), expected / total, class_shares(rows), errors, p_values, strict=True)
    return {
        label: Rate(float(predicted), *share, cases, float(error), float(p_value))
        for label, predicted, (share, cases), error, p_value in columns
    }


def slope_p_value(rows: Rows) -> float:
    """The test of the temperature. With two classes, it is of the slope whatever the intercept."""
    stakes, weights, centre = Stakes.of(rows), rows.weights, 0.0
    if len(rows.classes) == 2:
        information = weights * rows.table[:, 0] * rows.table[:, 1]
        centre = information @ _log_odds(rows.table[:, 1]) / max(information.sum(), 1e-300)

    def moments(block: slice) -> Array:
        p, logs = rows.table[block], floored_log(rows.table[block], LOG_LOSS_CLIP)
        logs[:, 1] -= centre
        deviations = logs - np.einsum("ij,ij->i", p, logs)[:, None]
        squares = p * deviations**2
        own = deviations[np.arange(len(p)), rows.labels[block]]
        return np.array([own, squares @ stakes.by_class, (squares * np.abs(deviations)) @ stakes.by_class**2])

    own, second, third = np.hstack(map_blocks(moments, row_blocks(*rows.table.shape)))
    variance = (weights * stakes.by_row) @ second
    jump = (weights * stakes.by_row**2) @ third / max(variance, 1e-300)
    scatter = 0.0 if stakes.is_exact else _scatter(own, rows)
    # Where all rows have one score, the deviations are nothing but rounding.
    total = weights @ np.where(np.abs(own) < 1e-9, 0, own)
    return float(_p_values(total, variance, jump, scatter, rows))


def _scatter(values: Array, rows: Rows) -> Array:
    """The sandwich variance of the weighted sum of each column, about its mean if calibrated, which is 0.

    About their own mean, a few groups that happen to lean one way would scatter too little.
    """
    pulls = by_group((values.T * rows.weights).T, rows)
    return (pulls**2).sum(axis=0)


def _p_values(total: Any, variance: Any, jump: Any, scatter: Any, rows: Rows) -> Array:
    """Two-sided, for sums of mean 0 that move in steps of about `jump`. A larger `scatter` scales both up.

    A few rare events give a sum a long tail. It is taken as that of a Poisson count with the same variance,
    or as Student's where there are few groups and that is longer.
    """
    if (n := n_effective(rows)) < MIN_ROWS:
        return np.ones(np.shape(total))
    variance = np.maximum(variance, 1e-30 * rows.weights.max() ** 2)
    jump = np.maximum(jump * np.maximum(scatter / variance, 1), 1e-3 * np.sqrt(variance))
    variance = np.maximum(variance, scatter)
    mean_count = variance / jump**2
    poisson = gammainc(mean_count + np.abs(total) / jump, mean_count)
    return np.minimum(2 * np.maximum(poisson, stats.t.sf(np.abs(total) / np.sqrt(variance), n - 1)), 1)


def slope_and_intercept(rows: Rows, column: int, rng: np.random.Generator) -> tuple[Estimate, Estimate]:
    """Cox's slope, and the intercept of that column's class with the slope held at 1.

    Both are from logistic regression on the log odds. Beyond two classes the slope is 1/T of temperature
    scaling. Rows with a probability of exactly 0 or 1 have no log odds, and are left out.
    """
    p = rows.table[:, column]
    weights = np.where((p > 0) & (p < 1), rows.weights, 0)
    log_odds, hits = _log_odds(p), rows.labels == column
    intercept = _logistic(np.ones((1, len(p))), log_odds, hits, weights, rows)
    if len(rows.classes) > 2:
        return _inverse_temperature(rows, rng), intercept
    start = log_odds + np.nan_to_num(intercept.value)
    beyond_one = _logistic(np.array([np.ones(len(p)), log_odds]), start, hits, weights, rows)
    return Estimate(*(1 + each for each in beyond_one)), intercept


def _logistic(features: Array, offset: Array, hits: Array, weights: Array, rows: Rows) -> Estimate:
    """The last feature's coefficient, by Newton's method. There is none if the rows can be told apart."""
    coefficients, blocks = np.zeros(len(features)), row_blocks(len(hits), 4)
    errors = np.empty(len(hits))

    def derivatives(block: slice) -> tuple[Array, Array]:
        x = features[:, block]
        q = expit(offset[block] + coefficients @ x)
        errors[block] = weights[block] * (hits[block] - q)
        return x @ errors[block], (x * (weights[block] * q * (1 - q))) @ x.T

    for _ in range(MOST_STEPS):
        gradient, curvature = sum_blocks(derivatives, blocks)
        if np.linalg.eigvalsh(curvature)[0] <= 1e-12 * max(curvature.trace(), 1e-3 * weights.max()):
            break
        inverse = np.linalg.inv(curvature)
        step = inverse @ gradient
        reach = np.sqrt(step @ curvature @ step / curvature[0, 0])
        coefficients += step / max(reach, 1)
        if reach < 1e-3:
            pulls = by_group(errors * (inverse[-1] @ features), rows)
            return from_pulls(float(coefficients[-1]), pulls, rows)
    return NO_ESTIMATE


def _inverse_temperature(rows: Rows, rng: np.random.Generator) -> Estimate:
    is_possible = rows.table[np.arange(len(rows.labels)), rows.labels] > LOG_LOSS_CLIP
    if not is_possible.any():
        return NO_ESTIMATE
    rows = sample_to_fit(rows, is_possible, rng)
    logs = floored_log(rows.table, 1e-100)
    slope = fit_temperature(logs, rows.labels, rows.weights)[0]
    q = softmax(slope * logs)
    deviations = logs - np.einsum("ij,ij->i", q, logs)[:, None]
    curvature = rows.weights @ np.einsum("ij,ij,ij->i", q, deviations, deviations)
    if curvature < 1e-6:
        return NO_ESTIMATE
    pulls = rows.weights * deviations[np.arange(len(q)), rows.labels] / curvature
    return from_pulls(float(slope), by_group(pulls, rows), rows)


def _log_odds(p: Array) -> Array:
    return logit(p.clip(LOG_LOSS_CLIP, 1 - LOG_LOSS_CLIP))
