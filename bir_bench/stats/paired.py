"""Paired estimates and tests on pieces of evidence. `docs/statistics.md` gives the reasons for each."""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats
from scipy.special import ndtr, stdtr

from bir_bench.stats.losses import LARGEST_RATIO, Pieces
from bir_bench.stats.marks import LEVEL, signed_rank_test
from recalibrators.metrics import wilson_interval


class Statistic(NamedTuple):
    """A value and its interval. One piece of evidence gives none."""

    value: float
    interval: tuple[float, float] | None = None


@cache
def _critical(level: float, freedom: float = np.inf) -> float:
    return float(stats.t.isf(level / 2, freedom))


def ranks(evidence: Pieces) -> np.ndarray:
    """Each method's rank on a task, where ties share theirs, averaged in each piece: (method, piece)."""
    return evidence.pieces(stats.rankdata(evidence.losses, axis=0))


def mean_rank(ranked: np.ndarray, methods: int, evidence: Pieces) -> Statistic:
    """With a t interval. A few pieces may agree by luck, so a random rank's variance joins in."""
    mean = float(ranked.mean())
    if evidence.size == 1:
        return Statistic(mean)
    variance = ranked.var() + (methods**2 - 1) / 12 / evidence.size
    margin = _critical(LEVEL, evidence.size - 1) * np.sqrt(variance / evidence.worth)
    return Statistic(mean, (max(mean - margin, 1), min(mean + margin, methods)))


def win_rate(wins: np.ndarray, evidence: Pieces) -> Statistic:
    """The mean of wins given as (task, trial), with Wilson's interval."""
    rate = float(evidence.pieces(wins).mean())
    if evidence.size == 1:
        return Statistic(rate)
    return Statistic(rate, wilson_interval(rate, evidence.worth, _critical(LEVEL)))


class Test(NamedTuple):
    """A two-sided p-value, and which way the evidence points."""

    p_value: float
    first_is_better: bool


class Differences(NamedTuple):
    """One method's loss less another's in each piece, in logarithms if the metric has ratios.

    `error` is the standard error of their mean.
    """

    pieces: np.ndarray
    error: float

    @property
    def least_p_value(self) -> float:
        """What the signed-rank test gives if one method wins every piece."""
        return 2.0 ** (1 - len(self.pieces))

    def t_test(self) -> Test:
        """Student's, of the mean. Where nothing varies it finds nothing."""
        if len(self.pieces) == 1 or self.error == 0:
            return Test(1.0, False)
        t = self.pieces.mean() / self.error
        return Test(float(2 * stdtr(len(self.pieces) - 1, -abs(t))), bool(t < 0))

    def signed_rank_test(self) -> Test:
        """Wilcoxon's, which one odd piece cannot sway."""
        pieces = self.pieces[self.pieces.round(12) != 0].round(12)
        if not len(pieces):
            return Test(1.0, False)
        signed_sum = np.sign(pieces) @ stats.rankdata(np.abs(pieces))
        return Test(float(signed_rank_test(pieces[None])[0]), bool(signed_sum < 0))


def differences(evidence: Pieces, first: int, second: int) -> Differences:
    """Between the methods at these two places."""
    pair, is_clipped = evidence.losses[[first, second]], False
    each = pair[0] - pair[1]
    if evidence.has_ratios:
        logs, limit = np.log(np.maximum(np.abs(pair), 1e-300)), np.log(LARGEST_RATIO)
        each = evidence.sign * (logs[0] - logs[1])
        each, is_clipped = each.clip(-limit, limit), bool((np.abs(each) > limit).any())
    pieces = evidence.pieces(each)
    variance = pieces.var() * evidence.size / max(evidence.size - 1, 1)
    # Clipped or equal ratios understate the spread, which is then taken around 0, as if signs were random.
    if is_clipped or variance < 1e-20:
        variance = (pieces**2).mean()
    return Differences(pieces, float(np.sqrt(variance / evidence.worth)))


def change(found: Differences, evidence: Pieces) -> Statistic | None:
    """One method's value over another's, less 1: the data sets' median, or the trials' geometric mean."""
    if not evidence.has_ratios:
        return None
    logs = np.sort(evidence.sign * found.pieces)
    if evidence.size == 1:
        return Statistic(float(np.expm1(logs[0])))
    if evidence.overlap:
        mean, margin = logs.mean(), _critical(LEVEL, evidence.size - 1) * found.error
        high = np.expm1(mean + margin) if mean + margin <= np.log(LARGEST_RATIO) else np.inf
        return Statistic(float(np.expm1(mean)), (np.expm1(mean - margin), high))
    # The sign test's interval. With too few data sets for one, this is their range.
    outside = max(int(stats.binom.ppf(LEVEL / 2, len(logs), 0.5)) - 1, 0)
    return Statistic(
        float(np.expm1(np.median(logs))), (np.expm1(logs[outside]), np.expm1(logs[-1 - outside]))
    )


def mean_rank_test(ranked: Mapping[str, np.ndarray], first: str, second: str) -> Test:
    """Friedman's post-hoc z-test on each method's ranks by data set. The other methods sharpen it.

    It assumes that all methods vary alike. In case they do not, a t-test of the pair's own ranks must agree.
    """
    gaps = ranked[first] - ranked[second]
    mean, count = gaps.mean(), len(gaps)
    if mean == 0:
        return Test(1.0, False)
    shuffled_variance = 2 * np.var([*ranked.values()], axis=0, ddof=1).mean()
    z = mean / np.sqrt(shuffled_variance / count)
    t = mean / np.sqrt(max(gaps.var(ddof=1), 1e-20) / count)
    return Test(2 * float(max(ndtr(-abs(z)), stdtr(count - 1, -abs(t)))), bool(mean < 0))


def friedman(evidence: Pieces) -> float:
    """The p-value of Friedman's χ², corrected for ties, with a data set's mean ranks as its block."""
    ranked = ranks(evidence)
    centred, freedom = (ranked - ranked.mean()).round(12), len(ranked) - 1
    if not centred.any():
        return 1.0
    return float(stats.chi2.sf(freedom * (centred.sum(axis=1) ** 2).sum() / (centred**2).sum(), freedom))


def holm(p_values: np.ndarray) -> np.ndarray:
    """Holm's adjusted p-values."""
    order, adjusted = np.argsort(p_values), np.empty(len(p_values))
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(p_values), 0, -1))
    return np.minimum(adjusted, 1)
