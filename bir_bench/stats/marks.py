"""Means over trials, and bold marks."""

from collections import defaultdict
from functools import lru_cache
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.experiments.results import Results, Row
from bir_bench.experiments.settings import CONTROL

LEVEL = 0.05
#: Up to so many trials, Wilcoxon's test is exact also with ties, as SciPy's is, only faster.
FEW_TRIALS = 13


class Mean(NamedTuple):
    """A row's mean over trials, its sample standard deviation, and whether it is marked."""

    value: float
    std: float
    trials: int
    bold: int


def can_reject(test: str, trials: int) -> bool:
    """Whether the smallest two-sided p-value that so many trials allow is below the level."""
    trials = min(trials, 20)
    return 2 / (2**trials if test == "wilcoxon" else comb(2 * trials, trials)) < LEVEL


def differ(first: np.ndarray, second: np.ndarray, test: str) -> np.ndarray:
    """Whether a two-sided test tells each row of `first` from that of `second`. Rounding does not count."""
    x, y = np.round(first, 12), np.round(second, 12)
    differences, p_values = np.round(x - y, 12), np.ones(len(x))
    if test == "wilcoxon" and x.shape[1] <= FEW_TRIALS:
        return signed_rank_test(differences) < LEVEL
    # SciPy chooses one way for all the rows of a call, by whether any has a tie.
    ranked = np.c_[np.abs(differences), np.zeros(len(x))] if test == "wilcoxon" else np.c_[x, y]
    has_ties, unequal = (np.diff(np.sort(ranked)) == 0).any(axis=1), differences.any(axis=1)
    for rows in filter(np.any, (unequal & has_ties, unequal & ~has_ties)):
        if test == "wilcoxon":
            p_values[rows] = stats.wilcoxon(differences[rows], axis=1).pvalue
        else:
            p_values[rows] = stats.mannwhitneyu(x[rows], y[rows], axis=1).pvalue
    return p_values < LEVEL


def signed_rank_test(differences: np.ndarray) -> np.ndarray:
    """Wilcoxon's exact two-sided p-value for each row. Zeros are left out, and ties share ranks."""
    zeros = (differences == 0).sum(axis=1, keepdims=True)
    # Doubled, a shared rank is a whole number.
    ranks = np.rint(2 * (stats.rankdata(np.abs(differences), axis=1) - zeros)).astype(int)
    ranks[differences == 0] = 0
    positive_sums = ranks.sum(axis=1, where=differences > 0)
    smaller_sums = np.minimum(positive_sums, ranks.sum(axis=1) - positive_sums)
    tails = [_rank_sums(tuple(own))[total] for own, total in zip(np.sort(ranks), smaller_sums, strict=True)]
    return np.minimum(2 * np.array(tails), 1)


@lru_cache(maxsize=256)
def _rank_sums(ranks: tuple[int, ...]) -> np.ndarray:
    """The distribution function of the sum of those ranks that a coin gives a plus."""
    chances = np.ones(1)
    for rank in ranks:
        padding = np.zeros(rank)
        chances = (np.concatenate([chances, padding]) + np.concatenate([padding, chances])) / 2
    return chances.cumsum()


def marked(
    rows: list[Row], test: str, leaders: int, prefers_higher: bool = False, control: str | None = CONTROL
) -> set[str]:
    """The methods with the best `leaders` means, and those that cannot be told from one of them."""
    ranked = [row for row in rows if row.method != control]
    if not ranked:
        return set()
    values = np.array([row.values for row in ranked], dtype=float)
    means = (-1 if prefers_higher else 1) * values.mean(axis=1).round(12)
    if can_reject(test, values.shape[1]):
        best = values[means <= np.sort(means)[:leaders][-1]]
        apart = differ(values.repeat(len(best), axis=0), np.tile(best, (len(values), 1)), test)
        is_marked = ~apart.reshape(len(values), len(best)).all(axis=1)
    else:
        is_marked = means == means.min()
    return {ranked[place].method for place in np.flatnonzero(is_marked)}


def summarise(results: Results) -> dict[tuple[str, ...], Mean]:
    """A cell for each (dataset, model, method, metric), in the order of the rows."""
    groups = defaultdict(list)
    for row in results.rows:
        groups[row.dataset, row.model, row.metric].append(row)
    leaders = {"calibrate": 2, "sim": 1}.get(results.experiment)
    test = results.settings["test"]
    bold = {
        key: marked(rows, test, leaders, results.prefers_higher(key[2]), results.control) if leaders else ()
        for key, rows in groups.items()
    }
    return {
        row[:4]: Mean(
            float(np.mean(row.values)),
            float(np.std(row.values, ddof=1)) if len(set(row.values)) > 1 else 0.0,
            len(row.values),
            int(row.method in bold[row.dataset, row.model, row.metric]),
        )
        for row in results.rows
    }
