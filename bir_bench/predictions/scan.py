"""One pass over a table, and the sample of its rows that a guess is made from."""

from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals
from scipy.stats import kruskal

from bir_bench.files.cells import read_names
from bir_bench.files.nested import FlatTable
from bir_bench.files.table import read_ahead, spread_rows
from bir_bench.messages import InputError, listing
from bir_bench.predictions.request import Request, as_option, split_names
from recalibrators.validation import name_key, words_in

#: The chance that a column of noise seems to say something about the labels.
BY_CHANCE = 0.001


class Scan:
    """Each row's line in the file, the `named` columns, the `likely` ones as numbers, and a `sample`.

    The guess needs the sample and all labels, so it comes after the scan. If it settles on other columns
    than the likely ones, or those hold a cell that is no number, `numbers` reads the table again.
    """

    def __init__(self, flat: FlatTable, named: Collection[int] = (), likely: Sequence[int] = ()) -> None:
        self.flat, self._kept = flat, list(likely)
        self._values = bytearray()  # unlike many small arrays, its memory goes back to the system
        self._lines: list[np.ndarray] = []
        self._names = {column: list[pd.Categorical]() for column in named}
        self.sample = spread_rows(map(self._take_in, read_ahead(flat.raw.blocks())), flat.raw.most_rows)
        self.lines = np.concatenate(self._lines)

    def _take_in(self, block: pd.DataFrame) -> pd.DataFrame:
        self._lines.append(block.index.to_numpy())
        for column, parts in self._names.items():
            parts.append(read_names(self.flat.unpacked(block, [column])[column]))
        try:
            self._values += self.flat.numbers(block, self._kept).tobytes() if self._kept else b""
        except InputError:
            self._kept, self._values = [], bytearray()
        return block

    @property
    def sample_rows(self) -> np.ndarray:
        """The sample's places among all rows."""
        return np.searchsorted(self.lines, self.sample.index)

    def names(self, column: int, use: str) -> pd.Categorical:
        """A column in which no name may be missing."""
        names = union_categoricals(self._names[column])
        if "" in names.categories:
            raise self.flat.table.fault(self.lines[np.argmax(names == "")], column, f"the {use} is missing")
        return names

    def numbers(self, columns: list[int]) -> np.ndarray:
        """Those columns, side by side. The result may be shared: never write to it."""
        place = {column: index for index, column in enumerate(self._kept)}
        if not all(column in place for column in columns):
            self.flat.raw.check_size(len(columns))
            return np.vstack([self.flat.numbers(block, columns) for block in self.flat.raw.blocks()])
        kept = np.frombuffer(self._values).reshape(len(self.lines), -1)
        return (
            kept[:, : len(columns)]
            if columns == self._kept[: len(columns)]
            else kept[:, [place[column] for column in columns]]
        )


@dataclass
class Sample:
    """Some `rows` of a table, and what else is known before its scores are.

    `taken` are the columns that have another use, such as the `label`. `classes` are those that the user
    stated, or that a calibrator has. `labels` are the file's distinct labels, commonest first, and `truth`
    is each of these rows' label in small letters.
    """

    flat: FlatTable
    rows: pd.DataFrame
    request: Request
    label: int | None
    taken: Collection[int | None]
    classes: list[str]
    labels: list[str] = field(default_factory=list)
    truth: np.ndarray | None = None

    def __post_init__(self) -> None:
        self.table, self.logits = self.flat.table, self.request.logits
        self._numbers: dict[int, np.ndarray] = {}

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The rows, with every nest unpacked."""
        return self.flat.unpacked(self.rows, [nest.columns[0] for nest in self.flat.nests], strict=False)

    @cached_property
    def whole_choice(self) -> list[int]:
        """The columns of the array, list or record that --scores names as a whole."""
        typed = [name_key(name) for name in self.request.scores]
        if typed == [name_key(self.table.first_array)] and not self.table.matches(typed[0]):
            return list(self.table.array)
        nest = next((nest for nest in self.flat.nests if typed == [name_key(nest.name)]), None)
        return (
            [column for column in nest.columns if not nest.fields or self.is_numeric(column)] if nest else []
        )

    @cached_property
    def listed(self) -> list[int]:
        """The columns that --scores names one by one, in its order."""
        typed = () if self.whole_choice else self.request.scores
        names = [
            name for text in typed for name in ([text] if self.table.matches(text) else split_names([text]))
        ]
        columns = [self.table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError("--scores names a column twice")
        return columns

    @cached_property
    def free(self) -> list[int]:
        """The columns that have no other use, and are neither row numbers nor the holders of nests."""
        places = [place for nest in self.flat.nests for place in (nest.place, nest.names_at) if place]
        unused = {*self.taken, *(place[0] for place in places)}
        unused.update(c for nest in self.flat.nests if nest.place[0] in self.taken for c in nest.columns)
        return [column for column in self.cells if column not in unused and not self.table.is_index(column)]

    def numbers(self, column: int) -> np.ndarray:
        """A column, with NaN where a cell is no number."""
        if column not in self._numbers:
            self._numbers[column] = self.flat.reader.read_some(self.cells[column], column)
        return self._numbers[column]

    def matrix(self, columns: Iterable[int]) -> np.ndarray:
        """Several columns, side by side."""
        return np.column_stack([*map(self.numbers, columns)])

    def folded(self, column: int) -> np.ndarray:
        """A column of names, in small letters."""
        with suppress(OverflowError, ValueError):  # a date that Python cannot hold
            names = read_names(self.cells[column])
            return np.array([name.casefold() for name in names.categories], dtype=object)[names.codes]
        return np.full(len(self.rows), "", dtype=object)

    def is_numeric(self, column: int) -> bool:
        """Whether most cells are numbers."""
        return bool(np.isnan(self.numbers(column)).mean() <= 0.5)

    def has_fractions(self, *columns: int) -> bool:
        """Whether there is more than whole numbers, which ids, counts and flags are."""
        return any((np.abs(self.numbers(column)) % 1 > 0).any() for column in columns)

    def is_share(self, column: int) -> bool:
        """Whether a column lies within 0 to 1."""
        return not ((self.numbers(column) < 0) | (self.numbers(column) > 1)).any()

    def sum_to_one(self, columns: Sequence[int]) -> bool:
        """Whether these are several columns that do, in most rows."""
        return len(columns) > 1 and bool((np.abs(self.matrix(columns).sum(axis=1) - 1) < 0.01).mean() >= 0.5)

    def are_probabilities(self, columns: Sequence[int]) -> bool:
        """Whether they could be: a lone column of two classes, or several that sum to 1."""
        return all(map(self.is_share, columns)) and (len(columns) == 1 or self.sum_to_one(columns))

    def informs(self, *columns: int) -> bool:
        """Whether one of the first few of these columns clearly differs between the labels."""
        if self.truth is None or len(labels := set(self.truth)) < 2:
            return False
        for values in map(np.nan_to_num, map(self.numbers, columns[:3])):
            if (
                np.ptp(values)
                and kruskal(*(values[self.truth == label] for label in labels)).pvalue < BY_CHANCE
            ):
                return True
        return False

    def header(self, column: int) -> str:
        """A column's name."""
        return self.table.columns[column].strip()

    def words(self, column: int) -> set[str]:
        """The words in its name."""
        return words_in(self.header(column))

    def _names(self, columns: Sequence[int]) -> list[str]:
        """The names that --scores takes for these columns."""
        nest = self.flat.nest_of(columns[0])
        if nest and len(columns) > 1 and set(columns) == set(nest.columns):
            return [nest.name]
        if set(columns) == set(self.table.array):
            return [self.table.first_array]
        return [*map(self.header, columns)]

    def quoted(self, columns: Sequence[int]) -> str:
        """These columns, for a message."""
        return listing(map(repr, self._names(columns)))

    def option(self, columns: Sequence[int]) -> str:
        """The option that names them."""
        return as_option("--scores", self._names(columns))
