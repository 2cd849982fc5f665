"""CalArena's ranking: a method's win rate is the share of the other methods that it beats on a task."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import stats

from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import SECONDS
from bir_bench.stats import paired
from bir_bench.stats.losses import Pieces, Task, losses_by, originals
from bir_bench.stats.paired import Statistic


class Record(NamedTuple):
    """How a method fared by one score, on the `n_tasks` on which it was run.

    `worst_harm` is the largest rise in its loss over that of the uncalibrated model, as a share of that.
    """

    win_rate: Statistic
    worst_harm: float | None
    n_tasks: int


def records(results: Results, score: str) -> dict[str, Record]:
    """Of each method that met another, best first. A tie counts half, and a failure loses to all."""
    losses = losses_by(results, score)
    rates: dict[str, dict[Task, float]] = defaultdict(dict)
    for task in results.tasks:
        present = [method for method in losses if task in losses[method]]
        if len(present) > 1:
            ranks = stats.rankdata(np.round([losses[method][task] for method in present], 12), axis=0)
            for method, rank in zip(present, ranks.mean(axis=1), strict=True):
                rates[method][task] = (len(present) - rank) / (len(present) - 1)
    harms = _worst_harms(results, score)
    found = {
        method: Record(_mean_rate(results, own, len(rates)), harms.get(method), len(own))
        for method, own in rates.items()
    }
    return dict(sorted(found.items(), key=lambda item: -item[1].win_rate.value))


def _mean_rate(results: Results, rates: Mapping[Task, float], n_methods: int) -> Statistic:
    """Each data set counts once. A win rate is a mean rank on another scale, and has that rank's interval."""
    datasets = np.array(originals(results, [*rates]))
    values = np.array([*rates.values()])
    by_dataset = np.array([values[datasets == name].mean() for name in np.unique(datasets)])
    ranks = n_methods - by_dataset * (n_methods - 1)
    evidence = Pieces(ranks[None, :, None], np.eye(len(ranks)))
    rank = paired.mean_rank(ranks, n_methods, evidence)

    def as_rate(rank: float) -> float:
        return float((n_methods - rank) / (n_methods - 1))

    interval = (as_rate(rank.interval[1]), as_rate(rank.interval[0])) if rank.interval else None
    return Statistic(as_rate(rank.value), interval)


def _worst_harms(results: Results, score: str) -> dict[str, float]:
    means = _means(results, score)
    before = {task: loss for task, loss in means.get(results.baseline or "", {}).items() if loss > 0}
    changes = {
        method: [loss / before[task] - 1 for task, loss in own.items() if task in before]
        for method, own in means.items()
    }
    return {method: max(own) for method, own in changes.items() if own}


def median_seconds(results: Results) -> dict[str, float]:
    """Each method's median time, on the tasks on which all were timed, or else on its own."""
    times = _means(results, SECONDS)
    shared = set(results.tasks).intersection(*times.values())
    return {method: float(np.median([own[task] for task in shared or own])) for method, own in times.items()}


def _means(results: Results, metric: str) -> dict[str, dict[Task, float]]:
    means: dict[str, dict[Task, float]] = defaultdict(dict)
    for row in results.rows:
        if row.metric == metric:
            means[row.method][row.dataset, row.model] = float(np.mean(row.values))
    return means
