"""Paired estimates and tests on pieces of evidence. `docs/studies.md` gives the reasons for each."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.stats.losses import Pieces
from bir_bench.stats.marks import LEVEL
from recalibrators.metrics import wilson_interval

#: A larger ratio of two losses counts as this one, so that a loss of 0 has a logarithm.
LARGEST_RATIO = 100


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


class Differences(NamedTuple):
    """The mean difference of each method from each other, its standard error, and the degrees of freedom."""

    mean: np.ndarray
    error: np.ndarray
    freedom: float

    def p_values(self) -> np.ndarray:
        """Two-sided, and 1 where nothing varies."""
        if self.freedom == 0:
            return np.ones_like(self.mean)
        t = np.divide(self.mean, self.error, out=np.zeros_like(self.mean), where=self.error > 0)
        return 2 * stats.t.sf(np.abs(t), self.freedom)


def log_ratios(evidence: Pieces) -> Differences:
    """The paired t-test on the logarithms of the losses."""
    logs, limit = np.log(np.maximum(evidence.losses, 1e-300)), np.log(LARGEST_RATIO)
    each = logs[:, None] - logs[None]
    pieces = evidence.pieces(each.clip(-limit, limit))
    variance = pieces.var(axis=2) * evidence.size / max(evidence.size - 1, 1)
    # Clipped or equal ratios understate the spread, which is then taken around 0, as if signs were random.
    understated = (np.abs(each) > limit).any(axis=(2, 3)) | (variance < 1e-20)
    variance = np.where(understated, (pieces**2).mean(axis=2), variance)
    return Differences(pieces.mean(axis=2), np.sqrt(variance / evidence.worth), evidence.size - 1)


def change(ratios: Differences, pair: tuple[int, int], level: float) -> Statistic:
    """The geometric mean of one method's loss over another's, less 1."""
    mean = ratios.mean[pair]
    if ratios.freedom == 0:
        return Statistic(float(np.expm1(mean)))
    margin = _critical(level, ratios.freedom) * ratios.error[pair]
    high = np.expm1(mean + margin) if mean + margin <= np.log(LARGEST_RATIO) else np.inf
    return Statistic(float(np.expm1(mean)), (np.expm1(mean - margin), high))


def rank_differences(evidence: Pieces) -> Differences:
    """Friedman's post-hoc z-test, with a pair's own variance where that exceeds the one of shuffled ranks."""
    ranked = ranks(evidence)
    pieces = ranked[:, None] - ranked[None]
    variance = np.maximum(pieces.var(axis=2, ddof=1), 2 * ranked.var(axis=0, ddof=1).mean())
    return Differences(pieces.mean(axis=2), np.sqrt(variance / evidence.worth), np.inf)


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
