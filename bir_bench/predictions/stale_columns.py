"""Finding the columns that held the top class, which go stale when `apply` changes the scores."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bir_bench.files.cells import as_name, read_names
from bir_bench.files.nested import FIRST_ROWS, FlatTable
from bir_bench.files.table import Table
from bir_bench.messages import notice


@dataclass
class Suspect:
    """A column that has held the top class so far, if its cells are read by `classes`: name → position."""

    column: int
    classes: dict[str, int]
    n_stale: int = 0


class StaleColumns:
    """Watches the blocks go by. A column counts, whatever its name, if every filled cell is a top class.

    `columns` hold the scores of `classes`. The column of true labels, called `label`, is no prediction.
    """

    def __init__(self, flat: FlatTable, columns: list[int], classes: list[str], label: str) -> None:
        self.table = table = flat.table
        self.n_rows = self.n_changed = 0
        self.nest = flat.nest_of(columns[0])
        codings, skipped = _codings(table, columns, classes), {*columns, *table.matches(label)}
        self.suspects = [
            Suspect(column, coding)
            for column, cells in flat.raw.head.iloc[:FIRST_ROWS].items()
            if column not in skipped
            for coding in codings
            if _holds_only(cells, coding)
        ]

    def see(self, block: pd.DataFrame, before: np.ndarray, after: np.ndarray) -> None:
        """Take in a block, with its scores for every class before and after calibration."""
        self.n_rows += len(block)
        if self.nest and self.nest.shuffled:
            self.n_changed += int((before.argmax(axis=1) != after.argmax(axis=1)).sum())
        for suspect in list(self.suspects):
            names = read_names(block[suspect.column])
            rows = np.flatnonzero(names != "")
            positions = np.array([_position(name, suspect.classes) for name in names.categories])
            named = positions[names.codes[rows]]
            if (named >= 0).all() and _is_top(before[rows], named).all():
                suspect.n_stale += int((~_is_top(after[rows], named)).sum())
            else:
                self.suspects.remove(suspect)

    def announce(self) -> None:
        """A notice for each column that the new scores contradict."""
        if self.nest and self.n_changed:
            notice(
                f"Warning: {self.nest.name!r} keeps its order in each row, and was not sorted again. "
                f"In {self.n_changed:,} of {self.n_rows:,} rows the top class is now another."
            )
        for column, n_stale in {suspect.column: suspect.n_stale for suspect in self.suspects}.items():
            if n_stale:
                notice(
                    f"Warning: the column {self.table.columns[column].strip()!r} held the top class, and was "
                    f"left as it is. In {n_stale:,} of {self.n_rows:,} rows the top class is now another."
                )


def _codings(table: Table, columns: list[int], classes: list[str]) -> list[dict[str, int]]:
    """The ways in which a file may name a class: by its name, its header, its number, or as a truth value."""
    spellings: list[Iterable[object]] = [classes]
    orders = [np.arange(len(classes))]
    if len(columns) == len(classes):
        spellings.append(table.columns[column] for column in columns)
        orders.append(np.argsort(np.argsort(columns)))  # as the file's columns stand
    spellings += [order + first for order in orders for first in (0, 1)]
    if len(classes) == 2:
        spellings.append([False, True])
    codings: list[dict[str, int]] = []
    for spelling in spellings:
        exact = {as_name(name): position for position, name in enumerate(spelling)}
        if (coding := {name.casefold(): position for name, position in exact.items()} | exact) not in codings:
            codings.append(coding)
    return codings


def _position(name: str, classes: dict[str, int]) -> int:
    return classes.get(name, classes.get(name.casefold(), -1))


def _holds_only(cells: pd.Series, classes: dict[str, int]) -> bool:
    """Whether some cells are filled, and all those name a class."""
    with suppress(OverflowError, ValueError):  # a date that Python cannot hold is no class
        known = (_position(name, classes) >= 0 for name in map(as_name, cells) if name)
        return next(known, False) and all(known)
    return False


def _is_top(scores: np.ndarray, named: np.ndarray) -> np.ndarray:
    return scores[np.arange(len(named)), named] == scores.max(axis=1)
