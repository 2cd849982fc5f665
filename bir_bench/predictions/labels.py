"""Finding the true labels: in a column beside the scores, in a file of their own, or one-hot."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bir_bench.files.arrays import array_table
from bir_bench.files.cells import as_name, commonest_spellings, is_number, read_names
from bir_bench.files.nested import numbers_in, parsed
from bir_bench.files.reading import open_labels
from bir_bench.files.table import Table, stacked
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.request import Request
from recalibrators.validation import MULTI_LABEL, without_prefix

#: How a one-hot cell may be spelt, once it is a name in small letters.
HOT = {"0": 0, "false": 0, "1": 1, "true": 1}


@dataclass(frozen=True)
class Labels:
    """Each row's label, and where it stands. `classes` are known, with their order, if they were one-hot."""

    names: pd.Categorical
    table: Table
    column: int
    lines: Any
    classes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        if "" in self.names.categories:
            raise self.table.fault(
                self.lines[np.argmax(self.names == "")], self.column, "the label is missing"
            )

    def distinct(self, headers: list[str]) -> list[str]:
        """The commonest first. Letter case tells them apart only where it tells columns apart too."""
        is_cased = len({header.casefold() for header in headers}) < len(set(headers))
        spellings = set(self.names.categories if is_cased else commonest_spellings(self.names).values())
        return [name for name in pd.Series(self.names).value_counts().index if name in spellings]

    def places(self, classes: list[str]) -> np.ndarray:
        """Each label's place among the classes, or −1."""
        exact = {name: index for index, name in enumerate(classes)}
        loose = {name.casefold(): index for name, index in exact.items()}
        places = [exact.get(name, loose.get(name.casefold(), -1)) for name in self.names.categories]
        return np.array(places)[self.names.codes]

    def indices(self, classes: list[str], are_stated: bool) -> np.ndarray:
        """As `places`, but every label needs one. Names that the user has stated may stand for numbers."""
        indices, seen = self.places(classes), list(self.names.categories)
        if are_stated and (indices < 0).all() and any(map(str.isdecimal, seen)):
            if set(seen) <= {*map(str, range(1, len(classes)))}:
                raise InputError(
                    f"{self.table.name}: the labels {listing(sorted(seen))} fit both 0..{len(classes) - 1} "
                    f"and 1..{len(classes)}; give --classes as those numbers"
                )
            numbers = [str(place + ("0" not in seen)) for place in range(len(classes))]
            notice(f"Taking the labels {listing(numbers)} as {listing(classes)}.")
            indices = self.places(numbers)
        if (indices < 0).any():
            row = int(indices.argmin())
            cause = (
                f"the label {self.names[row][:40]!r} has no score column; the classes are {listing(classes)}"
            )
            raise self.table.fault(self.lines[row], self.column, cause)
        return indices


def label_column(scores: Table, request: Request) -> int | None:
    """The column of the labels, or None if they are apart from the scores."""
    if request.labels:
        return None
    if scores.format == "npy":
        raise InputError(f"{scores.name} holds only scores; name the file of true labels with --labels")
    if scores.header == []:
        raise InputError(
            f"{scores.name} has no header; add one that names its labels, or name their file with --labels"
        )
    key = _key(scores, request.label)
    if scores.format == "jsonl" and len(rows := next(scores.blocks())) == 1:
        cells = [rows.iloc[0, column] for column in scores.matches(key) if column in rows]
        if not cells or isinstance(cells[0], list | dict):
            raise InputError(
                f"{scores.name} is one JSON object, with no single label under {key!r}; "
                "save an object for each row, as pandas does with orient='records'"
            )
    return None if key in scores.left_out else scores.find(key)


def _key(scores: Table, label: str | None) -> str:
    if label in (None, "label") and "labels" in scores.arrays:
        return "labels"
    if label is None:
        raise InputError(
            f"name the column of true labels with --label, or their file with --labels; "
            f"{scores.name} has {listing(scores.arrays or scores.columns)}"
        )
    return label


def labels_beside(names: pd.Categorical, table: Table, column: int, lines: Any, classes: list[str]) -> Labels:
    """The labels in a column of the scores' table. Each cell may be a list that is one-hot."""
    lists = [numbers_in(parsed(name)) for name in names.categories]
    if not all(row.count(1) == 1 and row.count(0) == len(lists[0]) - 1 == len(row) - 1 > 0 for row in lists):
        return Labels(names, table, column, lines)
    classes = _one_hot_classes(table, len(lists[0]), classes)
    places = np.array([row.index(1) for row in lists])[names.codes]
    return Labels(pd.Categorical.from_codes(places, classes), table, column, lines, classes)


def labels_apart(scores: Table, request: Request, n_rows: int, classes: list[str]) -> Labels:
    """The labels in another file or array, which only the order of the rows ties to the scores."""
    if request.labels:
        with open_labels(request.labels, request.dialect, request.label) as table:
            return _from_own_table(table, request.label, n_rows, classes)
    key = _key(scores, request.label)
    table = array_table(scores.name, scores.path, "npz", {key: scores.arrays[key]}, key)
    return _from_own_table(table, None, n_rows, classes)


def _from_own_table(table: Table, label: str | None, n_rows: int, classes: list[str]) -> Labels:
    table.check_size()
    table.require_rows()
    cells, has_names = stacked(table.blocks()), not table.arrays
    is_bare_text = table.format == "text" and not label
    if is_bare_text:
        cells = _split_at_spaces(cells.astype(object))
        has_names = len(cells) == n_rows + 1 and _starts_with_header(cells)
        table = replace(table, columns=cells.iloc[0].tolist() if has_names else [""] * cells.shape[1])
        cells = cells.iloc[int(has_names) :]
    if len(cells) != n_rows:
        advice = (
            ". If it has a header, name the column with --label"
            if is_bare_text and len(cells) > n_rows
            else ""
        )
        raise InputError(f"{table.name} has {len(cells):,} labels for {n_rows:,} rows of scores{advice}")
    columns = [column for column in cells if not (has_names and table.is_index(column))] or [0]
    if label and not table.arrays:
        columns = [table.find(label)]
    if len(columns) == 1:
        return labels_beside(read_names(cells[columns[0]]), table, columns[0], cells.index, classes)
    places = _hot_places(table, cells[columns])
    if has_names:
        classes = without_prefix([table.columns[column] for column in columns])
    classes = _one_hot_classes(table, len(columns), classes)
    names = read_names(pd.Series(np.array(classes, dtype=object)[places]))
    return Labels(names, replace(table, columns=["labels"]), 0, cells.index, classes)


def _one_hot_classes(table: Table, width: int, classes: list[str]) -> list[str]:
    if classes and len(classes) != width:
        raise InputError(f"{table.name} is one-hot in {width} columns, but --classes has {len(classes)}")
    return classes or [str(place) for place in range(width)]


def _split_at_spaces(cells: pd.DataFrame) -> pd.DataFrame:
    """`numpy.savetxt` parts a row's numbers by spaces, which leaves them in one cell."""
    words = cells.iloc[-1, 0].strip("[] ").split()
    if cells.shape[1] > 1 or len(words) < 2 or not all(map(is_number, words)):
        return cells
    return cells[0].str.strip("#[] ").str.split(expand=True).fillna("")


def _starts_with_header(cells: pd.DataFrame) -> bool:
    """A header differs from all below it. One label too many must not pass for one, and shift the rest."""
    first, below = cells.iloc[0, -1], read_names(cells.iloc[1:, -1]).categories
    is_lone_number = cells.shape[1] == 1 and is_number(first)
    is_unnamed_index = cells.shape[1] > 1 and not cells.iloc[0, 0].strip()
    is_new = as_name(first).casefold() not in {name.casefold() for name in below}
    return is_unnamed_index or (is_new and not is_lone_number)


def _hot_places(table: Table, cells: pd.DataFrame) -> np.ndarray:
    """The place of the 1 in each row."""
    if table.arrays and table.arrays[table.first_array].dtype.kind in "biuf":
        values = cells.to_numpy()
    else:
        columns = (read_names(cells[column]) for column in cells)
        values = np.column_stack(
            [np.array([HOT.get(name.casefold(), -1) for name in c.categories])[c.codes] for c in columns]
        )
    is_one_hot = ((values == 1).sum(axis=1) == 1) & ((values != 0).sum(axis=1) == 1)
    if not is_one_hot.all():
        cause = f"labels in {cells.shape[1]} columns must be one-hot, a single 1 among zeros"
        advice = "" if table.arrays else "; or name their one column with --label"
        if np.isin(values, (0, 1)).all():
            advice += f". {MULTI_LABEL}"
        raise table.fault(cells.index[is_one_hot.argmin()], None, cause + advice)
    return values.argmax(axis=1)
