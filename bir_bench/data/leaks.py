"""Warnings of what makes a benchmark meaningless: a column that gives the target away, and repeated rows.

They look at all rows, and so they only warn. Nothing in a study is chosen by them.
"""

import numpy as np
import pandas as pd

from bir_bench.data.roles import FEW_LEVELS, Column, Role
from bir_bench.messages import listing, notice
from bir_bench.predictions.request import shell_line

#: A column gives the target away if the class changes along it at most this share as often as by chance.
#: Iris's petals, as good as honest features get, are at about twice that.
FEW_CHANGES = 0.05
#: Fewer pairs of rows may agree by chance.
LEAST_PAIRS = 30
#: A column is tried on about so many rows of each class.
CLASS_ROWS = 2000
#: Repeats are many if they take this share of the distinct rows that chance would leave, in all or in one
#: class. Real tables have some: the paper's segment has a tenth.
MANY_IN_ALL, MANY_IN_A_CLASS = 0.2, 0.4
LEAST_REPEATS = 10


def warn_of_leaks(name: str, features: list[Column], labels: np.ndarray, groups: np.ndarray | None) -> None:
    """Rows of one group never meet across a split, so they may be as alike as they please."""
    rng = np.random.default_rng(0)
    is_copy = _copies(features, labels, groups, rng)
    if is_copy.any():
        advice = "pass --group COLUMN if a column marks them" if groups is None else "put them in one group"
        notice(
            f"Warning: {name}: {is_copy.sum():,} of the {len(labels):,} rows repeat an earlier one, so "
            f"models are tested on rows that they were trained on. Remove the repeats, or {advice}."
        )
    rows = _sample(labels, ~is_copy, groups, rng)
    if not (culprits := [column for column in features if _gives_away(column, rows, labels[rows])]):
        return
    names = listing((repr(column.name) for column in culprits), 5)
    subject = f"the column {names}" if len(culprits) == 1 else f"each of the columns {names}"
    options = " ".join(shell_line(["--ignore", column.name]) for column in culprits[:5])
    n_values = len(np.unique(culprits[0].values[rows]))
    if groups is None and FEW_LEVELS < n_values <= len(rows) / 2:
        options += f", or {shell_line(['--group', culprits[0].name])} if it marks related rows"
    notice(
        f"Warning: {name}: {subject} gives the target away, so a model has next to nothing to learn. "
        f"Unless that is meant, pass {options}."
    )


def _copies(
    features: list[Column], labels: np.ndarray, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Which rows repeat an earlier one of another group, if many do. Else none."""
    # A row number tells repeated rows apart, but not to a model.
    telling = [column for column in features if not is_row_number(column)]
    hashes = _row_hashes([labels, *(column.values for column in telling)])
    is_repeat = _repeats(hashes)
    if groups is not None:
        is_repeat &= ~_repeats(_row_hashes([hashes, groups]))
    return is_repeat & _are_many(is_repeat, telling, labels, rng)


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
    """Whether there are far more repeats than once each column is shuffled within the classes.

    A few categories have few combinations, and so repeat by chance.
    """
    sizes, repeats = np.bincount(labels), np.bincount(labels, is_repeat)

    def exceed(by_chance: np.ndarray) -> bool:
        excess, distinct = repeats - by_chance, sizes - by_chance
        in_all = excess.sum() >= max(MANY_IN_ALL * distinct.sum(), LEAST_REPEATS)
        return bool(in_all or (excess >= np.maximum(MANY_IN_A_CLASS * distinct, LEAST_REPEATS)).any())

    if not exceed(np.zeros(len(sizes))):
        return False
    shuffled = [column.values[_shuffled_by_class(labels, rng)] for column in features]
    in_order = np.sort(labels)
    return exceed(np.bincount(in_order, _repeats(_row_hashes([in_order, *shuffled]))))


def _shuffled_by_class(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """All rows, class by class, in a random order within each."""
    rows = rng.permutation(len(labels))
    return rows[np.argsort(labels[rows].astype(np.int16), kind="stable")]


def _sample(
    labels: np.ndarray, is_usable: np.ndarray, groups: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Some usable rows of each class, at most one from a group, in a random order."""
    chances = CLASS_ROWS / np.bincount(labels)
    rows = rng.permutation(np.flatnonzero(is_usable & (rng.random(len(labels)) < chances[labels])))
    return rows if groups is None else rows[~_repeats(groups[rows])]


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
