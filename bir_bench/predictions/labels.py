"""Finding the true labels: in a column beside the scores, in a file of their own, or one-hot."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bir_bench.files.arrays import array_table
from bir_bench.files.cells import as_name, is_number, read_names
from bir_bench.files.reading import open_labels
from bir_bench.files.table import Dialect, Table
from bir_bench.messages import InputError, listing, notice
from bir_bench.predictions.gathering import Gathered

#: How a one-hot cell may be spelt, once it is a name in small letters.
HOT = {"0": 0, "false": 0, "1": 1, "true": 1}


class LabelColumn(NamedTuple):
    """Where the labels are. `classes` are known, with their order, if the labels were one-hot."""

    table: Table
    column: int
    classes: list[str]


def separate_labels(
    scores: Table, n_rows: int, label: str | None, file: str | None, classes: list[str], dialect: Dialect
) -> LabelColumn:
    """The labels that are in another file or array, as --label, --labels and --classes describe them."""
    if file:
        with open_labels(file, dialect, label) as table:
            return _separate(table, label, n_rows, classes)
    key = _key(scores, label)
    table = array_table(scores.name, scores.path, "npz", {key: scores.arrays[key]}, key)
    return _separate(table, None, n_rows, classes)


def label_column(scores: Table, label: str | None, file: str | None) -> int | None:
    """The column of the labels, or None if they are apart from the scores."""
    if file:
        return None
    if scores.format == "npy":
        raise InputError(f"{scores.name} holds only scores; name the file of true labels with --labels")
    if scores.header == []:
        raise InputError(
            f"{scores.name} has no header; add one that names its labels, or name their file with --labels"
        )
    key = _key(scores, label)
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


def class_indices(rows: Gathered, column: int, classes: list[str], are_stated: bool) -> np.ndarray:
    """Each label's place among the classes. Names that the user has stated may stand for numbers."""
    names = rows.names(column, "label")
    exact = {name: index for index, name in enumerate(classes)}
    loose = {name.casefold(): index for name, index in exact.items()}
    places = np.array([exact.get(name, loose.get(name.casefold(), -1)) for name in names.categories])
    if are_stated and (places < 0).all() and any(name.isdecimal() for name in names.categories):
        places = _counted(rows.table, list(names.categories), classes)
    indices = places[names.codes]
    if (indices < 0).any():
        row = int(indices.argmin())
        cause = f"the label {names[row][:40]!r} has no score column; the classes are {listing(classes)}"
        raise rows.table.fault(rows.lines[row], column, cause)
    return indices


def _counted(table: Table, labels: list[str], classes: list[str]) -> np.ndarray:
    """The place of each label, where they count the classes from 0 or from 1. It is −1 for any other."""
    d = len(classes)
    if {*labels} <= {*map(str, range(1, d))}:
        raise InputError(
            f"{table.name}: the labels {listing(sorted(labels))} fit both 0..{d - 1} and 1..{d}; "
            "give --classes as those numbers"
        )
    numbers = [str(place + ("0" not in labels)) for place in range(d)]
    notice(f"Taking the labels {listing(numbers)} as {listing(classes)}.")
    place = {number: index for index, number in enumerate(numbers)}
    return np.array([place.get(label, -1) for label in labels])


def _separate(table: Table, label: str | None, n_rows: int, classes: list[str]) -> LabelColumn:
    """Labels apart from the scores, which only the order of the rows ties to them."""
    table.check_size()
    table.require_rows()
    cells, has_names = pd.concat(table.blocks()), not table.arrays
    if table.format == "text" and not label:
        cells = _split_at_spaces(cells.astype(object))
        has_names = len(cells) == n_rows + 1 and _starts_with_header(cells)
        table = replace(table, columns=cells.iloc[0].tolist() if has_names else [""] * cells.shape[1])
        cells = cells.iloc[int(has_names) :]
    if len(cells) != n_rows:
        may_have_header = table.format == "text" and not label and len(cells) > n_rows
        advice = ". If it has a header, name the column with --label" * may_have_header
        raise InputError(f"{table.name} has {len(cells):,} labels for {n_rows:,} rows of scores{advice}")
    table = replace(table, blocks=lambda: iter([cells]))
    if label and not table.arrays:
        return LabelColumn(table, table.find(label), [])
    columns = [column for column in cells if not (has_names and table.is_index(column))] or [0]
    if len(columns) == 1:
        return LabelColumn(table, columns[0], [])
    places = _hot_places(table, cells[columns])
    if has_names:
        classes = _without_prefix([table.columns[column] for column in columns])
    classes = classes or [str(place) for place in range(len(columns))]
    if len(classes) != len(columns):
        raise InputError(
            f"{table.name} is one-hot in {len(columns)} columns, but --classes has {len(classes)}"
        )
    names = pd.DataFrame(np.array(classes, dtype=object)[places], cells.index)
    return LabelColumn(replace(table, columns=["labels"], blocks=lambda: iter([names])), 0, classes)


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
        raise table.fault(cells.index[is_one_hot.argmin()], None, cause + advice)
    return values.argmax(axis=1)


def _without_prefix(headers: list[str]) -> list[str]:
    """`pandas.get_dummies` writes the classes cat and dog as `label_cat` and `label_dog`."""
    starts = (headers[0][: mark.end()] for mark in re.finditer("_", headers[0]))
    prefix = max((start for start in starts if all(h.startswith(start) for h in headers)), default="")
    return [as_name(header.removeprefix(prefix)) for header in headers]
