"""What both comparisons give: a verdict on each number."""

from typing import NamedTuple

import numpy as np

from bir_bench.data.catalogue import CATALOGUE
from bir_bench.results import Results

#: (dataset, model, method, metric)
Key = tuple[str, str, str, str]


class Checked(NamedTuple):
    """A number against its reference. `status` is "matched", "differs", "not compared" or "FAILED"."""

    study: str
    key: Key
    value: float | None
    reference: float | None
    status: str
    reason: str


def means(results: Results) -> dict[Key, float]:
    """The mean over trials of each row."""
    return {row[:4]: float(np.mean(row.values)) for row in results.rows}


def study_name(results: Results) -> str:
    """Such as "calibrate/paper"."""
    return f"{results.experiment}/{results.settings['protocol']}"


def is_other_copy(results: Results, dataset: str) -> bool:
    """Whether the rows are known not to be OpenML's. Only a bundled copy has this excuse."""
    return results.datasets[dataset]["source"] == "bundled" and bool(CATALOGUE[dataset].bundled_differs)


def is_covered(results: Results, key: Key) -> bool:
    """Whether the run was meant to compute this number."""
    settings = results.settings
    return (
        key[0] in results.datasets
        and key[1] in settings["models"]
        and key[2] in settings["methods"]
        and key[3] in settings["metrics"]
    )


def without_value(results: Results, key: Key, reference: float) -> Checked:
    """The verdict on a number that the run did not give. Only a missing libsvm option excuses that."""
    gap = next((gap for gap in results.gaps if gap[:3] == key[:3]), None)
    excused = gap is not None and gap.status == "skipped" and key[1:3] == ("svm", "none")
    reason = gap.reason if gap else "not computed"
    return Checked(study_name(results), key, None, reference, "not compared" if excused else "FAILED", reason)
