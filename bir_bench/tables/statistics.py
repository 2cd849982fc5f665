"""Means, bold marks and summaries across data sets."""

from collections import defaultdict
from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.results import Results, Row

LEVEL = 0.05
CONTROL = "prior"
RESAMPLES = 2000


class Cell(NamedTuple):
    """A row's mean over trials, its sample standard deviation, and whether it is marked."""

    value: float
    std: float
    trials: int
    bold: int


def can_reject(test: str, trials: int) -> bool:
    """Whether the smallest two-sided p-value that so many trials allow is below the level."""
    trials = min(trials, 20)
    return 2 / (2**trials if test == "wilcoxon" else comb(2 * trials, trials)) < LEVEL


def differ(first: Sequence[float], second: Sequence[float], test: str) -> bool:
    """Whether a two-sided test tells two samples apart. Differences of rounding do not count."""
    x, y = np.round(first, 12), np.round(second, 12)
    if (x == y).all():
        return False
    if test == "wilcoxon":
        return bool(stats.wilcoxon(np.round(x - y, 12)).pvalue < LEVEL)
    return bool(stats.mannwhitneyu(x, y, alternative="two-sided").pvalue < LEVEL)


def marked(rows: list[Row], test: str, leaders: int) -> set[str]:
    """The methods with the best `leaders` means, and those that cannot be told from one of them."""
    sign = -1 if rows[0].metric == "accuracy" else 1
    ranked = [row for row in rows if row.method != CONTROL]
    means = {row.method: round(sign * float(np.mean(row.values)), 12) for row in ranked}
    ranked.sort(key=lambda row: means[row.method])
    if not can_reject(test, len(rows[0].values)):
        return {row.method for row in ranked if means[row.method] == means[ranked[0].method]}
    best = [row for row in ranked if means[row.method] <= means[ranked[:leaders][-1].method]]
    return {row.method for row in ranked if not all(differ(row.values, top.values, test) for top in best)}


def summarise(results: Results) -> dict[tuple[str, ...], Cell]:
    """A cell for each (dataset, model, method, metric), in the order of the rows."""
    groups = defaultdict(list)
    for row in results.rows:
        groups[row.dataset, row.model, row.metric].append(row)
    leaders = {"calibrate": 2, "sim": 1}.get(results.experiment)
    bold = {
        key: marked(rows, results.settings["test"], leaders) if leaders else ()
        for key, rows in groups.items()
    }
    return {
        row[:4]: Cell(
            float(np.mean(row.values)),
            float(np.std(row.values, ddof=1)) if len(set(row.values)) > 1 else 0.0,
            len(row.values),
            int(row.method in bold[row.dataset, row.model, row.metric]),
        )
        for row in results.rows
    }


class Estimate(NamedTuple):
    """A mean with its 95% bootstrap interval."""

    value: float
    low: float
    high: float


class Standing(NamedTuple):
    """A method's mean rank, and how often it is the best, and better than `none` (if that was run)."""

    method: str
    rank: Estimate
    wins: Estimate
    beats_none: Estimate | None


def standings(results: Results, metric: str) -> list[Standing]:
    """Rank the methods within each trial of each task, best first. Only methods without gaps take part."""
    values = {row[:3]: row.values for row in results.rows if row.metric == metric}
    datasets, models = ([*dict.fromkeys(key[axis] for key in values)] for axis in (0, 1))
    methods = [
        method
        for method in results.settings["methods"]
        if method != CONTROL and all((data, model, method) in values for data in datasets for model in models)
    ]
    if not values or len(methods) < 2:
        return []
    # Axes: method, data set, model, trial.
    losses = np.array(
        [[[values[data, model, method] for model in models] for data in datasets] for method in methods]
    ).round(12)
    ranks, best = stats.rankdata(losses, axis=0), losses == losses.min(axis=0)
    wins, none = best / best.sum(axis=0), losses[methods.index("none")] if "none" in methods else None
    table = [
        Standing(
            method,
            _estimate(ranks[index]),
            _estimate(wins[index]),
            None if none is None or method == "none" else _estimate(losses[index] < none),
        )
        for index, method in enumerate(methods)
    ]
    return sorted(table, key=lambda standing: standing.rank.value)


def _estimate(values: np.ndarray) -> Estimate:
    """Resample data sets, then trials within each. Models share a trial's split, so they stay together."""
    table, rng = values.mean(axis=1), np.random.default_rng(0)
    datasets = rng.integers(len(table), size=(RESAMPLES, len(table), 1))
    trials = rng.integers(table.shape[1], size=(RESAMPLES, *table.shape))
    low, high = np.quantile(table[datasets, trials].mean(axis=(1, 2)), [LEVEL / 2, 1 - LEVEL / 2])
    return Estimate(float(table.mean()), float(low), float(high))
