"""Reading a file of scores and true labels into arrays."""

import csv
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from bir_bench.data.predictions.candidates import Candidates
from bir_bench.data.predictions.labels import find_labels
from bir_bench.data.predictions.layout import (
    Layout,
    layout_for_classes,
    layout_for_labels,
    refuse_top_class_scores,
)
from bir_bench.files.cells import Numbers, as_name, commonest_spellings, read_names
from bir_bench.files.reading import open_table
from bir_bench.files.table import Dialect, Table
from bir_bench.messages import InputError, listing, notice, one_line
from recalibrators.checks.errors import DataWarning, RowError
from recalibrators.checks.scores import clean_scores, score_table
from recalibrators.checks.weights import check_weights

#: The library's advice, in the command line's words.
OPTIONS = {
    "input_kind='logits'": "--logits",
    "classes=[...] in column order": "--scores and --classes",
    "groups=": "--group COLUMN",
    "sample_weight": "weight",
}


@dataclass(frozen=True)
class Request:
    """What the command line says about a file. `scores` and `classes` are as typed, commas and all."""

    file: str
    label: str | None = None
    scores: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    logits: bool = False
    dialect: Dialect = field(default_factory=Dialect)
    weight: str | None = None
    group: str | None = None
    labels: str | None = None
    by: str | None = None

    @property
    def kind(self) -> str:
        """The `input_kind` of the scores."""
        return "logits" if self.logits else "probabilities"

    def as_words(self) -> list[str]:
        """The arguments that would make this request. No name may look like an option."""
        looks_like_option = self.file.startswith("-") and self.file != "-"
        words = [
            os.path.join(os.curdir, self.file) if looks_like_option else self.file,
            *["--logits"] * self.logits,
        ]
        single = {"label": self.label, "weight": self.weight, "group": self.group, **vars(self.dialect)}
        options = [
            *single.items(),
            ("labels", self.labels),
            *(("scores", s) for s in self.scores),
            *(("classes", c) for c in self.classes),
        ]
        return words + [word for name, value in options if value for word in (f"--{name}", value)]

    def chosen_columns(self, table: Table) -> list[int]:
        """The columns that --scores names. There are none if it names the whole array of scores."""
        names = [
            name
            for typed in self.scores
            for name in ([typed] if table.matches(typed) else split_names([typed]))
        ]
        if table.arrays and names == [table.first_array] and not table.matches(names[0]):
            return []
        columns = [table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError("--scores names a column twice")
        return columns


@dataclass(frozen=True)
class Predictions:
    """Valid scores with a column for each class, and labels that index them.

    `columns` and `places` are the headers of the scores and their positions in the file. If the file
    brings a split, its first `given_split` rows are for calibration.
    """

    scores: np.ndarray
    labels: np.ndarray
    classes: list[str]
    columns: list[str]
    places: list[int]
    kind: str
    weights: np.ndarray | None = None
    groups: np.ndarray | None = None
    subgroups: pd.Categorical | None = None
    given_split: int | None = None

    def as_arguments(self) -> dict[str, Any]:
        """For the library's `evaluate` and `compare`."""
        names = np.array(self.classes)
        rows = {
            "y": names[self.labels],
            "p": self.scores,
            "sample_weight": self.weights,
            "groups": self.groups,
        }
        return rows | {"classes": names, "input_kind": self.kind}


@contextmanager
def speaking_for_the_library() -> Iterator[None]:
    """Turn the library's warnings about the data into notices, and its refusals into input errors."""

    def show(message: Any, *_: Any) -> None:
        notice(f"Warning: {_in_our_words(str(message))}.")

    with warnings.catch_warnings(action="ignore"):
        warnings.simplefilter("always", DataWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        try:
            yield
        except ValueError as error:
            raise InputError(_in_our_words(one_line(error))) from None


def _in_our_words(text: str) -> str:
    return re.sub("|".join(map(re.escape, OPTIONS)), lambda match: OPTIONS[match[0]], text)


def split_names(typed: Sequence[str]) -> list[str]:
    """Names from options that repeat and hold comma-separated lists. Quotes protect a comma."""
    return [name for line in csv.reader(" ".join(text.split()) for text in typed) for name in line]


def load_predictions(request: Request) -> Predictions:
    """Read the whole file, and say which columns are taken as which classes."""
    if request.file == request.labels == "-":
        raise InputError("only one of FILE and --labels can be standard input")
    expected = [request.label] if request.label and not request.labels else []
    with open_table(request.file, request.dialect, expected, split_names(request.scores)) as table:
        return read_predictions(table, request)


def read_predictions(table: Table, request: Request) -> Predictions:
    """The predictions in a table that is open."""
    table.check_size()
    classes = [as_name(name) for name in split_names(request.classes)]
    truth = find_labels(table, request.label, request.labels, classes, request.dialect)
    label_column = truth.column if truth.table is table else None
    weight_column, group_column, by_column = (
        table.find(name) if name else None for name in (request.weight, request.group, request.by)
    )
    numbers, chosen = Numbers(table), request.chosen_columns(table)
    uses = {"label": label_column, "weight": weight_column, "group": group_column}
    uses["subgroup"] = None if by_column == group_column else by_column
    _refuse_double_use(table, [*uses.items(), *(("score", column) for column in chosen)])
    found = Candidates(table, numbers, uses.values(), chosen, request.logits)
    lines, names = _read_names(truth.table, truth.column, "label")
    layout = _layout(found, classes or truth.classes, names)
    refuse_top_class_scores(found, layout, label_column)
    layout.announce(table)
    labels = _class_indices(truth.table, truth.column, lines, names, layout.classes)
    scores, first = np.empty((len(labels), len(layout.classes))), 0
    for block in table.blocks():
        scores[first : first + len(block)] = block_scores(table, numbers, block, layout, request.kind)
        first += len(block)
    weights = None if weight_column is None else _read_weights(table, numbers, weight_column)
    groups = None if group_column is None else _read_names(table, group_column, "group")[1].codes
    subgroups = None if by_column is None else _read_names(table, by_column, "subgroup")[1]
    headers = [table.columns[column].strip() for column in layout.columns]
    return Predictions(
        scores, labels, layout.classes, headers, layout.columns, request.kind, weights, groups, subgroups
    )


def _refuse_double_use(table: Table, uses: list[tuple[str, int | None]]) -> None:
    first_use: dict[int, str] = {}
    for use, column in uses:
        if column is not None and first_use.setdefault(column, use) != use:
            raise InputError(f"{table.columns[column]!r} cannot be both the {first_use[column]} and a {use}")


def _read_names(table: Table, column: int, use: str) -> tuple[np.ndarray, pd.Categorical]:
    """Each row's line in the file, and its name in a column."""
    table.require_rows()
    parts = [(block.index.to_numpy(), read_names(block[column])) for block in table.blocks()]
    lines, names = (
        np.concatenate([part[0] for part in parts]),
        union_categoricals([part[1] for part in parts]),
    )
    if "" in names.categories:
        raise table.fault(lines[np.argmax(names == "")], column, f"the {use} is missing")
    return lines, names


def _read_weights(table: Table, numbers: Numbers, column: int) -> np.ndarray:
    parts = [(block.index, numbers.read(block[column], column)) for block in table.blocks()]
    lines, values = map(np.concatenate, zip(*parts, strict=True))
    try:
        return check_weights(values, len(values))
    except RowError as error:
        cause = (
            "the weight is missing" if np.isnan(values[error.row]) else f"the {_in_our_words(error.cause)}"
        )
        raise table.fault(lines[error.row], column, cause) from None
    except ValueError as error:
        raise InputError(f"{table.name}: {_in_our_words(str(error))}") from None


def _layout(found: Candidates, classes: list[str], names: pd.Categorical) -> Layout:
    if not classes:
        # Letter case tells classes apart only where it tells columns apart too.
        headers = set(found.headers.values())
        cased = len({header.casefold() for header in headers}) < len(headers)
        spellings = set(names.categories if cased else commonest_spellings(names).values())
        return layout_for_labels(
            found, [name for name in pd.Series(names).value_counts().index if name in spellings]
        )
    if len(set(classes) - {""}) != len(classes) or len(classes) < 2:
        raise InputError("--classes needs two or more different names, such as --classes cat,dog")
    if len(classes) == 2 and len(found.chosen) == 1:
        return Layout(found.chosen, classes)
    layout = layout_for_classes(found, classes)
    if found.chosen and layout.columns != found.chosen:
        raise InputError("the headers of --scores name the --classes in another order; put both in one order")
    return layout


def _class_indices(
    table: Table, column: int, lines: np.ndarray, names: pd.Categorical, classes: list[str]
) -> np.ndarray:
    exact = {name: index for index, name in enumerate(classes)}
    loose = {name.casefold(): index for name, index in exact.items()}
    indices = np.array([exact.get(name, loose.get(name.casefold(), -1)) for name in names.categories])[
        names.codes
    ]
    if (indices < 0).any():
        row = int(indices.argmin())
        cause = f"the label {names[row][:40]!r} has no score column; the classes are {listing(classes)}"
        raise table.fault(lines[row], column, cause)
    return indices


def block_scores(
    table: Table, numbers: Numbers, block: pd.DataFrame, layout: Layout, kind: str
) -> np.ndarray:
    """A block's scores, checked by the library's rules. A fault is named by its line and column."""
    if max(layout.columns) < table.array_width:  # one array of numbers, perhaps of a thousand columns
        values = block[layout.columns].to_numpy(dtype=np.float64)
    else:
        values = np.column_stack([numbers.read(block[column], column) for column in layout.columns])
    try:
        return clean_scores(score_table(values), kind)
    except RowError as error:
        column = None if error.column is None else layout.columns[min(error.column, len(layout.columns) - 1)]
        cause = _in_our_words(error.cause).replace("is NaN", "is missing")
        if kind == "probabilities" and abs(values[error.row].sum() - 100) < 1:
            cause = "the scores look like percentages; divide them by 100, or add a % sign"
        raise table.fault(block.index[error.row], column, cause) from None
    except ValueError as error:
        raise InputError(f"{table.name}: {error}") from None
