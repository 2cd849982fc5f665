"""Warnings of what makes a benchmark meaningless: a column that gives the target away, and repeated rows.

They look at all rows, and so they only warn. Nothing in a study is chosen by them.
"""

import numpy as np
import pandas as pd

from bir_bench.data.roles import Column, Role
from bir_bench.messages import listing, notice
from bir_bench.predictions.request import shell_line

#: A column gives the target away if the class changes along it at most this share as often as by chance.
#: Iris's petals, as good as honest features get, are at about twice that.
FEW_CHANGES = 0.05
#: Fewer pairs of rows may agree by chance.
LEAST_PAIRS = 30
#: A column is tried on so many rows of each class.
CLASS_ROWS = 2000
#: The share of a class's rows that may be repeats, beyond those by chance. The paper's segment has up to 12%.
MANY_REPEATS = 0.25
LEAST_REPEATS = 10


def warn_of_leaks(name: str, features: list[Column], labels: np.ndarray, groups: np.ndarray | None) -> None:
    """Rows of one group never meet across a split, so they may be as alike as they please."""
    rng = np.random.default_rng(0)
    # A row number tells repeated rows apart, but not to a model.
    telling = [column for column in features if not is_row_number(column)]
    hashes = _row_hashes([labels, *(column.values for column in telling)])
    is_repeat = _repeats(hashes)
    counted = is_repeat if groups is None else is_repeat & ~_repeats(_row_hashes([hashes, groups]))
    if telling and _are_many(counted, telling, labels, rng):
        advice = "pass --group COLUMN if a column marks them" if groups is None else "put them in one group"
        notice(
            f"Warning: {name}: {counted.sum():,} of the {len(labels):,} rows repeat an earlier one, so "
            f"models are tested on rows that they were trained on. Remove the repeats, or {advice}."
        )
    is_independent = ~is_repeat if is_repeat.mean() < 0.9 else np.ones(len(labels), dtype=bool)
    rows = _sample(labels, is_independent, groups, rng)
    if culprits := [column for column in features if _gives_away(column, rows, labels[rows])]:
        names = listing((repr(column.name) for column in culprits), 5)
        subject = f"the column {names} gives" if len(culprits) == 1 else f"each of the columns {names} gives"
        options = " ".join(shell_line(["--ignore", column.name]) for column in culprits[:5])
        first = culprits[0]
        may_be_group = groups is None and len(np.unique(first.values[rows])) > max(20, 2 * labels.max())
        if may_be_group and len(np.unique(first.values[rows])) <= len(rows) / 2:
            options += f", or {shell_line(['--group', first.name])} if it marks related rows"
        notice(
            f"Warning: {name}: {subject} the target away, so a model has next to nothing to learn. "
            f"Unless that is meant, pass {options}."
        )


def is_row_number(column: Column) -> bool:
    """Whether a column holds whole numbers, of which no two are equal."""
    first = column.values[:1000]
    seems_so = column.role == Role.NUMBER and (first == first.round()).all() and pd.Index(first).is_unique
    return bool(seems_so and pd.Index(column.values).is_unique)


def _row_hashes(columns: list[np.ndarray]) -> np.ndarray:
    """Equal rows get equal numbers, and others almost never."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for values in columns:
        hashes ^= values.view(np.uint64) if values.itemsize == 8 else values.astype(np.uint64)
        hashes *= np.uint64(0x9E3779B97F4A7C15)  # Fibonacci hashing
        hashes ^= hashes >> np.uint64(32)
    return hashes


def _repeats(values: np.ndarray) -> np.ndarray:
    """Which rows have the value of an earlier one."""
    return pd.Index(values).duplicated()


def _are_many(
    is_repeat: np.ndarray, features: list[Column], labels: np.ndarray, rng: np.random.Generator
) -> bool:
    """Whether some class has far more repeats than it has once each column is shuffled within the classes.

    A few categories have few combinations, and so repeat by chance.
    """
    allowed = np.maximum(MANY_REPEATS * np.bincount(labels), LEAST_REPEATS)
    repeats = np.bincount(labels, is_repeat)
    if (repeats <= allowed).all():
        return False
    shuffled = [column.values[_shuffled_by_class(labels, rng)] for column in features]
    in_order = np.sort(labels)
    by_chance = np.bincount(in_order, _repeats(_row_hashes([in_order, *shuffled])))
    return bool((repeats - by_chance > allowed).any())


def _shuffled_by_class(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All rows, class by class, in a random order within each."""
    rows = rng.permutation(len(labels))
    return rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]


def _sample(
    labels: np.ndarray, is_usable: np.ndarray, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Some usable rows of each class, at most one from a group, in a random order."""
    rows = rng.permutation(np.flatnonzero(is_usable))
    if groups is not None:
        rows = rows[~_repeats(groups[rows])]
    place_in_class = pd.Series(rows).groupby(labels[rows]).cumcount().to_numpy()
    return rng.permutation(rows[place_in_class < CLASS_ROWS])


def _gives_away(column: Column, rows: np.ndarray, labels: np.ndarray) -> bool:
    """Whether neighbours in the column nearly always share their class, as in the runs test.

    Rows of equal value are neighbours. In a column of numbers, so are those that follow each other by size.
    """
    order = np.argsort(column.values[rows], kind="stable")
    values = np.nan_to_num(column.values[rows][order], nan=np.inf)
    changes = np.diff(labels[order]) != 0
    shares = np.bincount(labels) / len(labels)
    chance = 1 - shares @ shares

    def are_few(n_changes: int, n_pairs: int) -> bool:
        has_enough_pairs = n_pairs >= max(LEAST_PAIRS, len(rows) / 2)
        return bool(has_enough_pairs and n_changes <= FEW_CHANGES * chance * n_pairs)

    n_unavoidable = np.count_nonzero(shares) - 1
    if column.role == Role.NUMBER and are_few(changes.sum() - n_unavoidable, len(changes)):
        return True
    is_tie = values[1:] == values[:-1]
    return are_few(changes[is_tie].sum(), is_tie.sum())
