"""Which of a file's columns are scores: a short list of rules, tried in order on its first rows."""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bir_bench.files.cells import Numbers, parse_number
from bir_bench.files.table import Table
from bir_bench.messages import InputError, listing
from recalibrators.checks.headers import (
    SCORE_WORDS,
    Pattern,
    best_patterns,
    is_numeral,
    name_key,
    numbered_run,
    words_in,
)

SAMPLE_ROWS = 200


@dataclass
class Candidates:
    """The columns that could be scores. `chosen` are those that --scores names; `others` have another use."""

    table: Table
    numbers: Numbers
    others: Collection[int | None]
    chosen: list[int]
    logits: bool

    @cached_property
    def sample(self) -> dict[int, np.ndarray]:
        """The first values of each, with NaN where a cell is no number."""
        every = range(len(self.table.columns))
        free = [column for column in every if column not in self.others and not self.table.is_index(column)]
        found = {column: self._first_values(column) for column in self.chosen or free}
        numeric = {column: values for column, values in found.items() if np.isnan(values).mean() <= 0.5}
        if not (self.chosen or numeric):
            raise InputError(
                f"{self.table.name} has no column of scores; it has {listing(self.table.columns)}"
            )
        return found if self.chosen else numeric

    def _first_values(self, column: int) -> np.ndarray:
        cells = self.table.head[column].iloc[:SAMPLE_ROWS]
        with suppress(InputError, OverflowError):
            return self.numbers.read(cells, column)
        values = np.full(len(cells), np.nan)
        with suppress(OverflowError):  # a date beyond the year 9999, which is no score
            for row, cell in enumerate(cells.tolist()):
                with suppress(ValueError):
                    values[row] = parse_number(cell, self.numbers.mark(column) or ".")
        return values

    @cached_property
    def headers(self) -> dict[int, str]:
        """Their names."""
        return {column: self.table.columns[column] for column in self.sample}

    @property
    def nameless(self) -> bool:
        """Whether the scores have only their order, as in a bare array, a list or a file with no header."""
        return self.table.nameless

    def names(self, columns: Iterable[int]) -> str:
        """Some headers, for a message."""
        return listing(repr(self.table.columns[column].strip()) for column in columns)

    def is_whole(self, column: int) -> bool:
        """Whether a column holds whole numbers only, as ids and counts do."""
        return not (np.abs(self.sample[column]) % 1 > 0).any()

    def sum_to_one(self, columns: Sequence[int]) -> bool:
        """Whether these columns do, in most rows."""
        return bool(np.nanmedian(np.abs(sum(self.sample[column] for column in columns) - 1)) < 0.01)

    @cached_property
    def fractional(self) -> list[int]:
        """The columns that are not whole numbers."""
        return [column for column in self.sample if not self.is_whole(column)]

    def families(self, columns: Iterable[int]) -> list[list[int]]:
        """Columns grouped by the first word of their names."""
        groups: dict[str, list[int]] = defaultdict(list)
        for column in columns:
            groups[re.split(r"[\W\d]", name_key(self.headers[column]))[0]].append(column)
        return list(groups.values())

    def named(self, classes: Sequence[str]) -> tuple[Pattern | None, dict[int, str]]:
        """The one pattern that names most classes, and the columns that it names."""
        patterns = {} if self.nameless else best_patterns(self.headers, classes)
        distinct = [*dict.fromkeys(tuple(named) for named in patterns.values())]
        if len(distinct) > 1 and len(distinct[0]) > 1:
            raise self.rivalry(*distinct[:2])
        return next(iter(patterns.items()), (None, {}))

    def rivalry(self, first: Iterable[int], second: Iterable[int]) -> InputError:
        """The question to ask about two sets of columns."""
        choices = f"{self.names(first)} or {self.names(second)}"
        return InputError(f"{self.table.name}: the scores could be {choices}; name them with --scores")


def score_columns(found: Candidates, labels: Sequence[str], by_header: bool = True) -> list[int]:
    """The score columns, by the first rule that finds any."""
    rules = (rule for rule in RULES if by_header or rule is not _named_after_the_labels)
    return next(columns for rule in rules if (columns := rule(found, labels)))


def _chosen_by_the_user(found: Candidates, labels: Sequence[str]) -> list[int]:
    """--scores a,b,c"""
    return found.chosen


def _the_array_of_scores(found: Candidates, labels: Sequence[str]) -> list[int]:
    """An npy or npz file, or a column of lists."""
    return [column for column in found.headers if column in found.table.array]


def _named_after_the_labels(found: Candidates, labels: Sequence[str]) -> list[int]:
    """`id, p_cat, p_dog, p_eel`, where eel may be a class that no row has."""
    pattern, named = found.named(labels)
    names_one_of_several = len(named) == 1 and len(labels) > 1
    if not pattern or names_one_of_several:
        return []
    alike = [c for c, header in found.headers.items() if c not in named and pattern.class_in(header)]
    absent_classes = _absent_among_logits if found.logits else _absent_among_probabilities
    columns = sorted([*named, *absent_classes(found, list(named), alike, bare=pattern == ("", ""))])
    if len(columns) < 2:
        return []
    # Numbers in headers are weak evidence: features and one-hot labels are numbered too.
    if all(map(is_numeral, labels)) and not words_in(found.headers[columns[0]]) & SCORE_WORDS:
        for family in found.families(column for column in found.fractional if column not in columns):
            if len(family) == len(columns) and (found.logits or found.sum_to_one(family)):
                raise found.rivalry(columns, family)
    return columns


def _absent_among_logits(found: Candidates, named: list[int], alike: list[int], bare: bool) -> list[int]:
    """Beside `z_cat`, any `z_…` is a class. Beside a bare `cat`, any name might be."""
    if not bare:
        return alike
    if unclear := [column for column in alike if not found.is_whole(column)]:
        raise InputError(
            f"{found.table.name}: is {found.names(unclear)} a class too? Name the scores with --scores"
        )
    return []


def _absent_among_probabilities(
    found: Candidates, named: list[int], alike: list[int], bare: bool
) -> list[int]:
    """A column is a class if it brings the sums nearer to 1, or fits a prefix and does them no harm."""
    total = sum(found.sample[column] for column in named)
    absent: list[int] = []
    for column in alike:
        before, after = (np.nanmean(np.abs(sums - 1)) for sums in (total, total + found.sample[column]))
        if after < before + (0 if bare else 1e-3):
            total, absent = total + found.sample[column], [*absent, column]
    return absent


def _numbered(found: Candidates, labels: Sequence[str]) -> list[int]:
    """`s1, s2, s3`, unless the fractions are elsewhere. Among logits, every fraction must be in the run."""
    run, fractional = [] if found.nameless else numbered_run(found.headers), set(found.fractional)
    plausible = fractional <= set(run) or (not found.logits and fractional & set(run))
    return run if plausible else []


def _shares_of_one(found: Candidates, labels: Sequence[str]) -> list[int]:
    """`age, a, b, c`: the columns within [0, 1] sum to 1."""
    shares = [column for column, values in found.sample.items() if not ((values < 0) | (values > 1)).any()]
    lone_score = len(set(shares) & set(found.fractional)) == 1  # beside flags, which may be mostly 0
    return shares if not (found.logits or lone_score) and len(shares) > 1 and found.sum_to_one(shares) else []


def _called_scores(found: Candidates, labels: Sequence[str]) -> list[int]:
    """`amount, prob`: there is a header with a word for a score for each class, or one for two classes."""
    worded = [column for column in found.fractional if words_in(found.headers[column]) & SCORE_WORDS]
    return worded if len(worded) >= len(labels) or (len(worded), len(labels)) == (1, 2) else []


def _all_fractions(found: Candidates, labels: Sequence[str]) -> list[int]:
    """`id, a, b, c`: whatever is not a whole number, or else every number."""
    return found.fractional or list(found.sample)


RULES = (
    _chosen_by_the_user,
    _the_array_of_scores,
    _named_after_the_labels,
    _numbered,
    _shares_of_one,
    _called_scores,
    _all_fractions,
)
