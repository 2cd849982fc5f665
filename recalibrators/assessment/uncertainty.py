"""How much evidence weighted rows in groups hold, and intervals for means over them."""

from typing import NamedTuple

import numpy as np
from scipy import sparse, stats
from scipy.optimize import brentq

from recalibrators.checks.rows import Rows
from recalibrators.compute import Array
from recalibrators.metrics import wilson_interval
from recalibrators.selection import stratified_folds

LEVEL = 0.05
#: With fewer rows or groups than this, no saving counts as clear.
MIN_ROWS = 10


class Estimate(NamedTuple):
    """A value with its interval."""

    value: float
    low: float
    high: float


NO_ESTIMATE = Estimate(np.nan, np.nan, np.nan)


def n_independent(rows: Rows) -> int:
    """How many groups there are, or else rows."""
    return len(rows.labels) if rows.groups is None else int(np.count_nonzero(np.bincount(rows.groups)))


def n_effective(rows: Rows) -> float:
    """How many groups, or else rows, of equal weight would say as much as these (Kish)."""
    shares = by_group(rows.weights / rows.weights.sum(), rows)
    return round(float(1 / (shares @ shares)), 6)


def n_outcomes(rows: Rows) -> float:
    """The same count for labels: a group with one label is one outcome, and any other row is its own."""
    if rows.groups is None:
        return n_effective(rows)
    shares, repeats = rows.weights / rows.weights.sum(), _in_group_of_one_label(rows)
    pooled = by_group(shares * repeats, rows)
    return float(1 / (pooled @ pooled + shares**2 @ ~repeats))


def random_folds(rows: Rows, n_folds: int, rng: np.random.Generator) -> list[Array]:
    """A mask of the held-out rows for each fold, with groups whole and no regard for labels.

    Folds with equal class counts would tell a calibrator about the held-out labels, and flatter it.
    """
    return stratified_folds(np.zeros_like(rows.labels), n_folds, rng, rows.groups)


def uniform_draws(rows: Rows, rng: np.random.Generator) -> Array:
    """A number in [0, 1) a row, to simulate its label. Where each group has one label, its rows share one."""
    if rows.groups is not None and has_one_label_a_group(rows):
        return rng.random(rows.groups.max() + 1)[rows.groups]
    return rng.random(len(rows.labels))


def mean_with_interval(values: Array, rows: Rows) -> Estimate:
    """The weighted mean of a value a row, ± t·(standard error).

    The error is the sandwich estimate: what resampling whole groups, or else whole rows, would give.
    """
    return from_pulls(*_mean_and_pulls(values, rows), rows)


def from_pulls(mean: float, pulls: Array, rows: Rows) -> Estimate:
    """An estimate ± t·(standard error), given how far each group, or else each row, pulls it."""
    if (n := len(pulls)) < 2:
        return Estimate(mean, -np.inf, np.inf)
    margin = t_quantile(rows, LEVEL) * float(np.sqrt(pulls @ pulls * n / (n - 1)))
    return Estimate(mean, mean - margin, mean + margin)


def share_with_interval(hits: Array, rows: Rows) -> Estimate:
    """The weighted share of hits, with Wilson's interval, which keeps its width at 0 and 1.

    It counts as many trials as would give the sandwich estimate of the error.
    """
    share, pulls = _mean_and_pulls(hits, rows)
    if len(pulls) < 2:
        return Estimate(share, 0.0, 1.0)
    variance = float(pulls @ pulls)
    trials = share * (1 - share) / variance if variance > 1e-24 else n_effective(rows)
    low, high = wilson_interval(share, trials, t_quantile(rows, LEVEL))
    return Estimate(share, min(low, share), max(high, share))


def class_shares(rows: Rows) -> list[tuple[Estimate, float]]:
    """Each class's share as `share_with_interval` gives it, and its cases as `n_effective` counts them."""
    d, weights = len(rows.classes), rows.weights / rows.weights.sum()
    of_class = of_group = weights
    if rows.groups is not None:
        pairs = np.unique(d * rows.groups + rows.labels, return_inverse=True)[1]
        of_class, of_group = (np.bincount(key, weights)[key] for key in (pairs, rows.groups))
    shares, squares, products = (
        np.bincount(rows.labels, weights * each, d) for each in (1, of_class, of_group)
    )
    variances = squares - 2 * shares * products + shares**2 * (weights @ of_group)
    n, t, found = n_effective(rows), t_quantile(rows, LEVEL), []
    for share, square, variance in zip(shares.clip(0, 1).tolist(), squares, variances, strict=True):
        trials = share * (1 - share) / variance if variance > 1e-15 else n
        low, high = wilson_interval(share, float(trials), t) if n >= 2 else (0.0, 1.0)
        cases = round(float(share**2 / square), 6) if square else 0.0
        found.append((Estimate(share, min(low, share), max(high, share)), cases))
    return found


def difference_with_interval(differences: Array, rows: Rows, level: float = LEVEL) -> Estimate:
    """The weighted mean of each row's difference in a loss, with Owen's empirical likelihood interval.

    Such differences are skewed. A few huge ones stretch this interval on their own side only, where
    ± t·(standard error) would reach past 0. An outcome that was never seen may still have a chance of
    −ln(level)/n, the "rule of three", so neither side is shorter than that.
    """
    mean, pulls = _mean_and_pulls(differences, rows)
    deviations, counts = _pooled(len(pulls) * pulls)
    quantile, least = t_quantile(rows, level), -np.log(level) / n_outcomes(rows)
    below, above = (float(max(_reach_below(side * deviations, counts, quantile), least)) for side in (1, -1))
    return Estimate(mean, mean - below, mean + above)


def _pooled(values: Array) -> tuple[Array, Array]:
    """Values and their counts. Among very many, those that agree to within 1% make way for their mean."""
    if len(values) <= 1 << 16:
        return values, np.ones(len(values))
    leading_bits = (values.astype(np.float32).view(np.uint32) >> 16).astype(np.intp)
    counts, sums = np.bincount(leading_bits), np.bincount(leading_bits, values)
    return sums[counts > 0] / counts[counts > 0], counts[counts > 0]


def _reach_below(deviations: Array, counts: Array, quantile: float) -> float:
    """How far reweighting can lower a mean of 0, while −2 Σ ln(n·weight) stays within quantile².

    The weights that do so are proportional to 1 / (1 + tilt·(deviation − the least deviation)).
    """
    n, heights = counts.sum(), deviations - deviations.min()
    if not heights.any():
        return 0.0
    heights /= counts @ heights / n

    def excess(log_tilt: float) -> float:
        inverse = 1 + np.exp(log_tilt) * heights
        statistic = 2 * (counts @ np.log(inverse) + n * np.log(counts @ (1 / inverse) / n))
        return float(np.log(max(statistic, 1e-12) / quantile**2))

    gentlest, steepest = np.log(quantile / np.sqrt(counts @ heights**2) / 2), 30.0
    log_tilt = steepest if excess(steepest) < 0 else brentq(excess, gentlest, steepest, xtol=1e-4)
    return -float(np.average(deviations, weights=counts / (1 + np.exp(log_tilt) * heights)))


def _mean_and_pulls(values: Array, rows: Rows) -> tuple[float, Array]:
    """The weighted mean, and how far each group, or else each row, pulls it."""
    mean = float(np.average(values, weights=rows.weights))
    pulls = values - mean
    pulls *= rows.weights / rows.weights.sum()
    return mean, by_group(pulls, rows)


def t_quantile(rows: Rows, level: float) -> float:
    """How many standard errors make an interval of that level."""
    return float(stats.t.ppf(1 - level / 2, max(n_effective(rows) - 1, 1)))


def by_group(values: Array, rows: Rows) -> Array:
    """The sum over each group of a value a row, or of a row of values. Without groups, those themselves."""
    if rows.groups is None:
        return values
    if values.ndim == 1:
        return np.bincount(rows.groups, values)[np.bincount(rows.groups) > 0]
    members = sparse.csr_array((np.ones(len(values)), (rows.groups, np.arange(len(values)))))
    return (members @ values)[np.bincount(rows.groups) > 0]


def has_one_label_a_group(rows: Rows) -> bool:
    """Whether the rows of each group are repeats of one outcome."""
    return bool(_in_group_of_one_label(rows).all())


def _in_group_of_one_label(rows: Rows) -> Array:
    if rows.groups is None:
        return np.ones(len(rows.labels), dtype=bool)
    some_label = np.zeros(rows.groups.max() + 1, dtype=np.intp)
    some_label[rows.groups] = rows.labels
    return (np.bincount(rows.groups, some_label[rows.groups] != rows.labels) == 0)[rows.groups]
