"""A table in a file, seen the same way whatever the format."""

import os
import re
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.encoding import Dialect
from bir_bench.messages import InputError, listing
from recalibrators.validation import name_key

MAX_COLUMNS = 60_000
#: Rows × columns that a command holds in memory at once; `apply` streams, and has no such limit.
MAX_CELLS = 300_000_000
BLOCK_CELLS = 200_000
N_THREADS = min(os.cpu_count() or 1, 4)
#: A sample is so many runs of so many rows.
N_RUNS, RUN_ROWS = 20, 100


@dataclass
class Table:
    """Column names, and blocks of untouched cells.

    A block's columns are numbered from 0, and its index holds each row's line or row number in the file.
    """

    name: str
    path: Path
    format: str
    columns: list[str]
    blocks: Callable[[], Iterator[pd.DataFrame]]
    most_rows: int
    dialect: Dialect = field(default_factory=Dialect)
    delimiter: str = ","
    has_byte_order_mark: bool = False
    #: Whether delimited text was written with no quoting.
    quotes_are_text: bool = False
    #: The cells of the header's line, where they are not the column names. Empty if there is no such line.
    header: list[str] | None = None
    #: The columns that an npy or npz file's first array gives, and whether they have only their order.
    array: range = range(0)
    nameless: bool = False
    #: The Arrow schema of a Parquet file.
    schema: Any = None
    #: The content of an npy or npz file, the array that gives the first columns, and those that give none.
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    first_array: str = ""
    left_out: list[str] = field(default_factory=list)
    #: The columns that are added on the way out, each with the column that it follows and its name's ending.
    copies: Mapping[int, tuple[int, str]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        check_width(self.name, len(self.columns))

    @cached_property
    def head(self) -> pd.DataFrame:
        """The first block."""
        return next(self.blocks(), pd.DataFrame(columns=range(len(self.columns))))

    def require_rows(self) -> None:
        """Refuse a table that is only a header."""
        if self.head.empty:
            raise InputError(f"{self.name} has a header but no rows")

    @cached_property
    def _by_key(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for index, column in enumerate(self.columns):
            found.setdefault(name_key(column), []).append(index)
        return found

    def matches(self, name: str) -> list[int]:
        """The columns of that name: spelt exactly so, or else but for case, spaces and underscores."""
        loose = self._by_key.get(name_key(name), [])
        return [index for index in loose if self.columns[index].strip() == name.strip()] or loose

    def find(self, name: str) -> int:
        """The one column of that name."""
        found = self.matches(name)
        if not found:
            raise InputError(f"{self.name} has no column {name!r}; its columns are {listing(self.columns)}")
        if len(found) > 1:
            raise InputError(f"{self.name} has {len(found)} columns called {name!r}; rename all but one")
        return found[0]

    def is_index(self, column: int) -> bool:
        """Whether this is the nameless row number that pandas and R write."""
        return re.fullmatch(r"|Unnamed: \d+|__index_level_\d+__", self.columns[column].strip()) is not None

    def fault(self, line: int, column: int | None, cause: str) -> InputError:
        """An error that names its place."""
        place = f"{'line' if self.format in ('text', 'arff', 'jsonl') else 'row'} {line}"
        if column is not None:
            place += f", column {self.columns[column].strip() or column + 1!r}"
        return InputError(f"{self.name}, {place}: {cause}")

    def check_size(self, n_columns: int = 0) -> None:
        """Refuse, before reading it, a table that is too large to hold in memory with so many columns."""
        check_cells(self.name, self.most_rows * max(n_columns, len(self.columns)))


def check_width(name: str, n_columns: int) -> None:
    """Refuse more than `MAX_COLUMNS`."""
    if n_columns > MAX_COLUMNS:
        raise InputError(f"{name} has {n_columns:,} columns; the limit is {MAX_COLUMNS:,}")


def check_cells(name: str, n_cells: int) -> None:
    """Refuse more than `MAX_CELLS`."""
    if n_cells > MAX_CELLS:
        raise InputError(
            f"{name} has about {n_cells:,} cells; the limit is {MAX_CELLS:,}. Use a sample of it"
        )


def positions(width: int, prefix: str = "") -> list[str]:
    """The names of columns that have no header."""
    return [f"{prefix}{place + 1}" for place in range(width)]


def block_rows(width: int) -> int:
    """How many rows make a block."""
    return max(1, BLOCK_CELLS // max(1, width))


def read_ahead(blocks: Iterator[Any]) -> Iterator[Any]:
    """The same blocks, each made on another thread while the one before is in use."""
    with ThreadPoolExecutor(1) as pool:
        coming = pool.submit(next, blocks, None)
        while (block := coming.result()) is not None:
            coming = pool.submit(next, blocks, None)
            yield block


def in_parallel(function: Callable[[Any], Any], items: Iterator[Any]) -> Iterator[Any]:
    """As `map`, a few items at a time. The first comes alone, as a table's head is often all that is read."""
    yield from map(function, islice(items, 1))
    with ThreadPoolExecutor(N_THREADS) as pool:
        coming = deque(pool.submit(function, item) for item in islice(items, N_THREADS))
        while coming:
            coming.extend(pool.submit(function, item) for item in islice(items, 1))
            yield coming.popleft().result()


def stacked(blocks: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The rows of all blocks. pandas 2 reads a cell of each, and fails on a date that Python cannot hold."""
    frames = list(blocks)
    try:
        return pd.concat(frames)
    except OverflowError:
        return pd.concat({name: pd.concat([frame[name] for frame in frames]) for name in frames[0]}, axis=1)


def spread_rows(blocks: Iterator[pd.DataFrame], most_rows: int) -> pd.DataFrame:
    """A sample from the start of a table to its end, which may be sorted. A short table is taken whole."""
    stride, runs, n_rows = max(most_rows // N_RUNS, RUN_ROWS), [], 0
    for block in blocks:
        starts = range(-(n_rows % stride), len(block), stride)
        runs += [block.iloc[max(start, 0) : start + RUN_ROWS] for start in starts if start > -RUN_ROWS]
        n_rows += len(block)
    runs = runs[:: max(1, len(runs) // (2 * N_RUNS))]  # a workbook does not tell its length beforehand
    after_last_run = np.searchsorted(block.index, runs[-1].index[-1], side="right")
    return stacked([*runs, block.iloc[max(after_last_run, len(block) - RUN_ROWS) :]])


def frame_blocks(frame: pd.DataFrame) -> Callable[[], Iterator[pd.DataFrame]]:
    """The blocks of a table that is already in memory, with rows counted from 1."""
    frame = frame.set_axis(range(frame.shape[1]), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    size = block_rows(frame.shape[1])
    return lambda: (frame.iloc[start : start + size] for start in range(0, len(frame), size))
