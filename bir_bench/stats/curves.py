"""Learning curves: each method's value against the number of calibration rows."""

from collections import defaultdict
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bir_bench.experiments.results import Results
from bir_bench.stats.losses import Task, contestants, summary_scores

#: More tasks share one curve.
MOST_APART = 3


class Curves(NamedTuple):
    """Each method's value at each of the `sizes`, or NaN at a gap.

    Of one task, those are means over trials. Of several, they are medians over data sets of the change in
    percent from the `reference`: a method, or "" for each task's median. A metric that is not always
    positive has no such change, and gets its own median.
    """

    metric: str
    tasks: list[Task]
    sizes: list[int]
    values: dict[str, list[float]]
    reference: str | None = None


def learning_curves(results: Results) -> list[list[Curves]]:
    """For each task or for all together, the curves by each score of the summary, or by the first metric."""
    if not results.sizes:
        return []
    metrics = summary_scores(results) or results.settings["metrics"][:1]
    means: dict[tuple[Any, ...], Any] = {row.cell: np.mean(row.values) for row in results.rows}
    methods = contestants(results) or results.settings["methods"]

    def curves(metric: str, tasks: list[Task]) -> Curves:
        cells = product(tasks, methods, results.sizes)
        values = np.array([means.get((*task, method, metric, size), np.nan) for task, method, size in cells])
        values = values.reshape(len(tasks), len(methods), -1)
        reference, lines = (
            _pooled(values, tasks, methods, results.baseline) if len(tasks) > 1 else (None, values[0])
        )
        # Where a size is more than any task has, the curve ends at what they have.
        most = max(results.datasets[dataset]["calibration_rows"] for dataset, _ in tasks)
        sizes, places = np.unique(np.minimum(results.sizes, most), return_index=True)
        by_method = dict(zip(methods, lines[:, places].tolist(), strict=True))
        return Curves(metric, tasks, sizes.tolist(), by_method, reference)

    distinct = results.distinct(results.tasks)
    groups = [[task] for task in distinct] if len(distinct) <= MOST_APART else [distinct]
    return [[curves(metric, tasks) for metric in metrics] for tasks in groups]


def _pooled(
    values: np.ndarray, tasks: list[Task], methods: list[str], baseline: str | None
) -> tuple[str | None, np.ndarray]:
    """From values as (task, method, size). A method with a gap on any task has none at that size."""
    reference = None
    if not (values <= 0).any():
        reference = baseline if baseline and len(methods) > 1 else ""
        usual = np.nanmedian(values, axis=(1, 2), keepdims=True)
        values = np.log(values / (values[:, [methods.index(reference)]] if reference else usual))
    by_dataset = defaultdict(list)
    for (dataset, _), own in zip(tasks, values, strict=True):
        by_dataset[dataset].append(own)
    medians = np.median([np.mean(own, axis=0) for own in by_dataset.values()], axis=0)
    return reference, medians if reference is None else 100 * np.expm1(medians)
