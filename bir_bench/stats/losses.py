"""What a summary rests on: the methods and tasks that can be compared, cut into pieces of evidence."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from bir_bench.experiments.recipes import TEST_SIZE, TOLERANCE, plain_name
from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import SECONDS
from recalibrators.metrics.table import TABLE, proper_scores

#: A method with gaps is ranked if that leaves this share of the tasks to rank on.
KEPT_TASKS = 0.8
#: A larger ratio of two losses counts as this one, so that a loss of 0 has a logarithm.
LARGEST_RATIO = 100

Task = tuple[str, str]
#: For each method, its loss in each trial of each task. Where higher is better, that is the value's negative.
Losses = Mapping[str, Mapping[Task, list[float]]]


@dataclass(frozen=True)
class Pieces:
    """Losses as (method, task, trial). A piece of evidence is a data set, or a trial of the only data set."""

    losses: np.ndarray
    #: Each task's share in each data set.
    weights: np.ndarray
    #: Nadeau and Bengio's n_test / n_train if the pieces are trials, which overlap, and else 0.
    overlap: float = 0.0
    #: −1 if the losses are a metric's negatives.
    sign: int = 1
    #: Whether the metric is never negative, so that two values have a ratio.
    has_ratios: bool = True

    @property
    def size(self) -> int:
        """The number of pieces."""
        return self.weights.shape[1] * self.losses.shape[2]

    @property
    def n_datasets(self) -> int:
        """Copies of one count once."""
        return self.weights.shape[1]

    @property
    def worth(self) -> float:
        """How many independent pieces would give a mean as precise as these do."""
        return 1 / (1 / self.size + self.overlap)

    def pieces(self, values: np.ndarray) -> np.ndarray:
        """From values as (…, task, trial) to their mean in each piece, as (…, piece)."""
        return (self.weights.T @ values).reshape(*values.shape[:-2], self.size)


def summary_scores(results: Results) -> list[str]:
    """The metrics that a summary ranks by: those that were chosen, or else the study's proper scores."""
    settings = results.settings
    return [*settings.get("rank_by", ())] or [
        score for score in proper_scores() if score in settings["metrics"]
    ]


def can_be_gamed(metric: str) -> bool:
    """Whether a constant prediction may do well: by a binned error, or by a metric that we do not know."""
    built_in = TABLE.get(plain_name(metric))
    return built_in.can_be_gamed if built_in else metric != SECONDS


def contestants(results: Results) -> list[str]:
    """The methods to rank. The control is one only where it says something of the ranking's metric."""
    settings, control = results.settings, results.control
    is_compared = control in (*settings.get("against", ()), settings.get("primary"))
    has_control = is_compared or any(map(can_be_gamed, summary_scores(results)))
    return [method for method in settings["methods"] if method != control or has_control]


def losses_by(results: Results, score: str, tasks: Sequence[Task] | None = None) -> Losses:
    """The losses of every contestant, on these tasks or on all. Copies of a task count once."""
    wanted = set(results.distinct(tasks or results.tasks))
    losses: dict[str, dict[Task, list[float]]] = {method: {} for method in contestants(results)}
    sign = -1 if results.prefers_higher(score) else 1
    for row in results.rows:
        if row.metric == score and row.method in losses and row[:2] in wanted:
            losses[row.method][row.dataset, row.model] = [sign * value for value in row.values]
    finished = dict(losses)
    for method, tasks_lost in failing(results, score).items():
        for task in filter(wanted.__contains__, tasks_lost):
            rivals = [own[task] for own in finished.values() if task in own]
            losses[method] = losses[method] | {task: _worse_than(np.max(rivals, axis=0), sign)}
    return losses


def failing(results: Results, score: str) -> dict[str, list[Task]]:
    """The tasks on which a contestant failed and another did not. One with no number at all is not ranked."""
    methods = contestants(results)
    done = {row[:3] for row in results.rows if row.metric == score and row.method in methods}
    solved, working = {cell[:2] for cell in done}, {cell[2] for cell in done}
    tasks: dict[str, list[Task]] = {}
    for gap in results.gaps:
        if gap.status == "failed" and gap.method in working and gap[:2] in solved and gap[:3] not in done:
            tasks.setdefault(gap.method, []).append(gap[:2])
    return tasks


def _worse_than(worst: np.ndarray, sign: int) -> list[float]:
    """What a failure counts as, so that no method gains by failing where it would do badly."""
    above_zero = np.maximum(worst * LARGEST_RATIO, TOLERANCE if sign > 0 else 0)
    return np.where(worst < 0, worst / LARGEST_RATIO, above_zero).tolist()


def comparable(results: Results, losses: Sequence[Losses]) -> tuple[list[str], list[Task]]:
    """The methods to rank, and the tasks on which they all have every score."""
    solved = {method: set.intersection(*(set(by[method]) for by in losses)) for method in losses[0]}
    contested = {task for task in results.tasks if sum(task in tasks for tasks in solved.values()) > 1}
    ranked: list[str] = []
    shared = contested
    for method in sorted(solved, key=lambda method: -len(solved[method] & contested)):
        left = shared & solved[method]
        if left and (len(ranked) < 2 or left == shared or len(left) >= KEPT_TASKS * len(contested)):
            ranked, shared = [*ranked, method], left
    return [method for method in solved if method in ranked], [t for t in results.tasks if t in shared]


def originals(results: Results, tasks: Sequence[Task]) -> list[str]:
    """Each task's data set. A copy goes by the name of what it repeats."""
    copies = results.copies
    return [copies.get(dataset, dataset) for dataset, _ in tasks]


def gather(
    results: Results, score: str, losses: Losses, methods: Sequence[str], tasks: Sequence[Task]
) -> Pieces:
    """Trials are averaged, unless they are different splits of a single data set."""
    values = np.array([losses[method][task] for method, task in product(methods, tasks)], dtype=float)
    values = values.reshape(len(methods), len(tasks), -1).round(12)
    datasets, places = np.unique(originals(results, tasks), return_inverse=True)
    members = np.eye(len(datasets))[places]
    weights = members / members.sum(axis=0)
    sign = -1 if results.prefers_higher(score) else 1
    has_ratios = bool((sign * values >= 0).all())
    about = results.datasets[tasks[0][0]]
    may_ignore_the_scores = [name == results.control or ":" in results.id_of(name) for name in methods]
    of_rivals = values[np.logical_not(may_ignore_the_scores)]
    if len(datasets) > 1 or _has_one_split(results, about) or _never_varies(score, of_rivals):
        return Pieces(values.mean(axis=2, keepdims=True).round(12), weights, 0, sign, has_ratios)
    return Pieces(values, weights, _overlap(results, about), sign, has_ratios)


def _overlap(results: Results, about: Mapping[str, Any]) -> float:
    if results.settings["protocol"] != "predictions":
        test_size = results.settings.get("pipeline", {}).get("test_size", TEST_SIZE)
        return test_size / (1 - test_size)
    calibration_rows = about.get("calibration_rows")
    return about["rows"] / calibration_rows - 1 if calibration_rows else 1


def _has_one_split(results: Results, about: Mapping[str, Any]) -> bool:
    """Whether all trials test on the same rows."""
    seed_is_fixed = results.settings.get("pipeline", {}).get("fixed_seed") is not None
    is_shuffled = about.get("split", "shuffled") == "shuffled" and results.settings["trials"] > 1
    return (seed_is_fixed and results.experiment == "calibrate") or not is_shuffled


def _never_varies(score: str, own: np.ndarray) -> bool:
    """A proper score above 0 that is equal in every trial gives one split away too."""
    return score in proper_scores() and bool(((np.ptp(own, axis=2) == 0) & (own[..., 0] > 0)).any())
