"""Reading a file of scores and true labels into arrays."""

import csv
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals
from scipy.optimize import linear_sum_assignment

from bir_bench.files.cells import Numbers, as_name, commonest_spellings, read_names
from bir_bench.files.reading import open_table
from bir_bench.files.table import Dialect, Table
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.layout import Finder, Layout
from recalibrators.validation import RowError, clean_scores, score_table


@dataclass(frozen=True)
class Request:
    """What the command line says about a file. `scores` and `classes` are as typed, commas and all."""

    file: str
    label: str | None = None
    scores: tuple[str, ...] = ()
    classes: tuple[str, ...] = ()
    logits: bool = False
    dialect: Dialect = field(default_factory=Dialect)

    @property
    def kind(self) -> str:
        """The `input_kind` of the scores."""
        return "logits" if self.logits else "probabilities"

    def chosen_columns(self, table: Table) -> list[int]:
        """The columns that --scores names."""
        names = [
            name
            for typed in self.scores
            for name in ([typed] if table.matches(typed) else split_names([typed]))
        ]
        columns = [table.find(name) for name in names]
        if len(set(columns)) < len(columns):
            raise InputError("--scores names a column twice")
        return columns


@dataclass(frozen=True)
class Predictions:
    """Valid scores with a column for each class, and labels that index them.

    `columns` and `places` are the headers of the scores and their positions in the file.
    """

    scores: np.ndarray
    labels: np.ndarray
    classes: list[str]
    columns: list[str]
    places: list[int]
    kind: str


def split_names(typed: Sequence[str]) -> list[str]:
    """Names from options that repeat and hold comma-separated lists. Quotes protect a comma."""
    return [name for line in csv.reader(" ".join(text.split()) for text in typed) for name in line]


def load_predictions(request: Request) -> Predictions:
    """Read the whole file, and say which columns are taken as which classes."""
    with open_table(request.file, request.dialect, [request.label] if request.label else []) as table:
        if request.label is None and table.format != "npz":
            raise InputError(
                f"name the column of true labels with --label; {table.name} has {listing(table.columns)}"
            )
        wanted = request.label or "labels"
        label_column = table.find("labels" if table.format == "npz" and wanted == "label" else wanted)
        table.check_size()
        numbers, chosen = Numbers(table), request.chosen_columns(table)
        if label_column in chosen:
            raise InputError(f"{wanted!r} cannot be both the label and a score")
        finder = Finder(table, numbers, label_column, chosen, request.logits)
        lines, names = _read_labels(table, label_column)
        layout = _layout(finder, request, names)
        layout.announce(table)
        labels = _class_indices(table, label_column, lines, names, layout.classes)
        scores, first = np.empty((len(labels), len(layout.classes))), 0
        for block in table.blocks():
            scores[first : first + len(block)] = block_scores(table, numbers, block, layout, request.kind)
            first += len(block)
    _warn_if_mixed_up(scores, labels)
    headers = [table.columns[column].strip() for column in layout.columns]
    return Predictions(scores, labels, layout.classes, headers, layout.columns, request.kind)


def _warn_if_mixed_up(scores: np.ndarray, labels: np.ndarray) -> None:
    """Headers can mislead in more ways than rules can know, but a wrong match shows in the accuracy."""
    d = scores.shape[1]
    if d <= 1000 and len(labels) >= 30:
        confusion = np.bincount(d * scores.argmax(axis=1) + labels, minlength=d * d).reshape(d, d) / len(
            labels
        )
        best = confusion[linear_sum_assignment(confusion, maximize=True)].sum()
        if best > confusion.trace() + 0.1 + np.sqrt(d / len(labels)):
            notice(
                f"Warning: the top class is right in {confusion.trace():.0%} of rows, and would be in "
                f"{best:.0%} with the columns in another order. If they are mixed up, "
                "pass --scores and --classes."
            )


def _read_labels(table: Table, column: int) -> tuple[np.ndarray, pd.Categorical]:
    table.require_rows()
    parts = [(block.index.to_numpy(), read_names(block[column])) for block in table.blocks()]
    lines, names = (
        np.concatenate([part[0] for part in parts]),
        union_categoricals([part[1] for part in parts]),
    )
    if "" in names.categories:
        raise table.fault(lines[np.argmax(names == "")], column, "the label is missing")
    return lines, names


def _layout(finder: Finder, request: Request, names: pd.Categorical) -> Layout:
    if not request.classes:
        # Letter case tells classes apart only where it tells columns apart too.
        headers = set(finder.headers.values())
        cased = len({header.casefold() for header in headers}) < len(headers)
        spellings = set(names.categories if cased else commonest_spellings(names).values())
        return finder.for_labels(
            [name for name in pd.Series(names).value_counts().index if name in spellings]
        )
    classes = [as_name(name) for name in split_names(request.classes)]
    if len(set(classes) - {""}) != len(classes) or len(classes) < 2:
        raise InputError("--classes needs two or more different names, such as --classes cat,dog")
    if len(classes) == 2 and len(finder.chosen) == 1:
        return Layout(finder.chosen, classes)
    layout = finder.for_classes(classes)
    if finder.chosen and layout.columns != finder.chosen:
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
    values = np.column_stack([numbers.read(block[column], column) for column in layout.columns])
    try:
        return clean_scores(score_table(values), kind)
    except RowError as error:
        column = None if error.column is None else layout.columns[min(error.column, len(layout.columns) - 1)]
        cause = error.cause.replace("input_kind='logits'", "--logits").replace("is NaN", "is missing")
        if kind == "probabilities" and abs(values[error.row].sum() - 100) < 1:
            cause = "the scores look like percentages; divide them by 100, or add a % sign"
        raise table.fault(block.index[error.row], column, cause) from None
    except ValueError as error:
        raise InputError(f"{table.name}: {error}") from None
