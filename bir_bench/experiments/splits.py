"""From stored predictions to `Scores`: which rows calibrate and which test, in how many trials."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import groupby
from typing import Any

import numpy as np

from bir_bench.cache import digest
from bir_bench.data.tasks import Stored
from bir_bench.experiments.fingerprint import file_fingerprint, versions
from bir_bench.experiments.recipes import Recipe
from bir_bench.experiments.scores import Scores
from bir_bench.experiments.settings import PredictionSettings
from bir_bench.messages import notice
from bir_bench.predictions.loading import Predictions
from recalibrators.validation import as_counts

MOST_CALIBRATION_ROWS = 5000


@dataclass(frozen=True)
class TrialSplit:
    """One trial's split of a task. `most_rows` lowers the number of calibration rows."""

    task: Stored
    most_rows: int | None
    seed: int = 0

    @property
    def size(self) -> int:
        """The number of calibration rows."""
        usual = self.task.given_split or min(self.task.rows // 2, MOST_CALIBRATION_ROWS)
        return min(usual, self.most_rows or usual)

    @property
    def kind(self) -> str:
        """One of "shuffled", "subsampled" and "given". Only the last is the same in every trial."""
        if self.task.given_split is None:
            return "shuffled"
        return "subsampled" if self.size < self.task.given_split else "given"

    @property
    def key(self) -> str:
        """Everything that decides its scores."""
        seed = None if self.kind == "given" else self.seed
        # This file's imports reach every method. The task's fingerprint and the unit's cover what matters.
        code = file_fingerprint(__file__, __package__)
        return digest(self.task.fingerprint, self.task.class_names, self.size, seed, code, versions())

    def scores(self, found: Predictions) -> Scores:
        """The task's loaded predictions, split."""
        calibration, test = self._rows(found.groups)
        weights = None if found.weights is None else as_counts(found.weights)
        return Scores(
            found.kind,
            found.scores[calibration],
            found.labels[calibration],
            member=np.zeros(len(calibration), dtype=int),
            test=found.scores[test][None],
            test_labels=found.labels[test],
            platt=np.empty(0),
            weights=None if weights is None else weights[calibration],
            test_weights=None if weights is None else weights[test],
            groups=None if found.groups is None else found.groups[calibration],
            classes=np.array(found.classes),
        )

    def _rows(self, groups: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        rng, size, given = np.random.default_rng(self.seed), self.size, self.task.given_split
        if given:
            calibration = np.arange(given) if self.kind == "given" else rng.permutation(given)[:size]
            return calibration, np.arange(given, self.task.rows)
        if groups is None:
            order = rng.permutation(self.task.rows)
        else:
            # Whole groups in a random order: as many as fit, and at least one.
            place = rng.permutation(int(groups.max()) + 1)[groups]
            order, ends = np.argsort(place, kind="stable"), np.bincount(place).cumsum()
            size = ends[ends <= size].max(initial=ends[0])
        return order[:size], order[size:]


def count_trials(settings: PredictionSettings, tasks: list[Stored], methods: Iterable[Recipe]) -> int:
    """The trials that are worth running. Repeating a given split adds no evidence about the rows."""
    splits = [TrialSplit(task, size) for size in settings.sizes for task in tasks]
    for size in filter(None, settings.sizes):
        if fewer := sum(TrialSplit(task, size).size < size for task in tasks):
            notice(
                f"--calibration-rows only lowers the count: {fewer:,} of {len(tasks):,} tasks "
                f"calibrate on fewer than {size:,} rows. The most is that of a given split, or else half "
                f"of the rows and at most {MOST_CALIBRATION_ROWS:,}."
            )
    if settings.calibration_rows and settings.request.group:
        notice("Whole groups calibrate: as many as fit, and at least one. So the true count of rows differs.")
    fixed = sum(split.kind == "given" for split in splits)
    if not fixed or settings.trials == 1:
        return settings.trials
    if fixed == len(splits) and not settings.trials_are_chosen:
        return 1
    if fixed == len(splits) and all(method.key(random_state=0) == method.key() for method in methods):
        notice("Running one trial: the split is given and no method takes a seed, so all would be equal.")
        return 1
    whole = sum(TrialSplit(task, settings.sizes[-1]).kind == "given" for task in tasks)
    where = " at the largest size" if len(settings.sizes) > 1 else ""
    notice(
        f"The split is given in {whole:,} of {len(tasks):,} tasks{where}. Their trials differ only in the "
        "methods' seeds, so their spread and marks say nothing of the luck of the rows."
    )
    return settings.trials


def describe(tasks: list[Stored], most_rows: int | None) -> dict[str, dict[str, Any]]:
    """What a result file says of each data set. Where its models differ in a size, it is the largest."""
    about = {}
    for name, members in groupby(tasks, key=lambda task: task.name):
        splits = [TrialSplit(task, most_rows) for task in members]
        largest = max(splits, key=lambda split: split.task.rows)
        about[name] = {
            "source": largest.task.source,
            "rows": largest.task.rows,
            "classes": largest.task.classes,
            "sha256": digest([split.task.fingerprint for split in splits]),
            "models": [split.task.model for split in splits],
            "split": largest.kind,
            "calibration_rows": largest.size,
        }
    return about
