"""Sample sizes and confidence intervals for weighted rows that may come in groups.

The independent *unit* is the group, or the row if there are no groups. An estimate's *influence values* are
each unit's first-order share in its error. The sum of their squares is the sandwich variance (Huber, 1967;
with groups, Liang and Zeger, 1986).
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.optimize import brentq

from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics import wilson_interval
from recalibrators.selection import stratified_folds

#: Intervals hold at the level 1 − ALPHA.
ALPHA = 0.05
#: With fewer units than this, no test rejects.
LEAST_UNITS = 10
#: More values than this are binned before their empirical likelihood is worked out.
MOST_EXACT_VALUES = 1 << 16


class Estimate(NamedTuple):
    """A value with its confidence interval."""

    value: float
    low: float
    high: float


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


def n_units(rows: Rows) -> int:
    """The number of groups, or of rows if there are no groups."""
    return len(rows.labels) if rows.groups is None else int(np.count_nonzero(np.bincount(rows.groups)))


def n_effective(rows: Rows) -> float:
    """Kish's effective sample size, (Σw)² / Σw², where w is a unit's weight."""
    shares = sum_by_unit(rows.weights / rows.weights.sum(), rows)
    return round(float(1 / (shares @ shares)), 6)


def n_outcomes(rows: Rows) -> float:
    """Kish's effective number of independent labels.

    A group whose rows all have one label counts as one outcome. In any other group, each row counts.
    """
    if rows.groups is None:
        return n_effective(rows)
    shares = rows.weights / rows.weights.sum()
    is_repeat = _is_in_group_of_one_label(rows)
    of_whole_groups = sum_by_unit(shares * is_repeat, rows)
    return float(1 / (of_whole_groups @ of_whole_groups + shares**2 @ ~is_repeat))


def t_quantile(rows: Rows, level: float = ALPHA) -> float:
    """The two-sided critical value of Student's t, with n_effective − 1 degrees of freedom."""
    return float(stats.t.ppf(1 - level / 2, max(n_effective(rows) - 1, 1)))


def sum_by_unit(values: Array, rows: Rows) -> Array:
    """Sum an array of shape (n,) or (n, k) over the rows of each group. Without groups, it stays as it is."""
    if rows.groups is None:
        return values
    has_rows = np.bincount(rows.groups) > 0
    if values.ndim == 1:
        return np.bincount(rows.groups, values)[has_rows]
    membership = sparse.csr_array((np.ones(len(values)), (rows.groups, np.arange(len(values)))))
    return (membership @ values)[has_rows]


def has_one_label_a_group(rows: Rows) -> bool:
    """Whether all rows of each group have the same label, as repeated measurements of a patient do."""
    return bool(_is_in_group_of_one_label(rows).all())


def _is_in_group_of_one_label(rows: Rows) -> Array:
    if rows.groups is None:
        return np.ones(len(rows.labels), dtype=bool)
    last_label = np.zeros(rows.groups.max() + 1, dtype=np.intp)
    last_label[rows.groups] = rows.labels
    n_other_labels = np.bincount(rows.groups, last_label[rows.groups] != rows.labels)
    return (n_other_labels == 0)[rows.groups]


def random_folds(rows: Rows, n_folds: int, rng: np.random.Generator) -> list[Array]:
    """A mask of the held-out rows for each fold of a cross-validation. Groups stay whole.

    The folds are not stratified. Equal class counts would tell a calibrator about the held-out labels.
    """
    return stratified_folds(np.zeros_like(rows.labels), n_folds, rng, rows.groups)


def uniform_draws(rows: Rows, rng: np.random.Generator) -> Array:
    """A uniform number for each row, to simulate its label. Groups of one label share theirs."""
    if rows.groups is not None and has_one_label_a_group(rows):
        return rng.random(rows.groups.max() + 1)[rows.groups]
    return rng.random(len(rows.labels))


def sandwich_interval(value: float, influence: Array, rows: Rows) -> Estimate:
    """The Wald interval value ± t·√(n/(n − 1)·Σ influence²), from the influence values of n units."""
    n = len(influence)
    if n < 2:
        return Estimate(value, -np.inf, np.inf)
    margin = t_quantile(rows) * float(np.sqrt(influence @ influence * n / (n - 1)))
    return Estimate(value, value - margin, value + margin)


def mean_with_interval(values: Array, rows: Rows) -> Estimate:
    """The weighted mean of one value for each row, with its sandwich interval."""
    mean, influence = _mean_and_influence(values, rows)
    return sandwich_interval(mean, influence, rows)


def _mean_and_influence(values: Array, rows: Rows) -> tuple[float, Array]:
    """The weighted mean, and its influence values: Σ w·(value − mean) over a unit, divided by all weight."""
    mean = float(np.average(values, weights=rows.weights))
    influence = values - mean
    influence *= rows.weights / rows.weights.sum()
    return mean, sum_by_unit(influence, rows)


def wilson_estimate(share: float, trials: float, quantile: float) -> Estimate:
    """A share with Wilson's score interval, which keeps a width at 0 and 1."""
    low, high = wilson_interval(share, trials, quantile)
    return Estimate(share, min(low, share), max(high, share))


def share_with_interval(hits: Array, rows: Rows) -> Estimate:
    """The weighted share of hits, with Wilson's interval.

    Its number of trials is share·(1 − share) over the sandwich variance, as in survey sampling (Kott and
    Carr, 1997).
    """
    share, influence = _mean_and_influence(hits, rows)
    if len(influence) < 2:
        return Estimate(share, 0.0, 1.0)
    variance = float(influence @ influence)
    trials = share * (1 - share) / variance if variance > 1e-24 else n_effective(rows)
    return wilson_estimate(share, trials, t_quantile(rows))


class ClassShare(NamedTuple):
    """A class's weighted share of the rows, and Kish's effective number of units that have the class."""

    share: Estimate
    cases: float


def class_shares(rows: Rows) -> list[ClassShare]:
    """`share_with_interval` for every class, in one pass over the rows.

    With a unit's weight u, of which c lies on the class, its influence value is c − share·u.
    """
    n_classes = len(rows.classes)
    weights = rows.weights / rows.weights.sum()
    # For each row, the c of its own class and the u of its unit.
    class_weight = unit_weight = weights
    if rows.groups is not None:
        group_and_class = np.unique(n_classes * rows.groups + rows.labels, return_inverse=True)[1]
        class_weight = np.bincount(group_and_class, weights)[group_and_class]
        unit_weight = np.bincount(rows.groups, weights)[rows.groups]
    shares = np.bincount(rows.labels, weights, n_classes)
    sums_of_cc = np.bincount(rows.labels, weights * class_weight, n_classes)
    sums_of_cu = np.bincount(rows.labels, weights * unit_weight, n_classes)
    variances = sums_of_cc - 2 * shares * sums_of_cu + shares**2 * (weights @ unit_weight)
    n, quantile = n_effective(rows), t_quantile(rows)
    estimates = []
    for share, sum_of_cc, variance in zip(shares.clip(0, 1).tolist(), sums_of_cc, variances, strict=True):
        trials = float(share * (1 - share) / variance) if variance > 1e-15 else n
        estimate = wilson_estimate(share, trials, quantile) if n >= 2 else Estimate(share, 0.0, 1.0)
        cases = round(float(share**2 / sum_of_cc), 6) if sum_of_cc else 0.0
        estimates.append(ClassShare(estimate, cases))
    return estimates


def difference_with_interval(differences: Array, rows: Rows, level: float = ALPHA) -> Estimate:
    """The weighted mean of each row's difference in a loss, with Owen's (1988) empirical likelihood interval.

    Such differences are skewed. A few huge ones stretch this interval on their own side only, where a Wald
    interval would reach past 0. An outcome that was never seen may still have a chance of −ln(level)/n, the
    "rule of three". Such an outcome is taken to cost 1, so neither side is shorter than that chance.
    """
    mean, influence = _mean_and_influence(differences, rows)
    # Times n, an influence value is a unit's deviation from the mean, if all units weigh the same.
    deviations, counts = _binned(len(influence) * influence)
    quantile = t_quantile(rows, level)
    rule_of_three = -np.log(level) / n_outcomes(rows)
    below = max(_margin_below(deviations, counts, quantile), rule_of_three)
    above = max(_margin_below(-deviations, counts, quantile), rule_of_three)
    return Estimate(mean, mean - float(below), mean + float(above))


def _binned(values: Array) -> tuple[Array, Array]:
    """Values and their counts. Among very many, those that agree to within 1% are replaced by their mean."""
    if len(values) <= MOST_EXACT_VALUES:
        return values, np.ones(len(values))
    # The sign, the exponent and seven bits of the mantissa.
    leading_bits = (values.astype(np.float32).view(np.uint32) >> 16).astype(np.intp)
    counts = np.bincount(leading_bits)
    sums = np.bincount(leading_bits, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0]


def _margin_below(deviations: Array, counts: Array, quantile: float) -> float:
    """The distance from the mean of `deviations`, which is 0, to the lower end of its interval.

    That end is the least mean under weights v whose likelihood ratio statistic −2 Σ ln(n·v) is quantile². By
    Lagrange's method, v is proportional to 1 / (1 + λ·(deviation − the least deviation)). We search for ln λ.
    """
    n = counts.sum()
    shifted = deviations - deviations.min()
    if not shifted.any():
        return 0.0
    shifted /= counts @ shifted / n

    def log_ratio_to_critical_value(log_multiplier: float) -> float:
        inverse_weights = 1 + np.exp(log_multiplier) * shifted
        statistic = 2 * (counts @ np.log(inverse_weights) + n * np.log(counts @ (1 / inverse_weights) / n))
        return float(np.log(max(statistic, 1e-12) / quantile**2))

    lowest = np.log(quantile / np.sqrt(counts @ shifted**2) / 2)  # half the λ of the normal approximation
    highest = 30.0  # all weight is then on the least deviation
    if log_ratio_to_critical_value(highest) < 0:
        log_multiplier = highest
    else:
        log_multiplier = brentq(log_ratio_to_critical_value, lowest, highest, xtol=1e-4)
    return -float(np.average(deviations, weights=counts / (1 + np.exp(log_multiplier) * shifted)))
