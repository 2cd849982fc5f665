"""A data set in memory, checked once where it enters."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bir_bench.files.table import check_cells
from bir_bench.messages import InputError, listing, notice

#: With fewer rows, a class could be missing from a fold's training rows.
MIN_CLASS_ROWS = 4
MAX_CLASSES = 1000
MAX_LEVELS = 100


@dataclass(frozen=True)
class Dataset:
    """Numeric columns (NaN is missing), nominal columns as level numbers (−1 is missing), and labels.

    Levels and classes are numbered in the order of their names as strings.
    """

    name: str
    source: str
    numeric: np.ndarray
    nominal: np.ndarray
    labels: np.ndarray
    classes: tuple[str, ...]

    @cached_property
    def fingerprint(self) -> str:
        """A hash of everything that a model sees."""
        parts = (self.numeric, self.nominal, self.labels)
        content = repr([part.shape for part in parts]).encode() + b"".join(part.tobytes() for part in parts)
        return hashlib.sha256(content).hexdigest()


def make_dataset(name: str, source: str, columns: list[pd.Series], target: pd.Series) -> Dataset:
    """Build a data set from named columns: floats are numeric, and others are names with "" for missing."""
    classes, labels, counts = np.unique(np.array(target, dtype=str), return_inverse=True, return_counts=True)
    _check_classes(f"{name}: the target {target.name!r}", classes.tolist(), counts)
    numeric, nominal = [], []
    for column in columns:
        if column.dtype.kind == "f":
            if np.isinf(column).any():
                raise InputError(f"{name}: the column {column.name!r} has an infinite value")
            numeric.append(np.where(column.isna(), np.nan, column + 0.0))
            continue
        codes, levels = pd.factorize(column.astype(object).where(column != "", None), sort=True)
        if len(levels) > min(MAX_LEVELS, len(column) - 1) and len(levels) > len(column) / 2:
            notice(f"{name}: leaving out the column {column.name!r}, whose text differs in most rows.")
        else:
            nominal.append(codes)
    if not any(len(np.unique(column)) > 1 for column in numeric + nominal):
        raise InputError(f"{name} has no column to learn from besides the target {target.name!r}")
    width = len(numeric) + sum(int(codes.max()) + 1 for codes in nominal)
    check_cells(f"{name}, with its text columns one-hot encoded,", len(labels) * width)
    return Dataset(
        name,
        source,
        np.array(numeric, dtype=np.float64).reshape(len(numeric), len(labels)).T.copy(),
        np.array(nominal, dtype=np.int64).reshape(len(nominal), len(labels)).T.copy(),
        labels.astype(np.int64),
        tuple(classes.tolist()),
    )


def _check_classes(subject: str, classes: list[str], counts: np.ndarray) -> None:
    if len(classes) < 2:
        raise InputError(f"{subject} needs at least two classes; it has {listing(classes) or 'none'}")
    if len(classes) > min(MAX_CLASSES, counts.sum() / 5):
        raise InputError(
            f"{subject} has {len(classes):,} distinct values in {counts.sum():,} rows. A benchmark needs at "
            f"least five rows a class on average, and at most {MAX_CLASSES:,} classes"
        )
    rare = [
        f"{name!r} ({count})" for name, count in zip(classes, counts, strict=True) if count < MIN_CLASS_ROWS
    ]
    if rare:
        raise InputError(
            f"{subject} has classes with fewer than {MIN_CLASS_ROWS} rows: {listing(rare)}. "
            "Merge or remove them"
        )
