"""A data set in memory, checked once where it enters."""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.data.catalogue import CATALOGUE
from bir_bench.messages import InputError, listing

#: With fewer rows, or fewer groups, a class could be missing from a fold's training rows.
MIN_CLASS_ROWS = 4
MAX_CLASSES = 1000
#: The sources of a user's own data.
OWN_SOURCES = ("file", "python")


@dataclass(frozen=True)
class Dataset:
    """Numeric columns (NaN is missing), nominal columns as level numbers (−1 is missing), and labels.

    Levels, classes and groups are numbered in the order of their names as strings. `roles` has the names of
    the table's columns in each role.
    """

    name: str
    source: str
    numeric: np.ndarray
    nominal: np.ndarray
    labels: np.ndarray
    classes: tuple[str, ...]
    groups: np.ndarray | None = None
    roles: dict[str, list[str]] = field(default_factory=dict)

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that a model sees, and of the groups."""
        parts = [self.numeric, self.nominal, self.labels] + ([] if self.groups is None else [self.groups])
        content = hashlib.sha256(repr([part.shape for part in parts]).encode())
        for part in parts:
            content.update(np.ascontiguousarray(part).ravel().data)
        return content.hexdigest()

    def has_the_rows_of(self, other: "Dataset") -> bool:
        """Whether both are the same data, in whatever order of the rows."""
        if (self.numeric.shape, self.nominal.shape) != (other.numeric.shape, other.nominal.shape):
            return False
        return self is other or np.array_equal(self._row_hashes, other._row_hashes)

    @cached_property
    def _row_hashes(self) -> np.ndarray:
        rows = pd.DataFrame(np.column_stack([self.numeric, self.nominal, self.labels]))
        return np.sort(pd.util.hash_pandas_object(rows, index=False))

    @property
    def is_the_papers(self) -> bool:
        """Such a data set is taken as the paper took it, with no options for its columns."""
        return self.source not in OWN_SOURCES and self.name in CATALOGUE

    @property
    def key(self) -> list[Any]:
        """What stands for it in the cache's keys."""
        return [self.fingerprint, self.roles]

    @cached_property
    def class_sizes(self) -> np.ndarray:
        """For each class, the number of its rows, or of the groups in which it occurs."""
        if self.groups is None:
            return np.bincount(self.labels)
        pairs = np.unique(self.groups * len(self.classes) + self.labels)
        return np.bincount(pairs % len(self.classes))


def check_classes(dataset: Dataset, subject: str) -> None:
    """Refuse classes that are too few, too many or too rare to split."""
    classes, labels = dataset.classes, dataset.labels
    if len(classes) < 2:
        raise InputError(f"{subject} needs at least two classes; it has {listing(classes) or 'none'}")
    if len(classes) > min(MAX_CLASSES, len(labels) / 5):
        raise InputError(
            f"{subject} has {len(classes):,} distinct values in {len(labels):,} rows. A benchmark needs at "
            f"least five rows a class on average, and at most {MAX_CLASSES:,} classes"
        )
    if dataset.groups is not None and (n_groups := dataset.groups.max() + 1) < MIN_CLASS_ROWS:
        raise InputError(
            f"{subject} cannot be split by --group, which needs {MIN_CLASS_ROWS} groups and has {n_groups}"
        )
    sizes = zip(classes, dataset.class_sizes, strict=True)
    if rare := [f"{name!r} ({size})" for name, size in sizes if size < MIN_CLASS_ROWS]:
        unit = "rows" if dataset.groups is None else "groups"
        raise InputError(
            f"{subject} has classes with fewer than {MIN_CLASS_ROWS} {unit}: {listing(rare)}. "
            "Merge or remove them"
        )
