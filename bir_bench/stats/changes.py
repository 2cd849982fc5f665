"""What moved between two sets of numbers. `diff` and `check` both rest on this."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bir_bench.experiments.merging import require_same_splits, with_names_of
from bir_bench.experiments.recipes import TOLERANCE
from bir_bench.experiments.results import Results
from bir_bench.experiments.settings import SECONDS
from bir_bench.messages import InputError


class Change(NamedTuple):
    """A number before and after. One that is gone has no `new`, and one that is new has no `old`."""

    key: Any
    old: float | None
    new: float | None
    tolerance: float

    @property
    def has_moved(self) -> bool:
        """Whether it is gone, is new, or differs by more than the tolerance."""
        return self.old is None or self.new is None or not abs(self.new - self.old) <= self.tolerance

    def verdict(self, prefers_higher: bool) -> str:
        """One of "gone", "new", "same", "better" and "worse"."""
        if self.old is None or self.new is None:
            return "new" if self.old is None else "gone"
        if not self.has_moved:
            return "same"
        return "better" if (self.new > self.old) == prefers_higher else "worse"


def changes(
    old: Mapping[Any, float], new: Mapping[Any, float], tolerance: Callable[[Any], float]
) -> list[Change]:
    """One for each number of either set."""
    return [Change(key, old.get(key), new.get(key), tolerance(key)) for key in {**new, **old}]


def study_changes(old: Results, new: Results, tolerance: float = TOLERANCE) -> dict[str, list[Change]]:
    """The means of two studies, by verdict. A key is (dataset, model, method, metric, calibration rows).

    Times are left out, as they differ in every run.
    """
    if not 0 <= tolerance < np.inf:
        raise InputError(f"--tolerance must be a number from 0 up; got {tolerance}")
    require_same_splits(old, new)
    before, after = _means(with_names_of(new, old)), _means(new)
    if not before:
        raise InputError("the old study has no number to compare, as times are not compared")
    by_verdict: dict[str, list[Change]] = {word: [] for word in ("worse", "gone", "better", "new", "same")}
    for change in changes(before, after, lambda _: tolerance):
        by_verdict[change.verdict(new.prefers_higher(change.key[3]))].append(change)
    return by_verdict


def _means(results: Results) -> dict[tuple[Any, ...], float]:
    rows = (row for row in results.rows if row.metric != SECONDS)
    return {row.cell: float(np.mean(row.values)) for row in rows}
