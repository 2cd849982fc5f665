"""One pass over a table, and the sample of its rows that a guess is made from."""

import weakref
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals
from scipy.stats import kruskal, spearmanr

from bir_bench.files.cells import read_names
from bir_bench.files.nested import FlatTable, Nest, Place
from bir_bench.files.table import read_ahead, spread_rows
from bir_bench.messages import InputError, listing
from bir_bench.predictions.request import Request, as_option, split_names
from recalibrators.validation import PROBABILITY_WORDS, SCORE_WORDS, name_key, named_classes, words_in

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
        if columns == self._kept[: len(columns)]:
            return kept[:, : len(columns)]
        return kept[:, [place[column] for column in columns]]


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
        self.table = self.flat.table
        self.logits = self.request.logits
        self.known_classes = self.classes or self.labels
        self.columns = [Column(self, index) for index in range(len(self.table.columns))]

    @cached_property
    def cells(self) -> pd.DataFrame:
        """The rows, with every nest unpacked."""
        return self.flat.unpacked(self.rows, [nest.columns[0] for nest in self.flat.nests], strict=False)

    @cached_property
    def nests(self) -> list[Nest]:
        """One reading of each nest. A list goes by names beside it if they are classes, or it is sorted."""
        found: dict[Place, Nest] = {}
        for nest in self.flat.nests:
            if nest.names_at:
                by_place = matrix([self.columns[index] for index in found[nest.place].columns])
                is_sorted = (
                    not (np.diff(by_place) > 0).any() and len(set(map(str, nest.names(self.rows)))) > 1
                )
                if nest.names_at[0] in self.taken or not (
                    is_sorted or named_classes(nest.fields, self.known_classes)
                ):
                    continue
            found[nest.place] = nest
        return list(found.values())

    @cached_property
    def chosen_whole(self) -> list["Column"]:
        """The columns of the array, list or record that --scores names as a whole."""
        typed = [name_key(name) for name in self.request.scores]
        if typed == [name_key(self.table.first_array)] and not self.table.matches(typed[0]):
            return self.columns[: len(self.table.array)]
        within = [
            self.columns[i] for nest in self.nests if typed == [name_key(nest.name)] for i in nest.columns
        ]
        return [column for column in within if column.is_nameless or column.is_numeric]

    @cached_property
    def listed(self) -> list["Column"]:
        """The columns that --scores names one by one, in its order."""
        names = []
        for typed in () if self.chosen_whole else self.request.scores:
            names += [typed] if self.table.matches(typed) else split_names([typed])
        columns = [self.columns[self.table.find(name)] for name in names]
        if len(set(columns)) < len(columns):
            raise InputError("--scores names a column twice")
        return columns

    @cached_property
    def unused(self) -> list["Column"]:
        """The columns that have no other use, and are neither row numbers nor the holders of nests."""
        used = set(self.taken)
        for nest in self.flat.nests:
            used.update(place[0] for place in (nest.place, nest.names_at) if place)
            if nest.place[0] in self.taken or nest not in self.nests:
                used.update(nest.columns)
        return [c for c in self.columns if c.index not in used and not self.table.is_index(c.index)]

    def error(self, cause: str) -> InputError:
        """A refusal of the whole file."""
        return InputError(f"{self.table.name}: {cause}")


class Column:
    """What a sample shows of one column.

    It lasts only as long as its sample, since a cycle between the two would keep the table in memory.
    """

    def __init__(self, sample: Sample, index: int) -> None:
        self.sample: Sample = weakref.proxy(sample)
        self.index = index
        self.header = sample.table.columns[index].strip()
        self.nest = sample.flat.nest_of(index)
        #: Whether it has only its place, as in a bare array, a list or a file with no header.
        self.is_nameless = not self.nest.fields if self.nest else sample.table.nameless

    @cached_property
    def words(self) -> set[str]:
        return words_in(self.header)

    @property
    def is_called_score(self) -> bool:
        return bool(self.words & SCORE_WORDS)

    @property
    def is_called_probability(self) -> bool:
        return bool(self.words & PROBABILITY_WORDS)

    @cached_property
    def numbers(self) -> np.ndarray:
        """With NaN where a cell is no number."""
        return self.sample.flat.reader.read_some(self.sample.cells[self.index], self.index)

    @cached_property
    def names(self) -> np.ndarray:
        """The cells as names, in small letters."""
        with suppress(OverflowError, ValueError):  # a date that Python cannot hold
            names = read_names(self.sample.cells[self.index])
            return np.array([name.casefold() for name in names.categories], dtype=object)[names.codes]
        return np.full(len(self.sample.rows), "", dtype=object)

    @cached_property
    def is_numeric(self) -> bool:
        return bool(np.isnan(self.numbers).mean() <= 0.5)

    @cached_property
    def has_fractions(self) -> bool:
        """Ids, counts and flags have none."""
        return bool((np.abs(self.numbers) % 1 > 0).any())

    @cached_property
    def is_within_0_and_1(self) -> bool:
        return not ((self.numbers < 0) | (self.numbers > 1)).any()

    @cached_property
    def predicts_labels(self) -> bool:
        """Whether it clearly differs between the labels, by Kruskal and Wallis's test."""
        truth, values = self.sample.truth, np.nan_to_num(self.numbers)
        if truth is None or len(set(truth)) < 2 or values.min() == values.max():
            return False
        return bool(kruskal(*(values[truth == label] for label in set(truth))).pvalue < BY_CHANCE)

    @cached_property
    def sign_gives_label(self) -> bool:
        """Whether it is never negative in one of two classes, and never positive in the other."""
        truth = self.sample.truth
        if truth is None or len(self.sample.labels) != 2 or not self.has_fractions or self.is_within_0_and_1:
            return False
        above, below = set(truth[self.numbers > 0]), set(truth[self.numbers < 0])
        return len(above) == len(below) == 1 and above != below

    def is_residual_of(self, probability: "Column") -> bool:
        """Whether it is the label less that probability, in any scaling.

        It then follows the probability's order within a class, and parts the classes where that does not.
        """
        smaller, larger = sorted([self.numbers > 0, self.numbers < 0], key=np.sum)
        correlation = spearmanr(self.numbers[larger], probability.numbers[larger]).statistic
        few, many = probability.numbers[smaller], probability.numbers[larger]
        classes_overlap = few.min() < many.max() and many.min() < few.max()
        return bool(abs(correlation) > 0.99 and classes_overlap)


def indices(columns: Sequence[Column]) -> list[int]:
    """Their places in the table."""
    return [column.index for column in columns]


def headers(columns: Sequence[Column]) -> list[str]:
    """Their names, if they have any."""
    return [column.header for column in columns if not column.is_nameless]


def matrix(columns: Sequence[Column]) -> np.ndarray:
    """Their numbers, side by side."""
    return np.column_stack([column.numbers for column in columns])


def sum_to_one(columns: Sequence[Column]) -> bool:
    """Whether these are several columns that do, in most rows."""
    return len(columns) > 1 and bool((np.abs(matrix(columns).sum(axis=1) - 1) < 0.01).mean() >= 0.5)


def are_probabilities(columns: Sequence[Column]) -> bool:
    """Whether they could be: a lone column of two classes, or several that sum to 1."""
    return all(column.is_within_0_and_1 for column in columns) and (len(columns) == 1 or sum_to_one(columns))


def quoted(columns: Sequence[Column]) -> str:
    """Their names, for a message."""
    return listing(map(repr, _shortest_names(columns)))


def scores_option(columns: Sequence[Column]) -> str:
    """The option that names them."""
    return as_option("--scores", _shortest_names(columns))


def _shortest_names(columns: Sequence[Column]) -> list[str]:
    nest, table = columns[0].nest, columns[0].sample.table
    if nest and len(columns) == len(nest.columns) > 1:
        return [nest.name]
    return [table.first_array] if len(columns) == len(table.array) else [column.header for column in columns]
