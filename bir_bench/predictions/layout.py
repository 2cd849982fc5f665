"""Which columns of a file are the scores of which classes. What is unclear is asked, never guessed."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bir_bench.files.cells import Numbers, is_number, parse_number
from bir_bench.files.table import Table
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.headers import WORDS, Pattern, best_patterns, families, numbered_run, words_in

SAMPLE_ROWS = 200
#: Two labels whose second is the positive class by common use.
NEGATIVE_POSITIVE = [
    ("0", "1"), ("-1", "1"), ("1", "2"), ("false", "true"),
    ("no", "yes"), ("n", "y"), ("neg", "pos"), ("negative", "positive")
]  # fmt: skip
NEGATIVE_WORDS = {"neg", "negative", "no", "not", "false"}


class Layout(NamedTuple):
    """The score column of each class. A single column is the score of the second of two classes."""

    columns: list[int]
    classes: list[str]

    def announce(self, table: Table) -> None:
        """Say which columns are taken as which classes."""
        names = [table.columns[column].strip() for column in self.columns]
        if len(names) == 1:
            notice(f"Taking column {names[0]!r} as class {self.classes[1]!r}, against {self.classes[0]!r}.")
        else:
            pairs = (f"{name!r} as {label!r}" for name, label in zip(names, self.classes, strict=True))
            notice(f"Taking columns as classes: {listing(pairs, 30)}.")


@dataclass
class Finder:
    """Finds the layout of a table. `chosen` are the columns that --scores names."""

    table: Table
    numbers: Numbers
    label_column: int | None
    chosen: list[int]
    logits: bool

    @cached_property
    def sample(self) -> dict[int, np.ndarray]:
        """The first values of each column that could hold scores, with NaN where a cell is no number."""
        head, found = self.table.head.iloc[:SAMPLE_ROWS], {}
        for column in self.chosen or range(len(self.table.columns)):
            if self.chosen or not (column == self.label_column or self.table.is_index(column)):
                values = np.full(len(head), np.nan)
                for row, cell in enumerate(head[column].tolist()):
                    with suppress(ValueError):
                        values[row] = parse_number(cell, self.numbers.mark(column) or ".")
                if self.chosen or np.isnan(values).mean() <= 0.5:
                    found[column] = values
        if not found:
            raise InputError(
                f"{self.table.name} has no column of scores; it has {listing(self.table.columns)}"
            )
        return found

    @cached_property
    def headers(self) -> dict[int, str]:
        """The names of those columns."""
        return {column: self.table.columns[column] for column in self.sample}

    def for_classes(self, classes: list[str], by_position: bool = True) -> Layout:
        """The layout for a full, ordered list of classes: by header if that names them all."""
        named = self._named(classes)[1]
        if sorted(named.values()) == sorted(classes) and len(self.chosen) in (0, len(classes)):
            column_of = {name: column for column, name in named.items()}
            return Layout([column_of[name] for name in classes], classes)
        columns = self._unnamed(len(classes))
        if len(columns) > 1 and not all(map(is_number, classes)):
            by_position &= all(named.get(c, name) == name for c, name in zip(columns, classes, strict=False))
        if len(columns) == 1 and len(classes) == 2 and named.get(columns[0]) == classes[0]:
            raise InputError(
                f"the one score column names {classes[0]!r}, but must be the score of {classes[1]!r}"
            )
        if max(len(columns), 2) != len(classes) or not (
            by_position or self.chosen or len(named) == len(columns) == 1
        ):
            raise InputError(
                f"cannot match the columns {self._names(columns)} of {self.table.name} to the {len(classes)} "
                f"classes {listing(classes)}; name them in that order with --scores"
            )
        return Layout(columns, classes)

    def for_labels(self, labels: list[str]) -> Layout:
        """The layout where only the labels that occur are known, the most frequent first."""
        pattern, named = self._named(labels)
        if pattern and (len(named) > 1 or len(labels) == 1):
            named = self._with_absent_classes(pattern, named)
            # Headers p1, p2, p3 over the labels 0, 1, 2 only number the columns.
            shifted = any(
                set(labels) == set(_count_from(first, len(named))) != set(named.values()) for first in (0, 1)
            )
            if len(named) > 1 and not shifted and len(self.chosen) in (0, len(named)):
                if len(set(named.values())) < len(named):
                    raise InputError(
                        f"two of the columns {self._names(list(named))} name one class; pass --scores"
                    )
                if all(map(is_number, labels)):
                    self._refuse_rival(list(named))
                columns = sorted(named, key=lambda column: _natural_order(named[column]))
                return Layout(columns, [named[column] for column in columns])
        columns = self._unnamed(len(labels))
        if len(columns) == 1:
            # In `p_0` the 0 names a class; in `model_0` it may not.
            sure = pattern is not None and words_in("".join(pattern)) <= {*WORDS, "class", "is", "pred", "y"}
            return Layout(columns, self._two_classes(labels, named.get(columns[0]), sure, columns[0]))
        if not self.chosen and self.table.format != "npz":
            if (
                self.logits
                and len(columns) > len(labels)
                and len(families({c: self.headers[c] for c in columns})) > 1
            ):
                raise InputError(
                    f"which of the columns {self._names(columns)} are scores? Name them with --scores"
                )
            if len(columns) == 2:
                columns.sort(key=lambda column: not words_in(self.headers[column]) & NEGATIVE_WORDS)
        return Layout(columns, self._classes_by_position(labels, columns))

    def _refuse_rival(self, columns: list[int]) -> None:
        """Numbers in headers are weak evidence: features and one-hot labels are numbered too."""
        others = {
            c: header for c, header in self.headers.items() if c not in columns and not self._is_whole(c)
        }
        rivals = [
            f for f in families(others) if len(f) == len(columns) and (self.logits or self._sum_to_one(f))
        ]
        if rivals and not words_in(self.headers[columns[0]]) & {*WORDS}:
            raise InputError(
                f"{self.table.name}: the scores could be {self._names(columns)} or {self._names(rivals[0])}; "
                "name them with --scores"
            )

    def _sum_to_one(self, columns: list[int]) -> bool:
        return bool(np.nanmedian(np.abs(sum(self.sample[column] for column in columns) - 1)) < 0.01)

    def _named(self, classes: list[str]) -> tuple[Pattern | None, dict[int, str]]:
        """The one pattern that names most classes, and the columns that it names."""
        if self.table.format == "npz" and self.table.columns[0].startswith("scores["):
            return None, {}
        patterns = best_patterns(self.headers, classes)
        distinct = {frozenset(named) for named in patterns.values()}
        if len(distinct) > 1 and len(next(iter(distinct))) > 1:
            choices = " or ".join(self._names(sorted(columns)) for columns in list(distinct)[:2])
            raise InputError(f"{self.table.name}: the scores could be {choices}; name them with --scores")
        return next(iter(patterns.items()), (None, {}))

    def _with_absent_classes(self, pattern: Pattern, named: dict[int, str]) -> dict[int, str]:
        """Add the columns that fit the pattern, though their class is not among the labels."""
        found = {
            column: pattern.class_in(header) for column, header in self.headers.items() if column not in named
        }
        others = {column: name for column, name in found.items() if name}
        bare = pattern == ("", "")
        if self.chosen or (self.logits and not bare):
            return named | others
        if self.logits:
            if unclear := [column for column in others if not self._is_whole(column)]:
                raise InputError(
                    f"{self.table.name}: is {self._names(unclear)} a class too? Name the scores with --scores"
                )
            return named
        total = sum(self.sample[column] for column in named)
        for column, name in others.items():
            before, after = (np.nanmean(np.abs(sums - 1)) for sums in (total, total + self.sample[column]))
            if after < before or (not bare and after < before + 1e-3):
                named, total = named | {column: name}, total + self.sample[column]
        return named

    def _is_whole(self, column: int) -> bool:
        return not (np.abs(self.sample[column]) % 1 > 0).any()

    def _unnamed(self, n_labels: int) -> list[int]:
        """The score columns where headers name no classes. Ids and counts are whole numbers."""
        if self.chosen:
            return self.chosen
        if self.table.format == "npz":
            return [column for column in self.sample if re.match(r"scores\[|score_", self.headers[column])]
        fractional = [column for column in self.sample if not self._is_whole(column)]
        run = numbered_run(self.headers)
        if (
            run
            and (not self.logits or set(fractional) <= set(run))
            and (not fractional or set(run) & set(fractional))
        ):
            return run
        shares = [column for column, values in self.sample.items() if not ((values < 0) | (values > 1)).any()]
        if not self.logits and len(shares) > 1 and self._sum_to_one(shares):
            return shares
        worded = [column for column in fractional if words_in(self.headers[column]) & {*WORDS}]
        if len(worded) >= n_labels or (len(worded), n_labels) == (1, 2):
            return worded
        return fractional or list(self.sample)

    def _two_classes(self, labels: list[str], named: str | None, sure: bool, column: int) -> list[str]:
        usual = labels[:2]  # any further label is refused later, with its line
        if len(labels) > 2 and not any(
            {label.casefold() for label in usual} == set(pair) for pair in NEGATIVE_POSITIVE
        ):
            raise InputError(
                f"{self.table.name} has one score column, {self._names([column])}, but the labels "
                f"{listing(labels)}; name a column for each class with --scores"
            )
        spelt = {label.casefold(): label for label in usual}
        pairs = [
            [spelt.get(name, name) for name in pair]
            for pair in NEGATIVE_POSITIVE
            if spelt.keys() <= set(pair)
        ]
        if named in usual and len(usual) == 2 and sure:
            return sorted(usual, key=lambda label: label == named)
        if len(pairs) == 1 and named != pairs[0][0] and not words_in(self.headers[column]) & NEGATIVE_WORDS:
            return pairs[0]
        raise InputError(
            f"which class does the column {self._names([column])} score? Pass --classes OTHER,SCORED; "
            f"the labels are {listing(labels)}"
        )

    def _classes_by_position(self, labels: list[str], columns: list[int]) -> list[str]:
        d = len(columns)
        fitting = [names for names in (_count_from(0, d), _count_from(1, d)) if set(labels) <= set(names)]
        if len(fitting) == 1:
            return fitting[0]
        if fitting:
            raise InputError(
                f"the labels {listing(sorted(labels))} fit both 0..{d - 1} and 1..{d}, and nothing names the "
                "columns; pass --classes in the columns' order"
            )
        truths = {label.casefold() for label in labels} == {"false", "true"}
        if len(labels) == d and (truths or all(map(is_number, labels)) or self.table.format == "npz"):
            return sorted(labels, key=lambda label: (_natural_order(label)[:2], label))
        raise InputError(
            f"cannot tell which of the columns {self._names(columns)} scores which of the labels "
            f"{listing(labels)}; pass --classes in the columns' order, and --scores if some are not scores"
        )

    def _names(self, columns: Sequence[int]) -> str:
        return listing(repr(self.table.columns[column].strip()) for column in columns)


def _count_from(first: int, count: int) -> list[str]:
    return [str(number) for number in range(first, first + count)]


def _natural_order(name: str) -> tuple[bool, float, str]:
    """Numbers by value, then names; so the order of a file's columns changes nothing."""
    numeric = re.fullmatch(r"-?\d+(\.\d+)?", name, re.ASCII)
    return not numeric, float(name) if numeric else 0.0, name.casefold()
